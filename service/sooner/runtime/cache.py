"""Converted models, kept by content hash."""

import io
import pickle
from collections.abc import Callable
from dataclasses import astuple, is_dataclass
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from sooner.runtime.plan import Plan
from sooner.weights.archive import Archive, ArchiveWriter, Stored
from sooner.weights.cache import build_entry, entry_path, find_entry

_PLACE_OF_PLAN = TypeAdapter(Stored)

Entry = tuple[Plan, Archive]


def find(key: str) -> Entry | None:
    found = find_entry(entry_path(key), _PLACE_OF_PLAN)
    return found and (read_plan(*found), found[1])


def build(key: str, convert: Callable[[ArchiveWriter], Stored]) -> Entry:
    place, archive = build_entry(entry_path(key), _PLACE_OF_PLAN, convert)
    return read_plan(place, archive), archive


def write_plan(plan: Plan, archive: ArchiveWriter) -> Stored:
    """Its arrays go into the archive. In place of one that is there already, the plan may hold its `Stored`."""

    class Writer(pickle.Pickler):
        def persistent_id(self, value: Any) -> Any:
            value = archive.add(value) if isinstance(value, np.ndarray) else value
            return astuple(value) if isinstance(value, Stored) else None

    Writer(pickled := io.BytesIO(), protocol=5).dump(plan)
    return archive.add(np.frombuffer(pickled.getvalue(), np.uint8))


def read_plan(place: Stored, archive: Archive) -> Plan:
    """Every array of the plan is a view of the archive."""

    class Reader(pickle.Unpickler):
        def persistent_load(self, stored: Any) -> Any:
            return archive.array(Stored(*stored))

        def find_class(self, module: str, name: str) -> Any:
            """A plan is data: it can name no function to call."""
            is_ours = module.startswith(("sooner.runtime.", "sooner.kernels.")) and name.isidentifier()
            if is_ours and is_dataclass(found := super().find_class(module, name)):
                return found
            raise pickle.UnpicklingError(f"{module}.{name} is no part of a plan")

    plan: Plan = Reader(io.BytesIO(archive.array(place).data)).load()
    return plan
