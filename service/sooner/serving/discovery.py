"""Finding model files among the paths that a user gives."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from sooner.predict.location import TEXT_FILES, folder_name, graph_in, hub_name, is_hub_name, text_folder

_TRITON_FILE = "model.onnx"


class ModelFile(NamedTuple):
    name: str
    path: Path
    version: str = "1"
    alias: str | None = None  # a second name that it answers to


def find_models(path: Path) -> Iterator[ModelFile]:
    """As `_find_files`, and hf:ORG/NAME. A Hugging Face model folder is named after the folder, and keeps the name
    of its file as an alias."""
    if is_hub_name(path):
        yield ModelFile(hub_name(path).name, path)
        return
    files = list(_find_files(path))
    names, graph = {file.name for file in files}, _described_graph(path)
    for file in files:
        if file.path == graph and (name := folder_name(path)) not in names:
            file = file._replace(name=name, alias=file.name)
        yield file


def _described_graph(folder: Path) -> Path | None:
    """The graph of a model folder that has a tokenizer or a config.json."""
    graph = graph_in(folder)
    return graph if graph and any(_is_file(text_folder(graph) / name) for name in TEXT_FILES) else None


def _find_files(path: Path) -> Iterator[ModelFile]:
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
                    yield from _find_files(entry)
            elif newest := _newest_version(entry, entry.name):
                yield newest
            elif graph := graph_in(entry):
                yield ModelFile(entry.name, graph)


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
