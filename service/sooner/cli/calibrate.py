"""`sooner calibrate`"""

import logging
import shlex
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from sooner.cli import options
from sooner.errors import SoonerError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sooner import CalibrationReport
    from sooner.cli.inputs.files import InputFile
    from sooner.predict.model import Model
    from sooner.runtime.signature import Tensors

_log = logging.getLogger("sooner")


def calibrate(
    model_path: options.ModelPath,
    file: Annotated[
        Path | None, Argument(metavar="[FILE]", help=f"Samples: {options.FILE_FORMATS}; - is stdin.")
    ] = None,
    provisional: Annotated[
        bool, Option("--provisional", help="If the texts are too few for the risk, add made-up ones. No guarantee.")
    ] = False,
    risk: Annotated[
        float | None, Option(help="The share of rows that may differ from exact, from now on.", show_default="0.001")
    ] = None,
    plot: Annotated[Path | None, Option(help="Also draw the table, as .png, .svg or .pdf.")] = None,
    fit: Annotated[
        bool | None,
        Option("--fit/--no-fit", help="Fit the planes to some of the samples.", show_default="where it pays"),
    ] = None,
    drop: options.Drop = None,
    text: options.Text = None,
    query: options.Query = None,
    encoding: options.Encoding = None,
    decision: options.Decision = None,
    allow_non_finite: options.AllowNonFinite = None,
    threads: options.Threads = None,
    data_dir: Annotated[
        Path | None, Option(envvar="SOONER_DATA_DIR", help="A server's data folder, for when the model's is read-only.")
    ] = None,
    prompt_name: options.PromptName = None,
    labels: options.Labels = None,
    hypothesis_template: options.HypothesisTemplate = None,
) -> None:
    """Measure error bars on sample inputs, and store them beside the model. No labels are needed.

    A text model needs no FILE: it is then calibrated on made-up texts, provisionally and with no guarantee.
    """
    from sooner.cli.inputs.files import InputFile
    from sooner.cli.inputs.texts import TextOptions
    from sooner.cli.plots import figure
    from sooner.cli.verdicts import calibration_verdict
    from sooner.predict.model import load
    from sooner.tasks.settings import settings_path

    settings = options.given(decision=decision, allow_non_finite=allow_non_finite)
    asked = options.given(
        prompt_name=prompt_name, labels=options.names(labels), hypothesis_template=hypothesis_template
    )
    about_the_file = options.given(drop=drop or None, text=text or None, query=query, encoding=encoding) | asked
    if file is None and (about_the_file or fit):
        flag = next(iter(about_the_file), "fit").replace("_", "-")
        raise SoonerError(f"--{flag} is about the samples; give a FILE of them, or leave it out", "bad_option")

    with ExitStack() as stack:
        drawing = plot and stack.enter_context(figure(plot, (11, 3.4)))
        model = load(model_path, threads=threads, data_dir=data_dir, progress=True, **settings)
        stack.enter_context(closing(model))
        if file is None:
            _check_needs_no_samples(model, model_path)
            report, replaced = model.calibrate(risk=risk, progress=True), 0
        else:
            rows = InputFile(model, file, TextOptions(text, encoding, query), drop=drop)
            samples, replaced = _prepared(model, rows, asked), model.describe()["calibration"]["samples"]
            _warn_if_fewer(samples, replaced)
            report = model.calibrate(
                samples, provisional=provisional, risk=risk, columns=rows.header, fit=fit, progress=True
            )
        _show(report, model.task.name, replaced)
        if drawing:
            _draw(report, model.task.name, drawing)
    if risk is not None and risk != model.describe()["calibration"]["risk"]:
        settings_file = settings_path(model.location.sidecar_base).name
        print(f"{settings_file} sets another risk, which holds until you take it out.")
    if report.path is None:
        remedy = "make the model's folder writable, or give --data-dir"
        raise SoonerError(f"the calibration is not stored; {remedy}", "not_stored")
    print(f"\n{report.promise}\n{calibration_verdict(model, str(model_path), report)}")


def _check_needs_no_samples(model: "Model", model_path: Path) -> None:
    from sooner.predict.calibration.bars import samples_needed

    if model.task.takes_text or model.resolutions == 1:  # the latter has an error of its own
        return
    needed = samples_needed(model.learner.risk_to_calibrate_for(None), model.resolutions - 1)
    kind, argument = ("photographs", "FOLDER") if model.task.name == "image-classification" else ("rows", "FILE")
    cause = f"takes only tensors ({model.text_fault})" if model.text_fault else "has no tokenizer"
    fault = f"{model.name} {cause}, so no samples can be made up for it"
    command = f"sooner calibrate {shlex.quote(str(model_path))} {argument}"
    remedy = f"give {needed:,} {kind} like those that it will see, or fewer with a higher --risk, with no labels"
    raise SoonerError(f"{fault}; {remedy}: {command}", "too_few_samples")


