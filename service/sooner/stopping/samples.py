"""What is kept of a row that was computed at every resolution: a few errors and a fingerprint, never the input."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xxhash
from numpy.typing import NDArray

from sooner.kernels.layers import Floats
from sooner.stopping.decisions import Decision, margins, per_row

Samples = NDArray[np.void]


def sample_type(resolutions: int) -> np.dtype[np.void]:
    """One row. `resolutions` leaves out the exact one."""
    return np.dtype(
        [
            ("fingerprint", "<u4"),  # short, so that it finds repeats but identifies no input
            ("noise", "<f4", (resolutions,)),
            ("distance", "<f4", (resolutions,)),  # the most that a score is off
            ("spread", "<f4", (resolutions,)),  # the most that a gap between two scores is off
            ("margin", "<f4", (resolutions,)),
            ("threshold_gap", "<f4", (resolutions,)),
        ]
    )


def measure(
    inputs: Iterable[NDArray[Any]], scores: Sequence[Floats], noise: Sequence[Floats], decision: Decision
) -> Samples:
    """`scores` holds every resolution's, the exact one last."""
    *early, exact = scores
    samples = np.zeros(len(exact), sample_type(len(early)))
    samples["fingerprint"] = fingerprints(inputs, len(exact))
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
            samples["threshold_gap"][:, index] = decision.clearance(rough) if decision.kind == "threshold" else np.nan
    return samples


def fingerprints(inputs: Iterable[NDArray[Any]], rows: int) -> list[int]:
    hashes = [xxhash.xxh32() for _ in range(rows)]
    for array in inputs:
        for digest, row in zip(hashes, array.reshape(rows, -1), strict=True):
            digest.update(repr(row.tolist()).encode() if row.dtype.hasobject else row.tobytes())
    return [digest.intdigest() for digest in hashes]
