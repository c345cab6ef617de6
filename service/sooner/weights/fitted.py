"""Planes that were fitted to samples, and their file. docs/planes.md describes it."""

import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray
from pydantic import BaseModel

from sooner.errors import SoonerError
from sooner.storage import atomic_write, is_abandoned, partial_files
from sooner.weights.archive import Archive, ArchiveWriter, DamagedArchiveError, Stored
from sooner.weights.cache import nameless_file

VERSION = 1

_log = logging.getLogger("sooner")


class _UnusableError(Exception):
    """Its argument says what is wrong with a file of planes."""


class _Version(BaseModel):
    version: int


class _FittedHeader(_Version):
    model: str  # the identity of the program without these planes
    samples: int
    layers: dict[str, list[dict[str, Stored]]]


@dataclass(frozen=True)
class FittedPlanes:
    """They are held in the process's own memory: a user may overwrite their file at any time."""

    _archive: Archive
    _header: _FittedHeader

    @classmethod
    def of(cls, model: str, samples: int, layers: Iterable[tuple[str, Iterable[Any]]]) -> "FittedPlanes":
        """`layers` gives each layer's name and planes, which are dataclasses of arrays."""
        with nameless_file() as file:
            writer = ArchiveWriter(file.fileno())
            stored = {name: [writer.add_fields(plane) for plane in planes] for name, planes in layers}
            header = _FittedHeader(version=VERSION, model=model, samples=samples, layers=stored)
            writer.finish(header.model_dump_json().encode())
            return cls(Archive(file.fileno(), private=True), header)

    @classmethod
    def read(cls, path: Path, identity: str) -> "FittedPlanes | None":
        """Those that a calibration with this identity was made on; None, with a warning, if the file lacks them.

        If `calibrate` was killed after it had stored the calibration, they are in its partial file; see `writing`.
        """
        for file in (*partial_files(path), path):
            try:
                planes = cls._read(file, identity)
            except _UnusableError as error:
                fault = error.args[0]
                continue
            if file != path and is_abandoned(file):
                with suppress(OSError):
                    file.replace(path)
            return planes
        _log.warning(
            "the fitted planes %s %s, so the model answers exactly; restore that file, or run `sooner calibrate` again",
            path,
            fault,
        )
        return None

    @classmethod
    def _read(cls, path: Path, identity: str) -> "FittedPlanes":
        try:
            with path.open("rb") as file:
                archive = Archive(file.fileno(), private=True)
            description = archive.description()
            version = _Version.model_validate_json(description).version
            if version != VERSION:
                raise _UnusableError(f"have format version {version}, and this release reads {VERSION}")
            planes = cls(archive, _FittedHeader.model_validate_json(description))
        except FileNotFoundError:
            raise _UnusableError("are missing") from None
        except OSError as error:
            raise _UnusableError(f"cannot be read ({error.strerror})") from None
        except (DamagedArchiveError, ValueError):
            raise _UnusableError("are damaged") from None
        if planes.identity != identity:
            raise _UnusableError("belong to another calibration")
        return planes

    @property
    def identity(self) -> str:
        """The identity of the program that uses these planes."""
        return f"{self._archive.checksum}+{self._header.model}"

    @property
    def layers(self) -> dict[str, list[dict[str, NDArray[Any]]]]:
        return {name: list(map(self._archive.arrays, planes)) for name, planes in self._header.layers.items()}

    def describe(self) -> dict[str, Any]:
        header = self._header
        size = len(self._archive.content)
        return {"version": header.version, "samples": header.samples, "layers": len(header.layers), "bytes": size}

    @contextmanager
    def writing(self, path: Path) -> Iterator[None]:
        """Store their calibration inside the block. The old planes stay until then, for the old calibration."""
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(path) as file:
                file.write(self._archive.content)
                file.flush()
                os.fsync(file.fileno())
                yield
        except OSError as error:
            fault = f"cannot write the fitted planes {path} ({error.strerror})"
            raise SoonerError(f"{fault}; make room there, or calibrate without fitting", "bad_file") from None


def unfitted_identity(identity: str) -> str:
    return identity.rpartition("+")[2]
