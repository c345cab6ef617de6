"""Fetching hf:ORG/NAME into a model folder, which then needs no network. Neither code nor a pickle is downloaded."""

import glob
import logging
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import huggingface_hub as hub
from huggingface_hub import constants, errors

from sooner.errors import SoonerError
from sooner.sources import folder as names
from sooner.sources.checkpoints import export_checkpoint, require_exporter, weights_among
from sooner.sources.folder import CONFIG, DESCRIBING_FILES, TOKENIZER, TOKENIZER_CONFIG, present_files, read_folder
from sooner.sources.names import GRAPH_FILES, FetchError, HubName, best_variant, warn_of_variant
from sooner.sources.sentence_config import MODULES, module_files
from sooner.sources.written_folders import (
    GRAPH,
    Origin,
    copy_files,
    data_files,
    kept_folder,
    locked,
    read_origin,
    replacing,
)

_TIMEOUT_SECONDS = 30
_COMPLETING_TIMEOUT_SECONDS = 5  # the model can be served without an answer
_VOCABULARIES = (names.WORD_LIST, names.BPE_VOCABULARY, names.BPE_MERGES, *names.SENTENCEPIECE_FILES)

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
        snapshot = self.cached or Path(
            hub.snapshot_download(self.name.repository, revision=self.commit, allow_patterns=patterns)
        )
        # When the connection fails, the client falls back on whatever its cache holds.
        if missing := [file for file in files if not (snapshot / file).is_file()]:
            raise ConnectionError(f"{missing[0]} did not arrive")
        return snapshot

    def download_description(self, beside: str | None) -> Path:
        """All but the weights, from the top and from the folder of the graph, if there is one."""
        places = {PurePosixPath(), PurePosixPath(beside or "")}
        has_tokenizer = any(str(place / TOKENIZER) in self.files for place in places)
        wanted = [name for name in DESCRIBING_FILES if not (has_tokenizer and name in _VOCABULARIES)]
        snapshot = self.download(str(place / name) for place in places for name in wanted)
        model_folder, of_modules = module_files(snapshot)
        of_model = [(model_folder / name).relative_to(snapshot).as_posix() for name in wanted]
        if missing := [file for file in (*of_model, *of_modules) if file in self.files]:
            self.download(missing)
        return snapshot

    @property
    def origin(self) -> Origin:
        return Origin(self.name.repository, self.commit, complete=self.cached is None)


def fetch(name: HubName) -> Path:
    folder = kept_folder(name.file_name)
    if _is_usable(folder):
        if not (read_origin(folder) or Origin()).complete:
            _complete(folder, name)
        return folder
    try:
        with locked(folder):
            if not _is_usable(folder):
                repository = _open(name, name.revision, _TIMEOUT_SECONDS)
                with replacing(folder) as partial:
                    _fill(partial, repository)
                    repository.origin.write(partial)
                _warn_if_doubtful(folder, repository)
    except SoonerError:
        raise
    except Exception as error:  # the hub's client, its HTTP library and the file system share no narrower base
        raise FetchError(f"cannot fetch {name}: {_cause_and_remedy(error)}", "bad_model") from error
    return folder


def _is_usable(folder: Path) -> bool:
    """Release 0.2 kept some graphs without their data files."""
    graph = folder / GRAPH
    return graph.is_file() and bool(read_origin(folder) or all(map(Path.is_file, data_files(graph).values())))


def _fill(folder: Path, repository: _Repository) -> None:
    """The weights come last, so that a cache that has them has the rest too."""
    name, files = repository.name, repository.files
    graph = next((file for file in GRAPH_FILES if file in files), None)
    if graph is None:
        snapshot = repository.download_description(beside=None) if CONFIG in files or MODULES in files else Path()
        model_folder = module_files(snapshot)[0].relative_to(snapshot) if MODULES in files else Path()
        beside_config = [path.name for path in map(Path, files) if path.parent == model_folder]
        if CONFIG in beside_config and (weights := weights_among(beside_config)):
            require_exporter(name)
            export_checkpoint(name, repository.download(str(model_folder / file) for file in weights), folder)
            return
        if (graph := best_variant(files)) is None:
            raise _no_weights(repository)
        warn_of_variant(name, graph)

    place = PurePosixPath(graph).parent
    repository.download_description(beside=str(place))
    snapshot = repository.download([graph])
    data = data_files(snapshot / graph)
    if missing := [file for file in data if str(place / file) not in files]:
        remedy = "fetch it once with the hub in reach" if repository.cached else "use another copy of the model"
        raise SoonerError(f"{name} lacks {place / missing[0]}, which {graph} needs; {remedy}", "bad_model")
    repository.download(str(place / file) for file in data)
    copy_files(present_files(snapshot / place) | data | {GRAPH: snapshot / graph}, folder)


def _no_weights(repository: _Repository) -> SoonerError:
    fault = f"{repository.name} has no model.onnx, and no config.json with model.safetensors to export"
    if graphs := sorted(file for file in repository.files if file.endswith(".onnx")):
        remedy = f"download it, and give the path of the graph that you want, such as {graphs[0]}"
        return SoonerError(f"{fault}; {remedy}", "bad_model")
    return SoonerError(f"{fault} (pickled weights are never loaded); export it to ONNX yourself", "bad_model")


def _complete(folder: Path, name: HubName) -> None:
    """Adds what release 0.2 left out, or a fetch without the hub. The graph stays, and so its calibration holds."""
    try:
        with locked(folder):
            origin = read_origin(folder)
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
            repository.origin.write(folder)
    except Exception as error:  # as in `fetch`
        _warn_incomplete(name, str(error) if isinstance(error, SoonerError) else _cause(error))
    else:
        _warn_if_doubtful(folder, repository)


def _commit_of_release_0_2(folder: Path, name: HubName) -> str | None:
    """It did not note the commit, but left it in Hugging Face's cache: the last one there before the folder."""
    fetched = (folder / GRAPH).stat().st_mtime
    configs = _snapshots(name).glob(f"*/{CONFIG}")
    earlier = [(time, path.parent.name) for path in configs if (time := path.lstat().st_mtime) <= fetched]
    return max(earlier)[1] if earlier else None


def _warn_if_doubtful(folder: Path, repository: _Repository) -> None:
    """Another program may have filled the cache with only the files that it needed."""
    if repository.cached is None:
        return
    files = {PurePosixPath(file).name for file in repository.files}
    try:
        is_classifier = "Classification" in read_folder(folder).architecture
    except SoonerError:  # loading reports it
        return
    needed = [] if is_classifier else [MODULES, "sentence_bert_config.json"]
    has_settings = TOKENIZER_CONFIG in files or names.IMAGE_CONFIG in files
    if not has_settings or not files.issuperset(needed):
        _warn_incomplete(repository.name, "only Hugging Face's cache is in reach")


def _warn_incomplete(name: HubName, cause: str) -> None:
    _log.warning(
        "the folder of %s may lack files that change its answers, such as its pooling and length, and cannot be "
        "completed now (%s); load it once with the hub in reach",
        name,
        cause,
    )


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
