"""Where Sooner's files are, and writing files so that a crash leaves the old content or the new, never a mix."""

import fcntl
import glob
import io
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.resources import files
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import xxhash

SHIPPED = Path(str(files("sooner") / "shipped"))
PARTIAL_SUFFIX = ".partial"
_MAX_NAME = 200  # of a file, within the name of its partial file


class Stamp(NamedTuple):
    """It changes whenever its file does."""

    inode: int
    size: int
    modified_ns: int
    changed_ns: int  # no program can set it back, but chmod and renaming change it too

    @property
    def content(self) -> tuple[int, ...]:
        """The part that only a write or another file changes."""
        return self[:3]


def cache_folder() -> Path:
    if folder := os.environ.get("SOONER_CACHE_DIR"):
        return Path(folder)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "sooner"


def default_data_dir() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share") / "sooner"


def stamp_of(file: Path | int) -> Stamp | None:
    """Of a path or an open descriptor. None if there is no such file."""
    try:
        status = os.stat(file)
    except OSError:
        return None
    return Stamp(status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


def file_hash(path: Path) -> str:
    digest, buffer = xxhash.xxh3_128(), memoryview(bytearray(1 << 18))
    with path.open("rb", buffering=0) as file:
        while count := file.readinto(buffer):
            digest.update(buffer[:count])
    return digest.hexdigest()


@contextmanager
def errors_naming(file: Path | str) -> Iterator[None]:
    """An `OSError` in the block is about this file. One from a write names none by itself."""
    try:
        yield
    except OSError as error:
        error.filename = str(file)
        raise


class _PartialFile(io.FileIO):
    """Its errors name the file that it is to become."""

    def __init__(self, partial: Path, path: Path) -> None:
        self._path = path
        with errors_naming(path):
            super().__init__(partial, "xb")

    def write(self, content: Any) -> int:
        with errors_naming(self._path):
            return super().write(content)


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` once the block has ended without an error."""
    partial = path.with_name(f".{path.name[:_MAX_NAME]}.{secrets.token_hex(4)}{PARTIAL_SUFFIX}")
    raw = _PartialFile(partial, path)
    try:
        with io.BufferedWriter(raw) as file:
            with suppress(OSError):  # the lock tells `is_abandoned` that the writer lives
                fcntl.flock(file, fcntl.LOCK_EX)
            yield file
            with errors_naming(path):
                file.flush()
                os.fsync(file.fileno())
                partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    sync_folder(path.parent)


def partial_files(path: Path) -> list[Path]:
    """Those that `atomic_write` is writing for `path`, or was when its process was killed."""
    try:
        return list(path.parent.glob(f".{glob.escape(path.name[:_MAX_NAME])}.{'?' * 8}{PARTIAL_SUFFIX}"))
    except OSError:
        return []


def is_abandoned(partial: Path) -> bool:
    try:
        with partial.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


def remove_abandoned_partial_files(path: Path) -> None:
    for partial in filter(is_abandoned, partial_files(path)):
        with suppress(OSError):
            partial.unlink()


def sync_folder(folder: Path) -> None:
    """Make a rename in `folder` survive a power cut."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
