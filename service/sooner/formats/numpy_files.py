""".npy and .npz. A header is checked against the size of the data, and nothing is unpickled."""

import functools
import io
import math
import mmap
import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from sooner.errors import SoonerError
from sooner.formats.selection import Array, Rows, Selection

NPY_MAGIC = b"\x93NUMPY"
ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
_LONGEST_HEADER = 1 << 16


class _NpyHeader(NamedTuple):
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype[Any]
    start: int  # of the data
    end: int

    def view(self, buffer: Any, offset: int) -> Array:
        return np.ndarray(self.shape, self.dtype, buffer, offset, order="F" if self.fortran else "C")

    def splits(self, selection: Selection) -> bool:
        """Whether axis 0 counts rows; it does not in one row that came without its batch axis."""
        has_rows = len(self.shape) > 1 or (len(self.shape) == 1 and self.dtype.names is not None)
        return has_rows and math.prod(self.shape) not in (0, selection.width)


def read_npy(data: bytes | mmap.mmap, selection: Selection) -> Rows:
    """The result is a view of `data`, unless its layout has to change."""
    header = _header(bytes(data[: _header_size(bytes(data[:12]))]), len(data))
    return _selected(header.view(data, header.start), selection)


def npy_batches(file: IO[bytes], rows: int, selection: Selection) -> Iterator[tuple[Rows, float]]:
    header = _read_header(file, os.fstat(file.fileno()).st_size)
    if not header.splits(selection):
        yield read_npy(mapped(file), selection), 1.0
        return
    for start in range(0, header.shape[0], rows):
        # Pages stay resident for as long as their mapping lives, so each batch has its own.
        batch = header.view(mapped(file), header.start)[start : start + rows].copy()
        yield _selected(batch, selection), (start + len(batch)) / header.shape[0]


def mapped(file: IO[bytes]) -> mmap.mmap:
    return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)


def npz_batches(
    file: IO[bytes], rows: int | None, selection: Selection, unpacked_limit: int | None
) -> Iterator[tuple[Rows, float]]:
    """An archive of one array gives that array, whatever its name; one of several gives them by name."""
    try:
        with zipfile.ZipFile(file) as archive, ExitStack() as stack:
            members = _members(archive)
            if len(members) > 1:
                members = {name: members[key] for name, key in selection.keys_of(list(members), flat=False).items()}
                selection = selection._replace(drop=(), keep=None)
            unpacked = sum(member.file_size for member in members.values())
            if unpacked_limit is not None and unpacked > unpacked_limit:
                problem = f"the .npz unpacks to {unpacked:,} bytes; the limit is {unpacked_limit:,}"
                raise SoonerError(problem, "too_large")
            streams = {name: stack.enter_context(archive.open(member)) for name, member in members.items()}
            headers = {name: _read_header(streams[name], member.file_size) for name, member in members.items()}
            for arrays, done in _slices(streams, headers, rows, selection):
                if len(arrays) == 1:
                    yield _selected(next(iter(arrays.values())), selection), done
                else:
                    yield {name: _native(array) for name, array in arrays.items()}, done
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise SoonerError(f"the .npz is damaged or cut short ({error}); save it again", "bad_file") from None


def _members(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    members = {member.filename[:-4]: member for member in archive.infolist() if member.filename.endswith(".npy")}
    if not members:
        kind = "an Excel workbook" if "xl/workbook.xml" in archive.namelist() else "a zip archive with no .npy in it"
        raise SoonerError(f"this is {kind}; save the rows as CSV or .npy", "bad_file")
    return members


def _slices(
    streams: dict[str, IO[bytes]], headers: dict[str, _NpyHeader], rows: int | None, selection: Selection
) -> Iterator[tuple[dict[str, Array], float]]:
    def read(name: str, shape: tuple[int, ...]) -> Array:
        header = headers[name]._replace(shape=shape)
        size = math.prod(shape) * header.dtype.itemsize
        if len(data := streams[name].read(size)) < size:
            raise EOFError(f"{name} ends early")
        return header.view(data, 0)

    lengths = {header.shape[:1] for header in headers.values()}
    if rows is None or len(lengths) > 1 or not any(header.splits(selection) for header in headers.values()):
        yield {name: read(name, header.shape) for name, header in headers.items()}, 1.0
        return
    (total,) = lengths.pop()
    # Rows in Fortran order are spread over the whole stream.
    whole = {name: read(name, header.shape) for name, header in headers.items() if header.fortran}
    for start in range(0, total, rows):
        end = min(start + rows, total)
        batch = {
            name: whole[name][start:end] if header.fortran else read(name, (end - start, *header.shape[1:]))
            for name, header in headers.items()
        }
        yield batch, end / total


def _selected(array: Array, selection: Selection) -> Rows:
    if array.dtype.names:
        keys = selection.keys_of(array.dtype.names, flat=not any(array.dtype[key].shape for key in array.dtype.names))
        selection.note(array.dtype.names, keys, lambda key: np.atleast_1d(array)[key].tolist())
        return selection.join({name: _native(np.atleast_1d(array)[key]) for name, key in keys.items()})
    return selection.columns_of(_native(array))


def _native(array: Array) -> Array:
    if array.dtype.isnative and array.flags.c_contiguous and array.flags.aligned:
        return array
    return array.astype(array.dtype.newbyteorder("="), order="C")


def _header_size(start: bytes) -> int:
    if not start.startswith(NPY_MAGIC) or len(start) < 12:
        raise SoonerError("this is not a whole .npy file; write it with numpy.save", "bad_file")
    if start[6] > 3:
        raise SoonerError(
            f".npy version {start[6]} is later than this reader knows; save as version 1 to 3", "bad_file"
        )
    prefix = 10 if start[6] == 1 else 12
    return max(12, min(prefix + int.from_bytes(start[8:prefix], "little"), _LONGEST_HEADER))


def _read_header(file: IO[bytes], size: int) -> _NpyHeader:
    start = file.read(12)
    return _header(start + file.read(_header_size(start) - len(start)), size)


@functools.lru_cache(maxsize=64)  # parsing takes longer than a small model does, and requests repeat their headers
def _header(text: bytes, size: int) -> _NpyHeader:
    parse = npy.read_array_header_1_0 if text[6] == 1 else npy.read_array_header_2_0
    try:
        shape, fortran, dtype = parse(io.BytesIO(text[8:]), max_header_size=_LONGEST_HEADER)
        np.broadcast_to(0.0, shape)  # refuses absurd shapes
    except (ValueError, TypeError, SyntaxError, LookupError, RecursionError, MemoryError, tokenize.TokenError):
        raise SoonerError("the .npy header is damaged or cut short; write it with numpy.save", "bad_file") from None
    if dtype.hasobject:
        problem = "the array holds pickled Python objects, which are never loaded; save it with a numeric dtype"
        raise SoonerError(problem, "bad_file")
    if not dtype.itemsize or (dtype.kind not in "biufSU" and not dtype.names):
        raise SoonerError(f"the array holds {dtype}; save it as real numbers", "bad_value")
    header = _NpyHeader(shape, fortran, dtype, len(text), len(text) + math.prod(shape) * dtype.itemsize)
    if header.end > size:
        problem = f"the .npy is cut short: shape {shape} of {dtype} takes {header.end:,} bytes, and it has {size:,}"
        raise SoonerError(problem, "bad_file")
    if size - header.end > 2:  # a line end, added on the way, does no harm
        problem = f"the .npy has {size - header.end:,} bytes after its array of shape {shape}; save one array a file"
        raise SoonerError(problem, "bad_file")
    return header
