"""Building the `tokenizers` library's tokenizer from a folder's files, as transformers does."""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple

from sooner.errors import SoonerError
from sooner.sources import folder as names
from sooner.sources.folder import ModelFolder
from sooner.sources.json_files import damaged, read_object, unsupported
from sooner.text.tokenizer_classes import CLASSES, GENERIC, PYTHON_CLASSES, Arguments, Part, class_name

_SAVE_IT = "write one with transformers: AutoTokenizer.from_pretrained(FOLDER).save_pretrained(FOLDER)"
_TOKEN_FLAGS = {"single_word": False, "lstrip": False, "rstrip": False}


class BuiltTokenizer(NamedTuple):
    library: Any  # a tokenizers.Tokenizer that neither pads nor cuts
    file: Path  # that of its vocabulary
    largest_id: int
    keeps_end: bool  # a long text loses its beginning


def build_tokenizer(folder: ModelFolder) -> BuiltTokenizer:
    # Its own thread pool would take every core, whatever the model's `threads` says.
    os.environ.setdefault("TOKENIZERS_PARALLELISM", "false")
    import tokenizers

    settings, name = _settings(folder), class_name(folder)
    _refuse_what_needs_code(folder, settings, name)
    file, parts = _saved_parts(folder, name)
    try:
        side = settings.get("truncation_side") or (parts.get("truncation") or {}).get("direction", "right").lower()
        ids = _apply_settings(parts, folder, settings, name)
        library = tokenizers.Tokenizer.from_str(json.dumps(parts))
    except SoonerError:
        raise
    except Exception as error:  # the library raises nothing narrower, and a damaged file can trip any step
        remedy = "copy it again, or save it with tokenizers 0.x, which transformers uses"
        fault = f"cannot read {file} with its {names.TOKENIZER_CONFIG} ({type(error).__name__}: {str(error)[:200]})"
        raise SoonerError(f"{fault}; {remedy}", "bad_model") from None
    if side not in ("left", "right"):
        raise unsupported(names.TOKENIZER_CONFIG, "truncation_side", side)
    library.encode_special_tokens = bool(settings.get("split_special_tokens"))
    if name not in (None, GENERIC, *CLASSES) and not folder.sentence.lower_case:
        _refuse_overrides(library, settings)
    return BuiltTokenizer(library, file, max(ids.values(), default=0), keeps_end=side == "left")


def _settings(folder: ModelFolder) -> dict[str, Any]:
    """tokenizer_config.json. Before it listed the added tokens, the special ones had a file of their own."""
    if "added_tokens_decoder" in folder.tokenizer_config:
        return folder.tokenizer_config
    return folder.tokenizer_config | read_object(folder.files.get(names.SPECIAL_TOKENS))


def _refuse_what_needs_code(folder: ModelFolder, settings: dict[str, Any], name: str | None) -> None:
    refused = ["auto_map", "fix_mistral_regex"]
    if names.TOKENIZER not in folder.files:  # with that file, transformers does not read these either
        refused += ["add_bos_token", "add_eos_token"]
    if setting := next(filter(settings.get, refused), None):
        raise unsupported(folder.files.get(names.TOKENIZER_CONFIG, "it"), setting, settings[setting])
    if name in PYTHON_CLASSES:
        raise unsupported(folder.files.get(names.TOKENIZER_CONFIG, names.CONFIG), "tokenizer_class", name)


def _saved_parts(folder: ModelFolder, name: str | None) -> tuple[Path, Part]:
    """tokenizer.json, or as much of it as a bare vocabulary gives."""
    files, kind = folder.files, CLASSES[name].model if name in CLASSES else None
    if file := files.get(names.TOKENIZER):
        return file, read_object(file)
    if kind == "WordPiece" and (file := files.get(names.WORD_LIST)):
        vocabulary = {word.rstrip(): index for index, word in enumerate(_lines(file))}
        return file, {"model": {"type": kind, "vocab": vocabulary}}
    if kind == "BPE" and names.BPE_MERGES in files and (file := files.get(names.BPE_VOCABULARY)):
        merges = [line for line in _lines(files[names.BPE_MERGES]) if line and not line.startswith("#version")]
        return file, {"model": {"type": kind, "vocab": read_object(file), "merges": merges}}
    fault = f"it has no {names.TOKENIZER}, and its other files do not define a {name or 'tokenizer'}"
    raise SoonerError(f"{fault}; {_SAVE_IT}", "bad_model")


def _lines(path: Path) -> list[str]:
    try:
        text = path.read_bytes().decode("utf-8-sig")
    except (OSError, UnicodeDecodeError) as error:
        raise damaged(path, error) from None
    return text.replace("\r\n", "\n").removesuffix("\n").split("\n")


