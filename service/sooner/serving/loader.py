"""Loading the models that a server was given, and keeping them in step with their files."""

import logging
import math
import threading
import time
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from sooner.errors import SoonerError
from sooner.predict.model import Model, load
from sooner.runtime.data_files import named_data_files
from sooner.serving.calibrations import BackgroundCalibrator, log_calibration
from sooner.serving.discovery import DiscoveredModel, Notice, find_models, split_name
from sooner.serving.registry import Registry, Served
from sooner.sources.folder import CONFIG, present_files
from sooner.sources.location import sidecar_base_of, watched_files
from sooner.sources.names import FetchError, is_hub_name
from sooner.storage import Stamp, stamp_of
from sooner.tasks.settings import companion_files
from sooner.text.loading import takes_tokens

logger = logging.getLogger(__name__)

_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 1.0, 30.0

_Key = tuple[str, str]  # a name and a version
_Fingerprint = dict[Path, Stamp]


class _Retry(NamedTuple):
    due: float
    waited: float


class ModelLoader:
    """One thread calls `load` and then `watch`."""

    def __init__(
        self, sources: Sequence[Path], *, calibrate: bool = False, progress: bool = False, **load_settings: Any
    ) -> None:
        for _, path in map(split_name, sources):
            if not path.exists() and not is_hub_name(path):
                remedy = "give an ONNX file, a model folder, a folder of them, hf:ORG/NAME or NAME=MODEL"
                raise SoonerError(f"{path}: no such file or folder; {remedy}", "bad_model")
        self.registry = Registry()
        self._calibrator = BackgroundCalibrator(self.registry) if calibrate else None
        self._sources = sources
        self._progress = progress
        self._load_settings = load_settings
        self._tried: dict[_Key, _Fingerprint] = {}
        self._describing_files: dict[_Key, set[str]] = {}  # the names of those that each served model had
        self._load_faults: dict[str, str] = {}
        self._retries: dict[DiscoveredModel, _Retry] = {}
        self._notices: list[Notice] = []
        self._closed = threading.Event()

    def load(self) -> None:
        """A model that cannot be loaded is logged and left out, unless it is the only one or its file was named."""
        found = self._discover(refuse_duplicates=True)
        sources = [split_name(source) for source in self._sources]
        given_names = {name for name, _ in sources} - {name for name, _ in found}
        if skipped := [notice for notice in self._notices if notice.name in given_names]:
            raise SoonerError(skipped[-1].text, "bad_model")
        files = [path for _, path in sources if path.is_file()]
        for model in found.values():
            is_named_file = model.path in files
            self._load(model, required=is_named_file or len(found) == 1)
        if found and not self.registry.models:
            raise SoonerError(f"none of the {len(found)} models could be loaded", "bad_model")
        if not found:
            paths = ", ".join(map(str, self._sources))
            logger.warning("%s, so only jobs are served", f"there is no model in {paths}" if paths else "no PATH given")
        self.registry.loaded = True
        for model in found.values():  # not before, since a conversion would upset a calibration's timings
            self._see_to_calibration(model)

    def watch(self, reload_seconds: float) -> None:
        """Until `close`, try failed fetches again, and load what has changed once it has stayed the same for
        `reload_seconds`. If that is 0, nothing is reloaded."""
        before: dict[_Key, _Fingerprint] = {}
        interval = reload_seconds or math.inf
        next_look = time.monotonic() + interval
        while (due := min([next_look, *(retry.due for retry in self._retries.values())])) < math.inf:
            if self._closed.wait(max(0, due - time.monotonic())):
                return
            self._retry_fetches()
            if time.monotonic() >= next_look:
                before = self._reload_changed(before)
                next_look = time.monotonic() + interval

    def close(self) -> None:
        self._closed.set()
        if self._calibrator:
            self._calibrator.close()
        self.registry.close()

    def _retry_fetches(self) -> None:
        for model, retry in list(self._retries.items()):
            if retry.due <= time.monotonic():
                self._load(model, required=False)

    def _reload_changed(self, before: dict[_Key, _Fingerprint]) -> dict[_Key, _Fingerprint]:
        found = self._discover(refuse_duplicates=False)
        now = {key: self._fingerprint(model.path) for key, model in found.items()}
        for key, model in found.items():
            is_steady = now[key] == before.get(key)
            if is_steady and self._has_changed(key, now[key]):
                self._load(model, required=False)
        self._drop_other_versions(found)
        return now

    def _has_changed(self, key: _Key, now: _Fingerprint) -> bool:
        """A calibration that this server makes itself is no change: the model has it already."""
        tried, calibrator = self._tried.get(key), self._calibrator
        if tried is None or calibrator is None:
            return now != tried
        undecided = {file for file in now if calibrator.may_write(file)}
        tried |= {file: stamp for file, stamp in now.items() if calibrator.wrote(file, stamp)}
        changed = {file for file, _ in now.items() ^ tried.items()}
        return not changed <= undecided

    def _discover(self, *, refuse_duplicates: bool) -> dict[_Key, DiscoveredModel]:
        """Each name's highest version comes first."""
        found: dict[_Key, DiscoveredModel] = {}
        firsts: dict[str, DiscoveredModel] = {}
        notices: list[Notice] = []
        for model in (model for source in self._sources for model in find_models(source, notices.append)):
            first = firsts.setdefault(model.name, model)
            if model.folder and model.folder == first.folder:
                found.setdefault((model.name, model.version), model)
            elif first.path.resolve() == model.path.resolve():
                found.setdefault((model.name, first.version), first)
            elif refuse_duplicates:
                fault = f"{first.path} and {model.path} would both be called {model.name!r}"
                raise SoonerError(f"{fault}; rename one, or give it as NAME=MODEL", "bad_model")
            else:
                notices.append(Notice(model.name, f"{model.path} is skipped: {first.path} has its name"))
        for notice in notices:
            if notice not in self._notices:
                logger.warning("%s", notice.text)
        self._notices = notices
        named = [model.name for model in found.values() if model.is_named]
        named += [notice.name for notice in notices if notice.is_named]
        self.registry.named = list(dict.fromkeys([*self.registry.named, *named]))
        self._publish_faults()
        return found

    def _publish_faults(self) -> None:
        skipped = {notice.name: f"is not served: {notice.text}" for notice in self._notices}
        failed = {name: f"could not be loaded: {fault}" for name, fault in self._load_faults.items()}
        self.registry.faults = skipped | failed

    def _drop_other_versions(self, found: dict[_Key, DiscoveredModel]) -> None:
        """Those that are no longer asked for, once the highest that is has been loaded."""
        wanted_by_name: dict[str, list[str]] = {}
        for name, version in found:
            wanted_by_name.setdefault(name, []).append(version)
        for name, wanted in wanted_by_name.items():
            versions = self.registry.served_as(name)
            if all(served.version != wanted[0] for served in versions):
                continue
            self.registry.serve(name, [served for served in versions if served.version in wanted])
            for served in versions:
                if served.version not in wanted:
                    self._tried.pop((name, served.version), None)
                    served.model.close()

    def _load(self, found: DiscoveredModel, *, required: bool) -> None:
        registry, name = self.registry, found.name
        self._tried[name, found.version] = self._fingerprint(found.path)
        try:
            model = self._open(found)
        except Exception as error:
            if required:
                raise
            self._note_failure(found, error)
            return
        old = registry.served_as(name)
        others = [served for served in old if served.version != found.version]
        registry.serve(name, [Served(model, found.version, found.hub_id or model.location.hub_id), *others])
        if found.alias:
            registry.aliases.setdefault(found.alias, name)
        self._retries.pop(found, None)
        self._load_faults.pop(name, None)
        logger.info("%s %s from %s", "reloaded" if old else "loaded", name, found.path)
        if hint := model.describe().get("hint"):
            logger.info("%s: %s", name, hint)
        for served in old:
            if served.version == found.version:
                served.model.close()
        if registry.loaded:
            self._see_to_calibration(found)

    def _see_to_calibration(self, found: DiscoveredModel) -> None:
        for served in self.registry.served_as(found.name):
            if served.version == found.version and not (self._calibrator and self._calibrator.offer(served.model)):
                log_calibration(served.model, found.path)

    def _open(self, found: DiscoveredModel) -> Model:
        progress = self._progress and not self.registry.loaded
        model = load(found.path, name=found.name, progress=progress, **self._load_settings)
        files = set(present_files(model.location.sidecar_base.parent))
        versions = self.registry.served_as(found.name)
        # The one that it takes requests from: its own version, or else the highest below it.
        if old := next((served for served in versions if int(served.version) <= int(found.version)), None):
            lost_files = self._describing_files[found.name, old.version] - files
            _require_nothing_lost(old.model, model, lost_files)
        self._describing_files[found.name, found.version] = files
        return model

    def _note_failure(self, found: DiscoveredModel, error: Exception) -> None:
        earlier = self._retries.pop(found, None)
        if self.registry.served_as(found.name):
            outcome = "the old one goes on serving"
        elif isinstance(error, FetchError):
            outcome = "it will be tried again"
            wait = min(2 * earlier.waited, _LONGEST_RETRY_SECONDS) if earlier else _FIRST_RETRY_SECONDS
            self._retries[found] = _Retry(due=time.monotonic() + wait, waited=wait)
        else:
            outcome = "it is left out"
        if not earlier or self._load_faults.get(found.name) != str(error):
            expected = isinstance(error, SoonerError | OSError)
            logger.error("model %s could not be loaded, so %s: %s", found.name, outcome, error, exc_info=not expected)
        self._load_faults[found.name] = str(error)
        self._publish_faults()

    def _fingerprint(self, path: Path) -> _Fingerprint:
        sidecar_base = sidecar_base_of(path, self._load_settings.get("data_dir"))
        external_data = _data_files(sidecar_base, stamp_of(sidecar_base))
        return {file: stamp_of(file) for file in [*watched_files(path), *external_data, *companion_files(sidecar_base)]}


def _require_nothing_lost(old: Model, new: Model, lost_files: set[str]) -> None:
    """A model whose tokenizer or description is half copied, or gone, must not replace one that works."""
    is_same_kind = takes_tokens(new.signature) == takes_tokens(old.signature)
    if not is_same_kind or old.policy is old.tensor_policy:
        return
    if new.text_fault:
        raise new.text_fault
    has_same_weights = new.converted.identity == old.converted.identity
    takes_only_tensors = new.policy is new.tensor_policy
    if lost_files and (has_same_weights or takes_only_tensors or CONFIG in lost_files):
        remedy = "put it back, or start the server again to do without"
        raise SoonerError(f"it has lost {', '.join(sorted(lost_files))}; {remedy}", "bad_model")


@lru_cache(maxsize=4096)
def _data_files(path: Path, stamp: Stamp) -> list[Path]:
    return named_data_files(path)
