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
) -> None:
    """Time each resolution beside onnxruntime, and show how far it is from onnxruntime's answer."""
    from rich.console import Console
    from rich.table import Table

    import sooner
    from sooner.cli.comparison import compare, stand_in_rows
    from sooner.cli.rows import RowsFile, read_rows
    from sooner.formats import dump_json

    with closing(sooner.load(model_path, threads=threads, progress=True, **options.given(decision=decision))) as model:
        if file:
            inputs, source = read_rows(model, RowsFile(file, drop, text, encoding)), file.name
        else:
            inputs, source = stand_in_rows(model)
        lines = compare(model, inputs, batch, threads, seconds)
        about = {
            "model": model.name,
            "inputs": source,
            "batch": batch,
            "threads": threads,
            "kernel": model.describe()["kernel"],
        }
    if as_json:
        print(dump_json(about | {"lines": [line._asdict() for line in lines]}).decode())
        return
    print(", ".join(f"{name}: {value}" for name, value in about.items()))
    table = Table("", box=None)
    for heading in ("median ms", "mean ms", "faster", "same decision", "largest error"):
        table.add_column(heading, justify="right")
    for line in lines:
        same = "" if line.same_decision is None else f"{line.same_decision:.2%}"
        error = "" if line.largest_error is None else f"{line.largest_error:.2g}"
        table.add_row(line.name, f"{line.median_ms:.3f}", f"{line.mean_ms:.3f}", f"{line.faster:.1f}×", same, error)
    Console().print(table)
    print(
        "Each time includes the resolutions before it. Faster is by the mean; decisions and errors are against exact."
    )
