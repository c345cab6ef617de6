"""A matrix as the workers hold it: planes of digits, each in blocks of rows, with the redundant blocks of its code."""

import math
import secrets
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from sooner.jobs.coding import MAX_NEEDED, Code
from sooner.jobs.parts import Positions, Scheme
from sooner.kernels.digits import Packed, pack_block
from sooner.method.digits import SUM_BITS, Reals
from sooner.search.rows import Rows

DEFAULT_PLANES = 3  # of a chosen partition: enough for a dense matrix of like values
MAX_FAST_POSITION = 500  # two such powers of two multiply within float64
# More tasks would follow the workers' speeds more closely, but a larger code has wider, slower redundant digits.
_TASKS_PER_WORKER, _MIN_TASKS = 2, 8
_MIN_TASK_ENTRIES = 2**16
_CHUNK_ENTRIES = 2**15  # the temporaries of a chunk stay in the cache
_QUANTILES = np.array([0, 1 / 64, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 15 / 16])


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
        widths = self.scheme.widths[first:count]
        if not widths:
            return []
        padded = (math.ceil(self.rows / self.code.needed) * self.code.needed, self.columns)
        digits = [np.zeros(padded, dtype=np.min_scalar_type(-(2**width))) for width in widths]
        planes = [Plane(self.code, [], np.empty(self.rows, np.int32), *np.empty((2, self.rows))) for _ in widths]
        for rows, chunk in row_chunks(self._read()):
            for plane, whole, part in zip(planes, digits, self.scheme.cut(chunk, first, count), strict=True):
                whole[rows], plane.positions[rows], plane.norms[rows], plane.rest_norms[rows] = part
        for plane, width in zip(planes, widths, strict=True):
            if np.abs(plane.positions).max() < MAX_FAST_POSITION:
                plane.scales = np.ldexp(1.0, plane.positions)
            blocks = digits.pop(0).reshape(self.code.needed, -1, self.columns)
            plane.blocks = [pack_block(block) for block in blocks]
            if self.code.redundant and width + self.code.extra_bits <= SUM_BITS:
                plane.blocks += [pack_block(block) for block in self.code.encode(blocks, width)]
        return planes
