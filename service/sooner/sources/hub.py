"""Fetching hf:ORG/NAME into a model folder, which then needs no network. Neither code nor a pickle is downloaded."""

import glob
import logging
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import huggingface_hub as hub
from huggingface_hub import constants, errors
from huggingface_hub.utils.tqdm import disable_progress_bars

from sooner.errors import SoonerError
from sooner.sources import checkpoints
from sooner.sources import folder as names
from sooner.sources.checkpoints import WEIGHTS, WEIGHTS_INDEX
from sooner.sources.folder import CONFIG, DESCRIBING_FILES, TOKENIZER, TOKENIZER_CONFIG, present_files, read_folder
from sooner.sources.names import GRAPH_FILES, FetchError, HubName, best_variant, warn_of_variant
from sooner.sources.sentence_config import MODEL_CONFIG, MODULES, SENTENCE_FILES, TRANSFORMER_CONFIGS, listed_files
from sooner.sources.written_folders import GRAPH, Origin, copy_files, data_files, locked, read_origin, write_once

_TIMEOUT_SECONDS = 30
_COMPLETING_TIMEOUT_SECONDS = 5  # the model can be served without an answer
_VOCABULARIES = (*names.VOCABULARIES, names.MERGES)
_FULL_WEIGHTS = (*GRAPH_FILES, WEIGHTS, WEIGHTS_INDEX)
_SETTINGS_FILES = (CONFIG, TOKENIZER_CONFIG, names.CHAT_TEMPLATE, names.ADAPTER_CONFIG, *SENTENCE_FILES)

_log = logging.getLogger("sooner")


@dataclass(frozen=True)
class _Repository:
    """At one commit."""

    name: HubName
    commit: str | None
    files: set[str]
    cached: Path | None = None  # set if the hub is out of reach, so that `files` are only those in its cache

    def download(self, wanted: Iterable[str]) -> Path:
        """Those of the files that it has. Returns the folder that holds them."""
        files = sorted(self.files.intersection(wanted))
        patterns = [glob.escape(file) for file in files]
        if not sys.stderr.isatty():  # they would fill a log
            disable_progress_bars()
        snapshot = self.cached or Path(
            hub.snapshot_download(self.name.repository, revision=self.commit, allow_patterns=patterns)
        )
        # When the connection fails, the client falls back on whatever its cache holds.
        if missing := [file for file in files if not (snapshot / file).is_file()]:
            raise ConnectionError(f"{missing[0]} did not arrive")
        return snapshot

    def download_description(self, beside: str = "") -> Path:
        """All but the weights, from the top and from the folder of the graph, if there is one."""
        places = {PurePosixPath(), PurePosixPath(beside)}
        has_tokenizer = any(str(place / TOKENIZER) in self.files for place in places)
        wanted = [name for name in DESCRIBING_FILES if not (has_tokenizer and name in _VOCABULARIES)]
        snapshot = self.download(str(place / name) for place in places for name in wanted)
        model_folder, of_modules = listed_files(snapshot)
        of_model = [(model_folder / name).relative_to(snapshot).as_posix() for name in wanted]
        if missing := [file for file in (*of_model, *of_modules) if file in self.files]:
            self.download(missing)
        return snapshot

    def download_weights(self, model_folder: PurePosixPath) -> Path:
        if str(model_folder / WEIGHTS) in self.files:
            return self.download([str(model_folder / WEIGHTS)])
        index = self.download([str(model_folder / WEIGHTS_INDEX)]) / model_folder / WEIGHTS_INDEX
        return self.download_all([str(model_folder / shard) for shard in checkpoints.shard_names(index)], WEIGHTS_INDEX)

    def download_all(self, needed: list[str], needed_by: str) -> Path:
        if missing := [file for file in needed if file not in self.files]:
            remedy = "fetch it once with the hub in reach" if self.cached else "use another copy of the model"
            raise SoonerError(f"{self.name} lacks {missing[0]}, which {needed_by} needs; {remedy}", "bad_model")
        return self.download(needed)

    @property
    def origin(self) -> Origin:
        return Origin(self.name.repository, self.commit, complete=self.cached is None)


def fetch(name: HubName, splade: bool = False) -> Path:
    folder = checkpoints.export_folder(name.file_name, splade)
    if _is_usable(folder):
        checkpoints.check_earlier_export(folder)
        if _may_lack_files(folder):
            _complete(folder, name)
        return folder

    def fill(partial: Path) -> None:
        repository = _open(name, name.revision, _TIMEOUT_SECONDS)
        if repository.cached:
            _check_cached_files(name, repository.commit, repository.cached)
        _fill(partial, repository, splade)
        if names.SETFIT_HEAD in repository.files:
            (partial / names.SETFIT_CONFIG).touch()
        repository.origin.write(partial)

    try:
        write_once(folder, lambda: _is_usable(folder), fill)
    except SoonerError:
        raise
    except Exception as error:  # the hub's client, its HTTP library and the file system share no narrower base
        raise FetchError(f"cannot fetch {name}: {_cause_and_remedy(error)}", "bad_model") from error
    return folder


