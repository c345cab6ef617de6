"""The models that are served, by name, kept in step with their files."""

import copy
import difflib
import logging
import threading
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from sooner.errors import SoonerError
from sooner.predict.model import Model, companion_files, load
from sooner.runtime.data_files import named_data_files
from sooner.serving.discovery import DiscoveredModel, Notice, find_models
from sooner.sources.location import TEXT_FILES, is_hub_name, sidecar_base_of, text_folder

logger = logging.getLogger(__name__)

_Fingerprint = tuple[object, ...]
_Key = tuple[str, str]  # a name and a version


class Served(NamedTuple):
    model: Model
    version: str


class Registry:
    """One thread loads and watches; any thread may look models up. A request keeps the model that it began with."""

    def __init__(self, paths: Sequence[Path], *, progress: bool = False, **load_settings: Any) -> None:
        for path in paths:
            if not path.exists() and not is_hub_name(path):
                remedy = "give an ONNX file, a folder of them, or hf:ORG/NAME"
                raise SoonerError(f"{path}: no such file or folder; {remedy}", "bad_model")
        self.loaded = False
        self._paths = paths
        self._progress = progress
        self._load_settings = load_settings
        self._served: dict[str, list[Served]] = {}  # the highest version first
        self._aliases: dict[str, list[Served]] = {}
        self._faults: dict[str, str] = {}
        self._tried: dict[_Key, _Fingerprint] = {}
        self._notices: list[Notice] = []
        self._closed = threading.Event()

    @property
    def models(self) -> list[Model]:
        return [versions[0].model for _, versions in sorted(self._served.copy().items())]

    def get(self, name: str) -> Model:
        return self.find(name).model

    def load(self) -> None:
        """A model that cannot be loaded is logged and left out, unless it is the only one or its file was named."""
        files = self._files(refuse_duplicates=True)
        for file in files.values():
            self._load(file, required=(file.path in self._paths and not is_hub_name(file.path)) or len(files) == 1)
        if files and not self._served:
            raise SoonerError(f"none of the {len(files)} models could be loaded", "bad_model")
        if not files:
            where = f"there is no ONNX file in {', '.join(map(str, self._paths))}" if self._paths else "no PATH given"
            logger.warning("%s, so only jobs are served", where)
        self.loaded = True

    def watch(self, seconds: float) -> None:
        """Until `close`, load each file that is new or changed, once it has stayed the same for `seconds`."""
        before: dict[_Key, _Fingerprint] = {}
        while not self._closed.wait(seconds):
            files = self._files(refuse_duplicates=False)
            now = {key: self._fingerprint(file.path) for key, file in files.items()}
            for key, file in files.items():
                if now[key] == before.get(key) != self._tried.get(key):
                    self._load(file, required=False)
            self._drop_other_versions(files)
            before = now

    def close(self) -> None:
        self._closed.set()
        for versions in self._served.copy().values():
            for served in versions:
                served.model.close()

    def find(self, name: str, version: str | None = None) -> Served:
        """Without a `version`, the highest one."""
        versions = self.versions(name)
        for served in versions:
            if version in (None, served.version):
                return served
        listed = " and ".join(served.version for served in versions)
        raise SoonerError(f"model {name!r} is served in version {listed}, not {str(version)[:40]!r}", "unknown_version")

    def versions(self, name: str) -> list[Served]:
        if versions := self._served.get(name) or self._aliases.get(name):
            return versions
        if not self.loaded:
            raise SoonerError("the models are still loading; wait for /v2/health/ready", "not_ready")
        if name in self._faults:
            raise SoonerError(f"model {name!r} could not be loaded: {self._faults[name]}", "unknown_model")
        if notices := [notice.text for notice in self._notices if notice.name == name]:
            raise SoonerError(f"model {name!r} is not served: {notices[-1]}", "unknown_model")
        names = sorted(self._served.copy())
        close = difflib.get_close_matches(name[:200], names, n=1)
        hint = f"did you mean {close[0]!r}? The" if close else "the"
        raise SoonerError(
            f"unknown model {name[:80]!r}; {hint} models are: {', '.join(names[:50]) or 'none'}", "unknown_model"
        )

    def _files(self, *, refuse_duplicates: bool) -> dict[_Key, DiscoveredModel]:
        """Each name's highest version comes first."""
        files: dict[_Key, DiscoveredModel] = {}
        firsts: dict[str, DiscoveredModel] = {}
        notices: list[Notice] = []
        for file in (file for path in self._paths for file in find_models(path, notices.append)):
            first = firsts.setdefault(file.name, file)
            if file.folder and file.folder == first.folder:
                files.setdefault((file.name, file.version), file)
            elif first.path.resolve() == file.path.resolve():
                files.setdefault((file.name, first.version), first)
            elif refuse_duplicates:
                fault = f"{first.path} and {file.path} would both be called {file.name!r}"
                raise SoonerError(f"{fault}; rename one", "bad_model")
            else:
                notices.append(Notice(file.name, f"{file.path} is skipped: {first.path} has its name"))
        known, self._notices = set(self._notices), notices
        for notice in notices:
            if notice not in known:
                logger.warning("%s", notice.text)
        return files

    def _drop_other_versions(self, files: dict[_Key, DiscoveredModel]) -> None:
        """Those that are no longer asked for, once the highest that is has been loaded."""
        for name, versions in self._served.copy().items():
            wanted = [version for each, version in files if each == name]
            if not wanted or all(served.version != wanted[0] for served in versions):
                continue
            self._served[name] = [served for served in versions if served.version in wanted]
            for served in versions:
                if served.version not in wanted:
                    self._tried.pop((name, served.version), None)
                    served.model.close()

    def _load(self, file: DiscoveredModel, *, required: bool) -> None:
        self._tried[file.name, file.version] = self._fingerprint(file.path)
        old = self._served.get(file.name, [])
        try:
            model = load(file.path, name=file.name, progress=self._progress and not self.loaded, **self._load_settings)
        except Exception as error:
            if required:
                raise
            self._faults[file.name] = str(error)
            outcome = "the old one goes on serving" if old else "it is left out"
            expected = isinstance(error, SoonerError | OSError)
            logger.error("model %s could not be loaded, so %s: %s", file.name, outcome, error, exc_info=not expected)
            return
        versions = [Served(model, file.version), *(served for served in old if served.version != file.version)]
        self._served[file.name] = sorted(versions, key=lambda served: -int(served.version))
        if file.alias:
            renamed = copy.copy(model)
            renamed.name = file.alias
            if not (first := self._aliases.get(file.alias)) or first[0].model.path == model.path:
                self._aliases[file.alias] = [Served(renamed, file.version)]
        self._faults.pop(file.name, None)
        logger.info("%s %s from %s", "reloaded" if old else "loaded", file.name, file.path)
        if hint := model.describe().get("hint"):
            logger.info("%s: %s", file.name, hint)
        for served in old:
            if served.version == file.version:
                served.model.close()

    def _fingerprint(self, path: Path) -> _Fingerprint:
        sidecar_base = sidecar_base_of(path, self._load_settings.get("data_dir"))
        external_data = _data_files(path, _stamp(path))
        text_files = [text_folder(sidecar_base) / name for name in TEXT_FILES]
        return (path, *map(_stamp, [path, *external_data, *text_files, *companion_files(sidecar_base)]))


@lru_cache(maxsize=4096)
def _data_files(path: Path, stamp: tuple[int, ...] | None) -> list[Path]:
    return named_data_files(path)


def _stamp(path: Path) -> tuple[int, ...] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
