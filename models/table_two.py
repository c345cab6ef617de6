"""The paper's Table II, measured again: on its partitions and on Sooner's planes, over several training seeds.

python models/table_two.py --mnist mnist.npz
"""

import argparse
import os
import tempfile
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from network import Network
from numpy.typing import NDArray
from train import GRAY_ZONE, H_MIN, INPUT_PARTITION, WEIGHT_PARTITIONS, Digits, read_mnist, train

import sooner
from sooner.method.activations import relu
from sooner.method.network import Layer, LayeredNetwork

Scores = NDArray[Any]
Figures = dict[str, dict[str, float]]  # by row of the table, then by column

PAPER = {
    "accuracy": {"Ω_1": 0.5074, "Ω_2": 0.7694, "Ω_3": 0.9188, "Ω_4": 0.9366, "one-shot": 0.9762, "adaptive": 0.9347},
    "AUC": {"Ω_1": 0.4918, "Ω_2": 0.8587, "Ω_3": 0.9839, "Ω_4": 0.9922, "one-shot": 0.9968, "adaptive": 0.9654},
    "still in the gray zone": {"Ω_1": 1.0, "Ω_2": 0.79, "Ω_3": 0.12, "Ω_4": 0.03},
}


def area_under_curve(scores: Scores, odd: NDArray[np.bool_]) -> float:
    """The chance that an odd digit scores above an even one; a tie counts half."""
    even = np.sort(scores[~odd])
    below = np.searchsorted(even, scores[odd], "left") + np.searchsorted(even, scores[odd], "right")
    return float(below.mean() / 2 / len(even))


def measure(columns: dict[str, Scores], resolutions_used: dict[str, Scores], test: Digits) -> Figures:
    odd = test.labels % 2 == 1
    accuracy = {name: float(np.mean((scores > 0.5) == odd)) for name, scores in columns.items()}
    return {
        "accuracy": accuracy,
        "AUC": {name: area_under_curve(scores, odd) for name, scores in columns.items()},
        "points below one-shot": {name: 100 * (accuracy["one-shot"] - accuracy[name]) for name in resolutions_used},
        "mean resolutions": {name: float(used.mean()) for name, used in resolutions_used.items()},
    }


def still_gray(steps: Sequence[Scores]) -> NDArray[np.bool_]:
    """By resolution and row: whether every score so far lay in the gray zone."""
    return np.logical_and.accumulate([(GRAY_ZONE[0] <= scores) & (scores <= GRAY_ZONE[1]) for scores in steps])


def by_resolution(values: Sequence[Any]) -> dict[str, Any]:
    return {f"Ω_{resolution}": value for resolution, value in enumerate(values, 1)}


def on_partitions(network: Network, test: Digits) -> Figures:
    layers = [Layer(weights.T, bias, relu) for weights, bias in zip(network.weights, network.biases, strict=True)]
    layers[-1] = layers[-1]._replace(activation=lambda total: 0.5 + 0.5 * np.tanh(total / 2))
    layered = LayeredNetwork(layers, INPUT_PARTITION, WEIGHT_PARTITIONS, H_MIN)
    steps = [outputs[:, 0] for outputs in layered.refine(test.pixels * network.recipe.input_scale)]
    gray = still_gray(steps)
    last = gray[:-1].sum(axis=0)
    columns = {"one-shot": network.probabilities(test.pixels)[:, 0], "adaptive": np.choose(last, steps)}
    figures = measure(by_resolution(steps) | columns, {"adaptive": last + 1}, test)
    return figures | {"still in the gray zone": by_resolution(gray.mean(axis=1))}


def on_planes(network: Network, calibration: Digits, test: Digits, folder: Path) -> Figures:
    onnx.save(network.to_onnx(), folder / "parity.onnx")
    with closing(sooner.load(folder / "parity.onnx")) as model:
        *steps, exact = (event.outputs["odd"][:, 0].copy() for event in model.refine(test.pixels, early_stop=False))
        *_, adaptive = model.refine(test.pixels, gray_zone=GRAY_ZONE)
        model.calibrate(calibration.pixels)
        *_, settled = model.refine(test.pixels)
    stops = {"adaptive": adaptive, "settled": settled}
    columns = {"one-shot": exact} | {name: event.outputs["odd"][:, 0] for name, event in stops.items()}
    used = {name: event.row_resolutions for name, event in stops.items()}
    figures = measure(by_resolution(steps) | columns, used, test)
    return figures | {"still in the gray zone": by_resolution(still_gray(steps).mean(axis=1))}


def markdown(title: str, seeds: Sequence[Figures]) -> str:
    """Each cell is the range over the seeds."""

    def cell(row: str, column: str) -> str:
        if column not in seeds[0][row]:
            return ""
        style = ".4f" if row in ("accuracy", "AUC") else ".1%" if "gray" in row else ".2f"
        values = [figures[row][column] for figures in seeds]
        return " to ".join(dict.fromkeys(f"{value:z{style}}" for value in (min(values), max(values))))

    columns = list(seeds[0]["accuracy"])
    rows = [[title, *columns], ["---"] * (len(columns) + 1)]
    rows += [[row, *(cell(row, column) for column in columns)] for row in seeds[0]]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--mnist", type=Path, required=True, help="an .npz file of MNIST, with pixels from 0 to 255")
    parser.add_argument("--seeds", type=int, default=5, help="how many models to train (default: 5)")
    arguments = parser.parse_args()
    if arguments.seeds < 1:
        parser.error("--seeds must be 1 or more")
    training, calibration, test = read_mnist(arguments.mnist)
    if not len(calibration.pixels):
        parser.error("the file needs more than 50,000 training digits; those beyond are for calibration")
    partitions, planes = [], []
    for seed in range(arguments.seeds):
        network = train("parity", training, seed)
        partitions.append(on_partitions(network, test))
        with tempfile.TemporaryDirectory() as folder:
            os.environ["SOONER_CACHE_DIR"] = folder
            planes.append(on_planes(network, calibration, test, Path(folder)))
    tables = {"the paper": [PAPER], "its partitions, our models": partitions, "Sooner's planes": planes}
    print(*(markdown(title, seeds) for title, seeds in tables.items()), sep="\n")


if __name__ == "__main__":
    main()
