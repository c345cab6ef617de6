"""Stored matrices: a .npy file each, named at random and never changed, with a row in the journal.

The planes for jobs and those for searches are each made when they are first needed.
"""

import os
import secrets
import threading
import weakref
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
import orjson
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.formats import read_array
from sooner.formats.numeric import checked_numbers
from sooner.formats.numpy_files import NPY_MAGIC, ZIP_MAGIC
from sooner.jobs.coding import Code
from sooner.jobs.database import Database, disk_full
from sooner.jobs.parts import CHOSEN_FOR_MATRIX
from sooner.jobs.planes import DEFAULT_PLANES, CodedMatrix, Plane
from sooner.jobs.request import scheme_for
from sooner.jobs.settings import JobSettings
from sooner.jobs.sharded_search import ShardedPlanes, ShardHost
from sooner.kernels import available_threads
from sooner.method.digits import Partition, widths
from sooner.method.product import sum_bits
from sooner.search.encoding import Progress
from sooner.search.pending import PendingPlanes
from sooner.search.planes import Searchable, SearchPlanes
from sooner.storage import PARTIAL_SUFFIX, sync_folder

_BYTES_PER_DIGIT = 2  # of a plane in memory, roughly, with its redundant blocks
_SUFFIXES = (".npy", ".planes", ".lock")  # of a matrix, its search planes, and their lock

Use = Literal["jobs", "search"]


@dataclass(eq=False)
class StoredMatrix:
    file: str
    name: str | None
    rows: int
    columns: int
    dtype: str
    partition: Partition | None
    bytes: int
    coded: dict[Partition | None, CodedMatrix] = field(default_factory=dict)
    lock: threading.Lock = field(default_factory=threading.Lock)
    search: PendingPlanes | None = None


