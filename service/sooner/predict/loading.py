"""From a model's path to a program, by way of the cache."""

import contextlib
import json
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import xxhash

from sooner.errors import SoonerError
from sooner.kernels.rotated import bits_with_tokens
from sooner.progress import progress_bar
from sooner.runtime import cache
from sooner.runtime.data_files import named_data_files
from sooner.runtime.plan import PLAN_VERSION, Plan
from sooner.runtime.program import Program
from sooner.runtime.programs import build_program
from sooner.runtime.programs.paper import PaperPartitions, PaperProgram
from sooner.runtime.sessions import RUNTIME_VERSION, cause_of
from sooner.storage import file_hash, stamp_of
from sooner.weights import planes, rotation
from sooner.weights.archive import Archive, ArchiveWriter, Stored, prefault
from sooner.weights.fitted import FittedPlanes

# Raise this when the same model would get other scores or noise at some resolution: calibrations are tied to it.
_STAGING_VERSION = 1
_MAX_BITS = 16
# The bits that a model with rotated planes may have been calibrated with: on other CPUs, and by earlier releases.
_CALIBRATED_BITS = ((8, 16), (7, 16), (7, 8), (4, 8))

_log = logging.getLogger("sooner")


@dataclass(frozen=True)
class Converted:
    """A model's plan and weights, from which programs are made."""

    plan: Plan
    archive: Archive
    identity: str
    content: str  # a hash of the model's files
    threads: int
    paper: PaperPartitions | None = None
    # Set if these planes are kept only because a calibration measured them: the usual ones, for the next `calibrate`.
    successor: "Converted | None" = None

    def program(self, fitted: FittedPlanes | None = None) -> Program:
        identity, layers = (fitted.identity, fitted.layers) if fitted else (self.identity, None)
        plan = self.plan
        if plan.regions:  # memory peaks while onnxruntime copies its weights
            self.archive.release()
        program = build_program(plan, identity, self.threads, layers)
        if plan.regions and plan.exact:
            digits = [plane.digits for product in plan.rotated for plane in product.planes if not fitted]
            for array in (*digits, *(plan.exact.weights[name] for name in plan.exact.tables)):
                prefault(array)
        return program if self.paper is None else PaperProgram(plan, program, self.paper)


def load_converted(
    path: str | os.PathLike[str],
    *,
    bits: Sequence[int] | None = None,
    paper: PaperPartitions | None = None,
    output: str | None = None,
    threads: int = 1,
    progress: bool = False,
    calibrated: Callable[[Sequence[str]], str | None] = lambda identities: None,
) -> Converted:
    """Without `bits`, they are chosen to suit the model.

    `calibrated` picks, among several identities, the one that a stored calibration was made for.
    """
    path, asked_bits = Path(path), _checked_bits(bits)
    with as_bad_model(path):
        content, (plan, archive) = _entry(path, asked_bits, output, progress, plain=paper is not None)
        if asked_bits is None and plan.bits not in (planes.USUAL_BITS, bits_with_tokens()):  # cached by another CPU
            _, (plan, archive) = _entry(path, bits_with_tokens(), output, progress)
        if 7 in plan.bits and plan.chains:
            fault = f"bits: 7 is for rotated planes, and {path} has plain ones"
            raise SoonerError(f"{fault}; leave `bits` out, or give multiples of 4", "bad_option")
        identity = _identity(content, plan, plan.bits, paper)
        converted = Converted(plan, archive, identity, _hash(content), threads, paper)

        others = {
            _identity(content, plan, bits, paper, plain): (bits, plain) for bits, plain in _planes(plan, asked_bits)
        }
        measured = calibrated([identity, *others]) if others else None
        if measured in others and measured != identity:
            _log.warning(
                "%s keeps the planes that its calibration measured; `sooner calibrate` makes better ones", path
            )
            archive.release()
            bits, plain = others[measured]
            _, (kept_plan, kept_archive) = _entry(path, bits, output, progress, plain)
            converted = replace(converted, plan=kept_plan, archive=kept_archive, identity=measured, successor=converted)
    if plan.warning:
        _log.warning("%s is %s", path, plan.warning)
    return converted


