"""Finding model files among the paths that a user gives."""

import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from sooner.errors import SoonerError
from sooner.serving.triton_config import CONFIG_FILE, MODEL_FILE, read_config
from sooner.sources.folder import present_files
from sooner.sources.location import folder_name, graph_in, is_model_folder, sidecar_base_of
from sooner.sources.names import hub_name, is_hub_name

_LAYOUTS = f"{MODEL_FILE}, onnx/{MODEL_FILE} or VERSION/{MODEL_FILE}, and no config.json with safetensors"
_NAME_AND_MODEL = re.compile(r"(?P<name>\w[\w.-]*)=(?P<model>.+)", re.DOTALL)


class DiscoveredModel(NamedTuple):
    name: str
    path: Path  # as `load` takes it
    version: str = "1"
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
    """`source` is hf:ORG/NAME, a file, one model's folder or a folder of models. NAME= may stand before it."""
    name, path = split_name(source)
    if name is None:
        yield from _find_under_own_names(path, report)
        return
    notices: list[Notice] = []
    models = _find_under_own_names(path, notices.append)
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
        yield model._replace(name=name, is_named=True)


def _find_under_own_names(path: Path, report: Report) -> list[DiscoveredModel]:
    if is_hub_name(path):
        hub = hub_name(path)
        return [DiscoveredModel(hub.name, path, hub_id=str(hub).removeprefix("hf:"), is_named=True)]
    if not path.is_dir():
        return [_model_in_file(path)._replace(is_named=True)]
    has_graphs = any(path.glob("*.onnx"))
    if not has_graphs:
        versions = _versions(path, path.resolve().name, lambda notice: report(notice._replace(is_named=True)))
        if versions is not None:
            return [version._replace(is_named=True) for version in versions]
    if not is_model_folder(path):
        return list(_models_inside(path, report))
    if not has_graphs and not graph_in(path):
        return [DiscoveredModel(folder_name(path), path, is_named=True)]
    return _models_of_model_folder(path, report)


def _models_of_model_folder(folder: Path, report: Report) -> list[DiscoveredModel]:
    """Every graph in it. With a tokenizer or a config.json, the main one is named after the folder."""
    main = sidecar_base_of(folder, data_dir=None)
    is_described = bool(present_files(main.parent))
    # Its own subfolders, such as 1_Pooling and checkpoint-500, are neither models nor worth a notice.
    inside = _models_inside(folder, (lambda notice: None) if is_described else report)
    models = [model for model in inside if not (is_described and model.path.is_dir())]
    name = folder_name(folder)
    may_rename = is_described and all(model.name != name for model in models)
    for at, model in enumerate(models):
        if model.path == main:
            models[at] = model._replace(name=name if may_rename else model.name, is_named=True)
    return models


def _models_inside(folder: Path, report: Report) -> Iterator[DiscoveredModel]:
    """NAME.onnx, NAME/VERSION/model.onnx, and each model folder NAME."""
    for entry in _visible(folder):
        if os.path.isfile(entry):
            if entry.suffix.lower() == ".onnx":
                yield _model_in_file(entry)
        elif not os.access(entry, os.R_OK | os.X_OK):
            report(Notice(entry.name, f"{entry} is skipped: it cannot be read"))
        elif (versions := _versions(entry, entry.name, report)) is not None:
            yield from versions
        elif is_model_folder(entry):
            yield DiscoveredModel(entry.name, graph_in(entry) or entry)
        else:
            report(Notice(entry.name, f"{entry} is skipped: it has no {_LAYOUTS}"))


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
    paths = {number: path if os.path.isfile(path) else path / MODEL_FILE for number, path in paths.items()}
    present = [number for number, path in paths.items() if os.path.isfile(path)]
    padded = [entry for entry in numbered if entry not in folders.values() and (entry / config.file_name).exists()]
    if not present and (graph_in(folder) or not (padded or os.path.isfile(folder / CONFIG_FILE))):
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
