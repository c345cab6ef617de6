"""The one reader of arrays, whole or in batches."""

import io
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from sooner.errors import SoonerError
from sooner.formats.charsets import open_text
from sooner.formats.guessing import Format, guess_format
from sooner.formats.json_rows import json_batches
from sooner.formats.numpy_files import mapped, npy_batches, npz_batches, read_npy
from sooner.formats.parquet import parquet_batches
from sooner.formats.selection import ALL_NUMBERS, Rows, Selection
from sooner.formats.tables import table_batches

_BODY_UNPACKED_LIMIT = 256 << 20
_ROWS_AT_A_TIME = 1 << 16


def read_array(
    source: Path | bytes,
    selection: Selection = ALL_NUMBERS,
    *,
    media_type: str | None = None,
    drop: Sequence[str] = (),
    width: int | None = None,
    unpacked_limit: int | None = None,
    count_rows: Callable[[int], None] = lambda rows: None,
) -> Rows:
    """All of a .npy, .npz, JSON, JSON Lines, CSV, TSV or Parquet file or body: an array, or several by name.

    `selection` says what a model takes; `drop` and `width` take the place of its own.
    A compressed file may unpack to `unpacked_limit` bytes: by default any size from a file, and 256 MiB from a body.
    `count_rows` is called with how many rows have been read so far, and may raise.
    The result may be a read-only view of the body or of the file.
    """
    selection = selection._replace(drop=drop or selection.drop, width=width or selection.width)

    def whole(file: IO[bytes], format: Format, limit: int | None) -> Rows:
        batches, count = [], 0
        for rows, _ in _batches(file, format, None, selection, limit):
            count += _count(rows, selection)
            count_rows(count)
            batches.append(_narrowed(rows, selection))
        return _joined(batches)

    if not isinstance(source, Path):
        format = guess_format(source, media_type or "")
        if format == "npy":
            return read_npy(source, selection)
        return whole(io.BytesIO(source), format, unpacked_limit or _BODY_UNPACKED_LIMIT)
    with _opened(source, media_type) as (file, format):
        return read_npy(mapped(file), selection) if format == "npy" else whole(file, format, unpacked_limit)


def read_batches(
    path: Path,
    selection: Selection = ALL_NUMBERS,
    *,
    rows: int,
    drop: Sequence[str] = (),
    width: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Iterator[Rows]:
    """As `read_array`, `rows` at a time. `progress` is called with each increment, as a share of the file."""
    selection = selection._replace(drop=drop or selection.drop, width=width or selection.width)
    with _opened(path) as (file, format):
        waiting: list[Rows] = []
        reported = 0.0
        for batch, done in _batches(file, format, rows, selection, None):
            waiting.append(batch)
            if sum(_count(part, selection) for part in waiting) >= rows:
                joined = _joined(waiting)
                waiting = [_part(joined, at, at + rows) for at in range(0, _count(joined, selection), rows)]
                while waiting and _count(waiting[0], selection) == rows:
                    yield waiting.pop(0)
            if progress:
                progress(done - reported)
                reported = done
        if waiting:
            yield _joined(waiting)


@contextmanager
def _opened(path: Path, media_type: str | None = None) -> Iterator[tuple[IO[bytes], Format]]:
    """A file that can be read twice, even if `path` is a pipe, and its format."""
    with ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(path.open("rb"))
        if not file.seekable():
            copy = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(file, copy)
            file = copy
        is_empty = file.seek(0, io.SEEK_END) == 0
        format = guess_format(b"" if is_empty else mapped(file), media_type or path.suffix)
        file.seek(0)
        yield file, format


def _batches(
    file: IO[bytes], format: Format, rows: int | None, selection: Selection, unpacked_limit: int | None
) -> Iterator[tuple[Rows, float]]:
    """Each batch, with the share of the file that has been read."""
    count = rows or _ROWS_AT_A_TIME
    if format == "npy":
        yield from npy_batches(file, count, selection)
    elif format == "npz":
        yield from npz_batches(file, rows, selection, unpacked_limit)
    elif format == "parquet":
        yield from parquet_batches(file, count, selection, unpacked_limit)
    elif format == "image":
        raise SoonerError("this is an image, and no image classifier reads it; save its pixels as .npy", "bad_file")
    elif format == "msgpack":
        raise SoonerError("MessagePack is not read here; give .npy, .npz, JSON, CSV or TSV", "bad_file")
    else:
        size = file.seek(0, io.SEEK_END)
        with open_text(file) as text:
            if format == "table":
                batches = table_batches(text, count, selection)
            else:
                batches = json_batches(text, count, selection, lines=format == "json_lines")
            for batch in batches:
                yield batch, file.tell() / size


def _narrowed(rows: Rows, selection: Selection) -> Rows:
    """In half the memory, where the model would round to float32 anyway."""
    if isinstance(rows, dict) or rows.dtype != np.float64 or {each.dtype for each in selection.inputs} != {"float32"}:
        return rows
    return rows.astype(np.float32) if np.abs(rows).max(initial=0) <= np.finfo(np.float32).max else rows


def _joined(batches: list[Any]) -> Rows:
    first: Rows = batches[0]
    if len(batches) == 1:
        return first
    if isinstance(first, dict):
        return {name: np.concatenate([batch[name] for batch in batches]) for name in first}
    return np.concatenate(batches)


def _count(batch: Rows, selection: Selection) -> int:
    """How many rows there are; 0 for what is not plainly a list of rows, and so must not be cut up."""
    if isinstance(batch, dict) and any(each.optional and each.name in batch for each in selection.inputs):
        return 0  # a request that replaces a default runs whole
    arrays = list(batch.values()) if isinstance(batch, dict) else [batch]
    lengths = {array.shape[:1] for array in arrays}
    if len(lengths) != 1 or all(array.ndim < 2 or array.size == 0 for array in arrays):
        return 0
    return 0 if len(arrays[0]) > 1 and arrays[0].size == selection.width else len(arrays[0])


def _part(batch: Rows, start: int, end: int) -> Rows:
    return {name: array[start:end] for name, array in batch.items()} if isinstance(batch, dict) else batch[start:end]
