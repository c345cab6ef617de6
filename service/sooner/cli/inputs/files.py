"""A file of arrays or texts, or photographs, read for one model: whole, or a batch at a time."""

import bisect
import math
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from sooner.cli.inputs.photographs import find_photographs
from sooner.cli.inputs.texts import TextOptions, Texts, texts_for
from sooner.errors import SoonerError
from sooner.formats import KeptColumns, read_array, read_batches
from sooner.predict.model import Model, load
from sooner.runtime.signature import shared_rows
from sooner.serving.discovery import find_models
from sooner.tasks.images import ImageClassification, images_refused, takes_pixels
from sooner.tasks.reranking import DOCUMENTS, QUERY
from sooner.text.loading import takes_tokens

_MAX_ROWS = 2048
_MAX_NUMBERS = 1 << 21
_ROWS_OF_UNKNOWN_SIZE = 32
_TEXTS_PER_BATCH = 128
_PHOTOGRAPHS_PER_BATCH = 16
# The readers' remedies, in the words of the command line.
_AS_FLAGS = {
    "drop the column": "--drop the column",
    "; drop ": "; --drop ",
    "name the text column": "name it with --text",
}

Progress = Callable[[float], None]


class Batch(NamedTuple):
    """One request."""

    x: Any
    rows: Sequence[int]  # which of the file's rows it holds, from 0. Rows of empty cells do not count
    kept: Mapping[str, list[Any]]  # their cells in the columns to keep

    @property
    def query(self) -> str | None:
        """If the rows are documents to rank."""
        return self.x[QUERY] if isinstance(self.x, dict) and isinstance(self.x.get(DOCUMENTS), list) else None


def open_model(path: Path, **settings: Any) -> Model:
    """Under the name that a server gives it, which is the name of what that server has learnt."""
    name = None if path.is_dir() else next(find_models(path)).name
    return load(path, name=name, progress=True, **settings)


class InputFile:
    """It can be read only once, since it may be a pipe."""

    def __init__(
        self,
        model: Model,
        path: Path,
        text_options: TextOptions,
        *,
        drop: Sequence[str] | None = None,
        keep: Sequence[str] | None = None,
    ) -> None:
        self.path = path
        self.header: list[str] = []  # the names of the columns, if they were taken in order
        self._model, self._text_options = model, text_options
        self._keep = KeptColumns(tuple(keep or ()))
        self._selection = model.selection._replace(drop=drop or ())

    @property
    def empty_rows(self) -> list[int]:
        """For each row of empty cells that has been skipped so far, how many rows came before it."""
        return self._keep.empty_rows

    def row_number(self, row: int) -> int:
        """From 1, with the rows of empty cells counted."""
        return row + bisect.bisect_right(self.empty_rows, row) + 1

    def read_whole(self) -> Any:
        """Every row, checked. Texts are not yet tokenized, since how depends on the options."""
        with self._opened() as found, errors_in(self.path):
            if isinstance(found, Texts):
                return found.rows
            if isinstance(found, Path):
                arrays = read_array(found, self._selection._replace(found_columns=self._note_header))
                return self._model.inputs_for(arrays)
            return list(found.values())

    def batches(self, size: int | None = None, progress: Progress = lambda share: None) -> Iterator[Batch]:
        """`size` rows at a time, unless the rows affect each other or are one query's documents."""
        with self._opened() as found, errors_in(self.path):
            if isinstance(found, Path):
                yield from self._array_batches(found, size, progress)
            elif isinstance(found, Texts):
                yield from _text_batches(found, size or _TEXTS_PER_BATCH, progress)
            else:
                yield from self._photograph_batches(found, size or _PHOTOGRAPHS_PER_BATCH, progress)

    def _note_header(self, names: list[str]) -> None:
        self.header = self.header or names  # a reader tells it again for each batch

    @contextmanager
    def _opened(self) -> Iterator[Texts | dict[str, Path] | Path]:
        """Texts, photographs by name, or else the path to read arrays from."""
        model, options = self._model, self._text_options
        if options.query is not None:
            model.task.require("reranking")
        may_hold_texts = bool(options.columns) or takes_tokens(model.signature)
        with _readable_twice(self.path) as path:
            with errors_in(self.path):
                found: Texts | dict[str, Path] | None = None
                if takes_pixels(model.signature):
                    found = find_photographs(path, name=self.path.name)
                    if found and model.task.name != ImageClassification.name:
                        raise images_refused(model.text_fault)
                elif may_hold_texts:
                    found = texts_for(model, path.read_bytes(), self.path.suffix, options, self._keep.names or ())
            yield path if found is None else found

    def _array_batches(self, path: Path, size: int | None, progress: Progress) -> Iterator[Batch]:
        signature, selection = self._model.signature, self._selection._replace(keep=self._keep)
        arrays: Iterable[Any]
        if signature.independent_rows:
            size = size or _rows_that_fit([spec.shape for spec in signature.inputs])
            arrays = read_batches(path, selection, rows=size, progress=progress)
        else:
            arrays = [read_array(path, selection)]
        done = 0
        for array in arrays:
            with errors_in(batch_place(self.row_number(done))):
                inputs = self._model.inputs_for(array)
            count = shared_rows(inputs) or 1
            yield Batch(inputs, range(done, done + count), self._keep.take(count))
            done += count

    def _photograph_batches(self, photographs: dict[str, Path], size: int, progress: Progress) -> Iterator[Batch]:
        if self._keep.names not in ((), ("file",)):
            raise SoonerError("photographs have no columns to --keep; their results name each one's file", "bad_option")
        names, paths = list(photographs), list(photographs.values())
        for rows in _ranges(len(paths), size):
            yield Batch([paths[row] for row in rows], rows, {"file": [names[row] for row in rows]})
            progress(len(rows) / len(paths))


