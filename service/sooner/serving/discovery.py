"""Finding model files among the paths that a user gives."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from sooner.errors import SoonerError
from sooner.serving.triton_config import CONFIG_FILE, MODEL_FILE, read_config
from sooner.sources.location import TEXT_FILES, folder_name, graph_in, hub_name, is_hub_name, text_folder

_LAYOUTS = f"{MODEL_FILE}, onnx/{MODEL_FILE} or VERSION/{MODEL_FILE}"


class DiscoveredModel(NamedTuple):
    name: str
    path: Path
    version: str = "1"
    alias: str | None = None  # a second name that it answers to
    folder: Path | None = None  # that of all its versions


class Notice(NamedTuple):
    """Something in a model's folder that is not served or not used."""

    name: str
    text: str


Report = Callable[[Notice], None]


def find_models(path: Path, report: Report = lambda notice: None) -> Iterator[DiscoveredModel]:
    """As `_find_files`, and hf:ORG/NAME. A Hugging Face model folder is named after the folder, and keeps the name
    of its file as an alias."""
    if is_hub_name(path):
        yield DiscoveredModel(hub_name(path).name, path)
        return
    files = list(_find_files(path, report))
    names, graph = {file.name for file in files}, _described_graph(path)
    for file in files:
        if file.path == graph and (name := folder_name(path)) not in names:
            file = file._replace(name=name, alias=file.name)
        yield file


def _described_graph(folder: Path) -> Path | None:
    """The graph of a model folder that has a tokenizer or a config.json."""
    graph = graph_in(folder)
    return graph if graph and any(_is_file(text_folder(graph) / name) for name in TEXT_FILES) else None


def _find_files(path: Path, report: Report) -> Iterator[DiscoveredModel]:
    """A file; or a folder's NAME.onnx, NAME/model.onnx and NAME/VERSION/model.onnx; or one such NAME folder."""
    if not path.is_dir():
        in_version_folder = path.name == MODEL_FILE and _is_version(path.absolute().parent.name)
        folder = path.absolute().parent
        yield (
            DiscoveredModel(folder.parent.name, path, folder.name)
            if in_version_folder
            else DiscoveredModel(path.stem, path)
        )
    elif not any(path.glob("*.onnx")) and (versions := _versions(path, path.resolve().name, report)) is not None:
        yield from versions
    else:
        for entry in _visible(path):
            if _is_file(entry):
                if entry.suffix.lower() == ".onnx":
                    yield from _find_files(entry, report)
            elif (versions := _versions(entry, entry.name, report)) is not None:
                yield from versions
            elif graph := graph_in(entry):
                yield DiscoveredModel(entry.name, graph)
            else:
                fault = f"it has no {_LAYOUTS}" if os.access(entry, os.R_OK | os.X_OK) else "it cannot be read"
                report(Notice(entry.name, f"{entry} is skipped: {fault}"))


def _versions(folder: Path, name: str, report: Report) -> list[DiscoveredModel] | None:
    """Those to serve, the highest first; None if the folder is not laid out as Triton has it."""
    folders = {int(entry.name): entry for entry in _visible(folder) if _is_version(entry.name)}
    if not folders:
        return None
    try:
        config = read_config(folder)
    except SoonerError as error:
        report(Notice(name, f"{folder} is skipped: {error}"))
        return []
    # Triton keeps a model with external data in a folder of the file's name.
    paths = {number: entry / config.file_name for number, entry in folders.items()}
    paths = {number: path if _is_file(path) else path / MODEL_FILE for number, path in paths.items()}
    present = [number for number, path in paths.items() if _is_file(path)]
    if not present and (graph_in(folder) or not _is_file(folder / CONFIG_FILE)):
        return None
    served = config.served(present)
    if config.ignored:
        ignored = ", ".join(config.ignored)
        report(Notice(name, f"{folder / CONFIG_FILE}: only the versions and the file's name are used, not {ignored}"))
    for number in config.specific or config.served(folders):
        if number not in present and served:
            report(Notice(name, f"version {number} of {folder} is skipped: there is no {number}/{config.file_name}"))
    if not served:
        wanted = "no version that its version_policy asks for" if present else f"no VERSION/{config.file_name}"
        report(Notice(name, f"{folder} is skipped: it has {wanted}"))
    return [DiscoveredModel(name, paths[number], folders[number].name, folder=folder.resolve()) for number in served]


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
