"""Stored matrices by name. Each has a file, a row in the journal, and search planes once it has been searched."""

import logging
import re
import secrets
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
import orjson
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.kernels import available_threads
from sooner.matrices.database import Database, refusal_for
from sooner.matrices.file import MatrixFile, convert_upload
from sooner.matrices.settings import MatrixSettings
from sooner.method.digits import Partition, sum_bits, widths
from sooner.search.encoding import Progress
from sooner.search.pending import PendingPlanes
from sooner.search.planes import Searchable, SearchPlanes, planes_bytes
from sooner.search.shards import ShardedPlanes, ShardHost
from sooner.storage import PARTIAL_SUFFIX, Stamp, stamp_of

NAME_PATTERN = r"^[A-Za-z0-9_][A-Za-z0-9_.-]{0,127}$"
_SUFFIXES = (".npy", ".planes", ".lock")  # of a matrix, its search planes, and their lock
_UNSEARCHABLE = ("value_too_large", "bad_value", "too_large")  # the codes of faults in a matrix's values

Use = Literal["jobs", "search"]

logger = logging.getLogger(__name__)


@dataclass(eq=False)
class StoredMatrix:
    file: MatrixFile
    name: str | None
    shape: tuple[int, int]
    dtype: str
    partition: Partition | None
    bytes: int
    search: PendingPlanes | None = None
    search_stamp: Stamp | None = None  # of the file, when `search` was begun


