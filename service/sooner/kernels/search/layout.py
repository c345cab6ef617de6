"""What the search kernels work on.

A row x is its length times a unit vector u. With m the mean direction of the rows, u = (1 − h)·m + w, where w is
orthogonal to m. The planes hold w, rotated so that its entries are alike. A query's direction is (1 − g)·m + v in the
same way. Every metric follows from the two lengths and from

    gap = 1 − cosine = h + g − h·g − v·w

whose terms are all small when the rows share a large offset, so float32 keeps their precision. With ŵ from the planes
and v̂ rounded to bytes, Cauchy-Schwarz gives

    v·w ≤ v̂·ŵ + (|v| + |v − v̂|)·|w − ŵ| + |v − v̂|·|w|

and so a lower bound on the gap. A *key* is a float32 that rises as the score gets better. A row is ruled out when the
best key that this bound allows is below the *threshold*: the key of the k-th best exact score so far.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from sooner.kernels.arrays import Bytes1, Bytes2, Bytes3, Floats1, Floats2, Ints1

TOTAL_BITS = 6  # of both planes
BLOCK_ROWS = 16
CHUNK_ROWS = 2048  # one thread's task, which stays in its cache while the queries of a batch pass over it
MAX_TILE = 8  # queries that share one reading of a row, or of its digits
TAIL_BYTES = 8

DOT, COSINE, L2 = range(3)
STEPS = 3  # the first plane, the second plane, the stored rows
GAVE_UP = -1  # less the metric, in place of a step: a flat scan will be faster
NO_ROW = 2**32 - 1

# `bound` is the best key that the row can have. `gap` and its key `likely` leave out the term with |w − ŵ|.
CANDIDATE = np.dtype([("row", np.uint32), ("bound", np.float32), ("gap", np.float32), ("likely", np.float32)])
HIT = np.dtype([("score", np.float64), ("row", np.int64)])  # higher is better, so a distance is negated

Candidates = Annotated[Any, CANDIDATE, 1]
Hits = Annotated[Any, HIT, 1]  # see hits.py
Doubles1 = Annotated[Any, np.float64, 1]
Doubles2 = Annotated[Any, np.float64, 2]
Masks = Annotated[Any, np.uint16, 1]  # for each block, a bit for each row
Words2 = Annotated[Any, np.int32, 2]


class Planes(NamedTuple):
    """A digit d of b bits stands for (d − (2^b − 1) / 2) · step. A byte holds 8 / b digits, its fields."""

    rows: int
    first_bits: int  # 2 or 4
    stride: int  # a scan takes the chunks i · stride, modulo their number
    mean: Doubles1
    signs: Doubles2  # (2, a power of two), of the rotation
    first: Bytes3  # (blocks, lines, 4 · BLOCK_ROWS). Field f of a row's byte i in line j is column 4·(j·fields + f) + i
    scales: Annotated[Any, np.uint32, 1]  # two bfloat16, rounded up: the step, and below it |w − ŵ|
    mean_gaps: Floats1  # h
    lengths: Floats1  # divided by the longest
    # For each row, n bytes whose field f of byte i is column f·n + i; then a tail of its scales and length.
    second: Bytes1  # with a cache line of padding at the end
    second_bytes: int  # n


class StoredRows(NamedTuple):
    """They are in a file, in memory that nobody else can change, or in both."""

    columns: int
    itemsize: int  # of float32 or float64
    row_bytes: int
    mapped: Bytes1  # may be empty
    offset: int  # in the file
    file: int  # may be −1


STATE = np.dtype(
    [
        ("longest", np.float64),  # of the rows' lengths
        ("length", np.float64),
        ("ceiling", np.float64),  # no open candidate has a better score
        ("step", np.int64),  # the last that it has taken
        ("open", np.int64),  # so many candidates are neither scored nor ruled out
        ("tried", np.int64),  # and so many of them have had their chance to be scored early
        ("extra", np.int64),  # of the best hits
        ("lock", np.int64),  # of the best hits
        ("failed", np.int64),  # to read a row
        ("digit_sum", np.int64),
        ("threshold", np.float32),
        # gap ≥ base + slope·h − step·(half_step·sum + rounding) − error_weight·|w − ŵ|, with the digits' centred sum.
        *[(name, np.float32) for name in ("base", "slope", "half_step", "rounding", "error_weight")],
        # A distance is measured in units of the longest vector, to stay within float32.
        *[(name, np.float32) for name in ("query_in_units", "longest_in_units")],
    ]
)


class Query(NamedTuple):
    metric: int
    k: int
    vector: Doubles1
    allowed: Masks
    state: Annotated[Any, STATE, 1]  # one record
    digits: Bytes2  # v̂, signed and padded with zeros. Row 0 is for the first plane; then the second's fields.
    best: Hits  # by exact score
    likeliest: Hits
    candidates: Candidates


class Workspace(NamedTuple):
    """One thread's."""

    vectors: Doubles2  # (MAX_TILE, columns)
    totals: Doubles2  # (MAX_TILE + 1, CHUNK_ROWS)
    digits: Words2  # (groups of four columns, MAX_TILE)
    sums: Words2  # (MAX_TILE, CHUNK_ROWS)
    keys: Floats2  # (2, CHUNK_ROWS)
    masks: Masks  # of a chunk
    rows: Bytes1  # for one or more that are read from the file


class Batch(NamedTuple):
    planes: Planes
    rows: StoredRows
    queries: tuple[Query, ...]
    workspaces: tuple[Workspace, ...]
    chosen: Ints1  # room for the numbers of the queries that take a step together
    turn: Ints1  # the next task that no thread has taken
