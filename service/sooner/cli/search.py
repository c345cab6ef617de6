"""`sooner search`"""

import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from sooner.cli import flags
from sooner.cli.running import counted, errors_in, print_table
from sooner.errors import SoonerError
from sooner.stopping.options import StopOptions, validated

if TYPE_CHECKING:
    from sooner.search.request import SearchEvent

_BATCH_QUERIES = 256
_SHOWN_QUERIES = 5
_FILES = ".npy, .npz, JSON, JSON Lines, CSV or TSV"
_ROW_LIST = re.compile(r"[-\d,\s]+")


def search(
    matrix: Annotated[Path, Argument(metavar="MATRIX", help=f"{_FILES}.")],
    queries: Annotated[Path, Argument(metavar="QUERIES", help="One vector or several, in such a file; - is stdin.")],
    limits: Annotated[StopOptions, flags.request_flags("max_resolution", "deadline_ms")],
    k: Annotated[int, Option("-k", "--k", help="Rows to find for each query.")] = 10,
    metric: Annotated[str, Option(metavar="dot|cosine|l2", help="l2 is the Euclidean distance.")] = "dot",
    among: Annotated[
        str | None, Option(metavar="ROWS", help="Search only these rows, from 0: as in 3,17,40, or a file of them.")
    ] = None,
    exclude: Annotated[str | None, Option(metavar="ROWS", help="Leave out these rows.")] = None,
    output: flags.Output = None,
    as_json: flags.Events = False,
    request_id: flags.RequestId = None,
    threads: flags.Threads = None,
) -> None:
    """Find the best rows of a matrix for each query, exactly, without a server."""
    import numpy as np

    from sooner.cli.output import open_output
    from sooner.formats import dump_json
    from sooner.formats.writing import Results, is_npy
    from sooner.progress import progress_bar
    from sooner.search.index import Index
    from sooner.search.request import SearchRequestOptions

    asked = {"k": k, "metric": metric, **limits.model_dump(exclude_none=True)}
    validated(SearchRequestOptions, asked)  # before the planes are made
    asked |= flags.given(id=request_id, among=_row_numbers(among), exclude=_row_numbers(exclude))
    to_stdout, only_rows = str(output) == "-", output is not None and is_npy(output)

    with ExitStack() as stack:
        writer = stack.enter_context(open_output(output, [matrix, queries], as_json=as_json)) if output else None
        with errors_in(matrix):
            index = Index(matrix, threads=threads, progress=True)
        shown = writer is not None and not (to_stdout or as_json)
        progress = stack.enter_context(progress_bar(queries.name, shown, transient=True))
        count = exact = 0
        milliseconds = 0.0
        for vectors in _batches(queries, index.shape[1], progress):
            for last in index.refine(vectors, **asked) if as_json else [index.search(vectors, **asked)]:
                if as_json:
                    print(dump_json(last).decode(), flush=True)
            if writer:
                found = {"rows": last.rows} if only_rows else {"rows": last.rows, "scores": last.scores}
                writer.write(Results(found, None, np.full(len(last.rows), last.resolution)))
            elif not as_json and count < _SHOWN_QUERIES:
                _show(last, count, "distance" if metric == "l2" else "score")
            count, milliseconds = count + len(last.rows), milliseconds + last.elapsed_ms
            exact += int(np.count_nonzero(last.candidates == last.rows.shape[1]))
    searched = f"{counted(count, 'query', 'queries')} on {index.shape[0]:,} rows"
    how_many_exact = "all" if exact == count else f"{exact:,}"
    summary = f"{searched} in {milliseconds:,.1f} ms; {how_many_exact} exact."
    if not (output or as_json) and count > _SHOWN_QUERIES:
        summary += f" The first {_SHOWN_QUERIES} are shown; --output writes them all."
    print(summary, file=sys.stderr)


def _batches(queries: Path, columns: int, progress: Callable[[float], None]) -> Iterator[Any]:
    from sooner.formats import Selection, read_batches

    with errors_in(queries):
        yield from read_batches(queries, Selection(width=columns), rows=_BATCH_QUERIES, progress=progress)


def _row_numbers(text: str | None) -> Any:
    import numpy as np

    from sooner.formats import read_array

    if text is None:
        return None
    if _ROW_LIST.fullmatch(text):
        try:
            return [int(word) for word in text.replace(",", " ").split()]
        except ValueError:
            raise SoonerError(f"{text!r} is not a list of row numbers, as in 3,17,40", "bad_option") from None
    with errors_in(text):
        numbers = np.ravel(np.asarray(read_array(Path(text))))
    is_whole = numbers.dtype.kind == "f" and np.all((np.abs(numbers) < 2**53) & (numbers == np.rint(numbers)))
    return numbers.astype(np.int64) if is_whole else numbers  # a text file is read as floats


def _show(event: "SearchEvent", first_query: int, score_name: str) -> None:
    lines = [
        ["" if rank else str(first_query + query), str(rank + 1), str(row), f"{score:.6g}"]
        for query, rows in enumerate(event.rows[: _SHOWN_QUERIES - first_query])
        for rank, (row, score) in enumerate(zip(rows, event.scores[query], strict=True))
    ]
    print_table(["query", "rank", "row", score_name], lines)
