"""`sooner bench`"""

from contextlib import closing
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from sooner.cli import options


def bench(
    model_path: options.ModelPath,
    file: Annotated[
        Path | None,
        Argument(metavar="[FILE]", help="Real rows. The speed depends on them: zero activations cost nothing."),
    ] = None,
    batch: Annotated[int, Option(min=1, help="Rows in each call.")] = 1,
    threads: Annotated[int, Option(min=1, help="Threads for Sooner, and as many for onnxruntime.")] = 1,
    seconds: Annotated[float, Option(min=0.01, help="How long to time each line.")] = 1.5,
    as_json: Annotated[bool, Option("--json", help="Print the figures as JSON.")] = False,
    drop: options.Drop = None,
    text: options.Text = None,
    encoding: options.Encoding = None,
    decision: options.Decision = None,
    data_dir: options.DataDir = None,
) -> None:
    """Time each resolution beside onnxruntime, and say whether this model gains."""
    from rich.console import Console
    from rich.table import Table

    from sooner.cli.comparison import compare, default_rows
    from sooner.cli.rows import RowsFile, open_model, read_rows
    from sooner.cli.verdicts import bench_verdict
    from sooner.formats import dump_json

    with closing(open_model(model_path, threads=threads, data_dir=data_dir, decision=decision)) as model:
        if file:
            inputs, source = read_rows(model, RowsFile(file, drop, text, encoding)), file.name
        else:
            inputs, source = default_rows(model)
        lines, compared = compare(model, inputs, batch, threads, seconds)
        verdict = bench_verdict(model.describe(), str(model_path), lines)
        about = {
            "model": model.name,
            "inputs": source,
            "batch": batch,
            "threads": threads,
            "kernel": model.describe()["kernel"],
        }
    if as_json:
        print(dump_json(about | {"lines": [line._asdict() for line in lines], "verdict": verdict}).decode())
        return
    print(", ".join(f"{name}: {value}" for name, value in about.items()))
    table = Table("", box=None)
    for heading in ("median ms", "mean ms", "speed", "same decision", "largest error"):
        table.add_column(heading, justify="right")
    for line in lines:
        same = "" if line.same_decision is None else f"{line.same_decision:.2%}"
        error = "" if line.largest_error is None else f"{line.largest_error:.2g}"
        table.add_row(line.name, f"{line.median_ms:.3f}", f"{line.mean_ms:.3f}", f"{line.faster:.2f}×", same, error)
    Console().print(table)
    print("Speed is onnxruntime's mean time over the line's, so above 1× is faster. A resolution's time includes those")
    print(f"before it. Decisions and errors are against exact, on {compared:,} {'row' if compared == 1 else 'rows'}.")
    print(f"\n{verdict}")
