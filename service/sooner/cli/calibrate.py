"""`sooner calibrate`"""

import logging
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from sooner.cli import options
from sooner.errors import SoonerError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from sooner import CalibrationReport

_log = logging.getLogger("sooner")


def calibrate(
    model_path: options.ModelPath,
    file: options.RowsPath,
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
    encoding: options.Encoding = None,
    decision: options.Decision = None,
    allow_non_finite: options.AllowNonFinite = None,
    threads: options.Threads = None,
    data_dir: Annotated[
        Path | None, Option(envvar="SOONER_DATA_DIR", help="A server's data folder, for when the model's is read-only.")
    ] = None,
) -> None:
    """Measure error bars on sample inputs, and store them beside the model. No labels are needed."""
    from sooner.cli.plots import figure
    from sooner.cli.rows import RowsFile, read_rows
    from sooner.cli.verdicts import calibration_verdict
    from sooner.predict.predictor import load_predictor
    from sooner.runtime.signature import shared_rows
    from sooner.tasks.settings import settings_path

    settings = options.given(decision=decision, allow_non_finite=allow_non_finite)
    with ExitStack() as stack:
        drawing = plot and stack.enter_context(figure(plot, (11, 3.4)))
        model = load_predictor(model_path, threads=threads, data_dir=data_dir, progress=True, **settings)
        stack.enter_context(closing(model))
        headers: list[list[str]] = []
        samples = read_rows(model, RowsFile(file, drop, text, encoding), found_columns=headers.append)
        if (before := model.describe()["calibration"]["samples"]) > (count := shared_rows(samples)) > 0:
            _log.warning("these %s rows will replace a calibration on %s", f"{count:,}", f"{before:,}")
        report = model.calibrate(samples, risk=risk, columns=headers[0] if headers else (), fit=fit, progress=True)
        _show(report, before)
        if drawing:
            _draw(report, drawing)
    if risk is not None and risk != model.describe()["calibration"]["risk"]:
        print(
            f"{settings_path(model.location.sidecar_base).name} sets another risk, which holds until you take it out."
        )
    if report.path is None:
        raise SoonerError(
            "the calibration is not stored; make the model's folder writable, or give --data-dir", "not_stored"
        )
    print(f"\n{calibration_verdict(model, str(model_path), report)}")


def _show(report: "CalibrationReport", replaced_samples: int) -> None:
    from rich.console import Console
    from rich.table import Table

    table = Table(title=f"{report.samples:,} samples, risk {report.risk:g}", box=None, title_justify="left")
    for heading in ("resolution", "settled", "decisions changed", "if all stopped", "error bar", "ms", "time saved"):
        table.add_column(heading, justify="right")
    for name, each in zip(_names(report), report.resolutions, strict=True):
        saved = 1 - each.milliseconds_alone / report.resolutions[-1].milliseconds_alone
        table.add_row(
            name,
            f"{each.settled:.2%}",
            f"{each.changed:,}",
            f"{each.changed_if_forced:,}",
            f"{each.error_bar:.3g}",
            f"{each.milliseconds_alone:.3g}",
            f"{saved:.0%}" if saved >= 0.01 else "none",
        )
    Console().print(table)
    print("Times are for one row that goes straight to that resolution, and savings are against exact.")
    if skipped := [str(each.resolution) for each in report.resolutions if each.skipped]:
        print(f"`predict` skips resolution {' and '.join(skipped)}, which would not pay; streams still show it.")
    if report.set_aside:
        outcome = "were used to fit the planes" if report.fitted else "showed that fitted planes would not pay"
        print(f"Another {report.set_aside:,} samples {outcome}.")
    if report.path:
        replaced = f", in place of a calibration on {replaced_samples:,} samples" if replaced_samples else ""
        print(f"Stored in {report.path}{replaced}.")


def _draw(report: "CalibrationReport", drawing: "Figure") -> None:
    columns = {
        "rows settled, %": [100 * each.settled for each in report.resolutions],
        "decisions changed if all stopped": [each.changed_if_forced for each in report.resolutions],
        "ms for one row to get there": [each.milliseconds_alone for each in report.resolutions],
    }
    for axes, (title, values) in zip(drawing.subplots(1, len(columns)), columns.items(), strict=True):
        axes.bar_label(axes.bar(_names(report), values), fmt="%.3g")
        axes.set(title=title, xlabel="resolution")
        axes.margins(y=0.12)


def _names(report: "CalibrationReport") -> list[str]:
    return [*(str(each.resolution) for each in report.resolutions[:-1]), "exact"]
