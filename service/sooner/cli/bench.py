"""`sooner bench`"""

import sys
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from sooner.cli import flags
from sooner.cli.running import counted, print_table
from sooner.stopping.options import StopOptions

if TYPE_CHECKING:
    from sooner.cli.comparison import Comparison

_OPTIONS = ("probability_tolerance", "tolerance", "min_cosine", "top_n", "exact_top", "multi_label")


def bench(
    model_path: flags.ModelPath,
    reading: Annotated[flags.Reading, flags.flags_of(flags.Reading)],
    loading: Annotated[flags.Loading, flags.flags_of(flags.Loading, "decision", "pooling", "data_dir")],
    options: Annotated[StopOptions, flags.request_flags(*_OPTIONS, *flags.OPTIONS_THAT_SHAPE_TEXTS)],
    file: Annotated[Path | None, Argument(metavar="FILE", help="Real rows, as for `predict`.")] = None,
    batch: Annotated[int, Option(min=1, help="Rows in each call. A reranker's call is one query.")] = 1,
    threads: Annotated[int, Option(min=1, help="Threads for Sooner, and as many for onnxruntime.")] = 1,
    seconds: Annotated[float, Option(min=0.01, max=86_400, help="How long to measure, in all.")] = 12,
    as_json: Annotated[bool, Option("--json", help="Print the figures as JSON.")] = False,
) -> None:
    """Time each resolution beside onnxruntime, and say whether this model gains."""
    from sooner.cli.comparison import compare
    from sooner.cli.inputs.files import InputFile, open_model
    from sooner.cli.inputs.samples import sample_rows
    from sooner.cli.verdicts import bench_verdict
    from sooner.formats import dump_json

    with closing(open_model(model_path, loading._replace(threads=threads))) as model:
        rows, source = (InputFile(model, file, reading).read_whole(), file.name) if file else sample_rows(model)
        print(f"Measuring for about {seconds:g} s.", file=sys.stderr)
        comparison = compare(model, rows, options, batch=batch, threads=threads, seconds=seconds)
        description = model.describe()
    verdict = bench_verdict(description, str(model_path), comparison)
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
    lines, places, count = comparison.lines, comparison.ranked_places, comparison.compared
    # By field of a line: each column's heading and format.
    columns = {"median_ms": ("median ms", "{:.3f}"), "mean_ms": ("mean ms", "{:.3f}")}
    columns |= {"faster": ("speed", "{:.2f}×"), "noise": ("noise", "{:.0%}")}
    if lines[-1].mean_cosine is not None:
        columns |= {"mean_cosine": ("mean cosine", "{:.5f}"), "least_cosine": ("least cosine", "{:.5f}")}
    else:
        columns["same_decision"] = (f"same top {places}" if places else "same decision", "{:.2%}")
        columns["largest_error"] = ("largest error", "{:.2g}")
    rows = []
    for line in lines:
        values = [(getattr(line, field), form) for field, (_, form) in columns.items()]
        rows.append([line.name, *("" if value is None else form.format(value) for value, form in values)])
    print_table(["", *(heading for heading, _ in columns.values())], rows, words=[""])
    compared = counted(count, "query", "queries") if places else counted(count, "row", "rows")
    print("Speed is onnxruntime's time over the line's, give or take its noise. A resolution's time includes those")
    print(f"before it. The last two columns are against exact, on {compared}.")
