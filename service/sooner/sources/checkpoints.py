"""Having a transformers checkpoint exported, from the hub or from a local folder. This needs no PyTorch itself."""

import logging
import os
import subprocess
import sys
from collections.abc import Collection
from fnmatch import fnmatch
from importlib.util import find_spec
from pathlib import Path

import xxhash

from sooner.errors import SoonerError
from sooner.sources.folder import CONFIG, present_files
from sooner.sources.written_folders import GRAPH, Origin, kept_folder, locked, read_origin, replacing
from sooner.storage import file_hash

_WEIGHTS = ("model.safetensors", "model.safetensors.index.json", "model-*-of-*.safetensors")
_PACKAGES = ("torch", "transformers")

_log = logging.getLogger("sooner")


def weights_among(names: Collection[str]) -> list[str]:
    """The names of a checkpoint's weights. Pickles are never among them."""
    return sorted(name for name in names if any(fnmatch(name, pattern) for pattern in _WEIGHTS))


def checkpoint_weights(folder: Path) -> list[Path]:
    """Empty unless the folder is one that `save_pretrained` wrote."""
    config = present_files(folder).get(CONFIG)
    try:
        return [config.parent / name for name in weights_among(os.listdir(config.parent))] if config else []
    except OSError:
        return []


def require_exporter(name: object) -> None:
    if not all(map(find_spec, _PACKAGES)):
        remedy = 'in a checkout of Sooner, run: pip install ".[export]"'
        raise SoonerError(f"{name} has no {GRAPH}, and exporting it needs PyTorch; {remedy}", "bad_model")


def export_checkpoint(name: object, source: Path, target: Path) -> None:
    """In a process of its own, so that a server does not keep PyTorch in memory."""
    _log.warning("%s has no ONNX file, so it is exported; this happens once, and may take a minute", name)
    command = [sys.executable, "-P", "-m", "sooner.sources.export", str(source.absolute()), str(target)]
    done = subprocess.run(command, env=os.environ | {"HF_HUB_OFFLINE": "1"}, capture_output=True, text=True)
    if done.returncode:
        cause = (done.stderr.strip().splitlines() or [f"the exporter ended with status {done.returncode}"])[-1]
        raise SoonerError(f"cannot export {name}: {cause}; export it to ONNX yourself", "bad_model")


def exported_folder(source: Path) -> Path:
    """The export of a local checkpoint. It is made again when the checkpoint changes, which is never written to."""
    place = source.resolve()
    folder = kept_folder(f"local--{place.name[:100]}--{xxhash.xxh3_64_hexdigest(os.fsencode(place))}")
    try:
        origin = Origin(checkpoint=_content_hash(source), complete=True)

        def is_current() -> bool:
            return (folder / GRAPH).is_file() and read_origin(folder) == origin

        if not is_current():
            require_exporter(source)
            with locked(folder):
                if not is_current():
                    with replacing(folder) as partial:
                        export_checkpoint(source, source, partial)
                        if _content_hash(source) != origin.checkpoint:
                            raise SoonerError(f"{source} changed while it was exported; load it again", "bad_model")
                        origin.write(partial)
    except OSError as error:
        remedy = "it must be readable, and HF_HOME must be a writable folder with room"
        raise SoonerError(
            f"cannot export {source}: {error.filename}: {error.strerror}; {remedy}", "bad_model"
        ) from None
    return folder


def _content_hash(source: Path) -> str:
    files = present_files(source) | {path.name: path for path in checkpoint_weights(source)}
    return xxhash.xxh3_128_hexdigest(repr([(name, file_hash(files[name])) for name in sorted(files)]).encode())
