"""From a matrix to its search planes."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import accumulate, count
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.kernels.arrays import LINE_BYTES
from sooner.kernels.search.layout import BLOCK_ROWS, CHUNK_ROWS, TAIL_BYTES, TOTAL_BITS, Planes
from sooner.search.passes import Query, SearchKernel
from sooner.search.rows import Rows, checked_matrix

Doubles = NDArray[np.float64]
Progress = Callable[[float], None]  # called with each increment, as a share of the work

# Within these lengths, no score overflows float64 and no square underflows it.
_MIN_LENGTH, _MAX_LENGTH = 1e-100, 1e100
_MAX_ROWS, _MAX_COLUMNS = 2**32 - 1, 2**26
_CHUNK_VALUES = 1 << 19
_SAMPLE_ROWS, _SAMPLE_VALUES, _TRIAL_QUERIES, _TRIAL_K = 16_384, 1 << 23, 32, 10
# A candidate costs about as much as scanning two more bits of this many rows.
_ROWS_PER_CANDIDATE = 4


class PlaneArrays(NamedTuple):
    """Those of `Planes` that are kept in a file, each with one axis."""

    mean: Doubles
    first: NDArray[np.uint8]
    scales: NDArray[np.uint32]
    mean_gaps: NDArray[np.float32]
    lengths: NDArray[np.float32]
    second: NDArray[np.uint8]


def array_sizes(rows: int, columns: int, first_bits: int) -> list[int]:
    """Of `PlaneArrays`."""
    padded, second = -(-rows // BLOCK_ROWS) * BLOCK_ROWS, _row_bytes(columns, TOTAL_BITS - first_bits) + TAIL_BYTES
    return [columns, padded * _row_bytes(columns, first_bits), padded, padded, padded, rows * second + LINE_BYTES]


def planes_of(arrays: PlaneArrays, rows: int, first_bits: int) -> Planes:
    columns = len(arrays.mean)
    if first_bits not in (2, 4) or [array.size for array in arrays] != array_sizes(rows, columns, first_bits):
        raise ValueError("no planes have this shape")
    # Spreads the first chunks of a scan over the matrix: the rows' order must not keep the threshold low.
    chunk_count = -(-rows // CHUNK_ROWS)
    stride = next(each for each in count(int(0.618 * chunk_count) + 1) if math.gcd(each, chunk_count) == 1)
    first = arrays.first.reshape(len(arrays.scales) // BLOCK_ROWS, -1, LINE_BYTES)
    second_bytes = _row_bytes(columns, TOTAL_BITS - first_bits)
    return Planes(rows, first_bits, stride, arrays.mean, _signs(columns), first, *arrays[2:], second_bytes)


def encode(values: Rows, threads: int, progress: Progress) -> tuple[Planes, float]:
    """The planes of a matrix, and the length of its longest row."""
    rows, columns = values.shape
    if rows > _MAX_ROWS or columns > _MAX_COLUMNS:
        raise SoonerError(f"a search takes up to {_MAX_ROWS:,} rows of {_MAX_COLUMNS:,} numbers", "too_large")
    sampled = min(rows, _SAMPLE_ROWS, _SAMPLE_VALUES // columns + 1)
    chosen = np.sort(np.random.default_rng(0).choice(rows, sampled, replace=False))
    sample = np.ascontiguousarray(checked_matrix(values[chosen]), np.float64)
    mean = _mean_direction(sample, checked_lengths(sample, "row", chosen))
    return encode_with(values, 2 if _two_bits_pay(sample, rows, mean, threads) else 4, mean, threads, progress)


def stored_dtype(values: Rows) -> type[np.floating[Any]]:
    """The narrowest type that the kernel reads and that holds the values exactly."""
    return np.float32 if np.can_cast(values.dtype, np.float32) else np.float64


def chunks(rows: range, columns: int) -> Iterator[slice]:
    """All but the last are whole blocks, and so whole cache lines."""
    size = BLOCK_ROWS * max(1, _CHUNK_VALUES // BLOCK_ROWS // columns)
    return (slice(first, min(first + size, rows.stop)) for first in rows[::size])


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


def encode_with(
    values: Rows, first_bits: int, mean: Doubles, threads: int, progress: Progress = lambda _: None
) -> tuple[Planes, float]:
    from sooner.kernels.loading import load

    rows, columns = values.shape
    dtypes = np.uint8, np.uint32, np.float32, np.float32, np.uint8
    arrays = PlaneArrays(mean, *map(np.zeros, array_sizes(rows, columns, first_bits)[1:], dtypes))
    planes, lengths = planes_of(arrays, rows, first_bits), np.empty(rows)
    second = planes.second[:-LINE_BYTES].view(np.uint32).reshape(rows, -1)  # a row's last two words are its tail
    encode_rows = load("sooner.kernels.search.encoding:encode_rows")

    def encode_chunk(part: slice) -> int:
        chunk = np.require(checked_matrix(values[part]), np.float64, ["C", "ALIGNED"])
        blocks = planes.first[part.start // BLOCK_ROWS : -(-part.stop // BLOCK_ROWS)].view(np.uint32)
        digits = np.zeros((2, len(blocks) * BLOCK_ROWS, -(-columns // 16) * 16), np.uint8)
        facts = np.empty((len(chunk), 4))
        encode_rows(planes, chunk, np.empty(columns), digits, facts)
        lengths[part] = checked_lengths(chunk, "row", range(part.start, part.stop), facts[:, 0])
        planes.mean_gaps[part], planes.scales[part], second[part, -2] = facts[:, 1:].T
        # Four columns at a time, as words.
        words, fields = digits.view(np.uint32), (8 // first_bits, 8 // (TOTAL_BITS - first_bits))
        first = words[0, :, : blocks.shape[1] * fields[0]].reshape(len(blocks), BLOCK_ROWS, -1, fields[0])
        blocks[:] = _packed(first.transpose(3, 0, 2, 1))
        rest = words[1, : len(chunk), : (second.shape[1] - 2) * fields[1]].reshape(len(chunk), fields[1], -1)
        second[part, :-2] = _packed(rest.transpose(1, 0, 2))
        return len(chunk)

    with ThreadPoolExecutor(threads) as helpers:
        for done in helpers.map(encode_chunk, chunks(range(rows), columns)):
            progress(done / rows)
    longest = float(lengths.max()) or 1.0
    relative = lengths / longest
    relative[relative < 1e-30] = 0  # subnormal float32 is slow, and the bound allows for this much
    planes.lengths[:rows] = second.view(np.float32)[:, -1] = relative
    return planes, longest


def _packed(fields: NDArray[np.uint32]) -> Any:
    return sum(digits << 8 // len(fields) * field for field, digits in enumerate(fields))


def _row_bytes(columns: int, bits: int) -> int:
    """In whole words."""
    return -(-columns * bits // 32) * 4


def _signs(columns: int) -> Doubles:
    """Fixed pseudo-random signs, scaled to make the largest Hadamard transform within the columns orthogonal."""
    size = 1 << columns.bit_length() - 1
    states = accumulate(
        range(2 * size), lambda state, _: (state * 6364136223846793005 + 1442695040888963407) % 2**64, initial=1
    )
    return np.where(np.fromiter(states, np.uint64)[1:] >> 63, 1, -1).reshape(2, size) / math.sqrt(size)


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
    kernel = SearchKernel(*encode_with(others, 2, mean, threads), others, threads)
    k = max(1, round(_TRIAL_K * len(others) / rows))  # the same share of the rows as in a search of them all
    queries = [Query(vector, "cosine", k, None) for vector in sample[held_out] if vector.any()]
    candidates = sum(ranking.open for ranking in kernel.advance(queries, 1))
    return candidates * _ROWS_PER_CANDIDATE < len(queries) * len(others)
