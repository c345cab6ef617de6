"""The one reader. A file's content decides its format; its name or media type only settles what the content cannot."""

import io
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from sooner.errors import SoonerError
from sooner.formats.charsets import decode, open_text
from sooner.formats.json_rows import json_batches
from sooner.formats.numpy_files import NPY_MAGIC, ZIP_MAGIC, mapped, npy_batches, npz_batches, read_npy
from sooner.formats.parquet import PARQUET_MAGIC, parquet_batches
from sooner.formats.selection import ALL_NUMBERS, Rows, Selection
from sooner.formats.tables import table_batches

_BODY_UNPACKED_LIMIT = 256 << 20
_ROWS_AT_A_TIME = 1 << 16
_JSON_START = re.compile(r'\s*(\[\s*([-\d\[\]{"]|true|false|null|NaN|$)|\{\s*["}])')
_BINARY = re.compile(r"[\x00-\x08\x0e-\x19]")
_OTHER_FORMATS = {
    b"\x1f\x8b": "a gzip file; unpack it first",
    b"\x89HDF": "an HDF5 file; save the rows as .npy",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"\x89PNG": "an image; save its pixels as .npy",
    b"\xff\xd8\xff": "an image; save its pixels as .npy",
    b"```": "a Markdown code block; remove the lines of ``` around it",
    b"version https://git-lfs": "a Git LFS pointer; fetch the file with `git lfs pull`",
    **{bytes([0x80, protocol]): "a pickle, which is never loaded; use numpy.save" for protocol in range(2, 6)},
}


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

    def whole(file: IO[bytes], label: str, limit: int | None) -> Rows:
        batches, count = [], 0
        for rows, _ in _batches(file, label, None, selection, limit):
            count_rows(count := count + _count(rows, selection))
            batches.append(_narrowed(rows, selection))
        return _joined(batches)

    if not isinstance(source, Path):
        if source[:6] == NPY_MAGIC:
            return read_npy(source, selection)
        return whole(io.BytesIO(source), media_type or "", unpacked_limit or _BODY_UNPACKED_LIMIT)
    with _opened(source) as file:
        if _start(file).startswith(NPY_MAGIC):
            return read_npy(mapped(file), selection)
        return whole(file, media_type or source.suffix, unpacked_limit)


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
    with _opened(path) as file:
        npy = _start(file).startswith(NPY_MAGIC)
        batches = npy_batches(file, rows, selection) if npy else _batches(file, path.suffix, rows, selection, None)
        waiting: list[Rows] = []
        reported = 0.0
        for batch, done in batches:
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
def _opened(path: Path) -> Iterator[IO[bytes]]:
    """A file that can be read twice, even if `path` is a pipe."""
    with path.open("rb") as file:
        if file.seekable():
            yield file
            return
        with tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(file, copy)
            yield copy


def _start(file: IO[bytes]) -> bytes:
    file.seek(0)
    start = file.read(1024)
    file.seek(0)
    return start


def _batches(
    file: IO[bytes], label: str, rows: int | None, selection: Selection, unpacked_limit: int | None
) -> Iterator[tuple[Rows, float]]:
    size, start, label = file.seek(0, io.SEEK_END), _start(file), label.lower()
    if start.startswith(ZIP_MAGIC):
        yield from npz_batches(file, rows, selection, unpacked_limit)
        return
    if start.startswith(PARQUET_MAGIC) and (_BINARY.search(decode(start)) or "parquet" in label):
        yield from parquet_batches(file, rows or _ROWS_AT_A_TIME, selection, unpacked_limit)
        return
    for magic, what in _OTHER_FORMATS.items():
        if start.startswith(magic):
            raise SoonerError(f"this is {what}", "bad_file")
    if "npy" in label or "npz" in label:
        raise SoonerError("this is not a .npy or .npz file; write it with numpy.save", "bad_file")
    if _BINARY.search(opening := decode(start)):
        raise SoonerError("this is binary data of an unknown kind; give .npy, .npz, JSON, CSV or TSV", "bad_file")
    with open_text(file, start) as text:
        lines = "jsonl" in label or "ndjson" in label
        if _JSON_START.match(opening) or "json" in label:
            batches = json_batches(text, rows or _ROWS_AT_A_TIME, selection, lines=lines)
        else:
            batches = table_batches(text, rows or _ROWS_AT_A_TIME, selection)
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
