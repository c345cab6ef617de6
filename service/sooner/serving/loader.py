"""Loading the models that a server was given, and keeping them in step with their files."""

import logging
import math
import os
import threading
import time
from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, Self

from sooner.errors import SoonerError
from sooner.predict.model import Model, load
from sooner.runtime.data_files import named_data_files
from sooner.serving.calibrations import BackgroundCalibrator, log_calibration
from sooner.serving.discovery import DiscoveredModel, Notice, find_models, split_name
from sooner.serving.registry import Registry, Served
from sooner.sources.folder import present_files
from sooner.sources.location import sidecar_base_of, watched_files
from sooner.sources.names import FetchError, is_hub_name
from sooner.storage import Stamp, file_hash, stamp_of
from sooner.tasks.settings import companion_files, settings_path
from sooner.text.loading import takes_tokens

logger = logging.getLogger(__name__)

_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 1.0, 30.0

_Key = tuple[str, str]  # a name and a version


class _Retry(NamedTuple):
    due: float
    waited: float


class Snapshot(NamedTuple):
    """A model's files at one moment."""

    stamps: dict[Path, Stamp | None]
    weights: frozenset[Path]  # a graph and its external data, or a checkpoint's shards
    descriptions: frozenset[str]  # the names of the tokenizer's and the configuration's files
    settings: Path

    @classmethod
    def of(cls, path: Path, data_dir: Path | None) -> Self:
        base = sidecar_base_of(path, data_dir)
        own, descriptions = [*watched_files(path), *_data_files(base, stamp_of(base))], present_files(base.parent)
        stamps = {file: stamp_of(file) for file in [*own, *companion_files(base)]}
        return cls(stamps, frozenset(own) - {*descriptions.values()}, frozenset(descriptions), settings_path(base))

    def remember_contents(self) -> None:
        for file, stamp in self.stamps.items():
            _hash(file, stamp)

    def changed_since(self, earlier: "Snapshot") -> set[Path]:
        """A stamp does not tell chmod from a write that set the file's time back, so there the contents decide."""

        def is_same(file: Path) -> bool:
            now, then = self.stamps.get(file), earlier.stamps.get(file)
            if now is None or then is None or now == then:
                return now == then
            return (
                now.content == then.content and _hash(file, then) is not None and _hash(file, then) == _hash(file, now)
            )

        return {file for file in {*self.stamps, *earlier.stamps} if not is_same(file)}


