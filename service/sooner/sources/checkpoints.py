"""Having a checkpoint exported, from the hub or from a local folder. This needs no PyTorch itself."""

import logging
import os
from importlib.util import find_spec
from pathlib import Path, PurePosixPath

import xxhash

from sooner.errors import SoonerError
from sooner.sources import folder as names
from sooner.sources.files import damaged, read_object
from sooner.sources.folder import CONFIG, ModelFolder, present_files, read_folder
from sooner.sources.sentence_config import MODULES, listed_files
from sooner.sources.tokenizer_files import run_module
from sooner.sources.written_folders import GRAPH, Origin, kept_folder, read_origin, write_once
from sooner.storage import file_hash

WEIGHTS, WEIGHTS_INDEX = "model.safetensors", "model.safetensors.index.json"

_log = logging.getLogger("sooner")


def shard_names(index: Path) -> list[str]:
    """Never a pickle, which transformers would load if the index named it."""
    shards = read_object(index).get("weight_map")
    if not isinstance(shards, dict):
        raise damaged(index, "it has no weight_map")
    files = sorted(set(map(str, shards.values())))
    for path in map(PurePosixPath, files):
        if path.suffix != ".safetensors" or path.is_absolute() or ".." in path.parts:
            raise damaged(index, f"{str(path)!r} is no safetensors file in the model's folder")
    return files


def checkpoint_weights(folder: Path) -> list[Path]:
    """Empty unless transformers or sentence-transformers saved the folder. It raises no error."""
    files = present_files(folder)
    if CONFIG not in files and MODULES not in files:
        return []
    place = listed_files(folder).model_folder if MODULES in files else files[CONFIG].parent
    if os.path.exists(place / WEIGHTS):
        return [place / WEIGHTS]
    if not os.path.exists(index := place / WEIGHTS_INDEX):
        return []
    try:
        return [index, *(place / name for name in shard_names(index))]
    except SoonerError:  # the export reports it
        return [index]


def can_export() -> bool:
    return find_spec("torch") is not None


def check_exportable(name: object, folder: ModelFolder) -> None:
    """What the settings alone rule out, before any weights are fetched or loaded."""
    if folder.sentence.is_static:
        return
    if folder.sentence.first_module != "Transformer" and folder.sentence.refusal:
        raise folder.sentence.refusal
    if fault := _why_not_exported(folder):
        raise SoonerError(f"cannot export {name}: {fault}", "bad_model")
    if not can_export():
        remedy = 'in a checkout of Sooner, run: pip install ".[export]"'
        raise SoonerError(f"{name} has no {GRAPH}, and exporting it needs PyTorch; {remedy}", "bad_model")


def check_earlier_export(place: Path) -> None:
    """An earlier release exported a model with code of its own as the stock architecture."""
    if (read_origin(place) or Origin()).version > 1:
        return
    try:
        folder = read_folder(place)
    except SoonerError:  # a damaged file does not keep a model from taking tensors
        return
    if folder.has_built_tokenizer and folder.has_own_code:  # beside a shipped graph, it built no tokenizer
        raise SoonerError(f"the export in {place} is of another model: {_why_not_exported(folder)}", "bad_model")


def _why_not_exported(folder: ModelFolder) -> str | None:
    if folder.has_own_code:
        fault = f"the auto_map in its {CONFIG} says that it runs on code of its own, which Sooner never loads"
        return f"{fault}; export it to ONNX with that code, and put the file in its folder as {GRAPH}"
    if names.ADAPTER_CONFIG in folder.files:
        return (
            f"its {names.ADAPTER_CONFIG} adds an adapter to its weights; merge the two with PEFT, and save the result"
        )
    if folder.config.get("quantization_config"):
        return f"its {CONFIG} has a quantization_config; give the model that it was quantized from"
    if "vision_config" in folder.config and not folder.architecture.endswith("ForImageClassification"):
        fault = f"{folder.architecture or folder.model_type} is a model of both images and text"
        return f"{fault}; export the half that you need to ONNX, and send it tensors"
    return None


def export_checkpoint(name: object, source: Path, target: Path, splade: bool = False) -> None:
    """In a process of its own, so that a server does not keep PyTorch in memory."""
    if (weights := checkpoint_weights(source)[0]).name == WEIGHTS_INDEX:
        shard_names(weights)
    if (folder := read_folder(source)).sentence.is_static:
        from sooner.sources.static import export_static

        export_static(folder, weights, target)
        return
    _log.warning("%s has no ONNX file, so it is exported; this happens once, and may take a minute", name)
    try:
        run_module("sooner.sources.export", source.absolute(), target, *["splade"] * splade)
    except ChildProcessError as error:
        raise SoonerError(f"cannot export {name}: {error}; export it to ONNX yourself", "bad_model") from None


def export_folder(name: str, splade: bool) -> Path:
    """A masked language model has two exports: with its head for SPLADE, and else without."""
    return kept_folder(f"{name}--splade" if splade else name)


def exported_folder(source: Path, splade: bool) -> Path:
    """The export of a local checkpoint. It is made again when the checkpoint changes, which is never written to."""
    place = source.resolve()
    folder = export_folder(f"local--{place.name[:100]}--{xxhash.xxh3_64_hexdigest(os.fsencode(place))}", splade)
    try:
        origin = Origin(checkpoint=_content_hash(source), complete=True)

        def is_current() -> bool:
            return (folder / GRAPH).is_file() and (read_origin(folder) or Origin()).checkpoint == origin.checkpoint

        def export(partial: Path) -> None:
            export_checkpoint(source, source, partial, splade)
            if _content_hash(source) != origin.checkpoint:
                raise SoonerError(f"{source} changed while it was exported; load it again", "bad_model")
            if (source / names.SETFIT_HEAD).exists():
                (partial / names.SETFIT_CONFIG).touch()
            origin.write(partial)

        if is_current():
            check_earlier_export(folder)
        else:
            check_exportable(source, read_folder(source))
            write_once(folder, is_current, export)
    except OSError as error:
        fault = f"cannot export {source}: {error.filename}: {error.strerror}"
        remedy = "it must be whole and readable, and HF_HOME must be a writable folder with room"
        raise SoonerError(f"{fault}; {remedy}", "bad_model") from None
    return folder


def _content_hash(source: Path) -> str:
    files = present_files(source) | {path.name: path for path in checkpoint_weights(source)}
    return xxhash.xxh3_128_hexdigest(repr([(name, file_hash(files[name])) for name in sorted(files)]).encode())
