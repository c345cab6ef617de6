"""A file of arrays or texts, or photographs, read for one model: whole, or a batch at a time."""

import bisect
import logging
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from sooner.cli.flags import Loading, Reading, given
from sooner.cli.inputs.texts import Texts, file_texts
from sooner.errors import SoonerError
from sooner.formats import KeptColumns, read_array, read_batches
from sooner.formats.guessing import is_image
from sooner.predict.model import Model, load
from sooner.runtime.signature import shared_rows
from sooner.serving.discovery import find_models
from sooner.tasks.images import images_refused, takes_pixels
from sooner.text.loading import takes_tokens

_MAX_ROWS = 2048
_MAX_NUMBERS = 1 << 21
_ROWS_OF_UNKNOWN_SIZE = 32
_TEXTS_PER_BATCH = 128
_PHOTOGRAPHS_PER_BATCH = 16
_PHOTOGRAPH_SUFFIXES = (".jpg", ".jpeg", ".png", ".webp")

_log = logging.getLogger("sooner")

Progress = Callable[[float], None]


class Batch(NamedTuple):
    """One request."""

    x: Any
    rows: Sequence[int]  # which of the file's rows it holds, from 0. Rows of empty cells do not count
    kept: Mapping[str, list[Any]]  # their cells in the columns to keep
    query: str | None = None  # if the rows are documents to rank


def open_model(path: Path, loading: Loading) -> Model:
    """Under the name that a server gives it, which is the name of what that server has learnt."""
    name = None if path.is_dir() else next(find_models(path)).name
    return load(path, name=name, progress=True, **given(**loading._asdict()))


class InputFile:
    """It can be read only once, since it may be a pipe."""

    def __init__(
        self, model: Model, path: Path, reading: Reading, *, keep: Sequence[str] = (), must_rank: bool = False
    ) -> None:
        self.path = path
        self.header: list[str] = []  # the names of the columns, if `read_whole` took them in order
        self._model, self._keep = model, KeptColumns(keep)
        self.empty_rows = self._keep.empty_rows  # it grows as the file is read
        self._selection = model.selection._replace(drop=reading.drop or ())
        self._reading: dict[str, Any] = {
            "media_type": path.suffix,
            "encoding": reading.encoding,
            "header": reading.header,
        }
        if reading.query is not None:
            model.task.require("reranking")
        with errors_in(path):
            self._found = self._texts_or_source(reading, must_rank)

    def row_number(self, row: int) -> int:
        """From 1, with the rows of empty cells counted."""
        return row + bisect.bisect_right(self.empty_rows, row) + 1

    def batch_place(self, first_row: int) -> str:
        """What an error needs to say beside its place within a batch."""
        return f"in the batch that starts at row {self.row_number(first_row):,}" if first_row else ""

    def read_whole(self) -> Any:
        """Every row, checked. Texts are not yet tokenized, since how depends on the options."""
        if isinstance(self._found, Texts):
            return self._found.rows
        with errors_in(self.path):
            selection = self._selection._replace(found_columns=self.header.extend)
            return self._model.inputs_for(read_array(self._found, selection, **self._reading))

    def batches(self, size: int | None, progress: Progress) -> Iterator[Batch]:
        """`size` rows at a time, unless the rows affect each other or are one query's documents."""
        found = self._found
        if not isinstance(found, Texts):
            with errors_in(self.path):
                yield from self._array_batches(found, size, progress)
            return
        count = len(found.rows)
        size = size or (_PHOTOGRAPHS_PER_BATCH if self._model.task.takes_images else _TEXTS_PER_BATCH)
        in_order = (range(start, min(start + size, count)) for start in range(0, count, size))
        for rows in found.by_query() if found.are_ranked else in_order:
            x = found.as_query(rows) if found.are_ranked else [found.rows[row] for row in rows]
            kept = {title: [cells[row] for row in rows] for title, cells in found.kept.items()}
            yield Batch(x, rows, kept, found.rows[rows[0]][0] if found.are_ranked else None)
            progress(len(rows) / count)

    def _texts_or_source(self, reading: Reading, must_rank: bool) -> Texts | Path | bytes:
        """Texts, or photographs in their place; or else what to read arrays from."""
        model, path, keep = self._model, self.path, tuple(self._keep.names or ())
        if takes_pixels(model.signature):
            source = path if path.is_file() or path.is_dir() else _content(path)
            if not (photographs := _photographs_at(source, path.name)):
                return source
            if not model.task.takes_images:
                raise images_refused(model.text_fault)
            if keep not in ((), ("file",)):
                raise SoonerError("photographs have no columns to --keep; their results name each file", "bad_option")
            return Texts(list(photographs.values()), {"file": list(photographs)})
        if not (reading.text or takes_tokens(model.signature)):
            return path
        data, tensors, ranks = _content(path), [spec.name for spec in model.signature.inputs], model.task.ranks
        texts = file_texts(data, path.suffix, reading, tensors=tensors, ranks=ranks, must_rank=must_rank, keep=keep)
        return texts or (path if path.is_file() else data)

    def _array_batches(self, source: Path | bytes, size: int | None, progress: Progress) -> Iterator[Batch]:
        signature, selection = self._model.signature, self._selection._replace(keep=self._keep)
        arrays: Iterable[Any]
        if signature.independent_rows:
            size = size or _rows_that_fit([spec.shape for spec in signature.inputs])
            arrays = read_batches(source, selection, rows=size, progress=progress, **self._reading)
        else:
            arrays = [read_array(source, selection, **self._reading)]
        done = 0
        for array in arrays:
            with errors_in(self.batch_place(done)):
                inputs = self._model.inputs_for(array)
            count = shared_rows(inputs) or 1
            yield Batch(inputs, range(done, done + count), self._keep.take(count))
            done += count


