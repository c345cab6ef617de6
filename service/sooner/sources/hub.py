"""Fetching hf:ORG/NAME into a model folder. The folder appears whole or not at all, and then needs no network."""

import fcntl
import logging
import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path, PurePosixPath

import huggingface_hub as hub
from huggingface_hub import constants, errors

from sooner.errors import SoonerError
from sooner.sources.location import GRAPH_FILES, TEXT_FILES, HubName

_TIMEOUT_SECONDS = 30
# All that an export reads. Neither code nor a pickle is ever downloaded.
_EXPORT_FILES = [
    *TEXT_FILES,
    *("model.safetensors", "model-*-of-*.safetensors", "model.safetensors.index.json"),
    *("vocab.txt", "vocab.json", "merges.txt", "special_tokens_map.json", "added_tokens.json"),
    *("spiece.model", "spm.model", "sentencepiece.bpe.model", "tokenizer.model"),
    *("preprocessor_config.json", "modules.json", "sentence_bert_config.json", "1_Pooling/config.json"),
]
_EXPORT_PACKAGES = ("torch", "transformers")

_log = logging.getLogger("sooner")


def fetch(name: HubName) -> Path:
    folder = Path(constants.HF_ASSETS_CACHE) / "sooner" / name.file_name
    if (folder / GRAPH_FILES[0]).is_file():
        return folder
    partial = folder.with_name(f".{folder.name}.partial")
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with folder.with_name(f".{folder.name}.lock").open("wb") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (folder / GRAPH_FILES[0]).is_file():
                for leftover in (folder, partial):
                    shutil.rmtree(leftover, ignore_errors=True)
                partial.mkdir()
                try:
                    _fill(partial, name)
                    partial.rename(folder)
                finally:
                    shutil.rmtree(partial, ignore_errors=True)
    except SoonerError:
        raise
    except Exception as error:  # the hub's client, its HTTP library and the file system share no narrower base
        raise SoonerError(f"cannot fetch {name}: {_cause_and_remedy(error)}", "bad_model") from error
    return folder


def _fill(folder: Path, name: HubName) -> None:
    revision, files = _listing(name)

    def download(patterns: list[str]) -> Path:
        return Path(hub.snapshot_download(name.repository, revision=revision, allow_patterns=patterns))

    if graph := next((PurePosixPath(file) for file in GRAPH_FILES if file in files), None):
        weights = [file for file in files if file.startswith(str(graph))]  # with model.onnx_data and the like
        beside = [str(graph.with_name(file)) for file in TEXT_FILES]
        snapshot = download([*weights, *TEXT_FILES, *beside])
        for file in [*weights, *beside, *TEXT_FILES]:
            if (snapshot / file).exists() and not (target := folder / PurePosixPath(file).name).exists():
                shutil.copyfile(snapshot / file, target)
        return
    if "config.json" not in files or files.isdisjoint(("model.safetensors", "model.safetensors.index.json")):
        fault = f"{name} has no model.onnx, and no config.json with model.safetensors to export"
        raise SoonerError(f"{fault} (pickled weights are never loaded); export it to ONNX yourself", "bad_model")
    if not all(map(find_spec, _EXPORT_PACKAGES)):
        remedy = 'in a checkout of Sooner, run: pip install ".[export]"'
        raise SoonerError(f"{name} has no ONNX file, and exporting it needs PyTorch; {remedy}", "bad_model")
    _export(name, download(_EXPORT_FILES), folder)


def _listing(name: HubName) -> tuple[str | None, set[str]]:
    """The commit and its files. Without the hub, those that Hugging Face's own cache holds will do."""
    try:
        info = hub.model_info(name.repository, revision=name.revision, timeout=_TIMEOUT_SECONDS)
    except (errors.RepositoryNotFoundError, errors.RevisionNotFoundError):
        raise
    except Exception:
        for file in (*GRAPH_FILES, "model.safetensors"):
            if isinstance(cached := hub.try_to_load_from_cache(name.repository, file, revision=name.revision), str):
                snapshot = Path(cached.removesuffix(file))
                return snapshot.name, {path.relative_to(snapshot).as_posix() for path in snapshot.rglob("*")}
        raise
    return info.sha, {sibling.rfilename for sibling in info.siblings or ()}


def _export(name: HubName, source: Path, folder: Path) -> None:
    """In a process of its own, so that a server does not keep PyTorch in memory."""
    _log.warning("%s has no ONNX file, so it is exported; this happens once, and may take a minute", name)
    command = [sys.executable, "-P", "-m", "sooner.sources.export", str(source), str(folder)]
    done = subprocess.run(command, env=os.environ | {"HF_HUB_OFFLINE": "1"}, capture_output=True, text=True)
    if done.returncode:
        cause = (done.stderr.strip().splitlines() or [f"the exporter ended with status {done.returncode}"])[-1]
        raise SoonerError(f"cannot export {name}: {cause}; export it to ONNX yourself", "bad_model")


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
    cause = (str(error).strip().splitlines() or [type(error).__name__])[0][:200]
    return f"the hub cannot be reached ({cause}); check the network and try again, or give a model folder"
