"""A command in a terminal: warnings show, a fault of the user's is one line, and text in a table stays text."""

import io
import logging
import math
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from sooner.errors import SoonerError, printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _LevelPrefix(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        text = printable(super().format(record))
        return f"{record.levelname.lower()}: {text}" if record.levelno >= logging.WARNING else text


def run(command: Callable[[], object]) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a terminal may lack the characters of a text or a label
    handler = logging.StreamHandler()
    handler.setFormatter(_LevelPrefix())
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    try:
        command()
    except SoonerError as error:
        _fail(error.message)
    except OSError as error:
        cause = error.strerror or str(error)
        _fail(f"{error.filename}: {cause}" if error.filename else cause)
    except MemoryError:
        _fail("out of memory; use fewer rows or a smaller model")


def print_table(
    headings: Sequence[str], rows: Iterable[Sequence[str]], *, words: Collection[str] = (), ruled: bool = False
) -> None:
    """Columns are aligned as numbers, but for those whose headings are among `words`."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD if ruled else None, show_edge=False, show_header=any(headings))
    for heading in headings:
        table.add_column(printable(heading), justify="left" if heading in words else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(printable, row))
    Console(markup=False, highlight=False, emoji=False).print(table)


@contextmanager
def figure(path: Path, inches: tuple[float, float]) -> Iterator["Figure"]:
    """For --plot: it is written to `path` at the end of the block, and refused before any work if it cannot be."""
    if path.suffix.lower() not in (".png", ".svg", ".pdf") or not path.parent.is_dir():
        raise SoonerError(f"cannot write {path}; give a .png, .svg or .pdf file in a folder that exists", "bad_option")
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise SoonerError("--plot needs matplotlib; install it with: pip install matplotlib", "bad_option") from None
    drawing = Figure(inches, layout="constrained")
    yield drawing
    drawing.savefig(path)


def counted(count: int, singular: str, plural: str) -> str:
    return f"{count:,} {singular if count == 1 else plural}"


def listed(items: Sequence[object], most: int, separator: str = ", ") -> str:
    return separator.join([*map(str, items[:most]), *["..."] * (len(items) > most)])


def rounded_down(cosine: float) -> str:
    """So that "at least" stays true."""
    return f"{math.floor(round(cosine * 10_000, 6)) / 10_000:.4f}"


@contextmanager
def errors_in(place: Path | str) -> Iterator[None]:
    try:
        yield
    except SoonerError as error:
        raise (error.within(place) if place else error) from None


def _fail(message: str) -> NoReturn:
    print("error:", printable(" ".join(message.splitlines())), file=sys.stderr)
    sys.exit(1)
