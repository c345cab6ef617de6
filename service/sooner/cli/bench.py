"""`sooner bench`"""

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from sooner.cli import options

if TYPE_CHECKING:
    from sooner.cli.comparison import Comparison


def bench(
    model_path: options.ModelPath,
    file: Annotated[
        Path | None,
        Argument(
            metavar="[FILE]", help="Real rows, texts or photographs, as for `predict`. The speed depends on them."
        ),
    ] = None,
    batch: Annotated[int, Option(min=1, help="Rows in each call. A reranker's call is one query.")] = 1,
    threads: Annotated[int, Option(min=1, help="Threads for Sooner, and as many for onnxruntime.")] = 1,
    seconds: Annotated[float, Option(min=0.01, help="How long to time each line.")] = 1.5,
    as_json: Annotated[bool, Option("--json", help="Print the figures as JSON.")] = False,
    drop: options.Drop = None,
    text: options.Text = None,
    query: options.Query = None,
    encoding: options.Encoding = None,
    decision: options.Decision = None,
    data_dir: options.DataDir = None,
    probability_tolerance: options.ProbabilityTolerance = None,
    min_cosine: options.MinCosine = None,
    top_n: options.TopN = None,
    prompt_name: options.PromptName = None,
    labels: options.Labels = None,
    multi_label: options.MultiLabel = None,
    hypothesis_template: options.HypothesisTemplate = None,
) -> None:
    """Time each resolution beside onnxruntime, and say whether this model gains."""
    from sooner.cli.comparison import compare
    from sooner.cli.inputs.files import InputFile, open_model
    from sooner.cli.inputs.samples import sample_rows
    from sooner.cli.inputs.texts import TextOptions
    from sooner.cli.verdicts import bench_verdict
    from sooner.formats import dump_json
    from sooner.stopping.options import StopOptions, validated

    asked = options.given(
        probability_tolerance=probability_tolerance,
        min_cosine=min_cosine,
        top_n=top_n,
        prompt_name=prompt_name,
        labels=options.names(labels),
        multi_label=multi_label,
        hypothesis_template=hypothesis_template,
    )
    checked = validated(StopOptions, asked)
    with closing(open_model(model_path, threads=threads, data_dir=data_dir, decision=decision)) as model:
        if file:
            rows, source = InputFile(model, file, TextOptions(text, encoding, query), drop=drop).read_whole(), file.name
        else:
            rows, source = sample_rows(model)
        comparison = compare(model, rows, checked, batch=batch, threads=threads, seconds=seconds)
        description = model.describe()
    verdict = bench_verdict(
        description,
        str(model_path),
        comparison.lines,
        compared=comparison.compared,
        ranked_places=comparison.ranked_places,
    )
    about = {
        "model": description["name"],
        "task": description["task"],
        "inputs": source,
        "batch": "one query" if comparison.ranked_places else batch,
        "threads": threads,
        "kernel": description["kernel"],
    }
    if as_json:
        figures = {
            "provisional": description["calibration"]["provisional"],
            "compared": comparison.compared,
            "lines": [line._asdict() for line in comparison.lines],
            "verdict": verdict,
        }
        print(dump_json(about | figures).decode())
        return
    print(", ".join(f"{name}: {value}" for name, value in about.items()))
    _show(comparison)
    print(f"\n{verdict}")


def _show(comparison: "Comparison") -> None:
    from rich.console import Console
    from rich.table import Table

    from sooner.cli.results.summary import counted

    lines, places = comparison.lines, comparison.ranked_places
    # Each column's heading, its field of a line, and its format.
    columns = [("median ms", "median_ms", "{:.3f}"), ("mean ms", "mean_ms", "{:.3f}"), ("speed", "faster", "{:.2f}×")]
    if lines[-1].mean_cosine is not None:
        columns += [("mean cosine", "mean_cosine", "{:.5f}"), ("least cosine", "least_cosine", "{:.5f}")]
    else:
        same = f"same top {places}" if places else "same decision"
        columns += [(same, "same_decision", "{:.2%}"), ("largest error", "largest_error", "{:.2g}")]
    table = Table("", box=None)
    for heading, _, _ in columns:
        table.add_column(heading, justify="right")
    for line in lines:
        values = [(getattr(line, field), form) for _, field, form in columns]
        table.add_row(line.name, *("" if value is None else form.format(value) for value, form in values))
    Console().print(table)
    count = comparison.compared
    compared = counted(count, "query", "queries") if places else counted(count, "row", "rows")
    print("Speed is onnxruntime's mean time over the line's, so above 1× is faster. A resolution's time includes those")
    print(f"before it. The last two columns are against exact, on {compared}.")
