"""Finding model files among the paths that a user gives."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_TRITON_FILE = "model.onnx"


class ModelFile(NamedTuple):
    name: str
    path: Path
    version: str = "1"


def find_models(path: Path) -> Iterator[ModelFile]:
    """A file; or a folder's NAME.onnx, NAME/model.onnx and NAME/VERSION/model.onnx; or one such NAME folder."""
    if not path.is_dir():
        in_version_folder = path.name == _TRITON_FILE and _is_version(path.absolute().parent.name)
        folder = path.absolute().parent
        yield ModelFile(folder.parent.name, path, folder.name) if in_version_folder else ModelFile(path.stem, path)
    elif (newest := _newest_version(path, path.resolve().name)) and not any(path.glob("*.onnx")):
        yield newest
    else:
        for entry in _visible(path):
            if _is_file(entry):
                if entry.suffix.lower() == ".onnx":
                    yield from find_models(entry)
            elif newest := _newest_version(entry, entry.name):
                yield newest
            elif _is_file(entry / _TRITON_FILE):
                yield ModelFile(entry.name, entry / _TRITON_FILE)


def _newest_version(folder: Path, name: str) -> ModelFile | None:
    versions = [entry for entry in _visible(folder) if _is_version(entry.name)]
    for version in sorted(versions, key=lambda entry: -int(entry.name)):
        # Triton keeps a model with external data in a folder of the file's name.
        for path in (version / _TRITON_FILE, version / _TRITON_FILE / _TRITON_FILE):
            if _is_file(path):
                return ModelFile(name, path, version.name)
    return None


def _is_version(name: str) -> bool:
    return name.isascii() and name.isdigit()


def _visible(folder: Path) -> list[Path]:
    try:
        return sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))
    except OSError:  # lost+found, say
        return []


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:
        return False
