"""How often early stops change a decision, on real and on shifted digits: the table of docs/stopping.md.

python -m sooner_loadtest.benchmarks.stopping MNIST.npz MODEL.onnx...
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import typer

import sooner
from sooner.cli.running import run
from sooner_loadtest.benchmarks.setup import Floats, mnist_digits
from sooner_loadtest.peers.runtimes import on_onnxruntime

_RISK = 0.001


def shifted_sets(digits: Floats) -> dict[str, Floats]:
    random = np.random.default_rng(0)
    specks, values = random.random(digits.shape), random.random(digits.shape, np.float32)
    return {
        "test digits": digits,
        "blends": (digits + random.permutation(digits)) / np.float32(2),
        "sparse noise": np.where(specks < 0.2, values, np.float32(0)),
        "digits under noise": np.where(specks < 0.1, values, digits),
    }


def reference(path: Path, model: sooner.Model, x: Floats) -> Floats:
    """onnxruntime's outputs; one row at a time, unless the file takes more."""
    peer, (rows,) = on_onnxruntime(path, 0), model.inputs_for(x).values()
    try:
        return np.concatenate([peer(part) for part in np.array_split(rows, 20)])
    except Exception:
        return np.concatenate([peer(row[None]).reshape(1, -1) for row in rows])


def table_line(source: Path, folder: Path, calibration: Floats, sets: dict[str, Floats]) -> str:
    path = Path(shutil.copy(source, folder))
    model = sooner.load(path)
    if model.decision == "value":
        model = sooner.load(path, decision="argmax")
    model.calibrate(calibration, risk=_RISK)
    changed, shares = [], []
    for x in sets.values():
        exact = reference(path, model, x)
        wanted = exact.argmax(axis=1) if model.decision == "argmax" else exact[:, 0] > 0.5
        *_, event = model.refine(x, risk=_RISK)
        changed.append(str(np.count_nonzero(event.decisions != wanted)))
        shares.append([np.mean(event.row_resolutions <= last) for last in (1, model.resolutions - 1)])
    return f"| {source.stem} | {shares[0][0]:.1%} | {shares[0][1]:.1%} | {' | '.join(changed)} |"


def regression_line(source: Path, folder: Path, calibration: Floats, digits: Floats) -> str:
    """The outputs as plain values, with a tolerance that a row of usual size just meets at each resolution."""
    path = Path(shutil.copy(source, folder))
    model = sooner.load(path, decision="value")
    report, exact = model.calibrate(calibration, risk=_RISK), reference(path, model, digits)
    parts = []
    for resolution in report.resolutions[:-1]:
        tolerance = 1.1 * resolution.error_bar
        *_, event = model.refine(digits, tolerance=tolerance, risk=_RISK)
        (output,) = event.outputs.values()
        beyond = np.count_nonzero(np.abs(output - exact).max(axis=1) > tolerance)
        early = np.mean(event.row_resolutions <= resolution.resolution)
        parts.append(
            f"tolerance {tolerance:.2g}: {early:.0%} stop by resolution {resolution.resolution}, {beyond} beyond it"
        )
    return f"{source.stem} as a regression, {len(digits):,} rows. " + "; ".join(parts)


def main(mnist: Path, models: list[Path], regression: Path | None = None) -> None:
    calibration, digits = mnist_digits(mnist)
    sets = shifted_sets(digits)
    print(f"| model | settled at Ω_1 | settled before exact | changed: {' | '.join(sets)} |")
    print("|---" * (3 + len(sets)) + "|")
    with tempfile.TemporaryDirectory() as folder:
        for source in models:
            print(table_line(source, Path(folder), calibration, sets), flush=True)
        if regression:
            print(regression_line(regression, Path(folder), calibration, digits))


if __name__ == "__main__":
    run(lambda: typer.run(main))
