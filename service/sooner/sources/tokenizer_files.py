"""A folder's tokenizer as transformers builds it, in a form that the `tokenizers` library can load by itself.

transformers takes only the vocabulary from tokenizer.json, and has the tokenizer's class build the rest from
tokenizer_config.json. So it is asked, once for each folder. That happens in a process of its own, without PyTorch:
`python -m sooner.sources.tokenizer_files FOLDER`.
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import xxhash

from sooner.errors import SoonerError
from sooner.sources import folder as names
from sooner.sources.files import read_text, unsupported
from sooner.sources.folder import ModelFolder, read_folder
from sooner.storage import atomic_write, cache_folder, file_hash

_CACHE_VERSION = 1
_SOURCES = (names.CONFIG, *names.TOKENIZER_FILES)


class TokenizerFiles(NamedTuple):
    definition: str  # tokenizer.json
    settings: dict[str, Any]  # tokenizer_config.json

    def write(self, folder: Path) -> None:
        (folder / names.TOKENIZER).write_text(self.definition, "utf-8")
        (folder / names.TOKENIZER_CONFIG).write_text(json.dumps(self.settings, indent=2))


def tokenizer_files(folder: ModelFolder) -> TokenizerFiles:
    _refuse_own_behaviour(folder)
    # With no settings beside it, a class's defaults would lowercase the texts of a cased model.
    has_no_settings = folder.tokenizer_config.keys() <= {"model_max_length"}
    if names.TOKENIZER in folder.files and (folder.has_built_tokenizer or has_no_settings):
        return TokenizerFiles(read_text(folder.files[names.TOKENIZER]), folder.tokenizer_config)

    hashes = {name: file_hash(folder.files[name]) for name in _SOURCES if name in folder.files}
    key = json.dumps([hashes, folder.sentence.tokenizer_settings, version("transformers"), _CACHE_VERSION])
    cached = cache_folder() / "tokenizers" / f"{xxhash.xxh3_128_hexdigest(key.encode())}.json"
    with contextlib.suppress(OSError, ValueError, TypeError):
        return TokenizerFiles(*json.loads(cached.read_bytes()))
    built = _built_in_subprocess(folder)
    with contextlib.suppress(OSError):  # the next start then builds it again
        cached.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(cached) as file:
            file.write(json.dumps(built).encode())
    return built


def _refuse_own_behaviour(folder: ModelFolder) -> None:
    for setting in ("auto_map", "sanitize_control_tokens"):
        if value := folder.tokenizer_config.get(setting):
            raise unsupported(folder.files.get(names.TOKENIZER_CONFIG, "it"), setting, value)
    if (side := folder.tokenizer_config.get("truncation_side")) not in (None, "left", "right"):
        raise unsupported(names.TOKENIZER_CONFIG, "truncation_side", side)


def _built_in_subprocess(folder: ModelFolder) -> TokenizerFiles:
    try:
        return TokenizerFiles(*json.loads(run_module(__name__, folder.path)))
    except ChildProcessError as error:
        stated = folder.tokenizer_config.get("tokenizer_class", "not stated")
        fault = f"transformers cannot build the tokenizer of {folder.path}, whose tokenizer_class is {stated}: {error}"
        raise SoonerError(f"{fault}; check its {names.TOKENIZER} and {names.TOKENIZER_CONFIG}", "bad_model") from None


def run_module(name: str, *arguments: object) -> bytes:
    """What a module prints, in a process that is kept from the hub. A failure's last line is the error's message."""
    command = [sys.executable, "-P", "-m", name, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | {"HF_HUB_OFFLINE": "1"}, capture_output=True)
    if done.returncode:
        lines = done.stderr.decode(errors="replace").strip().splitlines()
        raise ChildProcessError(lines[-1] if lines else f"it ended with status {done.returncode}")
    return done.stdout


def one_line(error: Exception) -> str:
    return " ".join(str(error).split())[:400] or type(error).__name__


def load_with_transformers(folder: ModelFolder) -> tuple[Any, TokenizerFiles]:
    """transformers' own tokenizer, and the files that stand for it."""
    import transformers

    _refuse_own_behaviour(folder)
    arguments = folder.sentence.tokenizer_settings | {"trust_remote_code": False, "padding_side": "right"}
    with tempfile.TemporaryDirectory() as together:  # some of the files may be one folder up
        for name in folder.files.keys() & _SOURCES:
            Path(together, name).symlink_to(folder.files[name])
        tokenizer = transformers.AutoTokenizer.from_pretrained(together, **arguments)
    if not hasattr(tokenizer, "backend_tokenizer"):
        raise ValueError(f"its tokenizer_class, {type(tokenizer).__name__}, cannot be written as a tokenizer.json")
    settings = {name: value for name, value in folder.tokenizer_config.items() if name != "added_tokens_decoder"}
    settings |= tokenizer.special_tokens_map | built_settings(tokenizer.model_input_names, tokenizer.truncation_side)
    return tokenizer, TokenizerFiles(tokenizer.backend_tokenizer.to_str(), settings)


def built_settings(input_names: list[str], truncation_side: str) -> dict[str, Any]:
    """Those by which `ModelFolder.has_built_tokenizer` knows that tokenizer.json needs no class."""
    return {"tokenizer_class": names.PLAIN_CLASS, "model_input_names": input_names, "truncation_side": truncation_side}


if __name__ == "__main__":
    sys.modules["torch"] = None  # type: ignore[assignment]  # transformers would take seconds to import it
    try:
        with contextlib.redirect_stdout(sys.stderr):
            _, files = load_with_transformers(read_folder(Path(sys.argv[1])))
    except Exception as error:
        sys.exit(one_line(error))
    json.dump(files, sys.stdout)
