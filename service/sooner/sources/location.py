"""From what a user calls a model (an ONNX file, a model folder, or hf:ORG/NAME) to its files."""

import contextlib
import os
from pathlib import Path
from typing import NamedTuple

from sooner.errors import SoonerError
from sooner.sources.checkpoints import check_earlier_export, checkpoint_weights, exported_folder
from sooner.sources.folder import present_files, read_folder
from sooner.sources.names import GRAPH_FILES, best_variant, hub_name, is_hub_name, warn_of_variant
from sooner.sources.written_folders import GRAPH, read_origin
from sooner.storage import default_data_dir


class Location(NamedTuple):
    name: str
    graph: Path  # the ONNX file
    # The settings, calibration and fitted planes have this path with other suffixes. It is `graph`, unless Sooner
    # keeps that in a folder of its own.
    sidecar_base: Path
    hub_id: str | None = None  # ORG/NAME, also of a folder that `sooner export` wrote
    from_hub: bool = False  # or exported from a checkpoint


def locate(path: Path, data_dir: Path | None, pooling: str | None = None) -> Location:
    """A model from the hub is fetched, and a checkpoint exported, unless that has been done before."""
    splade = pooling == "splade"
    if is_hub_name(path):
        from sooner.sources.hub import fetch

        name, sidecar_base = hub_name(path), sidecar_base_of(path, data_dir)
        graph = fetch(name, splade) / GRAPH
        with contextlib.suppress(OSError):  # only a calibration needs it, and that reports the fault
            sidecar_base.parent.mkdir(parents=True, exist_ok=True)
        return Location(name.name, graph, sidecar_base, name.repository, from_hub=True)
    if not path.is_dir():
        return _local(path.stem, path)
    if found := _own_graph(path):
        if found.name != GRAPH:
            warn_of_variant(path, found.name)
        return _local(folder_name(path), found)
    if checkpoint_weights(path):
        return Location(folder_name(path), exported_folder(path, splade) / GRAPH, path / GRAPH, from_hub=True)
    if refusal := read_folder(path).sentence.refusal:
        raise refusal
    fault = f"{path} is not a file, nor a folder with {' or '.join(GRAPH_FILES)}, or with config.json and safetensors"
    if (path / "pytorch_model.bin").exists():
        remedy = "pickled weights are never loaded, so save the model again with transformers' save_pretrained"
        raise SoonerError(f"{fault}; {remedy}", "bad_model")
    raise SoonerError(f"{fault}; give an ONNX file, a model folder or hf:ORG/NAME", "bad_model")


def _local(name: str, graph: Path) -> Location:
    origin = read_origin(graph.parent) if graph.name == GRAPH else None
    if origin:
        check_earlier_export(graph.parent)
    return Location(name, graph, graph, hub_id=origin.hub_id if origin else None, from_hub=origin is not None)


def sidecar_base_of(path: Path, data_dir: Path | None) -> Path:
    """`Location.sidecar_base`, without fetching or exporting anything."""
    if is_hub_name(path):
        data_dir = data_dir or Path(os.environ.get("SOONER_DATA_DIR") or default_data_dir())
        return data_dir / "hub" / f"{hub_name(path).file_name}.onnx"
    return (_own_graph(path) or path / GRAPH) if os.path.isdir(path) else path


def watched_files(path: Path) -> list[Path]:
    """The files that a local model's answers depend on now, but for its sidecars and its graph's data files."""
    if is_hub_name(path):
        return []
    graph = sidecar_base_of(path, None)
    weights = checkpoint_weights(path) if os.path.isdir(path) and not os.path.exists(graph) else []
    return [*(weights or [graph]), *present_files(graph.parent).values()]


def is_model_folder(folder: Path) -> bool:
    """Whether `locate` would find a model in it."""
    return bool(_own_graph(folder) or checkpoint_weights(folder))


def graph_in(folder: Path) -> Path | None:
    graph = next((folder / name for name in GRAPH_FILES if os.path.isfile(folder / name)), None)
    with contextlib.suppress(SoonerError):
        # The graph that Model2Vec ships takes no rows of tokens.
        if graph and checkpoint_weights(folder) and read_folder(folder).sentence.is_static:
            return None
    return graph


def _own_graph(folder: Path) -> Path | None:
    """A variant of model.onnx counts only if there is no checkpoint to export."""
    if (graph := graph_in(folder)) or checkpoint_weights(folder):
        return graph
    graphs = [path.relative_to(folder).as_posix() for pattern in ("*.onnx", "onnx/*") for path in folder.glob(pattern)]
    return folder / found if (found := best_variant(graphs)) else None


def folder_name(folder: Path) -> str:
    return Path(os.path.abspath(folder)).name
