"""`sooner predict`"""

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
    keep: Annotated[
        list[str] | None,
        Option(metavar="COLUMN", help="A column to copy into the results, by name or by number. May be repeated."),
    ] = None,
    drop: options.Drop = None,
    text: options.Text = None,
    query: options.Query = None,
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
    probability_tolerance: options.ProbabilityTolerance = None,
    min_cosine: options.MinCosine = None,
    exact_top: options.ExactTop = None,
    top_n: options.TopN = None,
    prompt_name: options.PromptName = None,
    labels: options.Labels = None,
    multi_label: options.MultiLabel = None,
    hypothesis_template: options.HypothesisTemplate = None,
    aggregation: options.Aggregation = None,
    ignore_labels: options.IgnoreLabels = None,
    outputs: options.Outputs = None,
    truncate: options.Truncate = None,
) -> None:
    """Refine the rows of a file, without a server: classify, tag, embed or rank them."""
    from sooner.cli.inputs.files import InputFile, open_model
    from sooner.cli.inputs.texts import TextOptions
    from sooner.cli.results.output import check_output, open_output
    from sooner.cli.results.run import PredictionRun
    from sooner.formats.writing import is_npy
    from sooner.stopping.options import StopOptions, validated

    asked = options.given(
        early_stop=early_stop,
        gray_zone=gray_zone,
        margin=margin,
        risk=risk,
        tolerance=tolerance,
        threshold=threshold,
        max_resolution=max_resolution,
        deadline_ms=deadline_ms,
        probability_tolerance=probability_tolerance,
        min_cosine=min_cosine,
        exact_top=exact_top,
        top_n=top_n,
        prompt_name=prompt_name,
        labels=options.names(labels),
        multi_label=multi_label,
        hypothesis_template=hypothesis_template,
        aggregation=aggregation,
        ignore_labels=options.names(ignore_labels),
        outputs=options.names(outputs),
        truncate=truncate,
    )
    checked = validated(StopOptions, asked)
    check_output(output, [file], as_json=as_json)
    if keep and output and is_npy(output):
        raise SoonerError("a .npy has no room for the columns to --keep; write to .csv or .jsonl", "bad_option")

    with ExitStack() as stack:
        write = stack.enter_context(open_output(output)) if output else None
        model = open_model(
            model_path, threads=threads, data_dir=data_dir, decision=decision, allow_non_finite=allow_non_finite
        )
        stack.enter_context(closing(model))
        text_options = TextOptions(text, encoding, query, ranks=top_n is not None or exact_top is not None)
        rows = InputFile(model, file, text_options, drop=drop, keep=keep)
        run = PredictionRun(model, rows, checked, request_id=request_id, output=output, as_json=as_json)
        run.run(write, batch_rows)
    run.report()
