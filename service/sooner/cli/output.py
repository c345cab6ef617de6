"""The option --output of `predict` and `search`. A run that ends early says what it has written."""

import signal
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from sooner.errors import SoonerError
from sooner.formats.writing import ResultWriter


@contextmanager
def open_output(path: Path, inputs: Iterable[Path], *, as_json: bool) -> Iterator[ResultWriter]:
    if as_json and str(path) == "-":
        raise SoonerError("--json and --output - would both write to stdout; give --output a file", "bad_option")
    for file in inputs:
        if path.exists() and file.exists() and path.samefile(file):
            raise SoonerError(f"--output would overwrite the input, {file}; give it another name", "bad_option")
    writer = ResultWriter(path)
    try:
        with ExitStack() as stack:
            # By default these end the process at once. As an exception, they let the writer clean up, as Ctrl+C does.
            for number in (signal.SIGTERM, signal.SIGHUP):
                if signal.getsignal(number) == signal.SIG_DFL:
                    signal.signal(number, lambda number, frame: sys.exit(128 + number))
                    stack.callback(signal.signal, number, signal.SIG_DFL)
            yield stack.enter_context(writer)
    except (KeyboardInterrupt, SystemExit):
        print(f"Interrupted. {_what_is_written(writer)}", file=sys.stderr)
        raise
    except Exception:
        if writer.rows:
            print(_what_is_written(writer), file=sys.stderr)
        raise


def _what_is_written(writer: ResultWriter) -> str:
    rows = "the first row" if writer.rows == 1 else f"the first {writer.rows:,} rows"
    if writer.is_standard_output:
        return f"The results of {rows} are on standard output." if writer.rows else "No results were written."
    if writer.is_complete:
        return f"All results are in {writer.path}."
    untouched = f"{writer.path} is unchanged" if writer.path.exists() else f"{writer.path} was not written"
    if not writer.rows:
        return f"No row was finished, so {untouched}."
    return f"The results of {rows} are in {writer.incomplete_path}; {untouched}."