def _apply_settings(parts: Part, folder: ModelFolder, settings: dict[str, Any], name: str | None) -> dict[str, int]:
    """Changes `parts`. Returns each token's id."""
    model = parts["model"]
    known = CLASSES.get(name or "")
    if known and (known.model != _kind(model) or _is_complete(parts, folder, name)):
        known = None
    stated = _named_tokens(settings)
    special = (known.special if known else {}) | stated
    added = _added_tokens(parts, folder, settings, rebuilt=known is not None)
    words = model["vocab"]
    ids = dict(words) if isinstance(words, dict) else {word: index for index, (word, _) in enumerate(words)}
    ids |= {content: token["id"] for content, token in added.items()}

    # A special token that the vocabulary lacks gets a new id, which the graph need not have.
    new = [token for token in dict.fromkeys(stated.values()) if token not in ids]
    all_ids = ids | {token: len(ids) + index for index, token in enumerate(new)}
    for token in special.values():
        if token in all_ids and token not in added:
            added[token] = _added_token(all_ids[token], {"content": token, "special": True})
    parts |= {"added_tokens": sorted(added.values(), key=lambda token: token["id"]), "padding": None}
    # The library also encodes all that it cuts off, and for a pair every combination of the two remainders.
    parts["truncation"] = None

    def token_id(token: str) -> int:
        if token not in all_ids:
            fault = f"its vocabulary has no {token!r}, which a {name} needs"
            raise SoonerError(f"{fault}; copy it again, or correct {names.TOKENIZER_CONFIG}", "bad_model")
        return all_ids[token]

    if known:
        charsmap = [part for part in _normalizers(parts) if part["type"] == "Precompiled"][:1]
        built = known.parts(Arguments(settings, special, token_id, charsmap))
        parts |= built | {"model": model | built.get("model", {})}
    if parts["model"].get("dropout"):  # it is for training, and makes the tokens random
        parts["model"]["dropout"] = None
    if folder.sentence.lower_case and {"type": "Lowercase"} not in _normalizers(parts):
        parts["normalizer"] = {"type": "Sequence", "normalizers": [{"type": "Lowercase"}, *_normalizers(parts)]}
    return ids


def _kind(model: Part) -> str:
    """Early files do not name it."""
    unnamed = "BPE" if "merges" in model else "Unigram" if isinstance(model["vocab"], list) else "WordPiece"
    return str(model.get("type") or unnamed)


def _is_complete(parts: Part, folder: ModelFolder, name: str | None) -> bool:
    """Whether tokenizer.json stands as it is, although the model's type or class has parts of its own."""
    # With no settings beside it, a class's defaults would lowercase the texts of a cased model.
    has_no_settings = names.TOKENIZER in folder.files and folder.tokenizer_config.keys() <= {"model_max_length"}
    misnamed = name == "LlamaTokenizer" and "ByteLevel" in json.dumps(parts.get("pre_tokenizer"))
    return has_no_settings or misnamed


def _normalizers(parts: Part) -> list[Part]:
    normalizer = parts.get("normalizer")
    return list(normalizer.get("normalizers", [normalizer])) if normalizer else []


def _named_tokens(settings: dict[str, Any]) -> dict[str, str]:
    """The special tokens that the settings name, such as "cls_token": "[CLS]"."""
    tokens = {name: value for name, value in settings.items() if name.endswith("_token")}
    extra = settings.get("extra_special_tokens") or settings.get("additional_special_tokens") or {}
    tokens |= extra if isinstance(extra, dict) else {f"extra_{index}": token for index, token in enumerate(extra)}
    contents = {name: token["content"] if isinstance(token, dict) else token for name, token in tokens.items()}
    return {name: content for name, content in contents.items() if content and isinstance(content, str)}


def _added_tokens(parts: Part, folder: ModelFolder, settings: dict[str, Any], rebuilt: bool) -> dict[str, Part]:
    """By their content."""
    saved = parts.get("added_tokens") or []
    if (listed := settings.get("added_tokens_decoder")) is not None:
        tokens = [*([] if rebuilt else saved), *(_added_token(int(id), token) for id, token in listed.items())]
    else:
        special = set(_named_tokens(settings).values())
        older = read_object(folder.files.get(names.ADDED_TOKENS)).items()
        tokens = [*(_added_token(id, {"content": text, "special": text in special}) for text, id in older), *saved]
    return {token["content"]: token for token in tokens}


def _added_token(id: int, stated: Part) -> Part:
    special = bool(stated.get("special"))
    flags = {name: stated.get(name, default) for name, default in (_TOKEN_FLAGS | {"normalized": not special}).items()}
    return {"id": id, "content": stated["content"], "special": special, **flags}


def _refuse_overrides(library: Any, settings: dict[str, Any]) -> None:
    """For a class that `CLASSES` lacks: tokenizer.json serves only if it does what the settings say."""
    normalized = library.normalizer.normalize_str("Aé") if library.normalizer else "Aé"
    words = library.pre_tokenizer.pre_tokenize_str("a") if library.pre_tokenizer else [("a", None)]
    accented = "é" in normalized or "\u0301" in normalized
    observed = {
        "do_lower_case": "A" not in normalized,
        "keep_accents": accented,
        "strip_accents": not accented,
        "add_prefix_space": words[0][0] != "a" or normalized[0] not in "Aa",
    }
    for name, value in observed.items():
        if settings.get(name) is not None and bool(settings[name]) != value:
            fault = f"{names.TOKENIZER_CONFIG} sets {name} to {json.dumps(settings[name])}, unlike {names.TOKENIZER}"
            raise SoonerError(f"{fault}, which must be saved again; {_SAVE_IT}", "bad_model")
