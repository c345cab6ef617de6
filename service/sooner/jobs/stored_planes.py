"""The jobs' planes of stored matrices. They are made when first needed, and stay in memory as long as their matrix."""

import threading
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field

from sooner.errors import SoonerError
from sooner.jobs.coding import Code
from sooner.jobs.parts import CHOSEN_FOR_MATRIX
from sooner.jobs.planes import DEFAULT_PLANES, CodedMatrix, Plane
from sooner.jobs.request import scheme_for
from sooner.matrices.store import StoredMatrix
from sooner.method.digits import Partition

_BYTES_PER_DIGIT = 2  # of a plane in memory, roughly, with its redundant blocks


@dataclass
class _Kept:
    by_partition: dict[Partition | None, CodedMatrix] = field(default_factory=dict)
    lock: threading.Lock = field(default_factory=threading.Lock)


class StoredPlanes:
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