@contextlib.contextmanager
def as_bad_model(path: Path) -> Iterator[None]:
    """Turns any fault into a `bad_model` error: a damaged graph can trip any step."""
    try:
        yield
    except SoonerError:
        raise
    except OSError as error:
        file = error.filename or path
        if isinstance(error, FileNotFoundError):
            raise SoonerError(f"{file} does not exist; give the path of an ONNX file", "bad_model") from None
        raise SoonerError(f"cannot read {file}: {error.strerror or error}", "bad_model") from None
    except Exception as error:
        raise SoonerError(f"cannot serve {path}: {cause_of(error)}", "bad_model") from error


def _planes(plan: Plan, asked_bits: tuple[int, ...] | None) -> Iterator[tuple[tuple[int, ...], bool]]:
    """All that a stored calibration may have measured, the newest first: their bits, and whether they are plain."""
    if plan.regions and asked_bits is None:
        yield from ((bits, False) for bits in _CALIBRATED_BITS)
    if plan.regions or plan.unfused:  # the first release had no rotated planes, and left fused products to onnxruntime
        yield asked_bits or planes.USUAL_BITS, True


def _identity(
    content: list[str], plan: Plan, bits: tuple[int, ...], paper: PaperPartitions | None, plain: bool = False
) -> str:
    """A hash of all that an early resolution's scores depend on. Stored calibrations hold it, so it may not change."""
    settings = bits if paper is None else (paper.input_partition, paper.weight_partitions, paper.h_min)
    identity = _hash(content, settings, plan.scores, planes.VERSION, _STAGING_VERSION)
    if plain or not (plan.unfused or plan.regions):
        return identity
    return _hash(identity, plan.unfused, plan.regions and rotation.VERSION)


def _entry(
    path: Path, bits: tuple[int, ...] | None, output: str | None, progress: bool, plain: bool = False
) -> tuple[list[str], cache.Entry]:
    """The hashes of the model's files, and its conversion."""
    if path.exists() and not path.is_file():
        raise SoonerError(f"{path} is not a file; give an ONNX file", "bad_model")
    stamp, model_hash = _stamp(path), file_hash(path)

    def keyed(data_files: Sequence[Path]) -> tuple[list[str], str]:
        content = [model_hash, *map(file_hash, data_files)]
        return content, _hash(
            content, bits, output, plain, planes.VERSION, rotation.VERSION, PLAN_VERSION, RUNTIME_VERSION
        )

    with contextlib.suppress(OSError):
        # Most models are one file, and those are spared the search. A wrong list only costs a miss.
        content, key = keyed([])
        if not (entry := cache.find(key)) and (data_files := named_data_files(path)):
            content, key = keyed(data_files)
            entry = cache.find(key)
        if entry and _stamp(path) == stamp:
            return content, entry

    # Imported here, since a cached model does without the onnx package and the time it takes to load.
    from sooner.convert.conversion import convert
    from sooner.convert.reading.model_file import read_model

    file = read_model(path)
    data_files = [path.parent / name for name in file.data_files]
    stamps = {path: stamp} | {each: _stamp(each) for each in data_files}
    content, key = keyed(data_files)

    def converted(archive: ArchiveWriter) -> Stored:
        with progress_bar(f"Converting {path.name} to planes", progress) as advance:
            plan = convert(file, archive, bits, output, advance, plain)
        if any(_stamp(each) != before for each, before in stamps.items()):
            raise SoonerError(f"{path} changed while it was being read; load it again", "bad_model")
        return plan

    return content, cache.build(key, converted)


def _checked_bits(bits: Sequence[int] | None) -> tuple[int, ...] | None:
    if bits is None:
        return None
    rising = len(bits) > 0 and list(bits) == sorted(set(bits))
    plain = set(bits) <= set(range(4, _MAX_BITS + 1, 4))
    rotated = set(bits) <= set(rotation.BITS)
    if not (rising and (plain or rotated)):
        remedy = f"give rising multiples of 4 up to {_MAX_BITS}, such as [4, 8], or for a transformer [7, 16]"
        raise SoonerError(f"bits: {list(bits)} is not allowed; {remedy}", "bad_option")
    return tuple(map(int, bits))


def _stamp(path: Path) -> tuple[int, ...] | None:
    stamp = stamp_of(path)
    return stamp and stamp.content


def _hash(*parts: Any) -> str:
    return xxhash.xxh3_128_hexdigest(json.dumps(parts, default=int).encode())
