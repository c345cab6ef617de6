"""Files of planes that can be made again. One appears whole or not at all, and is checked each time it is opened."""

import contextlib
import fcntl
import logging
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, TypeVar

from pydantic import TypeAdapter

from sooner.storage import PARTIAL_SUFFIX, atomic_write
from sooner.weights.archive import Archive, ArchiveWriter, DamagedArchiveError

_UNUSED_SECONDS = 30 * 24 * 3600
_log = logging.getLogger("sooner")

_Description = TypeVar("_Description")


def cache_folder() -> Path:
    if folder := os.environ.get("SOONER_CACHE_DIR"):
        return Path(folder)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "sooner"


def entry_path(key: str) -> Path:
    return cache_folder() / f"{key}.planes"


def find_entry(
    path: Path, schema: TypeAdapter[_Description], is_current: Callable[[_Description], bool] = lambda _: True
) -> tuple[_Description, Archive] | None:
    try:
        with path.open("rb") as file:
            archive = Archive(file.fileno())
        description = schema.validate_json(archive.description())
    except OSError:
        return None
    except (DamagedArchiveError, ValueError):
        _log.warning("%s is damaged, and is made again", path)
        with contextlib.suppress(OSError):
            path.unlink()
        return None
    with contextlib.suppress(OSError):
        path.touch()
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
            _sweep(path)
            with atomic_write(path) as file, Path(file.name).open("r+b") as mappable:
                return _fill(mappable, schema, write)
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
    archive = writer.finish(schema.dump_json(write(writer)))
    return schema.validate_json(archive.description()), archive


def nameless_file() -> BinaryIO:
    if hasattr(os, "memfd_create"):  # needs no writable folder at all
        return os.fdopen(os.memfd_create("sooner-planes"), "r+b")
    return tempfile.TemporaryFile()


@contextlib.contextmanager
def _locked(entry: Path, *, wait: bool = True) -> Iterator[None]:
    """Avoids duplicate work, and shows which partial files are in use. Atomicity comes from the rename."""
    with entry.with_suffix(".lock").open("wb") as file:
        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        yield


def _sweep(own: Path) -> None:
    """Remove what killed writers left behind, and entries of the cache folder that nobody has opened for a month."""
    for partial in own.parent.glob(f".*.planes.*{PARTIAL_SUFFIX}"):
        entry = own.with_stem(partial.name.split(".")[1])
        with contextlib.suppress(OSError), contextlib.nullcontext() if entry == own else _locked(entry, wait=False):
            partial.unlink()
    for entry in cache_folder().glob(f"{'[0-9a-f]' * 32}.planes"):
        with contextlib.suppress(OSError):
            if entry.stat().st_mtime < time.time() - _UNUSED_SECONDS:
                entry.unlink()
                entry.with_suffix(".lock").unlink()
