"""The planes of a searched matrix, and the native steps of a search. native/search/search.h explains both."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from sooner.kernels import _native
from sooner.kernels.cpu import instruction_set

Metric = Literal["dot", "cosine", "l2"]
Doubles = NDArray[np.float64]

BLOCK_ROWS = 16
TOTAL_BITS = 6
STEPS = 3  # the first plane, the second plane, the stored rows
CANDIDATE_BYTES = 16
MAX_SCAN_QUERIES = 64

_METRICS: tuple[Metric, ...] = get_args(Metric)
_TAIL_BYTES, _PADDING_BYTES = 8, 64


class PlaneArrays(NamedTuple):
    """As `Planes` in search.h."""

    rows: int
    columns: int
    first_bits: int
    mean: Doubles
    first: NDArray[np.uint8]
    scales: NDArray[np.uint32]
    mean_gaps: NDArray[np.float32]
    lengths: NDArray[np.float32]
    second: NDArray[np.uint8]

    @staticmethod
    def zeros(rows: int, first_bits: int, mean: Doubles) -> "PlaneArrays":
        columns, padded = len(mean), -(-rows // BLOCK_ROWS) * BLOCK_ROWS
        first = np.zeros(padded * _row_bytes(columns, first_bits), np.uint8)
        scales, mean_gaps, lengths = np.zeros(padded, np.uint32), *np.zeros((2, padded), np.float32)
        stride = _row_bytes(columns, TOTAL_BITS - first_bits) + _TAIL_BYTES
        second = np.zeros(rows * stride + _PADDING_BYTES, np.uint8)
        return PlaneArrays(rows, columns, first_bits, mean, first, scales, mean_gaps, lengths, second)

    def encode(self, first_row: int, values: Doubles, threads: int) -> Doubles:
        """Fill in the digits of these rows, and return their lengths."""
        lengths = np.empty(len(values))
        _native.encode_search_rows(self, first_row, len(values), values, lengths, threads)
        return lengths

    def set_lengths(self, lengths: Doubles) -> float:
        """Returns what they have been divided by."""
        longest = float(lengths.max()) or 1.0
        relative = lengths / longest
        relative[relative < 1e-30] = 0  # subnormal float32 is slow, and the bound allows for this much
        self.lengths[: self.rows] = relative
        self.second[:-_PADDING_BYTES].view(np.float32).reshape(self.rows, -1)[:, -1] = relative
        return longest


class Ranking(NamedTuple):
    """What is known of one query after a step. Higher scores are better, so distances are negated."""

    rows: NDArray[np.int64]  # (k,) the best so far, best first
    scores: Doubles  # (k,) exact
    open: int  # rows that are neither scored nor ruled out
    ceiling: float  # none of those scores higher; -inf if there are none


class SearchKernel:
    """`values` (rows, columns) are the stored rows, float32 or float64. `offset` is where they start in their file."""

    def __init__(self, planes: PlaneArrays, longest: float, values: NDArray[Any], offset: int = 0) -> None:
        self._handle = _native.open_search_planes(planes, longest, values, values.itemsize == 8, offset)

    def start(self, vector: Doubles, metric: Metric, k: int, allowed: NDArray[np.uint8] | None) -> object:
        """`allowed` comes from `row_mask`, and must have k rows or more."""
        return _native.start_query(self._handle, vector, _METRICS.index(metric), k, allowed)

    @staticmethod
    def advance(queries: Sequence[object], step: int, threads: int, file: int | None = None) -> list[Ranking]:
        """Take started queries to the end of `step`, sharing one scan. Single rows are read from `file`, if given."""
        found = _native.advance_queries(instruction_set(), tuple(queries), step, threads, -1 if file is None else file)
        return [
            Ranking(np.frombuffer(rows, np.int64), np.frombuffer(scores), open, ceiling)
            for rows, scores, open, ceiling in found
        ]


def row_mask(allowed: NDArray[np.bool_]) -> NDArray[np.uint8]:
    """A bit for each row, in whole blocks."""
    bits = np.packbits(allowed, bitorder="little")
    return np.append(bits, np.uint8(0)) if len(bits) % 2 else bits


def _row_bytes(columns: int, bits: int) -> int:
    return -(-columns * bits // 32) * 4
