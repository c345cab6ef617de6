"""From a model's path to a program, by way of the cache."""

import contextlib
import json
import logging
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import xxhash

from sooner.errors import SoonerError
from sooner.graph import cache
from sooner.graph.plan import Plan
from sooner.graph.program import Program
from sooner.graph.programs import build_program
from sooner.graph.programs.paper import PaperPartitions, PaperProgram
from sooner.graph.sessions import RUNTIME_VERSION, cause_of
from sooner.progress import progress_bar
from sooner.weights import planes, rotation
from sooner.weights.archive import ArchiveWriter

__all__ = ["PaperPartitions", "load_program"]

# Raise this when the same model would get other scores or noise at some resolution: calibrations are tied to it.
_STAGING_VERSION = 1
# Raise this when a plan's fields, or how they are chosen, change. Entries of other versions are never opened.
_CACHE_VERSION = 4
_MOST_BITS = 16

_log = logging.getLogger("sooner")


def load_program(
    path: str | os.PathLike[str],
    *,
    bits: Sequence[int] = (4, 8),
    paper: PaperPartitions | None = None,
    output: str | None = None,
    threads: int = 1,
    progress: bool = False,
    is_calibrated: Callable[[str], bool] = lambda identity: False,
) -> Program:
    """`is_calibrated` says whether a stored calibration was made for a program with this identity."""
    path, bits = Path(path), _checked_bits(bits)
    try:
        content, (plan, archive) = _entry(path, bits, output, progress, plain=paper is not None)
        settings = bits if paper is None else (paper.input_partition, paper.weight_partitions, paper.h_min)
        identity = _hash(content, settings, plan.scores, planes.VERSION, _STAGING_VERSION)
        if plan.unfused or plan.regions:
            # A calibration holds only for the planes that it measured, and release 0.1 made other ones.
            current = _hash(identity, plan.unfused, plan.regions and rotation.VERSION)
            if is_calibrated(current) or not is_calibrated(identity):
                identity = current
            else:
                _log.warning(
                    "%s keeps the planes that its calibration measured; `sooner calibrate` makes faster ones", path
                )
                _, (plan, archive) = _entry(path, bits, output, progress, plain=True)
        program = build_program(plan, archive, bits, identity, threads)
    except SoonerError:
        raise
    except OSError as error:
        raise _unreadable(path, error) from None
    except Exception as error:  # a damaged graph can trip any step
        raise SoonerError(f"cannot serve {path}: {cause_of(error)}", "bad_model") from error
    if plan.warning:
        _log.warning("%s is %s", path, plan.warning)
    return program if paper is None else PaperProgram(plan, archive, program, paper)


def _entry(
    path: Path, bits: tuple[int, ...], output: str | None, progress: bool, plain: bool = False
) -> tuple[list[str], cache.Entry]:
    """The hashes of the model's files, and its conversion."""
    if path.exists() and not path.is_file():
        raise SoonerError(f"{path} is not a file; give an ONNX file", "bad_model")
    stamp, model_hash = _stamp(path), cache.file_hash(path)

    def keyed(data_files: Sequence[str]) -> tuple[list[str], str]:
        content = [model_hash, *(cache.file_hash(path.parent / name) for name in data_files)]
        return content, _hash(
            content, bits, output, plain, planes.VERSION, rotation.VERSION, _CACHE_VERSION, RUNTIME_VERSION
        )

    with contextlib.suppress(OSError):
        content, key = keyed(cache.known_data_files(model_hash))
        if (entry := cache.find(key)) and _stamp(path) == stamp:
            return content, entry

    # Imported here, since a cached model does without the onnx package and the time it takes to load.
    from sooner.graph.conversion import convert
    from sooner.graph.reading import read_model

    file = read_model(path)
    stamps = {path: stamp} | {path.parent / name: _stamp(path.parent / name) for name in file.data_files}
    content, key = keyed(file.data_files)
    if file.data_files:
        cache.remember_data_files(model_hash, file.data_files)

    def converted(archive: ArchiveWriter) -> Plan:
        with progress_bar(f"Converting {path.name} to planes", progress) as advance:
            plan = convert(file, archive, bits, output, advance, plain)
        if any(not each.exists() or _stamp(each) != before for each, before in stamps.items()):
            raise SoonerError(f"{path} changed while it was being read; load it again", "bad_model")
        return plan

    return content, cache.build(key, converted)


def _checked_bits(bits: Sequence[int]) -> tuple[int, ...]:
    allowed = range(4, _MOST_BITS + 1, 4)
    if not bits or not all(count in allowed for count in bits) or list(bits) != sorted(set(bits)):
        fault = f"bits: {list(bits)} will not do"
        raise SoonerError(f"{fault}; give rising multiples of 4 up to {_MOST_BITS}, such as [4, 8]", "bad_option")
    return tuple(map(int, bits))


def _unreadable(path: Path, error: OSError) -> SoonerError:
    if isinstance(error, FileNotFoundError):
        return SoonerError(f"{error.filename or path} does not exist; give the path of an ONNX file", "bad_model")
    return SoonerError(f"cannot read {error.filename or path}: {error.strerror or error}", "bad_model")


def _stamp(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def _hash(*parts: Any) -> str:
    return xxhash.xxh3_128_hexdigest(json.dumps(parts, default=int).encode())
