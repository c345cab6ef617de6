"""`sooner inspect`"""

from collections.abc import Iterator
from contextlib import closing
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from sooner.cli import flags
from sooner.cli.running import listed, print_table

if TYPE_CHECKING:
    from sooner.tasks.task import Task

_SHOWN_NAMES = 12
_WHO_CHOSE_THE_POOLING = {"folder": "as its folder says", "settings": "as its settings say"}


def inspect(
    model_path: flags.ModelPath,
    loading: Annotated[flags.Loading, flags.flags_of(flags.Loading, "decision", "pooling", "data_dir")],
    as_json: Annotated[bool, Option("--json", help="Print what GET /v1/models/NAME gives.")] = False,
    stages: Annotated[bool, Option("--stages", help="List every stage with its operators.")] = False,
) -> None:
    """Show a model's task, inputs, outputs and decision, how much of its work is layered, and its calibration."""
    from sooner.cli.inputs import open_model
    from sooner.formats import dump_json
    from sooner.storage import default_data_dir

    loading = loading._replace(threads=1, data_dir=loading.data_dir or default_data_dir())
    with closing(open_model(model_path, loading)) as model:
        description = model.describe()
    if as_json:
        print(dump_json(description).decode())
        return
    sections = _sections(description, model.task, stages)
    rows = [(title, "\n".join(filter(None, lines))) for title, lines in sections.items() if any(lines)]
    print_table(["", ""], rows, words=[""])


def _sections(model: dict[str, Any], task: "Task", every_stage: bool) -> dict[str, list[str]]:
    text, fitted = model["text"] or {}, model["fitted_planes"]
    return {
        "model": [model["name"]],
        "task": [model["task"] + "; zero-shot too, with the option `labels`" * bool(model.get("zero_shot"))],
        "inputs": [*map(_tensor, model["inputs"]), "" if model["independent_rows"] else "its rows affect each other"],
        "optional": [listed([*map(_tensor, model["optional_inputs"])], _SHOWN_NAMES)],
        "columns": [listed(model["columns"] or (), _SHOWN_NAMES)],
        "text": [_text(model, task)] if text else [],
        "prompts": [*_prompts(text)],
        "image": [_image(model["image"])] if model.get("image") else [],
        "outputs": [*map(_tensor, model["outputs"])],
        "embedding": [_embedding(text["embedding"])] if text.get("embedding") else [],
        "decision": [_decision(model, task)],
        "defaults": [f"{name} = {value}" for name, value in model["defaults"].items()],
        "layered": [_layered(model, every_stage)],
        "stages": [_stage(stage) for stage in model["stages"]] if every_stage else [],
        "resolutions": [*_resolutions(model, task)],
        "planes": [f"fitted to {fitted['samples']:,} samples, in {fitted['path']}"] if fitted else [],
        "kernel": [model["kernel"]],
        "calibration": [*_calibration(model)] if model["resolutions"] > 1 else [],
        "notes": [*model["notes"], task.note or ""],
        "hint": [model["hint"]],
    }


def _text(model: dict[str, Any], task: "Task") -> str:
    length = f"{model['text']['max_tokens']:,} tokens"
    if task.ranks:
        return f"a query with documents, pairs, or single texts; each is cut to {length}"
    if task.decides_each_token and model["labels"]:
        return f"texts of any length, read in windows of {length}"
    return f"texts or pairs, cut to {length}"


def _prompts(text: dict[str, Any]) -> Iterator[str]:
    for name, prompt in text.get("prompts", {}).items():
        yield f"{name}: {prompt!r}" + (" (the default)" if name == text["default_prompt_name"] else "")


def _image(image: dict[str, Any]) -> str:
    size = f"{image['width']} × {image['height']}"
    return f"JPEG, PNG or WebP of up to {image['max_pixels']:,} pixels, brought to {size}"


def _embedding(embedding: dict[str, Any]) -> str:
    vector = f"{embedding['width']:,} values, {'normalized' if embedding['normalized'] else 'not normalized'}"
    if not embedding["pooling"]:
        return f"{vector}; pooled inside the graph"
    pooling = f"{' and '.join(embedding['pooling'])} pooling"
    return f"{vector}; {pooling}, {_WHO_CHOSE_THE_POOLING.get(embedding['chosen_by'], 'as the graph has it')}"