def batch_place(first_row: int) -> str:
    """What an error needs to say beside its place within a batch."""
    return f"in the batch that starts at row {first_row:,}" if first_row > 1 else ""


@contextmanager
def errors_in(place: Path | str) -> Iterator[None]:
    try:
        yield
    except SoonerError as error:
        message = error.message
        for words, with_flag in _AS_FLAGS.items():
            message = message.replace(words, with_flag)
        raise SoonerError(f"{place}: {message}" if place else message, error.code) from None


@contextmanager
def _readable_twice(path: Path) -> Iterator[Path]:
    """`path`, or a copy if it is standard input or another pipe."""
    is_stdin = str(path) == "-"
    if not is_stdin and (path.is_file() or path.is_dir()):
        yield path
        return
    with tempfile.NamedTemporaryFile(suffix=path.suffix) as copy:
        with open("/dev/stdin" if is_stdin else path, "rb") as pipe:
            shutil.copyfileobj(pipe, copy)
        copy.flush()
        yield Path(copy.name)


def _text_batches(texts: Texts, size: int, progress: Progress) -> Iterator[Batch]:
    groups: Iterable[Sequence[int]] = texts.by_query() if texts.are_ranked else _ranges(len(texts.rows), size)
    for rows in groups:
        x = texts.as_query(rows) if texts.are_ranked else [texts.rows[row] for row in rows]
        yield Batch(x, rows, {title: [cells[row] for row in rows] for title, cells in texts.kept.items()})
        progress(len(rows) / len(texts.rows))


def _ranges(count: int, size: int) -> Iterator[range]:
    return (range(start, min(start + size, count)) for start in range(0, count, size))


def _rows_that_fit(shapes: Sequence[Sequence[int | None]]) -> int:
    if not shapes or any(len(shape) < 2 or not all(shape[1:]) for shape in shapes):
        return _ROWS_OF_UNKNOWN_SIZE
    numbers_in_a_row = sum(math.prod(size or 1 for size in shape[1:]) for shape in shapes)
    return min(max(_MAX_NUMBERS // numbers_in_a_row, 1), _MAX_ROWS)