class ModelLoader:
    """One thread calls `load` and then `watch`."""

    def __init__(self, sources: Sequence[Path], *, calibrate: bool = False, **load_settings: Any) -> None:
        for _, path in map(split_name, sources):
            if not path.exists() and not is_hub_name(path):
                remedy = "give an ONNX file, a model folder, a folder of them, hf:ORG/NAME or NAME=MODEL"
                raise SoonerError(f"{path}: no such file or folder; {remedy}", "bad_model")
        self.registry = Registry()
        self.on_removed: Callable[[str], object] = lambda name: None
        self._calibrator = BackgroundCalibrator(self.registry) if calibrate else None
        self._sources = sources
        self._load_settings = load_settings
        self._tried: dict[_Key, Snapshot] = {}
        self._served: dict[_Key, tuple[DiscoveredModel, Snapshot]] = {}
        self._load_faults: dict[str, str] = {}
        self._retries: dict[DiscoveredModel, _Retry] = {}
        self._notices: list[Notice] = []
        self._closed = threading.Event()

    def load(self) -> None:
        """A model that cannot be loaded is logged and left out, unless it is the only one or its file was named."""
        found = self._discover(refuse_duplicates=True)
        # Only now, since a folder that is being replaced may look like a model of another name.
        named = {model.name for model in found.values() if model.is_named}
        self.registry.named = named | {notice.name for notice in self._notices if notice.is_named}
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
        before: dict[_Key, Snapshot] = {}
        interval = reload_seconds or math.inf
        next_look = time.monotonic() + interval
        while (due := min([next_look, *(retry.due for retry in self._retries.values())])) < math.inf:
            for snapshot in self._tried.values() if reload_seconds else ():
                snapshot.remember_contents()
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

    def _reload_changed(self, before: dict[_Key, Snapshot]) -> dict[_Key, Snapshot]:
        found = self._discover(refuse_duplicates=False)
        now = {key: self._snapshot(model.path) for key, model in found.items()}
        for key, model in found.items():
            is_steady = now[key] == before.get(key)
            if is_steady and self._has_changed(key, now[key]):
                self._load(model, required=False)
        self._drop_unwanted(found, seen_before={name for name, _ in before})
        return now

    def _has_changed(self, key: _Key, now: Snapshot) -> bool:
        """A calibration that this server makes itself is no change: the model has it already."""
        tried, calibrator = self._tried.get(key), self._calibrator
        if tried is None:
            return True
        changed = now.changed_since(tried)
        if calibrator is None:
            return bool(changed)
        return not all(calibrator.may_write(file) or calibrator.wrote(file, now.stamps.get(file)) for file in changed)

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
        self._publish_faults()
        return found

    def _publish_faults(self) -> None:
        skipped = {notice.name: f"is not served: {notice.text}" for notice in self._notices}
        failed = {name: f"could not be loaded: {fault}" for name, fault in self._load_faults.items()}
        self.registry.faults = skipped | failed

    def _drop_unwanted(self, found: dict[_Key, DiscoveredModel], seen_before: set[str]) -> None:
        """Other versions, once the highest wanted one is served; and models that are gone from a folder of models."""
        highest = dict(reversed(found.keys()))
        for key, (model, _) in list(self._served.items()):
            name, version = key
            is_replaced = key not in found and (name, highest.get(name)) in self._served
            is_gone = not os.path.lexists(model.path) or any(model.path == each.path for each in found.values())
            is_missing = is_gone and name not in highest and name not in seen_before
            if is_replaced or (is_missing and name not in self.registry.named):
                dropped, versions = self.registry.find(name, version), self.registry.served_as(name)
                self.registry.serve(name, [served for served in versions if served is not dropped])
                del self._served[key], self._tried[key]
                dropped.model.close()
                logger.info("%s is no longer served from %s", name, model.path)
                if is_missing:
                    self._load_faults.pop(name, None)
                    self.on_removed(name)

    def _load(self, found: DiscoveredModel, *, required: bool) -> None:
        registry, name = self.registry, found.name
        files = self._tried[name, found.version] = self._snapshot(found.path)
        versions = registry.served_as(name)
        # The one that it takes requests from: its own version, or else the highest below it.
        old = next((served for served in versions if int(served.version) <= int(found.version)), None)
        settings = dict(self._load_settings)
        if "pooling" in settings and not (found.is_named and len(self._sources) == 1):
            settings["default_pooling"] = settings.pop("pooling")  # one flag must not overrule several models
        try:
            model = load(found.path, name=name, **settings)
            _require_steady(files, self._snapshot(found.path))
            if old:
                _require_whole(old.model, self._served[name, old.version][1], model, files)
        except Exception as error:
            if required:
                raise
            self._note_failure(found, error)
            return
        if old and old.version == found.version:
            model.take_over(old.model)
        others = [served for served in versions if served.version != found.version]
        registry.serve(name, [Served(model, found.version, found.hub_id or model.location.hub_id), *others])
        self._served[name, found.version] = found, files
        self._retries.pop(found, None)
        self._load_faults.pop(name, None)
        logger.info("%s %s from %s", "reloaded" if versions else "loaded", name, found.path)
        if hint := model.describe().get("hint"):
            logger.info("%s: %s", name, hint)
        if registry.loaded:
            self._see_to_calibration(found)

    def _see_to_calibration(self, found: DiscoveredModel) -> None:
        for served in self.registry.served_as(found.name):
            if served.version == found.version and not (self._calibrator and self._calibrator.offer(served.model)):
                log_calibration(served.model, found.path)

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

    def _snapshot(self, path: Path) -> Snapshot:
        return Snapshot.of(path, self._load_settings.get("data_dir"))


def _require_steady(before: Snapshot, after: Snapshot) -> None:
    """Weights that changed while they were loaded may be part old and part new."""
    for file in sorted(before.weights):
        then, now = before.stamps[file], after.stamps.get(file)
        if then and (now is None or now.content != then.content):
            raise SoonerError(f"{file.name} changed while it was being loaded; let its copy finish", "bad_model")


def _require_whole(old: Model, old_files: Snapshot, new: Model, new_files: Snapshot) -> None:
    """A model that is half copied must not replace one that works."""
    replaced = new_files.changed_since(old_files) & new_files.weights
    # Nothing in ONNX ties a graph to its external weights, so a mix of old and new would load, and answer wrongly.
    if replaced and (kept := new_files.weights - replaced) and new.converted.identity != old.converted.identity:
        fault = f"{min(replaced).name} is new, but {min(kept).name} is still the old one"
        raise SoonerError(f"{fault}; copy that too, or touch it if it is meant to stay", "bad_model")
    if takes_tokens(new.signature) != takes_tokens(old.signature):
        return
    if new.text_fault and old.policy is not old.tensor_policy:
        raise new.text_fault
    lost = set(old_files.descriptions - new_files.descriptions)
    if replaced and old_files.stamps[old_files.settings] and not new_files.stamps[new_files.settings]:
        lost.add(new_files.settings.name)
    if lost:
        remedy = "put it back, or start the server again to do without"
        raise SoonerError(f"it has lost {', '.join(sorted(lost))}; {remedy}", "bad_model")


@lru_cache(maxsize=4096)
def _data_files(path: Path, stamp: Stamp | None) -> list[Path]:
    return named_data_files(path)


@lru_cache(maxsize=1 << 16)
def _hash(file: Path, stamp: Stamp | None) -> str | None:
    """None if the file cannot be read, or had changed before anyone asked."""
    try:
        return file_hash(file) if stamp and stamp_of(file) == stamp else None
    except OSError:
        return None
