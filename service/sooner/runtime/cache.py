"""Converted models, kept by content hash."""

import contextlib
import json
from collections.abc import Callable, Sequence

from pydantic import TypeAdapter

from sooner.runtime.plan import Plan
from sooner.storage import atomic_write, cache_folder
from sooner.weights.archive import Archive, ArchiveWriter
from sooner.weights.cache import build_entry, entry_path, find_entry

_PLAN = TypeAdapter(Plan)

Entry = tuple[Plan, Archive]


def known_data_files(model_hash: str) -> list[str]:
    """The external data files that this model named when it was last read. A wrong list only costs a miss."""
    try:
        return [str(name) for name in json.loads((cache_folder() / f"{model_hash}.data-files").read_bytes())]
    except (OSError, ValueError, TypeError):
        return []


def remember_data_files(model_hash: str, names: Sequence[str]) -> None:
    with contextlib.suppress(OSError):
        cache_folder().mkdir(parents=True, exist_ok=True)
        with atomic_write(cache_folder() / f"{model_hash}.data-files") as file:
            file.write(json.dumps(list(names)).encode())


def find(key: str) -> Entry | None:
    return find_entry(entry_path(key), _PLAN)


def build(key: str, convert: Callable[[ArchiveWriter], Plan]) -> Entry:
    return build_entry(entry_path(key), _PLAN, convert)
