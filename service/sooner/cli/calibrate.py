"""`sooner calibrate`"""

import logging
import shlex
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from sooner.cli import flags
from sooner.cli.running import errors_in, figure, print_table
from sooner.errors import SoonerError
from sooner.stopping.options import StopOptions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sooner import CalibrationReport, Model

_log = logging.getLogger("sooner")

# By heading: a value for each resolution, and its format.
_Columns = dict[str, tuple[list[float], str]]


def calibrate(
    model_path: flags.ModelPath,
    reading: Annotated[flags.Reading, flags.flags_of(flags.Reading)],
    loading: Annotated[flags.Loading, flags.flags_of(flags.Loading)],
    options: Annotated[StopOptions, flags.request_flags(*flags.OPTIONS_THAT_SHAPE_TEXTS)],
    file: Annotated[Path | None, Argument(metavar="FILE", help=f"{flags.FILE_FORMATS}; - is stdin.")] = None,
    provisional: Annotated[
        bool, Option("--provisional", help="If the texts are too few for the risk, add made-up ones. No guarantee.")
    ] = False,
    risk: Annotated[
        float | None, Option(help="The share of rows that may differ from exact, from now on.", show_default="0.001")
    ] = None,
    plot: Annotated[Path | None, Option(help="Also draw the table, as .png, .svg or .pdf.")] = None,
    fit: Annotated[bool | None, Option(help="Fit the planes to some samples.", show_default="where it pays")] = None,
) -> None:
    """Measure error bars on sample inputs, and store them beside the model. No labels are needed.

    A text model needs no FILE: it is then calibrated on made-up texts, provisionally and with no guarantee.
    """
    from sooner.cli.inputs import InputFile, open_model
    from sooner.cli.verdicts import calibration_verdict
    from sooner.runtime.signature import shared_rows
    from sooner.tasks.settings import settings_path

    if file is None and (about_samples := flags.given(**reading._asdict(), **dict(options), fit=fit or None)):
        flag = flags.flag_of(next(iter(about_samples)))
        raise SoonerError(f"{flag} is about the samples; give a FILE of them, or leave it out", "bad_option")

    with ExitStack() as stack:
        drawing = plot and stack.enter_context(figure(plot, (14, 3.4)))
        model = stack.enter_context(closing(open_model(model_path, loading)))
        samples, header, replaced = None, [], 0
        if file is None:
            _check_needs_no_samples(model, model_path)
        else:
            source = InputFile(model, file, reading)
            rows, header, replaced = source.read_whole(), source.header, model.learner.describe()["samples"]
            policy = model.policy_for(rows)
            # As requests with these options would reach the model: with their prompt, or paired with each label.
            asked = policy.options_for(options) if options.model_fields_set else None
            with errors_in(file):
                samples = policy.task.ask(rows, asked).inputs if asked else policy.task.prepare(rows)
            if 0 < (count := shared_rows(samples)) < replaced:
                _log.warning("these %s rows will replace a calibration on %s", f"{count:,}", f"{replaced:,}")
        report = model.calibrate(samples, provisional=provisional, risk=risk, columns=header, fit=fit, progress=True)
        columns = _columns(report, model)
        _show(report, columns, replaced)
        if drawing:
            _draw(report, columns, drawing)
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
    kind, argument = ("photographs", "FOLDER") if model.task.takes_images else ("rows", "FILE")
    cause = f"takes only tensors ({model.text_fault})" if model.text_fault else "has no tokenizer"
    fault = f"{model.name} {cause}, so no samples can be made up for it"
    command = f"sooner calibrate {shlex.quote(str(model_path))} {argument}"
    remedy = f"give {needed:,} {kind} like those that it will see, or fewer with a higher --risk, with no labels"
    raise SoonerError(f"{fault}; {remedy}: {command}", "too_few_samples")


def _columns(report: "CalibrationReport", model: "Model") -> _Columns:
    resolutions = report.resolutions
    columns: _Columns = {}
    if model.task.vector_output or model.task.gives_sparse:
        columns["least cosine"] = [each.cosine or 0 for each in resolutions], ".5f"
    elif not model.task.ranks:  # which documents settle depends on their rivals, and samples have none
        columns["settled"] = [each.settled for each in resolutions], ".2%"
        columns["decisions changed"] = [each.changed for each in resolutions], ",.0f"
        columns["if all stopped"] = [each.changed_if_forced for each in resolutions], ",.0f"
    times = [each.milliseconds_alone for each in resolutions]
    columns["error bar"] = [each.error_bar for each in resolutions], ".3g"
    return columns | {"ms": (times, ".3g"), "time saved": ([max(1 - ms / times[-1], 0) for ms in times], ".0%")}


def _show(report: "CalibrationReport", columns: _Columns, replaced_samples: int) -> None:
    print(_title(report))
    cells = [[format(value, form) for value in values] for values, form in columns.values()]
    print_table(["resolution", *columns], zip(_names(report), *cells, strict=True))
    print("Times are for one row that goes straight to that resolution. They are only shown, and decide nothing.")
    skipped = [str(each.resolution) for each in report.resolutions if each.skipped]
    if skipped and "least cosine" not in columns:  # there it depends on min_cosine
        print(f"`predict` skips resolution {' and '.join(skipped)}, which would not pay; streams still show it.")
    if report.set_aside:
        outcome = "were used to fit the planes" if report.fitted else "showed that fitted planes would not pay"
        print(f"Another {report.set_aside:,} samples {outcome}.")
    if report.path:
        replaced = f", in place of a calibration on {replaced_samples:,} samples" if replaced_samples else ""
        print(f"Stored in {report.path}{replaced}.")


def _draw(report: "CalibrationReport", columns: _Columns, drawing: "Figure") -> None:
    drawing.suptitle(_title(report))
    for axes, (title, (values, form)) in zip(drawing.subplots(1, len(columns)), columns.items(), strict=True):
        axes.bar_label(axes.bar(_names(report), values), [format(value, form) for value in values])
        axes.set(title=title, xlabel="resolution", yticks=[], ymargin=0.12)


def _title(report: "CalibrationReport") -> str:
    if not report.provisional:
        return f"{report.samples:,} samples, risk {report.risk:g}"
    real = report.samples - report.made_up
    return f"Provisional: {report.made_up:,} made-up texts" + (f" and {real:,} of yours" if real else "")


def _names(report: "CalibrationReport") -> list[str]:
    return [*(str(each.resolution) for each in report.resolutions[:-1]), "exact"]