@contextmanager
def errors_in(place: Path | str) -> Iterator[None]:
    try:
        yield
    except SoonerError as error:
        raise (error.within(place) if place else error) from None


def _photographs_at(path: Path | bytes, name: str) -> Mapping[str, Path | bytes] | None:
    """By their names within a folder, in the order of those; a lone file has `name`. None for a file of arrays."""
    if isinstance(path, bytes):
        return {name: path} if is_image(path) else None
    if not path.is_dir():
        return {name: path} if _is_photograph(path) else None
    files = {file.relative_to(path).as_posix(): file for file in _files_under(path)}
    photographs = {name: file for name, file in sorted(files.items()) if _is_photograph(file)}
    if not photographs:
        raise SoonerError("there is no JPEG, PNG or WebP in this folder or below it", "bad_file")
    if others := sorted(files.keys() - photographs.keys()):
        _log.warning("left out, as no JPEG, PNG or WebP: %s of the files, such as %s", f"{len(others):,}", others[0])
    return photographs


def _files_under(folder: Path) -> Iterator[Path]:
    """Without hidden ones, such as the ._NAME.jpg that macOS leaves beside a photograph."""
    for path in folder.iterdir():
        if path.name.startswith("."):
            continue
        leads_back_up = path.is_symlink() and folder.resolve().is_relative_to(path.resolve())
        if not path.is_dir():
            yield path
        elif not leads_back_up:
            yield from _files_under(path)


def _is_photograph(file: Path) -> bool:
    """One that only has such a name counts too, so that a damaged file is reported."""
    if file.suffix.lower() in _PHOTOGRAPH_SUFFIXES:
        return True
    if not file.is_file():
        return False
    with file.open("rb") as opened:
        return is_image(opened.read(16))


def _content(path: Path) -> bytes:
    return sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes()


def _rows_that_fit(shapes: Sequence[Sequence[int | None]]) -> int:
    if not shapes or any(len(shape) < 2 or not all(shape[1:]) for shape in shapes):
        return _ROWS_OF_UNKNOWN_SIZE
    numbers_in_a_row = sum(math.prod(size or 1 for size in shape[1:]) for shape in shapes)
    return min(max(_MAX_NUMBERS // numbers_in_a_row, 1), _MAX_ROWS)
