"""Files of planes that can be made again. One appears whole or not at all, and is checked each time it is opened.

A process maps a nameless copy of an entry, so nothing that is done to the entry afterwards can reach it.
"""

import contextlib
import fcntl
import logging
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, TypeVar

from pydantic import TypeAdapter

from sooner.errors import SoonerError
from sooner.storage import PARTIAL_SUFFIX, atomic_write, cache_folder, is_abandoned
from sooner.weights.archive import Archive, ArchiveWriter, DamagedArchiveError, copy_archive

_UNUSED_SECONDS = 30 * 24 * 3600
_DEFAULT_MAX_BYTES = 16 << 30
_SPARE_BYTES = 64 << 20  # of a disk, which no copy may take
_log = logging.getLogger("sooner")

_Description = TypeVar("_Description")


def _max_bytes() -> int:
    text = os.environ.get("SOONER_CACHE_MAX_BYTES", "").strip() or str(_DEFAULT_MAX_BYTES)
    if not text.isdecimal() or len(text) > 20:
        problem = f"SOONER_CACHE_MAX_BYTES is {text[:40]!r}; give a whole number of bytes, such as {_DEFAULT_MAX_BYTES}"
        raise SoonerError(problem, "bad_option")
    return int(text)


def entry_path(key: str) -> Path:
    return cache_folder() / f"{key}.planes"


def find_entry(
    path: Path, schema: TypeAdapter[_Description], is_current: Callable[[_Description], bool] = lambda _: True
) -> tuple[_Description, Archive] | None:
    max_bytes = _max_bytes()
    try:
        with path.open("rb") as file:
            archive = _private_copy(file, path.parent)
        description = schema.validate_json(archive.description())
    except OSError:
        return None
    except (DamagedArchiveError, ValueError):
        _log.warning("%s is damaged, and is made again", path)
        with contextlib.suppress(OSError):
            path.unlink()
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    _evict(max_bytes)
    return (description, archive) if is_current(description) else None


def build_entry(
    path: Path,
    schema: TypeAdapter[_Description],
    write: Callable[[ArchiveWriter], _Description],
    is_current: Callable[[_Description], bool] = lambda _: True,
) -> tuple[_Description, Archive]:
    """Write and keep an entry, unless another process does so first."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with _locked(path):
            if entry := find_entry(path, schema, is_current):
                return entry
            _remove_partial_files(path.parent)
            with atomic_write(path) as file, Path(file.name).open("r+b") as mappable:
                description, _ = _fill(mappable, schema, write)
                archive = _private_copy(mappable, path.parent)
                archive.description()  # loads its pages before the first request
        _evict(_max_bytes())
        return description, archive
    except OSError as error:
        _log.warning(
            "cannot write the cache in %s (%s), so planes are made again at every start%s",
            path.parent,
            error.strerror or error,
            "; set SOONER_CACHE_DIR to a writable folder" if path.parent == cache_folder() else "",
        )
    with nameless_file() as file:
        return _fill(file, schema, write)


def temporary_entry(
    schema: TypeAdapter[_Description], write: Callable[[ArchiveWriter], _Description]
) -> tuple[_Description, Archive]:
    """An entry without a name, which goes with its last user. It is on the cache's disk if that can be written to."""
    with contextlib.suppress(OSError):
        cache_folder().mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=cache_folder()) as file:
            return _fill(file, schema, write)
    with nameless_file() as file:
        return _fill(file, schema, write)


def _fill(
    file: BinaryIO, schema: TypeAdapter[_Description], write: Callable[[ArchiveWriter], _Description]
) -> tuple[_Description, Archive]:
    writer = ArchiveWriter(file.fileno())
    description = schema.dump_json(write(writer))
    return schema.validate_json(description), writer.finish(description)


def _private_copy(file: BinaryIO, folder: Path) -> Archive:
    """On a disk if one has room, since the system can then drop the pages that are not in use."""
    if os.fstatvfs(file.fileno()).f_flag & os.ST_RDONLY:  # as in an image, where nothing can change it
        return Archive(file.fileno())
    needed = os.fstat(file.fileno()).st_size + _SPARE_BYTES
    for place in folder, None:
        with contextlib.suppress(OSError):
            if shutil.disk_usage(place or tempfile.gettempdir()).free >= needed:
                with tempfile.TemporaryFile(dir=place) as copy:
                    copy_archive(file.fileno(), copy.fileno())
                    return Archive(copy.fileno())
    with nameless_file() as copy:
        copy_archive(file.fileno(), copy.fileno())
        return Archive(copy.fileno())


def nameless_file() -> BinaryIO:
    if hasattr(os, "memfd_create"):  # needs no writable folder at all
        return os.fdopen(os.memfd_create("sooner-planes"), "r+b")
    return tempfile.TemporaryFile()


@contextlib.contextmanager
def _locked(entry: Path) -> Iterator[None]:
    """Avoids duplicate work. Atomicity comes from the rename."""
    with entry.with_suffix(".lock").open("wb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


def _remove_partial_files(folder: Path) -> None:
    """Those that killed writers left behind."""
    for partial in filter(is_abandoned, folder.glob(f".*.planes.*{PARTIAL_SUFFIX}")):
        with contextlib.suppress(OSError):
            partial.unlink()


def _evict(max_bytes: int) -> None:
    """Keep the entries that were opened last, within the limit, but none that nobody has opened for a month."""
    entries = []
    for entry in cache_folder().glob(f"{'[0-9a-f]' * 32}.planes"):
        with contextlib.suppress(OSError):
            status = entry.stat()
            entries.append((status.st_mtime, status.st_size, entry))
    room = max_bytes
    for opened_at, size, entry in sorted(entries, reverse=True):
        if size <= room and opened_at > time.time() - _UNUSED_SECONDS:
            room -= size
            continue
        if size > max_bytes:
            _log.warning("planes of %s bytes are not cached, as they pass SOONER_CACHE_MAX_BYTES", f"{size:,}")
        with contextlib.suppress(OSError):
            entry.unlink()
            entry.with_suffix(".lock").unlink()