def _is_usable(folder: Path) -> bool:
    """Release 0.2 kept some graphs without their data files."""
    graph = folder / GRAPH
    return graph.is_file() and bool(read_origin(folder) or all(map(Path.is_file, data_files(graph).values())))


def _may_lack_files(folder: Path) -> bool:
    origin = read_origin(folder) or Origin()
    if not origin.complete or origin.version > 1:
        return not origin.complete
    try:
        described = read_folder(folder)
    except SoonerError:  # loading reports it
        return False
    if described.architecture.endswith("ForImageClassification"):
        return not described.image_config
    return _may_lack_template(described)


def _may_lack_template(folder: names.ModelFolder) -> bool:
    is_reranking_decoder = "num_key_value_heads" in folder.config and len(folder.config.get("id2label") or ()) == 1
    return (is_reranking_decoder or folder.sentence.messages is not None) and folder.chat_template is None


def _fill(folder: Path, repository: _Repository, splade: bool) -> None:
    """The weights come last, so that a cache that has them has the rest too."""
    name, files = repository.name, repository.files
    graph = next((file for file in GRAPH_FILES if file in files), None)
    snapshot = repository.download_description() if CONFIG in files or MODULES in files else None
    if snapshot:
        model_folder = PurePosixPath(listed_files(snapshot).model_folder.relative_to(snapshot))
        has_weights = any(str(model_folder / file) in files for file in (WEIGHTS, WEIGHTS_INDEX))
        if has_weights and (graph is None or _is_better_exported(read_folder(snapshot))):
            checkpoints.check_exportable(name, read_folder(snapshot))
            checkpoints.export_checkpoint(name, repository.download_weights(model_folder), folder, splade)
            return
    if graph is None:
        if (graph := best_variant(files)) is None:
            raise (snapshot and read_folder(snapshot).sentence.refusal) or _no_weights(repository)
        if repository.cached and not _is_best_listed(graph, _cached_listing(name, repository.commit)):
            raise _not_cached(name, f"{GRAPH}, only {graph},")
        warn_of_variant(name, graph)

    place = PurePosixPath(graph).parent
    repository.download_description(beside=str(place))
    snapshot = repository.download([graph])
    data = data_files(snapshot / graph)
    repository.download_all([graph, *(str(place / file) for file in data)], graph)
    copy_files(present_files(snapshot / place) | data | {GRAPH: snapshot / graph}, folder)


def _is_better_exported(folder: names.ModelFolder) -> bool:
    """Model2Vec's graph takes no rows of tokens. A language model's gives every word's logit, and no token states."""
    return folder.sentence.is_static or (
        folder.is_language_model and not folder.has_own_code and checkpoints.can_export()
    )


def _is_best_listed(variant: str, listed: set[str] | None) -> bool:
    return listed is not None and best_variant(listed) == variant and listed.isdisjoint(_FULL_WEIGHTS)


def _no_weights(repository: _Repository) -> SoonerError:
    fault = f"{repository.name} has no model.onnx, and no config.json with model.safetensors to export"
    if graphs := sorted(file for file in repository.files if file.endswith(".onnx")):
        remedy = f"download it, and give the path of the graph that you want, such as {graphs[0]}"
        return SoonerError(f"{fault}; {remedy}", "bad_model")
    return SoonerError(f"{fault} (pickled weights are never loaded); export it to ONNX yourself", "bad_model")


def _complete(folder: Path, name: HubName) -> None:
    """Adds what an older release or a fetch without the hub left out. The graph stays, so its calibration holds."""
    origin = read_origin(folder)
    try:
        with locked(folder):
            commit = origin.commit if origin else _commit_of_release_0_2(folder, name)
            repository = _open(name, commit or name.revision, _COMPLETING_TIMEOUT_SECONDS)
            place = "onnx" if GRAPH not in repository.files and GRAPH_FILES[1] in repository.files else ""
            found = present_files(repository.download_description(beside=place) / place)
            has_none = {file: path for file, path in found.items() if not (folder / file).exists()}
            # An export of release 0.2 wrote a tokenizer_config.json of its own, with nothing but the length.
            if TOKENIZER_CONFIG in found and read_folder(folder).tokenizer_config.keys() <= {"model_max_length"}:
                has_none[TOKENIZER_CONFIG] = found[TOKENIZER_CONFIG]
            # modules.json comes after the files that it names.
            copy_files(dict(sorted(has_none.items(), key=lambda entry: entry[0] == MODULES)), folder)
            if repository.cached is None:
                repository.origin.write(folder)
                return
            cause = "only Hugging Face's cache is in reach"
    except Exception as error:  # as in `fetch`
        cause = str(error) if isinstance(error, SoonerError) else _cause(error)
    if (origin and not origin.complete) or _may_lack_template(read_folder(folder)):
        _check_cached_files(name, origin.commit if origin else None, folder)
    else:  # it answers as it did in the release that fetched it
        fault = f"an older release fetched {name}, so its folder may lack files that change its answers"
        _log.warning("%s. It cannot be completed now (%s); load it once with the hub in reach", fault, cause)