class MatrixStore:
    """The caller makes sure that `put`, `delete` and the acceptance of a job do not overlap."""

    def __init__(self, database: Database, settings: JobSettings, code_for: Callable[[tuple[int, int]], Code]) -> None:
        self._database = database
        self._settings = settings
        self._code_for = code_for
        self._planes: weakref.WeakSet[Plane] = weakref.WeakSet()
        self._planes_lock = threading.Lock()
        self._search_lock = threading.Lock()  # keeps a file in place while its search planes are made
        self.shard_hosts: Callable[[], list[ShardHost]] | None = None
        self._folder = database.folder / "matrices"
        self._folder.mkdir(exist_ok=True)
        self.by_file: dict[str, StoredMatrix] = {}
        for file, name, rows, columns, dtype, positions, size in database.read("SELECT * FROM matrices"):
            partition = tuple(orjson.loads(positions) or ()) or None
            self.by_file[file] = StoredMatrix(file, name, rows, columns, dtype, partition, size)
        # Deleted while the journal could not be written.
        self._deleted = {file for file in self.by_file if self._tombstone(file).exists()}
        self.by_name = {at.name: at for at in self.by_file.values() if at.name and at.file not in self._deleted}
        for path in self._folder.iterdir():  # uploads and planes that a crash cut off, or whose matrix is gone
            if path.suffix == PARTIAL_SUFFIX or (path.suffix in _SUFFIXES and f"{path.stem}.npy" not in self.by_file):
                path.unlink()

    def get(self, name: str) -> StoredMatrix:
        if not (matrix := self.by_name.get(name)):
            raise SoonerError(f"there is no matrix {name[:140]!r}; PUT it at /v1/matrices/NAME", "matrix_not_found")
        return matrix

    @contextmanager
    def upload(self) -> Iterator[Path]:
        """A new file's path. The file is removed again unless the block has `put` it."""
        path = self._folder / f"{secrets.token_hex(12)}.npy"
        try:
            yield path
        except OSError as error:
            raise disk_full(error.strerror) from None
        finally:
            if path.name not in self.by_file:
                self._remove_files(path.name)

    def prepare(self, path: Path, name: str, media_type: str | None, partition: Partition | None) -> StoredMatrix:
        """Check an upload, make it a .npy file that will survive a power cut."""
        with path.open("rb") as file:
            start = file.read(len(NPY_MAGIC))
        is_npy = start == NPY_MAGIC
        # Text is read into memory, where each two bytes of it can become a float64, twice over.
        if not start.startswith((NPY_MAGIC, *ZIP_MAGIC)) and path.stat().st_size > self._settings.max_matrix_bytes / 8:
            raise SoonerError("a matrix as text may take an eighth of --max-matrix-bytes; send it as .npy", "too_large")
        found = read_array(path, media_type=media_type or "any", unpacked_limit=self._settings.max_matrix_bytes)
        if isinstance(found, dict):
            raise SoonerError(f"the upload holds {len(found)} arrays; give one matrix", "bad_shape")
        values = checked_numbers(found, "the matrix", 2)
        if not is_npy or np.load(path, mmap_mode="r").shape != values.shape:
            self._database.check_room(values.nbytes)
            path.unlink()  # rather than overwrite what `values` may map
            np.save(path, values, allow_pickle=False)
        with path.open("rb") as file:
            os.fsync(file.fileno())
        sync_folder(self._folder)
        rows, columns = values.shape
        if partition:
            sum_bits(max(widths(partition)), 1, columns)  # or no job could ever use it
        return StoredMatrix(path.name, name, rows, columns, values.dtype.name, partition, path.stat().st_size)

    def make_planes(self, matrix: StoredMatrix, uses: Collection[Use]) -> None:
        """Also makes those that the matrix of the same name has, so that replacing it delays no job or search."""
        old = self.by_name.get(matrix.name or "")
        if "jobs" in uses or matrix.partition or (old and old.coded):
            self.coded(matrix, matrix.partition)
        if "search" in uses:
            self._search_planes(matrix).wait()
        elif old and (old.search or self._planes_path(old).exists()):
            with suppress(SoonerError):  # it may still suit jobs; its searches get the error
                self._search_planes(matrix).wait()

    def searchable(self, name: str) -> PendingPlanes:
        """Returns at once. The result goes on working after the matrix has been replaced or deleted."""
        with self._search_lock:
            return self._search_planes(self.get(name))

    def row(self, name: str, number: int) -> NDArray[np.float64]:
        with self._search_lock:
            values = self._values(self.get(name))
        if not 0 <= number < len(values):
            raise SoonerError(f"there is no row {number}; they are numbered from 0 to {len(values) - 1}", "bad_option")
        return np.array(values[number], np.float64)

    def put(self, matrix: StoredMatrix) -> None:
        assert matrix.name
        self._database.check_room((self._folder / matrix.file).stat().st_size, written=True)
        partition = orjson.dumps(matrix.partition).decode()
        row = matrix.file, matrix.name, matrix.rows, matrix.columns, matrix.dtype, partition, matrix.bytes
        with self._database.transaction() as sql:
            sql.execute("UPDATE matrices SET name = NULL WHERE name = ?", (matrix.name,))
            sql.execute("INSERT INTO matrices VALUES (?, ?, ?, ?, ?, ?, ?)", row)
        self.by_file[matrix.file] = self.by_name[matrix.name] = matrix

    def delete(self, name: str) -> None:
        matrix = self.get(name)
        try:
            with self._database.transaction() as sql:
                sql.execute("UPDATE matrices SET name = NULL WHERE name = ?", (name,))
        except SoonerError:  # the disk is full; an empty file needs no block of it
            with suppress(OSError):
                self._tombstone(matrix.file).touch()
            self._deleted.add(matrix.file)
        del self.by_name[name]

    def remove_unused(self) -> None:
        query = "SELECT file, name FROM matrices WHERE NOT EXISTS (SELECT 1 FROM requests WHERE matrix_file = file)"
        unused = [file for file, name in self._database.read(query) if name is None or file in self._deleted]
        with self._search_lock:
            named = {at.file for at in list(self.by_name.values())}  # its successor may be only in the journal yet
            being_read = {at.file for at in list(self.by_file.values()) if at.search and not at.search.done}
        unused = [file for file in unused if file not in being_read and file not in named]
        for file in unused:  # first, as a full disk needs the room to go on
            self._remove_files(file)
            self.by_file.pop(file, None)
        for file in unused:
            with self._database.transaction() as sql:
                sql.execute("DELETE FROM matrices WHERE file = ?", (file,))
            self._tombstone(file).unlink(missing_ok=True)
            self._deleted.discard(file)

    def coded(self, matrix: StoredMatrix, partition: Partition | None) -> CodedMatrix:
        """Planes are kept for the matrix's own partition, and for the last other one that a job asked for."""
        code = self._code_for((matrix.rows, matrix.columns))
        if (coded := matrix.coded.get(partition)) and coded.code == code:
            return coded
        path = self._folder / matrix.file

        def read() -> NDArray[Any]:
            return np.asarray(np.load(path, mmap_mode="r", allow_pickle=False))

        with matrix.lock:
            if not (coded := matrix.coded.get(partition)) or coded.code != code:
                scheme = scheme_for(read(), partition, CHOSEN_FOR_MATRIX, "the matrix")
                kept = matrix.coded = {p: c for p, c in matrix.coded.items() if p == matrix.partition != partition}
                self._check_memory(matrix.rows * matrix.columns * (len(scheme.widths) if partition else DEFAULT_PLANES))
                try:
                    coded = kept[partition] = CodedMatrix(read, scheme, code)
                except MemoryError:
                    raise SoonerError("no memory is left for planes; delete matrices", "too_large") from None
                with self._planes_lock:
                    self._planes.update(coded.planes)
        return coded

    def _tombstone(self, file: str) -> Path:
        return self._folder / f"{file}.deleted"

    def _search_planes(self, matrix: StoredMatrix) -> PendingPlanes:
        def make(progress: Progress) -> Searchable:
            values = self._values(matrix)
            if self.shard_hosts and matrix.bytes >= self._settings.shard_min_bytes:
                return ShardedPlanes(values, self.shard_hosts, progress)
            if not (kept_at := self._planes_path(matrix)).exists():
                is_copied = values.dtype not in (np.float32, np.float64) or not values.flags.c_contiguous
                self._database.check_disk(values.size * (1 + 8 * is_copied) + 32 * matrix.rows)
            return SearchPlanes.of_file(self._folder / matrix.file, available_threads(), progress, kept_at)

        if matrix.search is None or matrix.search.failed:
            matrix.search = PendingPlanes(matrix.name or "", (matrix.rows, matrix.columns), make)
        return matrix.search

    def _values(self, matrix: StoredMatrix) -> NDArray[Any]:
        try:
            return np.asarray(np.load(self._folder / matrix.file, mmap_mode="r", allow_pickle=False))
        except (FileNotFoundError, ValueError, EOFError):
            problem = f"the file of matrix {matrix.name!r} is gone or damaged; PUT it again"
            raise SoonerError(problem, "matrix_not_found") from None

    def _planes_path(self, matrix: StoredMatrix) -> Path:
        return (self._folder / matrix.file).with_suffix(".planes")

    def _remove_files(self, file: str) -> None:
        for suffix in _SUFFIXES:
            (self._folder / file).with_suffix(suffix).unlink(missing_ok=True)

    def _check_memory(self, digits: int) -> None:
        with self._planes_lock:
            held = sum(block.nbytes for plane in self._planes for block in plane.blocks)
        if held + digits * _BYTES_PER_DIGIT > self._settings.max_stored_bytes:
            raise SoonerError(
                f"this matrix's planes beside the {held:,} bytes of others would pass the limit of "
                f"{self._settings.max_stored_bytes:,} (--max-stored-bytes); use fewer digits, or delete matrices",
                "storage_full",
            )
