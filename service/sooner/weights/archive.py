"""One file of aligned arrays, followed by a description and a checksum. It is read by mapping it."""

import ctypes
import math
import mmap
import os
import struct
import weakref
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import xxhash
from numpy.typing import NDArray

_MAGIC = b"SOONER01"
_TRAILER = struct.Struct("<Q16s8s")  # the description's length, the checksum of all before the trailer, the magic
_ALIGNMENT = 64
_BLOCK = 2 << 20  # whole aligned writes of this size let Linux keep and map the file in huge pages
_MIN_BYTES_FOR_DESCRIPTOR = 64 << 20  # a server may have thousands of smaller archives open

_libc = ctypes.CDLL(None, use_errno=True)
_libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_long]
_libc.mmap.restype = ctypes.c_void_p
_libc.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]
_libc.madvise.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
_MAP_FAILED = ctypes.c_void_p(-1).value


class DamagedArchiveError(Exception):
    pass


@dataclass(frozen=True)
class Stored:
    offset: int
    dtype: str
    shape: tuple[int, ...]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize


class Archive:
    """Its arrays are read-only, and keep the mapping alive."""

    def __init__(self, descriptor: int, *, private: bool = False) -> None:
        """A `private` archive is a copy in memory, which no later change to the file reaches."""
        size = os.fstat(descriptor).st_size
        if private:
            self._map = np.frombuffer(mmap.mmap(-1, size or 1, mmap.MAP_PRIVATE), np.uint8)
        else:
            self._map = _map_file(descriptor)
        if hasattr(mmap, "MADV_HUGEPAGE"):
            _advise(self._map, mmap.MADV_HUGEPAGE)
        for start in range(0, size if private else 0, _BLOCK):
            os.preadv(descriptor, [self._map[start : start + _BLOCK].data], start)
        self.descriptor: int | None = None  # to read parts without making them resident
        if size >= _MIN_BYTES_FOR_DESCRIPTOR:
            self.descriptor = os.dup(descriptor)
            weakref.finalize(self, os.close, self.descriptor)

    @property
    def content(self) -> memoryview:
        return self._map.data.toreadonly()

    @property
    def checksum(self) -> str:
        return bytes(_TRAILER.unpack_from(self.content, len(self._map) - _TRAILER.size)[1]).hex()

    def array(self, stored: Stored) -> NDArray[Any]:
        return np.frombuffer(self.content, stored.dtype, math.prod(stored.shape), stored.offset).reshape(stored.shape)

    def arrays(self, stored: Mapping[str, Stored]) -> dict[str, NDArray[Any]]:
        return {name: self.array(each) for name, each in stored.items()}

    def release(self, stored: Stored | None = None) -> None:
        release(self._map if stored is None else self.array(stored))

    def description(self) -> bytes:
        """Verifies the whole file's checksum first, which also loads its pages before the first request."""
        end = len(self._map) - _TRAILER.size
        if end < 0:
            raise DamagedArchiveError
        length, checksum, magic = _TRAILER.unpack_from(self.content, end)
        if magic != _MAGIC or length > end:
            raise DamagedArchiveError
        digest, content = xxhash.xxh3_128(), self.content[:end]
        for start in range(0, end, _BLOCK):
            digest.update(content[start : start + _BLOCK])
        if digest.digest() != checksum:
            raise DamagedArchiveError
        return bytes(content[end - length :])


def release(mapped: NDArray[Any]) -> None:
    """Stop counting an archive's array as resident. It stays readable, unless the archive is private."""
    assert not mapped.flags.writeable  # ordinary memory would be wiped
    _advise(mapped, mmap.MADV_DONTNEED)


def prefault(mapped: NDArray[Any]) -> None:
    """Make it resident again, which spares the first requests their page faults."""
    mapped.reshape(-1).view(np.uint8)[:: mmap.PAGESIZE].copy()


def copy_archive(source: int, target: int) -> None:
    """Between two descriptors, in the blocks in which archives are written."""
    block, offset = memoryview(bytearray(min(_BLOCK, os.fstat(source).st_size))), 0
    while count := os.preadv(source, [block], offset):
        offset += os.pwrite(target, block[:count], offset)


class ArchiveWriter:
    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self.clear()

    def clear(self) -> None:
        os.ftruncate(self._descriptor, 0)
        self._digest = xxhash.xxh3_128()
        self._written = 0
        self._pending = bytearray()

    def add(self, array: NDArray[Any]) -> Stored:
        self._append(bytes(-len(self._pending) % _ALIGNMENT))
        stored = Stored(self._written + len(self._pending), array.dtype.name, array.shape)
        self._append(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        return stored

    def add_fields(self, arrays: Any) -> dict[str, Stored]:
        """Store each array of a dataclass, by the name of its field."""
        values = {field.name: getattr(arrays, field.name) for field in fields(arrays)}
        return {name: self.add(value) for name, value in values.items() if isinstance(value, np.ndarray)}

    def preview(self) -> Archive:
        """The arrays added so far."""
        self._write(self._pending + b"\0")  # an empty file cannot be mapped
        return Archive(self._descriptor)

    def finish(self, description: bytes) -> Archive:
        self._append(description)
        self._write(self._pending + _TRAILER.pack(len(description), self._digest.digest(), _MAGIC))
        return Archive(self._descriptor)

    def _append(self, content: bytes | memoryview) -> None:
        self._digest.update(content)
        rest = memoryview(content)
        while rest:
            room = _BLOCK - len(self._pending)
            self._pending += rest[:room]
            rest = rest[room:]
            if len(self._pending) == _BLOCK:
                self._write(self._pending)
                self._written += _BLOCK
                self._pending = bytearray()

    def _write(self, content: bytearray) -> None:
        done = 0
        while done < len(content):
            done += os.pwrite(self._descriptor, memoryview(content)[done:], self._written + done)


class _Mapping:
    """The owner of an array's memory."""

    def __init__(self, address: int, size: int) -> None:
        self.__array_interface__ = {"version": 3, "data": (address, True), "shape": (size,), "typestr": "|u1"}
        # Not at exit, when other threads may still be reading.
        weakref.finalize(self, _libc.munmap, address, size).atexit = False


def _map_file(descriptor: int) -> NDArray[np.uint8]:
    """The file's bytes, read-only. The mapping lasts as long as the array or any view of it.

    It keeps no descriptor open, which Python's `mmap` cannot do before 3.13.
    """
    size = os.fstat(descriptor).st_size
    if not size:
        return np.empty(0, np.uint8)
    address = _libc.mmap(None, size, mmap.PROT_READ, mmap.MAP_SHARED, descriptor, 0)
    if address == _MAP_FAILED:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return np.asarray(_Mapping(address, size))


def _advise(mapped: NDArray[Any], advice: int) -> None:
    """`madvise` for a slice of a mapping. It is only advice, so a refusal is ignored."""
    into_page = mapped.ctypes.data % mmap.PAGESIZE
    _libc.madvise(mapped.ctypes.data - into_page, mapped.nbytes + into_page, advice)
