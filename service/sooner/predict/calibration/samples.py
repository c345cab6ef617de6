"""What is kept of a row that was computed at every resolution: a few errors and a fingerprint, never the input."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xxhash
from numpy.typing import NDArray

from sooner.kernels.layers import Floats
from sooner.runtime.program import Step
from sooner.runtime.signature import Tensors
from sooner.stopping.decisions.values import Decision, Samples
from sooner.stopping.scores import margins, per_row
from sooner.tasks.task import Task
from sooner.text.rows import NO_TEXT


class Observed(NamedTuple):
    samples: Samples
    changed: NDArray[np.bool_]  # (samples, early resolutions): whether the decision differs from exact


def sample_type(resolutions: int) -> np.dtype[np.void]:
    """One row. `resolutions` leaves out the exact one. A value that the model's decision has no use for is NaN."""
    return np.dtype(
        [
            ("fingerprint", "<u4"),  # short, so that it finds repeats but identifies no input
            ("noise", "<f4", (resolutions,)),
            ("distance", "<f4", (resolutions,)),  # see `ErrorBar`
            ("spread", "<f4", (resolutions,)),
            ("margin", "<f4", (resolutions,)),
            ("threshold_gap", "<f4", (resolutions,)),
            ("angle", "<f4", (resolutions,)),
            ("tokens", "<u4"),  # 0 if the row is not a text
            ("count", "<u4"),  # how often the row was seen
            ("kind", "u1"),  # of text, from `kind_of`
        ]
    )


def observed(task: Task, decision: Decision, inputs: Tensors, steps: Sequence[Step]) -> Observed:
    """`steps` holds every resolution's, the exact one last."""
    *early, exact = scores = task.comparable_scores(steps)
    samples = measure(inputs.values(), scores, [step.noise for step in steps], decision)
    if texts := task.kinds_of(inputs):
        samples["kind"], samples["tokens"] = zip(*texts, strict=True)
    return Observed(samples, np.stack([decision.changed(rough, exact) for rough in early], axis=1))


def measure(
    inputs: Iterable[NDArray[Any]], scores: Sequence[Floats], noise: Sequence[Floats], decision: Decision
) -> Samples:
    """`scores` holds every resolution's, the exact one last."""
    *early, exact = scores
    samples = np.zeros(len(exact), sample_type(len(early)))
    samples["fingerprint"] = fingerprints(inputs, len(exact))
    samples["count"], samples["kind"] = 1, NO_TEXT
    samples["threshold_gap"] = samples["angle"] = np.nan
    with np.errstate(all="ignore"):
        for index, rough in enumerate(early):
            errors = np.where(rough == exact, 0, rough - exact) if rough.shape == exact.shape else rough + np.nan
            # A row that is not finite never stops here, so its error says nothing of those that do.
            can_stop = per_row(np.minimum, np.isfinite(rough)) & np.isfinite(noise[index])
            spreads = errors.max(-1, initial=-np.inf) - errors.min(-1, initial=np.inf)
            for name, error in (("distance", np.abs(errors)), ("spread", np.abs(spreads))):
                worst = np.nan_to_num(per_row(np.maximum, error), nan=np.inf, posinf=np.inf)
                samples[name][:, index] = np.where(can_stop, worst, 0)
            samples["noise"][:, index] = np.where(can_stop, noise[index], np.inf)
            samples["margin"][:, index] = margins(rough)
            for name, values in decision.measure(rough, exact).items():
                samples[name][:, index] = values
    return samples


def merged(parts: Sequence[Samples]) -> Samples:
    """One sample for each different row, with the sum of its counts. A repeated row takes its latest place."""
    latest_first = np.concatenate(parts)[::-1]
    _, places, groups = np.unique(latest_first["fingerprint"], return_index=True, return_inverse=True)
    samples = latest_first[places]
    samples["count"] = np.bincount(groups, latest_first["count"]).clip(max=np.iinfo(np.uint32).max)
    return samples[np.argsort(-places)]


def fingerprints(inputs: Iterable[NDArray[Any]], rows: int) -> list[int]:
    hashes = [xxhash.xxh32() for _ in range(rows)]
    for array in inputs:
        for digest, row in zip(hashes, array.reshape(rows, -1), strict=True):
            digest.update(repr(row.tolist()).encode() if row.dtype.hasobject else row.tobytes())
    return [digest.intdigest() for digest in hashes]
