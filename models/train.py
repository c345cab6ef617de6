"""Train the shipped models, or the 147 MB wide model that the benchmarks use.

python models/train.py --mnist mnist.npz     # digits, parity, parity-paper and the samples
python models/train.py wide                  # without an MNIST file, on the samples
"""

import argparse
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import onnx
from network import Floats, Network, Recipe
from numpy.typing import NDArray

HERE = Path(__file__).parent
TRAINING_ROWS = 50_000  # the other 10,000 are kept for calibration
SAMPLE_ROWS = 1_500
FEWEST_STEPS = 40  # one epoch of the samples would be six

# The paper's partitions hold magnitudes below 2^P_0: below 1 for a pixel, and below 1/2, 1 and 2 in the three layers.
INPUT_PARTITION = [0, -1, -2, -3, -4]
WEIGHT_PARTITIONS = [[-1, -2, -3, -4, -5], [0, -1, -2, -3, -4], [1, 0, -1, -2, -3]]
H_MIN = -4
GRAY_ZONE = [0.3, 0.6]
JUST_BELOW_ONE = 255 / 256

WIDE = Recipe((784, 4096, 4096, 4096, 10), epochs=1, batch=256, learning_rate=2e-4)
RECIPES = {
    "digits": Recipe((784, 256, 256, 10), epochs=6, batch=128, learning_rate=1e-3),
    "parity": Recipe(
        (784, 20, 20, 1),
        epochs=10,
        batch=100,
        learning_rate=1e-3,
        input_scale=JUST_BELOW_ONE,
        limits=tuple(JUST_BELOW_ONE * 2.0 ** partition[0] for partition in WEIGHT_PARTITIONS),
    ),
    "wide": WIDE,
    "wide-gelu": replace(WIDE, activation="gelu"),
}
SHIPPED = ["digits", "parity", "samples"]


class Digits(NamedTuple):
    pixels: Floats  # (rows, 784), in [0, 1]
    labels: NDArray[Any]


def read_mnist(path: Path) -> tuple[Digits, Digits, Digits]:
    """The training, calibration and test digits of an .npz file; Keras's mnist.npz will do."""

    def read(archive: Any, part: str) -> Digits:
        keras = f"x_{part}" in archive
        images, labels = (f"x_{part}", f"y_{part}") if keras else (f"{part}_images", f"{part}_labels")
        return Digits(archive[images].reshape(-1, 784).astype(np.float32) / 255, archive[labels])

    try:
        with np.load(path) as archive:
            (pixels, labels), test = read(archive, "train"), read(archive, "test")
    except (OSError, KeyError, ValueError, TypeError, zipfile.BadZipFile) as error:
        wanted = "an .npz file with train_images, train_labels, test_images and test_labels"
        raise SystemExit(f"error: cannot read {path} ({error}); give {wanted}") from None
    cut = TRAINING_ROWS
    return Digits(pixels[:cut], labels[:cut]), Digits(pixels[cut:], labels[cut:]), test


def read_samples() -> tuple[Digits, Digits]:
    """The shipped samples, as training digits and a fifth held back."""
    with np.load(HERE / "samples.npz") as archive:
        pixels, labels = archive["pixels"], np.loadtxt(HERE / "sample-labels.txt", np.uint8)
    cut = len(pixels) * 4 // 5
    return Digits(pixels[:cut], labels[:cut]), Digits(pixels[cut:], labels[cut:])


def write_samples(test: Digits, folder: Path) -> None:
    np.savez_compressed(folder / "samples.npz", pixels=test.pixels[:SAMPLE_ROWS])
    np.savetxt(folder / "sample-labels.txt", test.labels[:SAMPLE_ROWS], "%d")


def train(name: str, training: Digits, seed: int) -> Network:
    recipe = RECIPES[name]
    epochs = max(recipe.epochs, round(FEWEST_STEPS * recipe.batch / len(training.pixels)))
    network = Network(replace(recipe, epochs=epochs), seed)
    network.fit(*training, title=name)
    return network


def write_model(name: str, network: Network, folder: Path) -> None:
    model = network.to_onnx()
    onnx.save(model, folder / f"{name}.onnx")
    if name == "parity":
        onnx.save(model, folder / "parity-paper.onnx")
        (folder / "parity-paper.toml").write_text(
            "# The paper's Table II: one bit of every input and weight at each resolution.\n"
            f"input_partition = {INPUT_PARTITION}\n"
            f"weight_partitions = {WEIGHT_PARTITIONS}\n"
            f"h_min = {H_MIN}\n"
            f"gray_zone = {GRAY_ZONE}\n"
        )


def main() -> None:
    known = [*RECIPES, "samples"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"what to make: {', '.join(known)}")
    parser.add_argument("--mnist", type=Path, help="an .npz file of MNIST, with pixels from 0 to 255")
    parser.add_argument("--folder", type=Path, default=HERE, help="where to write (default: beside this script)")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    names = arguments.names or SHIPPED
    if unknown := [name for name in names if name not in known]:
        parser.error(f"cannot make {unknown[0]!r}; choose from {', '.join(known)}")
    if not arguments.mnist and (shipped := [name for name in names if name in SHIPPED]):
        parser.error(f"making {shipped[0]} needs --mnist; only wide and wide-gelu can train on the samples")

    training, *_, test = read_mnist(arguments.mnist) if arguments.mnist else read_samples()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        if name == "samples":
            write_samples(test, arguments.folder)
            continue
        network = train(name, training, arguments.seed)
        write_model(name, network, arguments.folder)
        print(f"{name}.onnx: {network.accuracy(*test):.2%} right on {len(test.labels):,} digits it was not trained on")


if __name__ == "__main__":
    main()
