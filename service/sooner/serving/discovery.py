"""Finding model files among the paths that a user gives."""

import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from sooner.errors import SoonerError
from sooner.serving.triton_config import CONFIG_FILE, MODEL_FILE, read_config
from sooner.sources.location import TEXT_FILES, folder_name, graph_in, hub_name, is_hub_name, text_folder

_LAYOUTS = f"{MODEL_FILE}, onnx/{MODEL_FILE} or VERSION/{MODEL_FILE}"
_NAME_AND_MODEL = re.compile(r"(?P<name>\w[\w.-]*)=(?P<model>.+)", re.DOTALL)


class DiscoveredModel(NamedTuple):
    name: str
    path: Path
    version: str = "1"
    alias: str | None = None  # a second name that it answers to
    folder: Path | None = None  # that of all its versions
    hub_id: str | None = None
    is_named: bool = False  # by the user, and not just found in a folder of models


class Notice(NamedTuple):
    """Something in a model's folder that is not served or not used."""

    name: str
    text: str
    is_named: bool = False  # as for a model


Report = Callable[[Notice], None]


def split_name(source: Path) -> tuple[str | None, Path]:
    """The two sides of NAME=MODEL. A path that exists is never split."""
    match = _NAME_AND_MODEL.fullmatch(str(source))
    if match is None or os.path.lexists(source):
        return None, source
    return match["name"], Path(match["model"]).expanduser()


def find_models(source: Path, report: Report = lambda notice: None) -> Iterator[DiscoveredModel]:
    """`source` is hf:ORG/NAME or a path as `_find_files` takes it, with or without NAME= before it."""
    name, path = split_name(source)
    if name is None:
        yield from _find_under_own_names(path, report)
        return
    notices: list[Notice] = []
    models = list(_find_under_own_names(path, notices.append))
    models = [model for model in models if model.is_named] or models
    own_names = list(dict.fromkeys(model.name for model in models))
    if len(own_names) > 1:
        fault = f"{source} is skipped: it holds several models ({', '.join(own_names[:5])})"
        report(Notice(name, f"{fault}; give each one as NAME=MODEL", is_named=True))
        return
    for notice in notices:
        report(notice._replace(name=name, is_named=True))
    if not models and not notices:
        report(Notice(name, f"{source} is skipped: it has no {_LAYOUTS}", is_named=True))
    for model in models:
        yield model._replace(name=name, alias=None, is_named=True)


def _find_under_own_names(path: Path, report: Report) -> Iterator[DiscoveredModel]:
    """A Hugging Face model folder is named after the folder, and keeps the name of its file as an alias."""
    if is_hub_name(path):
        hub = hub_name(path)
        yield DiscoveredModel(hub.name, path, hub_id=str(hub).removeprefix("hf:"), is_named=True)
        return
    graph = _described_graph(path)
    # A model folder's own subfolders, such as 1_Pooling, are not worth a notice.
    files = list(_find_files(path, report if graph is None else lambda notice: None))
    names = {file.name for file in files}
    for file in files:
        if file.path == graph and (name := folder_name(path)) not in names:
            file = file._replace(name=name, alias=file.name)
        yield file._replace(is_named=True) if file.path == graph_in(path) else file


def _described_graph(folder: Path) -> Path | None:
    """The graph of a model folder that has a tokenizer or a config.json."""
    graph = graph_in(folder)
    return graph if graph and any(_is_file(text_folder(graph) / name) for name in TEXT_FILES) else None


def _find_files(path: Path, report: Report) -> Iterator[DiscoveredModel]:
    """A file; or a folder's NAME.onnx, NAME/model.onnx and NAME/VERSION/model.onnx; or one such NAME folder."""
    if not path.is_dir():
        yield _model_in_file(path)._replace(is_named=True)
        return
    if not any(path.glob("*.onnx")):
        versions = _versions(path, path.resolve().name, lambda notice: report(notice._replace(is_named=True)))
        if versions is not None:
            yield from (version._replace(is_named=True) for version in versions)
            return
    for entry in _visible(path):
        if _is_file(entry):
            if entry.suffix.lower() == ".onnx":
                yield _model_in_file(entry)
        elif (versions := _versions(entry, entry.name, report)) is not None:
            yield from versions
        elif graph := graph_in(entry):
            yield DiscoveredModel(entry.name, graph)
        else:
            fault = f"it has no {_LAYOUTS}" if os.access(entry, os.R_OK | os.X_OK) else "it cannot be read"
            report(Notice(entry.name, f"{entry} is skipped: {fault}"))


def _model_in_file(path: Path) -> DiscoveredModel:
    folder = path.absolute().parent
    if path.name == MODEL_FILE and _is_number(folder.name):
        return DiscoveredModel(folder.parent.name, path, folder.name)
    return DiscoveredModel(path.stem, path)


def _versions(folder: Path, name: str, report: Report) -> list[DiscoveredModel] | None:
    """Those to serve, the highest first; None if the folder is not laid out as Triton has it."""
    numbered = [entry for entry in _visible(folder) if _is_number(entry.name)]
    if not numbered:
        return None
    folders = {int(entry.name): entry for entry in numbered if entry.name == str(int(entry.name))}
    try:
        config = read_config(folder)
    except SoonerError as error:
        report(Notice(name, f"{folder} is skipped: {error}"))
        return []
    # Triton keeps a model with external data in a folder of the file's name.
    paths = {number: entry / config.file_name for number, entry in folders.items()}
    paths = {number: path if _is_file(path) else path / MODEL_FILE for number, path in paths.items()}
    present = [number for number, path in paths.items() if _is_file(path)]
    padded = [entry for entry in numbered if entry not in folders.values() and (entry / config.file_name).exists()]
    if not present and (graph_in(folder) or not (padded or _is_file(folder / CONFIG_FILE))):
        return None
    for entry in padded:
        remedy = f"Triton ignores such a version too; call it {int(entry.name)}"
        report(Notice(name, f"{entry} is skipped: its name has a leading zero, and {remedy}"))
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


def _is_number(name: str) -> bool:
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
