"""A file's texts. For a reranker they may be documents, each with its query."""

import sys
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from sooner.cli.flags import Reading
from sooner.errors import SoonerError
from sooner.formats import KeptColumns
from sooner.formats.table import Table
from sooner.formats.texts import text_tables, texts_of
from sooner.tasks.reranking import DOCUMENTS, QUERY
from sooner.text.rows import text_rows

_DOCUMENT_COLUMNS = ("document", "documents", "passage", "passages", "text")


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
