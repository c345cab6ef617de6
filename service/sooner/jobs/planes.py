"""A matrix as the workers hold it.

Its numbers are cut into digits, by a given partition or by one chosen to suit the kernel. Each digit makes a plane, in
blocks of rows, with the redundant blocks of its code.
"""

import math
import secrets
import threading
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.jobs.coding import MAX_NEEDED, Code
from sooner.kernels.digits import Packed, pack_block
from sooner.matrices.store import StoredMatrix
from sooner.method.bounds import norms
from sooner.method.digits import SUM_BITS, Partition, Reals, check_fits, widths
from sooner.search.rows import Rows

Positions = NDArray[np.int32]

DEFAULT_PLANES = 3  # of a chosen partition: enough for a dense matrix of like values
MAX_FAST_POSITION = 500  # two such powers of two multiply within float64
# More tasks would follow the workers' speeds more closely, but a larger code has wider, slower redundant digits.
_TASKS_PER_WORKER, _MIN_TASKS = 2, 8
_MIN_TASK_ENTRIES = 2**16
_CHUNK_ENTRIES = 2**15  # the temporaries of a chunk stay in the cache
_QUANTILES = np.array([0, 1 / 64, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 15 / 16])
_BYTES_PER_DIGIT = 2  # of a plane in memory, roughly, with its redundant blocks


class Part(NamedTuple):
    """One digit of some rows."""

    digits: Reals  # (rows, columns), whole numbers
    positions: Positions  # (rows,): a digit is worth 2^position
    norms: Reals  # (rows,), of the digits times their worth
    rest_norms: Reals  # (rows,), of what this digit and those before it leave over


@dataclass(frozen=True)
class Scheme:
    """A given partition is followed to the letter. A chosen one counts from each row's own largest value and rounds
    to nearest, so that a digit holds what the ones before it left over; a job takes only the digits that it needs."""

    partition: Partition
    chosen: bool = False

    @property
    def widths(self) -> list[int]:
        """A digit's magnitude is below 2^width."""
        return widths(self.partition)

    def cut(self, rows: Reals, first: int, count: int) -> Iterator[Part]:
        """Digits first + 1 to count of `rows` (rows, columns)."""
        top = np.zeros(len(rows), dtype=np.int32)
        if self.chosen:
            fractions, top = np.frexp(np.abs(rows).max(axis=1))
            top += fractions >= 1 - 2.0 ** -(self.widths[0] + 1)  # or the largest would round up out of its digit
        rest = rows
        for index, position in enumerate(self.partition[1 : count + 1]):
            positions = top + np.int32(position)
            digits = (np.rint if self.chosen else np.trunc)(_shifted(rest, -positions))
            worth = _shifted(digits, positions)
            rest = rest - worth
            if index >= first:
                yield Part(digits, positions, norms(worth), norms(rest))


def _shifted(rows: Reals, positions: Positions) -> Reals:
    """ldexp, by a much faster multiplication wherever the factor is a float64."""
    shifts = positions[:, None]
    shifted: Reals = rows * np.ldexp(1.0, shifts) if np.abs(shifts).max() < 1022 else np.ldexp(rows, shifts)
    return shifted


def _chosen(*digit_widths: int) -> Scheme:
    return Scheme(tuple(-bits for bits in accumulate(digit_widths, initial=0)), chosen=True)


# With their signs these fill 4 bits, a byte, and then int16s. The first is so narrow because time goes by bytes read.
CHOSEN_FOR_MATRIX = _chosen(3, 7, *[15] * 10)
CHOSEN_FOR_VECTOR = _chosen(*[15] * 11)


@dataclass(eq=False)
class Plane:
    code: Code
    blocks: list[Packed]  # by task
    positions: Positions
    norms: Reals
    rest_norms: Reals
    scales: Reals | None = None  # 2^positions, if all are below MAX_FAST_POSITION
    key: str = field(default_factory=lambda: secrets.token_hex(8))


