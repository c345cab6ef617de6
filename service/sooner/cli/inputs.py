"""A file of arrays, texts or photographs, read for one model: whole, or a batch at a time."""

import bisect
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from sooner.cli.flags import Loading, Reading, given
from sooner.cli.running import errors_in
from sooner.errors import SoonerError
from sooner.formats import KeptColumns, read_array, read_batches
from sooner.formats.images import photographs_at
from sooner.formats.table import Table
from sooner.formats.texts import text_tables, texts_of
from sooner.predict.model import Model, load
from sooner.runtime.signature import shared_rows
from sooner.serving.discovery import find_models
from sooner.tasks.images import images_refused, takes_pixels
from sooner.tasks.reranking import DOCUMENTS, QUERY
from sooner.text.loading import takes_tokens
from sooner.text.rows import text_rows

_DOCUMENT_COLUMNS = ("document", "documents", "passage", "passages", "text")
_MAX_ROWS = 2048
_MAX_NUMBERS = 1 << 21
_ROWS_OF_UNKNOWN_SIZE = 32
_TEXTS_PER_BATCH = 128
_PHOTOGRAPHS_PER_BATCH = 16

Progress = Callable[[float], None]


class Texts(NamedTuple):
    rows: list[Any]  # texts or pairs
    kept: dict[str, list[Any]]
    are_ranked: bool = False  # each row is a query and a document

    def by_query(self) -> Iterable[list[int]]:
        """The rows of each query, wherever they stand in the file."""
        rows: dict[str, list[int]] = {}
        for row, (query, _) in enumerate(self.rows):
            rows.setdefault(query, []).append(row)
        return rows.values()

    def as_query(self, rows: Sequence[int]) -> dict[str, Any]:
        """A reranker's inputs, from rows that share their query."""
        return {QUERY: self.rows[rows[0]][0], DOCUMENTS: [self.rows[row][1] for row in rows]}


def file_texts(
    data: bytes,
    suffix: str,
    reading: Reading,
    *,
    tensors: Sequence[str],
    ranks: bool,
    must_rank: bool = False,
    keep: Sequence[str] = (),
) -> Texts | None:
    """None if the file holds the graph's `tensors`. A model that `ranks` finds the columns of queries and documents.

    With `must_rank` it ranks pairs, whatever their columns are called.
    """
    columns, kept = reading.text or [], KeptColumns(keep)
    finds_queries = ranks and not columns and reading.query is None
    names = [QUERY, *_DOCUMENT_COLUMNS] if finds_queries else []
    options: dict[str, Any] = {"encoding": reading.encoding, "header": reading.header}
    tables = text_tables(data, suffix, columns, tensors, other_names=names, unpacked_limit=sys.maxsize, **options)
    titles = {name.strip().casefold() for table in tables[:1] for name in table.names}
    documents = next((name for name in _DOCUMENT_COLUMNS if name in titles), None)
    if finds_queries and QUERY in titles and documents:
        tables = [_with_a_document_a_row(table.split(), documents) for table in tables]
        columns, must_rank = [QUERY, documents], True
    elif finds_queries and any(titles) and titles.isdisjoint(["text", *tensors]):
        fault = "there are no columns named 'query' and 'document'"
        raise SoonerError(f"{fault}; name the two with --text, or give --query and name one", "bad_option")

    rows = texts_of(tables, columns, tensors, kept)
    if rows is None or not (ranks and (must_rank or reading.query is not None)):
        return None if rows is None else Texts(rows, kept.cells)
    rows = [(*([] if reading.query is None else [reading.query]), *row) for row in text_rows(rows)]
    if set(map(len, rows)) != {2}:
        remedy = "give --query and one column of texts, columns named query and document, or --text for each of the two"
        raise SoonerError(f"each row to rank must be one query and one document; {remedy}", "bad_shape")
    return Texts(rows, kept.cells, are_ranked=True)


def _with_a_document_a_row(table: Table, column: str) -> Table:
    """A cell of documents may be a list. The other cells of its row are then repeated."""
    position = [name.strip().casefold() for name in table.names].index(column)
    lists = [cell if isinstance(cell, list) and cell else [cell] for cell in table.cells(position)]

    def cells(at: int) -> list[Any]:
        if at == position:
            return [document for documents in lists for document in documents]
        return [cell for cell, documents in zip(table.cells(at), lists, strict=True) for _ in documents]

    return Table(table.names, cells, table.before)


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
            if not (photographs := photographs_at(source, path.name)):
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


def _content(path: Path) -> bytes:
    return sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes()


def _rows_that_fit(shapes: Sequence[Sequence[int | None]]) -> int:
    if not shapes or any(len(shape) < 2 or not all(shape[1:]) for shape in shapes):
        return _ROWS_OF_UNKNOWN_SIZE
    numbers_in_a_row = sum(math.prod(size or 1 for size in shape[1:]) for shape in shapes)
    return min(max(_MAX_NUMBERS // numbers_in_a_row, 1), _MAX_ROWS)