def _tensor(spec: dict[str, Any]) -> str:
    if spec["shape"] is None:
        return f"{spec['name']}: {spec['dtype']}, any shape"
    sizes = ", ".join("any" if size is None else str(size) for size in spec["shape"])
    return f"{spec['name']}: {spec['dtype']} ({sizes})"


def _decision(model: dict[str, Any], task: "Task") -> str:
    if task.vector_output or task.gives_sparse:
        return "a vector's cosine to float32's; `embed` takes the fastest resolution that meets min_cosine"
    if task.ranks:
        return "the order of a query's best documents"
    if model["decision"] == "value":
        return "value"
    kind = "argmax" if model["threshold"] is None else f"threshold at {model['threshold']:g}"
    labels = f"; labels {listed(model['labels'], _SHOWN_NAMES)}" if model["labels"] else ""
    scope = "for each token, " if task.decides_each_token else ""
    return f"{scope}{kind} of {', '.join(model['decision_outputs'])}{labels}"


def _layered(model: dict[str, Any], every_stage: bool) -> str:
    layered = sum(stage["layered"] for stage in model["stages"])
    if not layered:
        return "nothing: it has no large dense layer, so onnxruntime runs it whole"
    if model["bits"] is None:
        return "all of it, by the paper's method"
    share = f"{model['layered_share']:.0%} of the multiplications, on {model['planes']} planes"
    return f"{share}; {layered} of {len(model['stages'])} stages{'' if every_stage else ' (--stages lists them)'}"


def _stage(stage: dict[str, Any]) -> str:
    return f"{'layered' if stage['layered'] else 'not layered'} ({stage['kind']}): {', '.join(stage['operators'])}"


def _resolutions(model: dict[str, Any], task: "Task") -> Iterator[str]:
    from rich.filesize import decimal

    calibration = model["calibration"]
    # Where a vector or a document stops depends on the request.
    has_shares = model["resolutions"] > 1 and not (task.vector_output or task.gives_sparse or task.ranks)
    settled = calibration["settled"] if has_shares else None
    rows = "samples" if calibration["provisional"] else "rows"
    for index, size in enumerate(model["bytes_per_resolution"]):
        if index + 1 == model["resolutions"]:
            precision = "exact"
        else:
            precision = f"{model['bits'][index]} bits" if model["bits"] else "the paper's partitions"
        share = f"; {settled[index]:.1%} of {rows} settle here" if settled else ""
        runtime = " in onnxruntime" if precision == "exact" and model.get("exact_in") == "onnxruntime" else ""
        skipped = "; `predict` skips it" if settled and index + 1 not in model["predict_resolutions"] else ""
        yield f"{index + 1}: {precision}, {decimal(size)} of weights{runtime}{share}{skipped}"


def _calibration(model: dict[str, Any]) -> Iterator[str]:
    state = model["calibration"]
    if state["provisional"]:
        yield f"provisional, with no guarantee: it rests on {state['made_up_samples']:,} made-up texts"
        yield f"{state['samples']:,} real rows so far; risk {state['risk']:g} needs {state['samples_needed']:,}"
    elif state["state"] == "calibrated":
        yield f"calibrated on {state['samples']:,} rows, at risk {state['risk']:g}"
    elif state["samples"]:
        yield f"{state['samples']:,} rows so far; risk {state['risk']:g} needs {state['samples_needed']:,}"
    else:
        samples = ", which needs no samples" if model["text"] else " on sample rows"
        yield f"none, so rows stop early only if asked to; run `sooner calibrate`{samples}"
    audit = state["audit"]
    if audit["rows"] and model["decision"] == "value":
        yield f"{audit['rows']:,} rows audited; {audit['beyond_error_bar']:,} were past their error bar"
    elif audit["rows"]:
        yield f"{audit['rows']:,} rows audited; {audit['changed']:,} had another decision than exact"
