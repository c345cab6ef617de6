"""The folder of matrices and jobs: its lock, its SQLite file, and how much room is left in it."""

import errno
import fcntl
import os
import shutil
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from importlib import resources
from pathlib import Path
from typing import Any

from sooner.errors import SoonerError

FORMAT_VERSION = 2
_MIGRATIONS = {1: "ALTER TABLE matrices ADD COLUMN checksum TEXT;"}  # from each older format to the next
_SPARE_BYTES = 32 << 20  # of the disk, left free so that accepted jobs can end and old ones can be deleted
_DISK_FAULTS = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY)


def disk_full(cause: object) -> SoonerError:
    return SoonerError(
        f"the data folder cannot be written to ({cause}); free some space on its disk, or delete matrices",
        "storage_full",
    )


def refusal_for(error: OSError) -> SoonerError:
    if error.errno in (errno.EMFILE, errno.ENFILE):
        return SoonerError("the server has too many open files; try again shortly, or raise ulimit -n", "queue_full")
    return disk_full(error.strerror)


class Database:
    """Safe to use from several threads. A read never waits for a write. Until it is opened, it reads as empty."""

    def __init__(self, folder: Path, max_bytes: int) -> None:
        self.folder, self._path = folder, folder / "journal.sqlite"
        self.planes_bytes: dict[str, int] = {}  # of the search planes, by their matrix's file
        self._max_bytes = max_bytes
        self._write_lock, self._read_lock = threading.Lock(), threading.Lock()
        self._reader: sqlite3.Connection | None = None
        self._resources = ExitStack()

    def may_hold_data(self) -> bool:
        """Finds out without writing anything. A log means that a server has the journal open, or died with it."""
        if os.path.exists(f"{self._path}-wal"):
            return True
        try:
            with closing(sqlite3.connect(f"{self._path.absolute().as_uri()}?mode=ro&immutable=1", uri=True)) as sql:
                (version,) = sql.execute("PRAGMA user_version").fetchone()
                return bool(version > FORMAT_VERSION or sql.execute("SELECT bytes FROM usage").fetchone()[0])
        except sqlite3.Error:
            return os.path.exists(self._path)

    def open(self) -> None:
        """Takes over the folder, and makes it if need be."""
        with ExitStack() as stack:
            try:
                (self.folder / "matrices").mkdir(parents=True, exist_ok=True)
                # The kernel lets go of this lock when the process ends, however it ends.
                fcntl.flock(stack.enter_context((self.folder / "lock").open("a")), fcntl.LOCK_EX | fcntl.LOCK_NB)
                self._writer = stack.enter_context(closing(self._connect()))
                self._set_up()
                self._reader = stack.enter_context(closing(self._connect()))
            except BlockingIOError:
                problem = f"another server is using {self.folder.parent}; stop it, or give this one another --data-dir"
                raise SoonerError(problem, "data_dir_in_use") from None
            except (OSError, sqlite3.Error) as error:
                problem = f"cannot keep jobs in {self.folder} ({error}); fix that, or give another --data-dir"
                raise SoonerError(problem, "bad_data_dir") from None
            self._resources = stack.pop_all()

    @property
    def stored_bytes(self) -> int:
        return sum(size for (size,) in self.read("SELECT bytes FROM usage")) + sum(self.planes_bytes.copy().values())

    def check_room(self, size: int, *, written: bool = False) -> None:
        if (stored := self.stored_bytes) + size > self._max_bytes:
            raise SoonerError(
                f"{size:,} more bytes beside the {stored:,} stored would pass the limit of {self._max_bytes:,} "
                "(--max-stored-bytes); delete matrices, or wait for finished jobs to expire",
                "storage_full",
            )
        if (free := shutil.disk_usage(self.folder).free) < (0 if written else size) + _SPARE_BYTES:
            raise disk_full(f"only {free:,} bytes are free")

    def read(self, query: str, *values: Any) -> list[Any]:
        with self._read_lock:
            return self._reader.execute(query, values).fetchall() if self._reader else []

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """When the block has ended, its changes are on the disk; if it raises, there are none."""
        try:
            with self._write_lock, self._writer:
                yield self._writer
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF in _DISK_FAULTS:
                raise disk_full(error) from None
            raise

    def close(self) -> None:
        with self._write_lock, self._read_lock:
            self._resources.close()

    def _connect(self) -> sqlite3.Connection:
        return sqlite3.connect(self._path, check_same_thread=False)

    def _set_up(self) -> None:
        (version,) = self._writer.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise SoonerError(
                f"{self.folder} was written by a later Sooner (format {version}; this one reads {FORMAT_VERSION}); "
                "upgrade, or give another --data-dir",
                "bad_data_dir",
            )
        if not version:
            self._writer.execute("PRAGMA auto_vacuum = INCREMENTAL")
        for pragma in "journal_mode = WAL", "synchronous = FULL", "foreign_keys = ON", "journal_size_limit = 16777216":
            self._writer.execute(f"PRAGMA {pragma}")
        if version == FORMAT_VERSION:
            return
        if version:
            changes = "".join(_MIGRATIONS[older] for older in range(version, FORMAT_VERSION))
        else:
            changes = (resources.files("sooner.matrices") / "journal.sql").read_text()
        self._writer.executescript(f"BEGIN; {changes} PRAGMA user_version = {FORMAT_VERSION}; COMMIT;")