def choose_code(shape: tuple[int, ...], workers: int, redundancy: float) -> Code:
    rows, columns = shape
    wanted = min(max(_TASKS_PER_WORKER * workers, _MIN_TASKS), MAX_NEEDED, rows * columns // _MIN_TASK_ENTRIES)
    needed = math.ceil(rows / math.ceil(rows / max(wanted, 1)))
    return Code(needed, math.ceil(round(needed * redundancy, 6)) if workers > 1 else 0)


def row_chunks(matrix: Rows) -> Iterator[tuple[slice, Reals]]:
    step = max(1, _CHUNK_ENTRIES // matrix.shape[1])
    for start in range(0, len(matrix), step):
        rows = slice(start, min(start + step, len(matrix)))
        yield rows, np.ascontiguousarray(matrix[rows], dtype=np.float64)


def scheme_for(values: Rows, partition: Partition | None, chosen: Scheme, name: str) -> Scheme:
    if partition is None:
        return chosen
    check_fits(np.array([(chunk.min(), chunk.max()) for _, chunk in row_chunks(values)]), partition, name)
    return Scheme(partition)


class CodedMatrix:
    """`read` gives the checked matrix. Planes of a chosen partition beyond the usual are cut when a job needs them."""

    def __init__(self, read: Callable[[], Rows], scheme: Scheme, code: Code) -> None:
        self.scheme, self.code = scheme, code
        self.planes: list[Plane] = []
        self._read = read
        self._lock = threading.Lock()
        matrix = read()
        self.rows, self.columns = matrix.shape
        self._ranks = (_QUANTILES * self.columns).astype(np.intp)
        self._rises = np.empty((self.rows, len(self._ranks)))
        for rows, chunk in row_chunks(matrix):
            self._rises[rows] = np.diff(np.sort(np.abs(chunk), axis=1)[:, self._ranks], axis=1, prepend=0)
        self.first_planes(DEFAULT_PLANES if scheme.chosen else len(scheme.widths))

    def magnitudes_at_least(self, vector: Reals) -> Reals:
        """A lower bound on |matrix| @ |vector|: at worst a row's largest entries meet the vector's smallest."""
        smallest_sums = np.cumsum(np.sort(np.abs(vector)))
        floor: Reals = np.einsum("rq,q->r", self._rises, smallest_sums[self.columns - 1 - self._ranks])
        return floor

    def first_planes(self, count: int) -> list[Plane]:
        if len(self.planes) < count:
            with self._lock:
                self.planes = self.planes + self._cut(len(self.planes), count)
        return self.planes[:count]

    def _cut(self, first: int, count: int) -> list[Plane]:
        bits = self.scheme.widths[first:count]
        if not bits:
            return []
        padded = (math.ceil(self.rows / self.code.needed) * self.code.needed, self.columns)
        digits = [np.zeros(padded, dtype=np.min_scalar_type(-(2**width))) for width in bits]
        planes = [Plane(self.code, [], np.empty(self.rows, np.int32), *np.empty((2, self.rows))) for _ in bits]
        for rows, chunk in row_chunks(self._read()):
            for plane, whole, part in zip(planes, digits, self.scheme.cut(chunk, first, count), strict=True):
                whole[rows], plane.positions[rows], plane.norms[rows], plane.rest_norms[rows] = part
        for plane, width in zip(planes, bits, strict=True):
            if np.abs(plane.positions).max() < MAX_FAST_POSITION:
                plane.scales = np.ldexp(1.0, plane.positions)
            blocks = digits.pop(0).reshape(self.code.needed, -1, self.columns)
            plane.blocks = [pack_block(block) for block in blocks]
            if self.code.redundant and width + self.code.extra_bits <= SUM_BITS:
                plane.blocks += [pack_block(block) for block in self.code.encode(blocks, width)]
        return planes


@dataclass
class _Kept:
    by_partition: dict[Partition | None, CodedMatrix] = field(default_factory=dict)
    lock: threading.Lock = field(default_factory=threading.Lock)


class StoredPlanes:
    """Those of stored matrices. They are made when first needed, and stay in memory as long as their matrix."""

    def __init__(self, max_bytes: int, code_for: Callable[[tuple[int, int]], Code]) -> None:
        self._max_bytes, self._code_for = max_bytes, code_for
        self._kept: weakref.WeakKeyDictionary[StoredMatrix, _Kept] = weakref.WeakKeyDictionary()
        self._planes: weakref.WeakSet[Plane] = weakref.WeakSet()  # also those that only a job still holds
        self._planes_lock = threading.Lock()

    def __contains__(self, matrix: StoredMatrix | None) -> bool:
        return matrix is not None and bool(self._kept.get(matrix, _Kept()).by_partition)

    def get(self, matrix: StoredMatrix, partition: Partition | None) -> CodedMatrix:
        """Planes are kept for the matrix's own partition, and for the last other one that a job asked for."""
        code, kept = self._code_for(matrix.shape), self._kept.setdefault(matrix, _Kept())
        if (coded := kept.by_partition.get(partition)) and coded.code == code:
            return coded
        with kept.lock:
            if (coded := kept.by_partition.get(partition)) and coded.code == code:
                return coded
            scheme = scheme_for(matrix.file.values(), partition, CHOSEN_FOR_MATRIX, "the matrix")
            kept.by_partition.pop(partition, None)
            kept.by_partition = {own: coded for own, coded in kept.by_partition.items() if own == matrix.partition}
            rows, columns = matrix.shape
            self._check_memory(rows * columns * (len(scheme.widths) if partition else DEFAULT_PLANES))
            try:
                coded = kept.by_partition[partition] = CodedMatrix(matrix.file.values, scheme, code)
            except MemoryError:
                raise SoonerError("no memory is left for planes; delete matrices", "too_large") from None
            with self._planes_lock:
                self._planes.update(coded.planes)
            return coded

    def _check_memory(self, digits: int) -> None:
        with self._planes_lock:
            held = sum(block.nbytes for plane in self._planes for block in plane.blocks)
        if held + digits * _BYTES_PER_DIGIT > self._max_bytes:
            raise SoonerError(
                f"this matrix's planes beside the {held:,} bytes of others would pass the limit of "
                f"{self._max_bytes:,} (--max-stored-bytes); use fewer digits, or delete matrices",
                "storage_full",
            )
