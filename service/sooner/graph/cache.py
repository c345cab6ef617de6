"""Converted models, kept by content hash. An entry appears whole or not at all, and is checked at every load."""

import contextlib
import fcntl
import json
import logging
import os
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import xxhash
from pydantic import TypeAdapter

from sooner.graph.plan import Plan
from sooner.storage import PARTIAL_SUFFIX, replacing
from sooner.weights.archive import Archive, ArchiveWriter, DamagedArchiveError

_UNUSED_SECONDS = 30 * 24 * 3600
_PLAN = TypeAdapter(Plan)
_log = logging.getLogger("sooner")

Entry = tuple[Plan, Archive]


def cache_folder() -> Path:
    if folder := os.environ.get("SOONER_CACHE_DIR"):
        return Path(folder)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "sooner"


def file_hash(path: Path) -> str:
    digest, buffer = xxhash.xxh3_128(), memoryview(bytearray(1 << 18))
    with path.open("rb", buffering=0) as file:
        while count := file.readinto(buffer):
            digest.update(buffer[:count])
    return digest.hexdigest()


def known_data_files(model_hash: str) -> list[str]:
    """The external data files that this model named when it was last read. A wrong list only costs a miss."""
    try:
        return [str(name) for name in json.loads((cache_folder() / f"{model_hash}.data-files").read_bytes())]
    except (OSError, ValueError, TypeError):
        return []


def remember_data_files(model_hash: str, names: Sequence[str]) -> None:
    with contextlib.suppress(OSError):
        cache_folder().mkdir(parents=True, exist_ok=True)
        with replacing(cache_folder() / f"{model_hash}.data-files") as file:
            file.write(json.dumps(list(names)).encode())


def find(key: str) -> Entry | None:
    path = _entry_path(key)
    try:
        with path.open("rb") as file:
            archive = Archive(file.fileno())
        plan = _PLAN.validate_json(archive.description())
    except OSError:
        return None
    except (DamagedArchiveError, ValueError):
        _log.warning("%s is damaged; converting its model again", path)
        with contextlib.suppress(OSError):
            path.unlink()
        return None
    with contextlib.suppress(OSError):
        path.touch()
    return plan, archive


def build(key: str, convert: Callable[[ArchiveWriter], Plan]) -> Entry:
    """Convert and keep a model, unless another process does so first."""
    path = _entry_path(key)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with _locked(path):
            if entry := find(key):
                return entry
            _sweep(path)
            with replacing(path) as file, Path(file.name).open("r+b") as mappable:
                return _fill(mappable, convert)
    except OSError as error:
        _log.warning(
            "cannot write the cache in %s (%s), so models are converted at every start; "
            "set SOONER_CACHE_DIR to a writable folder",
            path.parent,
            error.strerror or error,
        )
    with _nameless_file() as file:
        return _fill(file, convert)


def _entry_path(key: str) -> Path:
    return cache_folder() / f"{key}.planes"


def _fill(file: BinaryIO, convert: Callable[[ArchiveWriter], Plan]) -> Entry:
    writer = ArchiveWriter(file.fileno())
    archive = writer.finish(_PLAN.dump_json(convert(writer)))
    return _PLAN.validate_json(archive.description()), archive


def _nameless_file() -> BinaryIO:
    if hasattr(os, "memfd_create"):  # needs no writable folder at all
        return os.fdopen(os.memfd_create("sooner-planes"), "r+b")
    return tempfile.TemporaryFile()


@contextlib.contextmanager
def _locked(entry: Path, *, wait: bool = True) -> Iterator[None]:
    """Only saves double work and tells live conversions from dead ones; the rename is what keeps entries whole."""
    with entry.with_suffix(".lock").open("wb") as file:
        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        yield


def _sweep(own: Path) -> None:
    """Remove what killed conversions left behind, and entries that nobody has loaded for a month."""
    for partial in own.parent.glob(f".*.planes.*{PARTIAL_SUFFIX}"):
        entry = _entry_path(partial.name.split(".")[1])
        with contextlib.suppress(OSError), contextlib.nullcontext() if entry == own else _locked(entry, wait=False):
            partial.unlink()
    for entry in own.parent.glob(f"{'[0-9a-f]' * 32}.planes"):
        with contextlib.suppress(OSError):
            if entry.stat().st_mtime < time.time() - _UNUSED_SECONDS:
                entry.unlink()
                entry.with_suffix(".lock").unlink()
