"""A model's files at one moment: whether they have changed, and whether a changed model is whole."""

from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, Self

from sooner.errors import SoonerError
from sooner.predict.model import Model
from sooner.runtime.data_files import named_data_files
from sooner.sources.folder import present_files
from sooner.sources.location import sidecar_base_of, watched_files
from sooner.storage import Stamp, file_hash, stamp_of
from sooner.tasks.settings import companion_files, settings_path
from sooner.text.loading import takes_tokens


class Snapshot(NamedTuple):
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


def require_steady(before: Snapshot, after: Snapshot) -> None:
    """Weights that changed while they were loaded may be part old and part new."""
    for file in sorted(before.weights):
        then, now = before.stamps[file], after.stamps.get(file)
        if then and (now is None or now.content != then.content):
            raise SoonerError(f"{file.name} changed while it was being loaded; let its copy finish", "bad_model")


def require_whole(old: Model, old_files: Snapshot, new: Model, new_files: Snapshot) -> None:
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
