"""The one reader. A file or a body of any format becomes tables, and a model's inputs are taken from their columns."""

import io
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from sooner.errors import SoonerError
from sooner.formats.csv_tables import csv_tables
from sooner.formats.decoding import charset_of, open_text
from sooner.formats.guessing import HEAD_BYTES, Format, guess_format
from sooner.formats.json_tables import json_tables
from sooner.formats.numpy_files import NPY_MAGIC, npy_table, npz_tables, sliced_tables
from sooner.formats.parquet import parquet_tables
from sooner.formats.selection import ALL_NUMBERS, Rows, Selection
from sooner.formats.table import Table

_BODY_UNPACKED_LIMIT = 256 << 20
_ROWS_AT_A_TIME = 1 << 16


def read_tables(
    source: Path | bytes,
    selection: Selection,
    *,
    media_type: str | None = None,
    format: Format | None = None,
    rows: int | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    unpacked_limit: int | None = None,
    progress: Callable[[float], None] = lambda share: None,
) -> Iterator[Table]:
    """At most `rows` at a time, where the format allows that. `selection` tells a header by its names.

    `media_type` may name a charset, or be a suffix. `header` says whether CSV has one.
    A compressed file may unpack to `unpacked_limit` bytes: by default any size from a file, and 256 MiB from a body.
    `progress` is called with each increment, as a share of the file.
    """
    label = media_type or (source.suffix if isinstance(source, Path) else "")
    if not isinstance(source, Path):
        unpacked_limit = unpacked_limit or _BODY_UNPACKED_LIMIT
    with _seekable(source) as file:
        format = format or guess_format(file.read(HEAD_BYTES), label)
        size, done, count = file.seek(0, io.SEEK_END), 0.0, rows or _ROWS_AT_A_TIME
        file.seek(0)
        if format == "npy":
            tables = sliced_tables([""], {0: (file, size)}, rows, selection)
        elif format == "npz":
            tables = npz_tables(file, rows, selection, unpacked_limit)
        elif format == "parquet":
            tables = parquet_tables(file, count, unpacked_limit)
        elif format == "image":
            raise SoonerError("this is an image, and no image classifier reads it; save its pixels as .npy", "bad_file")
        elif format == "msgpack":
            raise SoonerError("MessagePack is not read here; give .npy, .npz, JSON, CSV or TSV", "bad_file")
        else:
            tables = _text_tables(file, format, count, selection, encoding or charset_of(label), header)
        for table in tables:
            share = table.share or file.tell() / max(size, 1)
            progress(share - done)
            done = share
            yield table


def read_array(
    source: Path | bytes,
    selection: Selection = ALL_NUMBERS,
    *,
    count_rows: Callable[[int], None] = lambda rows: None,
    **reading: Any,
) -> Rows:
    """All of a file or a body: an array, or several by name. It may be a read-only view of the body.

    `reading` is as for `read_tables`.
    `count_rows` is called with how many rows have been read so far, and may raise.
    """
    if not isinstance(source, Path) and source.startswith(NPY_MAGIC):
        return next(selection.take([npy_table(source)]))
    blocks, count = [], 0
    for rows in _alike(selection.take(read_tables(source, selection, **reading))):
        count += _count(rows, selection)
        count_rows(count)
        blocks.append(_narrowed(rows, selection))
    return _joined(blocks)


def read_batches(
    source: Path | bytes, selection: Selection = ALL_NUMBERS, *, rows: int, **reading: Any
) -> Iterator[Rows]:
    """As `read_array`, `rows` at a time."""
    waiting: list[Rows] = []
    for block in _alike(selection.take(read_tables(source, selection, rows=rows, **reading))):
        waiting.append(block)
        if sum(_count(part, selection) for part in waiting) >= rows:
            joined = _joined(waiting)
            waiting = [_part(joined, slice(at, at + rows)) for at in range(0, _count(joined, selection), rows)]
            while waiting and _count(waiting[0], selection) == rows:
                yield waiting.pop(0)
    if waiting:
        yield _joined(waiting)


def _seekable(source: Path | bytes) -> IO[bytes]:
    if not isinstance(source, Path):
        return io.BytesIO(source)
    if source.is_file():
        return source.open("rb")
    with open("/dev/stdin" if str(source) == "-" else source, "rb") as pipe:
        copy = tempfile.TemporaryFile()  # noqa: SIM115
        shutil.copyfileobj(pipe, copy)
    copy.seek(0)
    return copy


def _text_tables(
    file: IO[bytes], format: Format, rows: int, selection: Selection, encoding: str | None, header: bool | None
) -> Iterator[Table]:
    is_csv = format in ("table", "text_table")
    with open_text(file, encoding, "surrogateescape" if is_csv and not encoding else "strict") as text:
        if is_csv:
            yield from csv_tables(text, rows, selection, header)
        elif format == "lines":
            yield Table.of_array([line.removesuffix("\n") for line in text])
        else:
            yield from json_tables(text, rows, selection, lines=format == "json_lines")


def _alike(blocks: Iterable[Rows]) -> Iterator[Rows]:
    """Later blocks are held to the shape of the first one's rows."""
    first, done = None, 0
    for block in blocks:
        arrays = block if isinstance(block, dict) else {"": block}
        shapes = {name: array.shape[1:] for name, array in arrays.items()}
        if shapes != (first := first or shapes):
            fault = f"the rows after row {done:,} have other keys or another length than those before"
            raise SoonerError(f"{fault}; all rows must have the same shape", "bad_shape")
        done += max((len(array) for array in arrays.values() if array.ndim), default=0)
        yield block


def _narrowed(rows: Rows, selection: Selection) -> Rows:
    """In half the memory, where the model would round to float32 anyway."""
    if isinstance(rows, dict) or rows.dtype != np.float64 or {each.dtype for each in selection.inputs} != {"float32"}:
        return rows
    return rows.astype(np.float32) if np.abs(rows).max(initial=0) <= np.finfo(np.float32).max else rows


def _joined(blocks: list[Any]) -> Rows:
    first: Rows = blocks[0]
    if len(blocks) == 1:
        return first
    if isinstance(first, dict):
        return {name: np.concatenate([block[name] for block in blocks]) for name in first}
    return np.concatenate(blocks)


def _count(block: Rows, selection: Selection) -> int:
    """How many rows there are; 0 for what is not plainly a list of rows, and so must not be cut up."""
    if isinstance(block, dict) and any(each.optional and each.name in block for each in selection.inputs):
        return 0  # a request that replaces a default runs whole
    arrays = list(block.values()) if isinstance(block, dict) else [block]
    lengths = {array.shape[:1] for array in arrays}
    if len(lengths) != 1 or all(array.ndim < 2 or array.size == 0 for array in arrays):
        return 0
    return 0 if len(arrays[0]) > 1 and arrays[0].size == selection.width else len(arrays[0])


def _part(block: Rows, rows: slice) -> Rows:
    return {name: array[rows] for name, array in block.items()} if isinstance(block, dict) else block[rows]