def _prepared(model: "Model", file: "InputFile", asked: dict[str, Any]) -> "Tensors":
    """As requests with the options in `asked` would reach the model: with their prompt, or paired with each label."""
    from sooner.cli.inputs.files import errors_in
    from sooner.stopping.options import StopOptions, validated

    rows = file.read_whole()
    policy = model.policy_for(rows)
    checked = policy.options_for(validated(StopOptions, asked))
    with errors_in(file.path):
        return policy.task.ask(rows, checked).inputs if asked else policy.task.prepare(rows)


def _warn_if_fewer(samples: "Tensors", replaced: int) -> None:
    from sooner.runtime.signature import shared_rows

    count = shared_rows(samples)
    if 0 < count < replaced:
        _log.warning("these %s rows will replace a calibration on %s", f"{count:,}", f"{replaced:,}")


def _show(report: "CalibrationReport", task: str, replaced_samples: int) -> None:
    from rich.console import Console
    from rich.table import Table

    columns = _columns(report, task)
    table = Table(box=None)
    for heading in columns:
        table.add_column(heading, justify="right")
    for cells in zip(*columns.values(), strict=True):
        table.add_row(*cells)
    print(_title(report))
    Console().print(table)
    print("Times are for one row that goes straight to that resolution, and savings are against exact.")
    skipped = [str(each.resolution) for each in report.resolutions if each.skipped]
    if skipped and task != "embedding":  # there it depends on min_cosine
        print(f"`predict` skips resolution {' and '.join(skipped)}, which would not pay; streams still show it.")
    if report.set_aside:
        outcome = "were used to fit the planes" if report.fitted else "showed that fitted planes would not pay"
        print(f"Another {report.set_aside:,} samples {outcome}.")
    if report.path:
        replaced = f", in place of a calibration on {replaced_samples:,} samples" if replaced_samples else ""
        print(f"Stored in {report.path}{replaced}.")


def _title(report: "CalibrationReport") -> str:
    if not report.provisional:
        return f"{report.samples:,} samples, risk {report.risk:g}"
    real = report.samples - report.made_up
    return f"Provisional: {report.made_up:,} made-up texts" + (f" and {real:,} of yours" if real else "")


def _columns(report: "CalibrationReport", task: str) -> dict[str, list[str]]:
    """By heading, with a cell for each resolution."""
    resolutions = report.resolutions
    columns = {"resolution": _names(report)}
    if task == "embedding":
        columns["least cosine"] = ["" if each.cosine is None else f"{each.cosine:.5f}" for each in resolutions]
    elif task != "reranking":  # which documents settle depends on their rivals, and samples have none
        columns["settled"] = [f"{each.settled:.2%}" for each in resolutions]
        columns["decisions changed"] = [f"{each.changed:,}" for each in resolutions]
        columns["if all stopped"] = [f"{each.changed_if_forced:,}" for each in resolutions]
    savings = [1 - each.milliseconds_alone / resolutions[-1].milliseconds_alone for each in resolutions]
    return columns | {
        "error bar": [f"{each.error_bar:.3g}" for each in resolutions],
        "ms": [f"{each.milliseconds_alone:.3g}" for each in resolutions],
        "time saved": [f"{saved:.0%}" if saved >= 0.01 else "none" for saved in savings],
    }


def _draw(report: "CalibrationReport", task: str, drawing: "Figure") -> None:
    resolutions = report.resolutions
    columns: dict[str, list[float]]
    if task == "embedding":
        columns = {"1 − least cosine": [1 - (each.cosine or 0) for each in resolutions]}
    elif task == "reranking":
        columns = {"error bar of a score": [each.error_bar for each in resolutions]}
    else:
        columns = {
            "rows settled, %": [100 * each.settled for each in resolutions],
            "decisions changed if all stopped": [each.changed_if_forced for each in resolutions],
        }
    columns["ms for one row to get there"] = [each.milliseconds_alone for each in resolutions]
    if report.provisional:
        drawing.suptitle(_title(report))
    for axes, (title, values) in zip(drawing.subplots(1, len(columns)), columns.items(), strict=True):
        axes.bar_label(axes.bar(_names(report), values), fmt="%.3g")
        axes.set(title=title, xlabel="resolution")
        axes.margins(y=0.12)


def _names(report: "CalibrationReport") -> list[str]:
    return [*(str(each.resolution) for each in report.resolutions[:-1]), "exact"]
