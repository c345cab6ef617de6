"""`sooner bench`"""

import sys
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from sooner.cli import flags
from sooner.cli.running import counted, print_table
from sooner.stopping.options import StopOptions

if TYPE_CHECKING:
    from sooner import Model
    from sooner.cli.comparison import Comparison

_OPTIONS = ("probability_tolerance", "tolerance", "min_cosine", "top_n", "exact_top", "multi_label")
_RANDOM_ROWS = 256
_QUERIES = ("When does the boat go?", "Is the film worth seeing?", "Why does my computer not start?")
_SENTENCES = (
    "The ferry to the island leaves at seven, and it is never late.",
    "A warm, funny film that takes its time and earns every minute of it.",
    "My laptop will not wake from sleep since the update, and nobody at the help desk can tell me why.",
    "Please send the signed contract to Anna Berg in Oslo by Friday.",
    "In winter the last boat back sails at four, before the harbour freezes.",
    "The sequel is loud, long and dull, and wastes a fine cast.",
    "If the screen stays black, hold the power button for ten seconds and try again.",
    "Tickets for the bus to the pier are sold at the kiosk in Market Street.",
    "The cinema on the corner closed last spring, after eighty years.",
    "A flat battery is the usual reason why a computer does not start.",
    "Knead the dough for ten minutes, and let it rise overnight.",
    "The council will vote on the new bridge in March.",
    "I was charged twice for the same coffee, and would like my money back.",
    "Our train was two hours late, so we missed the wedding.",
    "Bees find their way home by the position of the sun.",
    "She has taught chemistry in Lisbon since 2011.",
    "The soup was cold and the waiter was rude.",
    "Rain is expected in the north, with clear skies by the evening.",
    "He scored twice in the second half, and the crowd sang his name.",
    "This is the best book that I have read all year.",
)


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
    from sooner.cli.inputs import InputFile, open_model
    from sooner.cli.verdicts import bench_verdict
    from sooner.formats import dump_json

    with closing(open_model(model_path, loading._replace(threads=threads))) as model:
        rows, source = (InputFile(model, file, reading).read_whole(), file.name) if file else _sample_rows(model)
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


def _sample_rows(model: "Model") -> tuple[Any, str]:
    """For when the user gives no rows. Also what to call them."""
    from sooner.runtime.inputs import probe_inputs

    if model.task.ranks:
        pairs = [(query, sentence) for query in _QUERIES for sentence in _SENTENCES]
        return pairs, "sample queries (give a FILE of your own queries and documents)"
    if model.task.takes_text:
        return list(_SENTENCES), "sample sentences (give a FILE of your own texts)"
    wanted = "a folder of photographs" if model.task.takes_images else "a FILE of real ones"
    return probe_inputs(model.signature, _RANDOM_ROWS, seed=0), f"random rows (give {wanted})"
