"""The model folders that Sooner writes: fetched, exported or copied. Each appears whole or not at all."""

import fcntl
import json
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from sooner.errors import SoonerError
from sooner.runtime.data_files import named_data_files
from sooner.sources.files import read_object
from sooner.storage import atomic_write

GRAPH = "model.onnx"
_ORIGIN = "sooner.json"
_ORIGIN_VERSION = 2  # folders of version 1 lack chat templates and processor_config.json


class Origin(NamedTuple):
    """Where a folder came from."""

    hub_id: str | None = None  # ORG/NAME
    commit: str | None = None
    checkpoint: str | None = None  # the hash of the local files that it was exported from
    complete: bool = False  # it has every file of its source that the answer depends on
    version: int = _ORIGIN_VERSION

    def write(self, folder: Path) -> None:
        with atomic_write(folder / _ORIGIN) as file:
            file.write(json.dumps(self._asdict(), indent=2).encode())


def read_origin(folder: Path) -> Origin | None:
    """None if the folder does not say, or what it says is damaged: no answer depends on it."""
    try:
        stated = read_object(folder / _ORIGIN)
    except SoonerError:
        return None
    hub_id, commit, checkpoint = (stated.get(name) and str(stated[name]) for name in Origin._fields[:3])
    version = 1 if stated.get("version") == 1 else _ORIGIN_VERSION
    return Origin(hub_id, commit, checkpoint, stated.get("complete") is True, version)


def kept_folder(name: str) -> Path:
    from huggingface_hub import constants

    return Path(constants.HF_ASSETS_CACHE) / "sooner" / name


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Against other processes that would write the same folder."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    with folder.with_name(f".{folder.name}.lock").open("wb") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def write_once(folder: Path, is_written: Callable[[], bool], fill: Callable[[Path], None]) -> None:
    """Unless another process has done so meanwhile, `fill` an empty folder, which then takes the place of `folder`."""
    with locked(folder):
        if is_written():
            return
        partial = folder.with_name(f".{folder.name}.partial")
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir(parents=True)
        try:
            fill(partial)
            (folder / GRAPH).unlink(missing_ok=True)  # first, so that what a kill leaves is not taken for a model
            shutil.rmtree(folder, ignore_errors=True)
            partial.rename(folder)
        finally:
            shutil.rmtree(partial, ignore_errors=True)


@contextmanager
def filling(folder: Path) -> Iterator[Path]:
    """As `write_once`, for a user's new or empty folder, which may be a mount point. The graph arrives last."""
    is_new = not folder.exists()
    partial = folder / ".partial"
    partial.mkdir(parents=True)
    try:
        yield partial
        for path in sorted(partial.iterdir(), key=lambda path: path.name == GRAPH):
            path.rename(folder / path.name)
    except BaseException:
        shutil.rmtree(folder if is_new else partial, ignore_errors=True)
        raise
    partial.rmdir()


def copy_files(files: Mapping[str, Path], folder: Path) -> None:
    """Each to its name in `folder`, whole or not at all."""
    for name, path in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with path.open("rb") as source, atomic_write(folder / name) as target:
            shutil.copyfileobj(source, target, 1 << 20)


def data_files(graph: Path) -> dict[str, Path]:
    """The files that hold a graph's weights, by their names in its folder."""
    files = {}
    for path in named_data_files(graph):
        name = PurePosixPath(os.path.relpath(path, graph.parent))
        if ".." in name.parts:
            fault = f"{graph.name} keeps weights in {name}, outside its own folder"
            raise SoonerError(f"{fault}; save the model again with its data beside it", "bad_model")
        files[str(name)] = path
    return files