def _commit_of_release_0_2(folder: Path, name: HubName) -> str | None:
    """It did not note the commit, but left it in Hugging Face's cache: the last one there before the folder."""
    fetched = (folder / GRAPH).stat().st_mtime
    configs = _snapshots(name).glob(f"*/{CONFIG}")
    earlier = [(time, path.parent.name) for path in configs if (time := path.lstat().st_mtime) <= fetched]
    return max(earlier)[1] if earlier else None


def _check_cached_files(name: HubName, commit: str | None, folder: Path) -> None:
    """Another program may have filled the cache with only the files that it needed."""
    found = present_files(folder / "onnx").keys()
    if found.isdisjoint((TOKENIZER, *names.VOCABULARIES)):  # it takes no text, and says so
        return
    if (listed := _cached_listing(name, commit)) is not None:
        needed = [file for file in _SETTINGS_FILES if file in listed]
    else:  # the usual files, unless the hub's client has noted that it asked for them in vain
        described, usual = read_folder(folder), [CONFIG, TOKENIZER_CONFIG]
        if not found.isdisjoint(SENTENCE_FILES):
            usual = [MODULES, MODEL_CONFIG] + ([] if described.sentence.is_static else [*usual, TRANSFORMER_CONFIGS[0]])
        if _may_lack_template(described):
            usual.append(names.CHAT_TEMPLATE)
        absent = _snapshots(name).with_name(".no_exist") / str(commit)
        needed = [file for file in usual if not (absent / file).exists()]
    if missing := [file for file in needed if file not in found]:
        raise _not_cached(name, missing[0])


def _cached_listing(name: HubName, commit: str | None) -> set[str] | None:
    """All of the repository's, if Hugging Face's cache knows them."""
    try:
        return {file.path for file in hub.get_cached_repo_tree(name.repository, revision=commit)}
    except errors.CachedRepoTreeNotFoundError:
        return None


def _not_cached(name: HubName, file: str) -> FetchError:
    fault = f"the hub is out of reach, and Hugging Face's cache has no {file} for {name}, which may change its answers"
    return FetchError(f"{fault}; load it once with the hub in reach, or give a model folder", "bad_model")


def _open(name: HubName, revision: str | None, timeout: float) -> _Repository:
    """Without the hub, the files that Hugging Face's own cache holds will do."""
    try:
        info = hub.model_info(name.repository, revision=revision, timeout=timeout)
    except (errors.RepositoryNotFoundError, errors.RevisionNotFoundError):
        raise
    except Exception:
        reference = _snapshots(name).with_name("refs") / (revision or "main")
        commit = reference.read_text().strip() if reference.is_file() else revision
        snapshot = _snapshots(name) / (commit or "main")
        files = {path.relative_to(snapshot).as_posix() for path in snapshot.rglob("*") if path.is_file()}
        if not any(file.endswith((".onnx", ".safetensors")) for file in files):
            raise
        return _Repository(name, commit, files, cached=snapshot)
    return _Repository(name, info.sha, {sibling.rfilename for sibling in info.siblings or ()})


def _snapshots(name: HubName) -> Path:
    return Path(constants.HF_HUB_CACHE) / f"models--{name.repository.replace('/', '--')}" / "snapshots"


def _cause(error: Exception) -> str:
    if isinstance(error, errors.OfflineModeIsEnabled):
        return "HF_HUB_OFFLINE is set"
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:200]


def _cause_and_remedy(error: Exception) -> str:
    status = error.response.status_code if isinstance(error, errors.HfHubHTTPError) else None
    if isinstance(error, errors.GatedRepoError):
        return "it is gated; accept its terms on the hub, and set HF_TOKEN"
    if isinstance(error, errors.RevisionNotFoundError):
        return "it has no such revision; give a branch, a tag or a commit"
    if status in (401, 403, 404) or isinstance(error, errors.HFValidationError):
        return "there is no such repository, or it is private; check the name, or set HF_TOKEN"
    if isinstance(error, errors.OfflineModeIsEnabled):
        return "it has not been fetched before, and HF_HUB_OFFLINE is set; unset that once"
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}; set HF_HOME to a writable folder with room"
    return f"the hub cannot be reached ({_cause(error)}); check the network and try again, or give a model folder"