class MatrixStore:
    """Leaves the data folder alone until `open`. Calls are thread-safe; all but `get` and `searchable` may block."""

    def __init__(self, data_dir: Path, settings: MatrixSettings) -> None:
        self.database = Database(data_dir / "jobs", settings.max_stored_bytes)
        self.by_file: dict[str, StoredMatrix] = {}
        self.by_name: dict[str, StoredMatrix] = {}
        self.names_lock = threading.Lock()  # while it is held, no matrix is replaced or deleted
        # Set by the job service. The last is given a new matrix, the one that it replaces, and the upload's uses.
        self.shard_hosts: Callable[[], list[ShardHost]] | None = None
        self.after_open: Callable[[], None] = lambda: None
        self.before_put: Callable[[StoredMatrix, StoredMatrix | None, Collection[Use]], None] = lambda *_: None
        self._settings = settings
        self._search_lock = threading.Lock()  # keeps a file in place while its search planes are made
        self._opening, self._is_open = threading.Lock(), False
        self._folder = self.database.folder / "matrices"
        self._deleted: set[str] = set()  # while the journal could not be written

    def open(self) -> None:
        """Take over the data folder, unless that is done. Whatever stores something calls this first."""
        with self._opening:
            if not self._is_open:
                self.database.open()
                self._load()
                self._is_open = True
                self.after_open()

    def close(self) -> None:
        self.database.close()

    def get(self, name: str) -> StoredMatrix:
        if not (matrix := self.by_name.get(name)):
            raise SoonerError(f"there is no matrix {name[:140]!r}; PUT it at /v1/matrices/NAME", "matrix_not_found")
        return matrix

    def searchable(self, name: str) -> PendingPlanes:
        """The result goes on working after the matrix has been replaced or deleted."""
        with self._search_lock:
            return self._search_planes(self.get(name))

    def row(self, name: str, number: int) -> NDArray[np.float64]:
        matrix = self.get(name)
        if not 0 <= number < (rows := matrix.shape[0]):
            raise SoonerError(f"there is no row {number}; they are numbered from 0 to {rows - 1}", "bad_option")
        try:
            return matrix.file.values()[number : number + 1].astype(np.float64).ravel()
        except SoonerError:
            if self.get(name) is matrix:
                raise
            return self.row(name, number)  # replaced in the meantime

    @contextmanager
    def upload(self) -> Iterator[Path]:
        """A new file's path. The file is removed again unless the block has `put` it."""
        self.open()
        path = self._folder / f"{secrets.token_hex(12)}.npy"
        try:
            yield path
        except OSError as error:
            raise refusal_for(error) from None
        finally:
            if path.name not in self.by_file:
                self._remove_files(path.name)

    def put(
        self,
        name: str,
        upload: Path,
        *,
        media_type: str | None = None,
        partition: Partition | None = None,
        uses: Collection[Use] = (),
    ) -> StoredMatrix:
        """The planes for `uses` are made now, and so are those that the old matrix had, so that no request waits."""
        values = convert_upload(upload, media_type, self._settings.max_matrix_bytes, self.database)
        rows, columns = values.shape
        if partition:
            sum_bits(max(widths(partition)), 1, columns)  # or no job could ever use it
        size = upload.stat().st_size
        matrix = StoredMatrix(MatrixFile(upload, name), name, (rows, columns), values.dtype.name, partition, size)
        del values  # they may be a copy in memory
        matrix.file.take_checksum()
        old = self.by_name.get(name)
        self.before_put(matrix, old, uses)
        if "search" in uses:
            self._search_planes(matrix).wait()
        elif old and _is_searched(old):
            try:
                self._search_planes(matrix).wait()
            except SoonerError as error:
                if error.code not in _UNSEARCHABLE:  # such values may still suit jobs; their searches get the error
                    raise

        positions = orjson.dumps(partition).decode()
        row = upload.name, name, rows, columns, matrix.dtype, positions, size, matrix.file.checksum
        with self.names_lock:
            self.database.check_room(size, written=True)
            with self.database.transaction() as sql:
                sql.execute("UPDATE matrices SET name = NULL WHERE name = ?", (name,))
                sql.execute("INSERT INTO matrices VALUES (?, ?, ?, ?, ?, ?, ?, ?)", row)
            self.by_file[upload.name] = self.by_name[name] = matrix
        self.remove_unused()
        return matrix

    def delete(self, name: str) -> None:
        with self.names_lock:
            file = self.get(name).file.path.name
            try:
                with self.database.transaction() as sql:
                    sql.execute("UPDATE matrices SET name = NULL WHERE name = ?", (name,))
            except SoonerError:  # the disk is full; an empty file needs no block of it
                with suppress(OSError):
                    self._tombstone(file).touch()
                self._deleted.add(file)
            del self.by_name[name]
        self.remove_unused()

    def remove_unused(self) -> None:
        """Remove the matrices that have lost their name, once no job needs them."""
        query = "SELECT file, name FROM matrices WHERE NOT EXISTS (SELECT 1 FROM requests WHERE matrix_file = file)"
        unused = {file for file, name in self.database.read(query) if name is None or file in self._deleted}
        with self._search_lock:
            # A matrix keeps its name here for a moment after the journal has given it to its successor.
            unused -= {matrix.file.path.name for matrix in list(self.by_name.values())}
            unused -= {
                file for file, matrix in self.by_file.copy().items() if matrix.search and not matrix.search.ready
            }
        for file in unused:  # first, as a full disk needs the room to go on
            if (matrix := self.by_file.pop(file, None)) and matrix.search:
                matrix.file.keep_open()
            self._remove_files(file)
        with suppress(SoonerError):  # a full disk: the next call tries again
            for file in unused:
                with self.database.transaction() as sql:
                    sql.execute("DELETE FROM matrices WHERE file = ?", (file,))
                self._tombstone(file).unlink(missing_ok=True)
                self._deleted.discard(file)

    def _load(self) -> None:
        for row in self.database.read("SELECT * FROM matrices"):
            file_name, name, rows, columns, dtype, positions, size, checksum = row
            file = MatrixFile(self._folder / file_name, name, checksum)
            partition = tuple(orjson.loads(positions) or ()) or None
            matrix = self.by_file[file_name] = StoredMatrix(file, name, (rows, columns), dtype, partition, size)
            if checksum is None:
                self._add_checksum(matrix)
            self._count_planes(file)
            if self._tombstone(file_name).exists():
                self._deleted.add(file_name)
            elif name:
                self.by_name[name] = matrix
        for path in self._folder.iterdir():
            has_no_matrix = path.suffix in _SUFFIXES and f"{path.stem}.npy" not in self.by_file
            if has_no_matrix or path.suffix == PARTIAL_SUFFIX:  # left by a crash
                path.unlink()

    def _add_checksum(self, matrix: StoredMatrix) -> None:
        """To a matrix of format 1. After a failure, the next start tries again."""
        file = matrix.file
        logger.info("taking the checksum of matrix %s", matrix.name or file.path.name)
        with suppress(OSError, SoonerError):
            file.take_checksum()
            with self.database.transaction() as sql:
                sql.execute("UPDATE matrices SET checksum = ? WHERE file = ?", (file.checksum, file.path.name))

    def _search_planes(self, matrix: StoredMatrix) -> PendingPlanes:
        stamp = stamp_of(matrix.file.path)
        if matrix.search is None or stamp != matrix.search_stamp or _is_worth_retrying(matrix.search.error):
            matrix.search = PendingPlanes(matrix.name or "", matrix.shape, partial(self._make_search_planes, matrix))
            matrix.search_stamp = stamp
        return matrix.search

    def _make_search_planes(self, matrix: StoredMatrix, progress: Progress) -> Searchable:
        file, values = matrix.file, matrix.file.values()
        planes: Searchable
        if self.shard_hosts and matrix.bytes >= self._settings.shard_min_bytes:
            planes = ShardedPlanes(values, self.shard_hosts, progress)
        else:
            if not file.planes_path.exists():
                size = planes_bytes(values)
                with self.names_lock:  # so that no upload or job is given the same room
                    self.database.check_room(size)
                    self.database.planes_bytes[file.path.name] = size
            try:
                planes = SearchPlanes.kept_at(file.planes_path, file.path, file.verify(), available_threads(), progress)
            finally:
                self._count_planes(file)
        file.verify()  # it may have changed while it was read
        return planes

    def _count_planes(self, file: MatrixFile) -> None:
        size = file.planes_path.stat().st_size if file.planes_path.exists() else 0
        self.database.planes_bytes[file.path.name] = size

    def _tombstone(self, file: str) -> Path:
        return self._folder / f"{file}.deleted"

    def _remove_files(self, file: str) -> None:
        for suffix in _SUFFIXES:
            (self._folder / file).with_suffix(suffix).unlink(missing_ok=True)
        self.database.planes_bytes.pop(file, None)


def checked_name(name: str) -> str:
    if not re.fullmatch(NAME_PATTERN, name):
        raise SoonerError(
            f"{name[:140]!r} cannot name a matrix; use up to 128 letters, digits, '_', '.' and '-', not a path, "
            "and begin with neither '.' nor '-'",
            "bad_name",
        )
    return name


def queue_name(matrix: str) -> str:
    """The name of its searches in the scheduler and the metrics. No model can have it."""
    return f"matrices/{matrix}"


def _is_searched(matrix: StoredMatrix) -> bool:
    """In this run of the server, or an earlier one."""
    return (matrix.search is not None and not matrix.search.error) or matrix.file.planes_path.exists()


def _is_worth_retrying(error: BaseException | None) -> bool:
    """A lack of room may pass. Bad values and a damaged file stay as they are."""
    if isinstance(error, SoonerError):
        return error.code not in (*_UNSEARCHABLE, "matrix_not_found")
    return error is not None
