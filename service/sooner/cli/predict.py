"""`sooner predict`"""

import sys
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated

from typer import Option

from sooner.cli import options
from sooner.errors import SoonerError


def predict(
    model_path: options.ModelPath,
    file: options.RowsPath,
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="Write every row's answer to a .csv, .tsv, .jsonl or .npy; - is CSV on stdout."),
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print one event a line.")] = False,
    drop: options.Drop = None,
    text: options.Text = None,
    encoding: options.Encoding = None,
    decision: options.Decision = None,
    allow_non_finite: options.AllowNonFinite = None,
    batch_rows: Annotated[
        int | None, Option(min=1, help="Rows to refine at a time.", show_default="up to 2048")
    ] = None,
    request_id: Annotated[str | None, Option("--id", help="Echoed in every event.")] = None,
    threads: options.Threads = None,
    data_dir: options.DataDir = None,
    early_stop: options.EarlyStop = None,
    gray_zone: options.GrayZone = None,
    margin: options.Margin = None,
    risk: options.Risk = None,
    tolerance: options.Tolerance = None,
    threshold: options.Threshold = None,
    max_resolution: options.MaxResolution = None,
    deadline_ms: options.DeadlineMs = None,
) -> None:
    """Refine the rows of a file, without a server."""
    from sooner.cli.predictions import PredictionSummary, event_line, results_of
    from sooner.cli.rows import RowsFile, open_model, stream_rows
    from sooner.formats import result_writer
    from sooner.predict.model import Model
    from sooner.progress import progress_bar
    from sooner.storage import errors_naming

    stop = options.given(
        id=request_id,
        early_stop=early_stop,
        gray_zone=gray_zone,
        margin=margin,
        risk=risk,
        tolerance=tolerance,
        threshold=threshold,
        max_resolution=max_resolution,
        deadline_ms=deadline_ms,
    )
    to_stdout = str(output) == "-"
    if as_json and to_stdout:
        raise SoonerError("--json and --output - would both write to stdout; give --output a file", "bad_option")
    if output and output.exists() and file.exists() and output.samefile(file):
        raise SoonerError(f"--output would overwrite the input, {file}; give it another name", "bad_option")

    with ExitStack() as stack:
        write = stack.enter_context(result_writer(output)) if output else None
        model = open_model(
            model_path, threads=threads, data_dir=data_dir, decision=decision, allow_non_finite=allow_non_finite
        )
        stack.enter_context(closing(model))
        seen, local = PredictionSummary(model), Model(model)
        shown = sys.stderr.isatty() and not ((as_json or to_stdout) and sys.stdout.isatty())
        progress = stack.enter_context(progress_bar(file.name, shown, transient=True))
        for inputs in stream_rows(model, RowsFile(file, drop, text, encoding), rows=batch_rows, progress=progress):
            # Where nobody sees the steps, the model is free to skip those that save no time.
            for event in [local.predict(inputs, **stop)] if write and not as_json else local.refine(inputs, **stop):
                if as_json:
                    with errors_naming("standard output"):
                        sys.stdout.buffer.write(event_line(event, first_row=seen.rows + 1))
                        sys.stdout.buffer.flush()
                if write and event.final:
                    write(results_of(event, model))
                seen.add(event, inputs)
    if output:
        print(seen.summary(), file=sys.stderr)
    elif not as_json:
        seen.show()
