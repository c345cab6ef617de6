"""`sooner predict`"""

from contextlib import ExitStack, closing
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from sooner.cli import flags
from sooner.errors import SoonerError
from sooner.stopping.options import StopOptions


def predict(
    model_path: flags.ModelPath,
    file: Annotated[Path, Argument(metavar="FILE", help=f"{flags.FILE_FORMATS}; - is stdin.")],
    reading: Annotated[flags.Reading, flags.flags_of(flags.Reading)],
    loading: Annotated[flags.Loading, flags.flags_of(flags.Loading)],
    options: Annotated[StopOptions, flags.request_flags()],
    output: flags.Output = None,
    as_json: flags.Events = False,
    keep: Annotated[
        list[str] | None,
        Option(metavar="COLUMN", help="A column to copy into the results. May be repeated."),
    ] = None,
    batch_rows: Annotated[int | None, Option(min=1, help="Rows at a time.", show_default="up to 2048")] = None,
    request_id: flags.RequestId = None,
) -> None:
    """Refine the rows of a file, without a server: classify, score, tag, embed or rank them."""
    from sooner.cli.inputs import InputFile, open_model
    from sooner.cli.output import open_output
    from sooner.cli.results import PredictionRun
    from sooner.formats.writing import is_npy

    if keep and output and is_npy(output):
        raise SoonerError("a .npy has no room for the columns to --keep; write to .csv or .jsonl", "bad_option")
    with ExitStack() as stack:
        writer = stack.enter_context(open_output(output, [file], as_json=as_json)) if output else None
        model = stack.enter_context(closing(open_model(model_path, loading)))
        must_rank = options.top_n is not None or options.exact_top is not None
        rows = InputFile(model, file, reading, keep=keep or (), must_rank=must_rank)
        run = PredictionRun(model, rows, options, request_id, writer, as_json)
        run.run(batch_rows)
    run.report()
