""".npy and .npz as tables. A header is checked against the size of the data, and nothing is unpickled.

A user's file is never mapped into memory: if it were cut short meanwhile, the process would be killed.
"""

import functools
import io
import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from sooner.errors import SoonerError
from sooner.formats.selection import Selection
from sooner.formats.table import Array, Table

NPY_MAGIC = b"\x93NUMPY"
ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
_LONGEST_HEADER = 1 << 16


class NpyHeader(NamedTuple):
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype[Any]
    start: int  # of the data

    def view(self, buffer: bytes, offset: int = 0) -> Array:
        return np.ndarray(self.shape, self.dtype, buffer, offset, order="F" if self.fortran else "C")


def npy_table(body: bytes) -> Table:
    """Its array is a view of `body`, unless the layout has to change."""
    header = read_header(io.BytesIO(body), len(body))
    return _table_of(header.view(body, header.start))


def npz_tables(file: IO[bytes], rows: int | None, selection: Selection, unpacked_limit: int | None) -> Iterator[Table]:
    """An archive of one array gives that array, whatever its name; one of several gives them by name."""
    try:
        with zipfile.ZipFile(file) as archive, ExitStack() as stack:
            members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
            if not members:
                kind = "an Excel workbook" if "xl/workbook.xml" in archive.namelist() else "a zip file with no .npy"
                raise SoonerError(f"this is {kind}; save the rows as CSV or .npy", "bad_file")
            names = [member.filename.removesuffix(".npy") for member in members]
            listing = Table(names, members.__getitem__, is_flat=False)
            wanted = {*selection.choose(listing), *selection.kept_positions(listing)} if len(names) > 1 else {0}
            unpacked = sum(members[at].file_size for at in wanted)
            if unpacked_limit is not None and unpacked > unpacked_limit:
                raise SoonerError(f"the .npz unpacks to {unpacked:,} bytes, over {unpacked_limit:,}", "too_large")
            streams = {at: (stack.enter_context(archive.open(members[at])), members[at].file_size) for at in wanted}
            yield from sliced_tables(names, streams, rows, selection)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise SoonerError(f"the .npz is damaged or cut short ({error}); save it again", "bad_file") from None


def sliced_tables(
    names: list[str], streams: dict[int, tuple[IO[bytes], int]], rows: int | None, selection: Selection
) -> Iterator[Table]:
    """`streams` are the wanted arrays' files and sizes, by position among `names`."""
    headers = {at: read_header(*stream) for at, stream in streams.items()}

    def read(at: int, shape: tuple[int, ...]) -> Array:
        size = math.prod(shape) * headers[at].dtype.itemsize
        if len(data := streams[at][0].read(size)) < size:
            raise SoonerError("the file was cut short while it was read; try again", "bad_file")
        return headers[at]._replace(shape=shape).view(data)

    def table(arrays: dict[int, Array], before: int, share: float) -> Table:
        several = Table(names, lambda at: _native(arrays[at]), is_flat=False, is_loose=True)
        found = several if len(names) > 1 else _table_of(arrays[0])
        found.before, found.share = before, share
        return found

    def has_rows(header: NpyHeader) -> bool:
        """Axis 0 does not count rows in one row that came without its batch axis."""
        is_table = len(header.shape) > 1 or (len(header.shape) == 1 and header.dtype.names is not None)
        return is_table and math.prod(header.shape) not in (0, selection.width)

    lengths = {header.shape[:1] for header in headers.values()}
    if rows is None or len(lengths) > 1 or not any(map(has_rows, headers.values())):
        yield table({at: read(at, header.shape) for at, header in headers.items()}, 0, 1.0)
        return
    (total,) = lengths.pop()
    # Rows in Fortran order are spread over the whole stream.
    whole = {at: read(at, header.shape) for at, header in headers.items() if header.fortran}
    for start in range(0, total, rows):
        end = min(start + rows, total)
        arrays = {at: array[start:end] for at, array in whole.items()}
        arrays |= {at: read(at, (end - start, *each.shape[1:])) for at, each in headers.items() if at not in whole}
        yield table(arrays, start, end / total)


def _table_of(array: Array) -> Table:
    if not (names := array.dtype.names):
        return Table.of_array(_native(array))
    is_flat = array.ndim < 2 and not any(array.dtype[name].shape for name in names)
    return Table(list(names), lambda at: _native(np.atleast_1d(array)[names[at]]), is_flat=is_flat)


def _native(array: Array) -> Array:
    if array.dtype.isnative and array.flags.c_contiguous and array.flags.aligned:
        return array
    return array.astype(array.dtype.newbyteorder("="), order="C")


def read_header(file: IO[bytes], size: int) -> NpyHeader:
    """Of a .npy that starts here and has `size` bytes."""
    start = file.read(12)
    if not start.startswith(NPY_MAGIC) or len(start) < 12 or start[6] > 3:
        raise SoonerError("this is not a whole .npy file of version 1 to 3; write it with numpy.save", "bad_file")
    prefix = 10 if start[6] == 1 else 12
    length = min(prefix + int.from_bytes(start[8:prefix], "little"), _LONGEST_HEADER)
    return _header(start + file.read(max(length - len(start), 0)), size)


@functools.lru_cache(maxsize=64)  # parsing takes longer than a small model does, and requests repeat their headers
def _header(text: bytes, size: int) -> NpyHeader:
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
    end = len(text) + math.prod(shape) * dtype.itemsize
    if end > size:
        problem = f"the .npy is cut short: shape {shape} of {dtype} takes {end:,} bytes, and it has {size:,}"
        raise SoonerError(problem, "bad_file")
    if size - end > 2:  # a line end, added on the way, does no harm
        problem = f"the .npy has {size - end:,} bytes after its array of shape {shape}; save one array a file"
        raise SoonerError(problem, "bad_file")
    return NpyHeader(shape, fortran, dtype, len(text))
