"""A file's texts. For a reranker they may be documents, each with its query."""

import logging
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from sooner.errors import SoonerError
from sooner.formats import KeptColumns
from sooner.formats.selection import shown
from sooner.formats.texts import NO_TEXT_COLUMN, read_texts
from sooner.predict.model import Model
from sooner.tasks.reranking import DOCUMENTS, QUERY, Reranking
from sooner.text.rows import TEXT, text_rows

_DOCUMENT_COLUMNS = ("document", "documents", "passage", "passages", "text")

_log = logging.getLogger("sooner")


class TextOptions(NamedTuple):
    columns: Sequence[str] | None = None
    encoding: str | None = None
    query: str | None = None  # for all of the file's texts
    ranks: bool = False  # a reranker's pairs must be ranked, whatever their columns are called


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


def texts_for(model: Model, data: bytes, suffix: str, options: TextOptions, keep: Sequence[str]) -> Texts | None:
    """None if the file holds the graph's tensors."""
    tensors = [spec.name for spec in model.signature.inputs]
    return texts_for_task(model.task.name, tensors, data, suffix, options, keep)


def texts_for_task(
    task: str, tensors: Sequence[str], data: bytes, suffix: str, options: TextOptions, keep: Sequence[str] = ()
) -> Texts | None:
    """As `texts_for`, for a model that is known only by its description."""
    is_reranker = task == Reranking.name
    may_name_queries = is_reranker and not options.columns and options.query is None and suffix != ".txt"
    if may_name_queries and (texts := _from_query_column(data, suffix, options.encoding, keep)):
        return texts
    kept = KeptColumns(keep)
    try:
        rows = read_texts(
            data, suffix, columns=options.columns or (), encoding=options.encoding, tensors=tensors, keep=kept
        )
    except SoonerError as error:
        if may_name_queries and NO_TEXT_COLUMN in error.message:
            fault = "there are no columns named 'query' and 'document'"
            remedy = "name the two with --text, or give --query and name the documents' column"
            raise SoonerError(f"{fault}; {remedy}", error.code) from None
        raise
    if rows is None:
        return None
    is_list_of_texts = not kept.cells and all(isinstance(row, str) for row in rows)
    if is_list_of_texts and tuple(keep) in ((TEXT,), ("1",)):
        texts = Texts(rows, {TEXT: rows})
    else:
        texts = Texts(rows, kept.take(len(rows)))
    return _for_reranker(texts, options) if is_reranker else texts


def _for_reranker(texts: Texts, options: TextOptions) -> Texts:
    rows = text_rows(texts.rows)
    sizes = set(map(len, rows))
    if options.query is not None:
        if sizes != {1}:
            raise SoonerError("with --query, each row is one document; name one column with --text", "bad_option")
        return Texts([(options.query, document) for (document,) in rows], texts.kept, are_ranked=True)
    if sizes == {2}:
        return Texts(rows, texts.kept, are_ranked=options.ranks)
    fault = "this model scores a document for a query, and these texts have none"
    remedy = "give --query, columns named query and document, or --text for each of the two"
    if options.ranks:
        raise SoonerError(f"{fault}; {remedy}", "bad_shape")
    _log.warning("%s; %s", fault, remedy)
    return texts


def _from_query_column(data: bytes, suffix: str, encoding: str | None, keep: Sequence[str]) -> Texts | None:
    """None unless there is a column of queries and one of documents. A cell of those may be a list."""

    def read(columns: KeptColumns) -> list[Any]:
        return read_texts(data, suffix, columns=[QUERY], encoding=encoding, keep=columns) or []

    others = KeptColumns()
    try:
        queries = read(others)
    except SoonerError as error:
        if error.code == "bad_option":  # there is no such column
            return None
        raise
    by_title = {title.strip().casefold(): cells for title, cells in others.cells.items()}
    column = next((title for title in _DOCUMENT_COLUMNS if title in by_title), None)
    if column is None:
        return None

    pairs, record_of_each = [], []
    for record, ((query,), cell) in enumerate(zip(queries, by_title[column], strict=True)):
        documents = cell if isinstance(cell, list) and cell else [cell]
        for document in documents:
            if not isinstance(document, str):
                found = "null" if document is None else shown(document)
                raise SoonerError(f"record {record + 1} holds {found} as {column!r}; expected a text", "bad_value")
            pairs.append((query, document))
            record_of_each.append(record)

    kept = KeptColumns(keep)
    if keep:
        read(kept)
    cells_by_record = kept.take(len(queries))
    cells = {title: [each[record] for record in record_of_each] for title, each in cells_by_record.items()}
    for title in cells:
        if title.strip().casefold() == column:
            cells[title] = [document for _, document in pairs]
    return Texts(pairs, cells, are_ranked=True)
