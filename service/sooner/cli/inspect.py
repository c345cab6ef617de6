"""`sooner inspect`"""

from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Annotated, Any

from typer import Option

from sooner.cli import options


def inspect(
    model_path: options.ModelPath,
    as_json: Annotated[bool, Option("--json", help="Print what GET /v1/models/NAME gives.")] = False,
    stages: Annotated[bool, Option("--stages", help="List every stage with its operators.")] = False,
    decision: options.Decision = None,
    data_dir: options.DataDir = None,
) -> None:
    """Show a model's inputs, outputs and decision, how much of its work is layered, and its calibration."""
    from rich.console import Console
    from rich.table import Column, Table

    from sooner.cli.rows import open_model
    from sooner.formats import dump_json
    from sooner.storage import default_data_dir

    with closing(
        open_model(model_path, threads=1, data_dir=data_dir or default_data_dir(), decision=decision)
    ) as model:
        description = model.describe()
    if as_json:
        print(dump_json(description).decode())
        return
    table = Table.grid(Column(style="bold"), Column(overflow="fold"), padding=(0, 2))
    for title, lines in _sections(description, stages).items():
        if text := "\n".join(filter(None, lines)):
            table.add_row(title, text)
    Console(markup=False, highlight=False, emoji=False).print(table)


def _sections(model: dict[str, Any], every_stage: bool) -> dict[str, list[str]]:
    return {
        "model": [model["name"]],
        "inputs": [*map(_tensor, model["inputs"]), "" if model["independent_rows"] else "its rows affect each other"],
        "optional": [_listed([*map(_tensor, model["optional_inputs"])])],
        "columns": [_listed(model["columns"] or ())],
        "text": [f"texts or pairs, cut to {model['text']['max_tokens']:,} tokens"] if model["text"] else [],
        "outputs": [*map(_tensor, model["outputs"])],
        "decision": [_decision(model)],
        "defaults": [f"{name} = {value}" for name, value in model["defaults"].items()],
        "layered": [_layered(model, every_stage)],
        "stages": [_stage(stage) for stage in model["stages"]] if every_stage else [],
        "resolutions": [*_resolutions(model)],
        "planes": [_fitted(model["fitted_planes"])] if model["fitted_planes"] else [],
        "kernel": [model["kernel"]],
        "calibration": [*_calibration(model["calibration"])] if model["resolutions"] > 1 else [],
        "notes": model["notes"],
        "hint": [model["hint"]],
    }


def _listed(names: Sequence[object]) -> str:
    return ", ".join(map(str, names[:12])) + ", ..." * (len(names) > 12)


def _tensor(spec: dict[str, Any]) -> str:
    if spec["shape"] is None:
        return f"{spec['name']}: {spec['dtype']}, any shape"
    sizes = ", ".join("any" if size is None else str(size) for size in spec["shape"])
    return f"{spec['name']}: {spec['dtype']} ({sizes})"


def _decision(model: dict[str, Any]) -> str:
    if model["decision"] == "value":
        return "value"
    kind = "argmax" if model["threshold"] is None else f"threshold at {model['threshold']:g}"
    listed = f"; labels {_listed(model['labels'])}" if model["labels"] else ""
    scope = "for each token, " if model["text"] and model["text"]["tags"] else ""
    return f"{scope}{kind} of {', '.join(model['decision_outputs'])}{listed}"


def _layered(model: dict[str, Any], every_stage: bool) -> str:
    layered = sum(stage["layered"] for stage in model["stages"])
    if not layered:
        return "nothing: it has no large dense layer, so onnxruntime runs it whole"
    if model["bits"] is None:
        return "all of it, by the paper's method"
    share = f"{model['layered_share']:.0%} of the multiplications, on {model['planes']} planes"
    return f"{share}; {layered} of {len(model['stages'])} stages{'' if every_stage else ' (--stages lists them)'}"


def _fitted(planes: dict[str, Any]) -> str:
    return f"fitted to {planes['samples']:,} samples, in {planes['path']}"


def _stage(stage: dict[str, Any]) -> str:
    return f"{'layered' if stage['layered'] else 'not layered'} ({stage['kind']}): {', '.join(stage['operators'])}"


def _resolutions(model: dict[str, Any]) -> Iterator[str]:
    from rich.filesize import decimal

    settled = model["calibration"]["settled"] if model["resolutions"] > 1 else None
    for index, size in enumerate(model["bytes_per_resolution"]):
        if index + 1 == model["resolutions"]:
            precision = "exact"
        else:
            precision = f"{model['bits'][index]} bits" if model["bits"] else "the paper's partitions"
        share = f"; {settled[index]:.1%} of rows settle here" if settled else ""
        runtime = " in onnxruntime" if precision == "exact" and model.get("exact_in") == "onnxruntime" else ""
        skipped = "; `predict` skips it" if settled and index + 1 not in model["predict_resolutions"] else ""
        yield f"{index + 1}: {precision}, {decimal(size)} of weights{runtime}{share}{skipped}"


def _calibration(state: dict[str, Any]) -> Iterator[str]:
    if state["state"] == "calibrated":
        yield f"calibrated on {state['samples']:,} rows, at risk {state['risk']:g}"
    elif state["samples"]:
        yield f"{state['samples']:,} rows so far; risk {state['risk']:g} needs {state['samples_needed']:,}"
    else:
        yield "none, so rows stop early only if asked to; run `sooner calibrate`"
    if (audit := state["audit"])["rows"]:
        yield f"{audit['rows']:,} rows audited; {audit['changed']:,} had another decision than exact"
