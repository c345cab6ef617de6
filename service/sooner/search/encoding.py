"""From a matrix to its search planes."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.kernels.search import Doubles, PlaneArrays, SearchKernel

Progress = Callable[[float], None]  # called with each increment, as a share of the work

# Within these lengths, no score overflows float64 and no square underflows it.
_MIN_LENGTH, _MAX_LENGTH = 1e-100, 1e100
_MAX_ROWS, _MAX_COLUMNS = 2**32 - 1, 2**26
_CHUNK_VALUES = 1 << 19
_SAMPLE_ROWS, _SAMPLE_VALUES, _TRIAL_QUERIES, _TRIAL_K = 16_384, 1 << 23, 32, 10
# A candidate costs about as much as scanning two more bits of this many rows.
_ROWS_PER_CANDIDATE = 4


def encode(values: NDArray[Any], threads: int, progress: Progress) -> tuple[PlaneArrays, float]:
    """The planes of a checked matrix, and the length of its longest row."""
    rows, columns = values.shape
    if rows > _MAX_ROWS or columns > _MAX_COLUMNS:
        raise SoonerError(f"a search takes up to {_MAX_ROWS:,} rows of {_MAX_COLUMNS:,} numbers", "too_large")
    count = min(rows, _SAMPLE_ROWS, _SAMPLE_VALUES // columns + 1)
    chosen = np.sort(np.random.default_rng(0).choice(rows, count, replace=False))
    sample = np.ascontiguousarray(values[chosen], np.float64)
    mean = _mean_direction(sample, checked_lengths(sample, "row", chosen))
    return _encode(values, 2 if _two_bits_pay(sample, rows, mean, threads) else 4, mean, threads, progress)


def stored_dtype(values: NDArray[Any]) -> type[np.floating[Any]]:
    """The narrowest type that the kernel reads and that holds the values exactly."""
    return np.float32 if np.can_cast(values.dtype, np.float32) else np.float64


def chunks(values: NDArray[Any], dtype: type[np.floating[Any]]) -> Iterator[tuple[int, NDArray[Any]]]:
    """Each chunk's first row, and its rows. All but the last are whole cache lines."""
    rows = 16 * max(1, _CHUNK_VALUES // 16 // values.shape[1])
    for first in range(0, len(values), rows):
        yield first, np.require(values[first : first + rows], dtype, ["C", "ALIGNED"])


def checked_lengths(vectors: Doubles, what: str, numbers: Any, lengths: Doubles | None = None) -> Doubles:
    """`numbers` name the vectors in an error."""
    if lengths is None:
        lengths = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
    for index in np.flatnonzero(~((lengths >= _MIN_LENGTH) & (lengths <= _MAX_LENGTH))):
        if vectors[index].any():
            size = "large" if lengths[index] > 1 else "small"
            raise SoonerError(
                f"{what} {numbers[index]} is too {size} to be scored in float64; "
                f"its length must be 0, or from {_MIN_LENGTH:g} to {_MAX_LENGTH:g}",
                "value_too_large" if size == "large" else "bad_value",
            )
    return lengths


def _encode(
    values: NDArray[Any], first_bits: int, mean: Doubles, threads: int, progress: Progress
) -> tuple[PlaneArrays, float]:
    planes, lengths = PlaneArrays.zeros(len(values), first_bits, mean), np.empty(len(values))
    for first, chunk in chunks(values, np.float64):
        end = first + len(chunk)
        lengths[first:end] = checked_lengths(chunk, "row", range(first, end), planes.encode(first, chunk, threads))
        progress(len(chunk) / len(values))
    return planes, planes.set_lengths(lengths)


def _mean_direction(sample: Doubles, lengths: Doubles) -> Doubles:
    """The bound holds for any unit vector; this one makes it tightest."""
    total = np.einsum("i,ij->j", 1 / np.where(lengths > 0, lengths, 1), sample)
    if (length := np.linalg.norm(total)) < 1e-6:
        return np.eye(1, len(total)).ravel()
    return np.asarray(total / length)


def _two_bits_pay(sample: Doubles, rows: int, mean: Doubles, threads: int) -> bool:
    """Searches a 2-bit plane of the sample for some rows that are held out, and counts the candidates."""
    if len(sample) < 8 * _TRIAL_QUERIES:
        return False
    held_out = np.linspace(0, len(sample) - 1, _TRIAL_QUERIES).astype(np.intp)
    others = np.delete(sample, held_out, axis=0)
    kernel = SearchKernel(*_encode(others, 2, mean, threads, lambda _: None), others)
    k = max(1, round(_TRIAL_K * len(others) / rows))  # the same share of the rows as in a search of them all
    queries = [kernel.start(vector, "cosine", k, None) for vector in sample[held_out] if vector.any()]
    candidates = sum(ranking.open for ranking in kernel.advance(queries, 1, threads))
    return candidates * _ROWS_PER_CANDIDATE < len(queries) * len(others)
