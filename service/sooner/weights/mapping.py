"""Mapping a file without keeping a descriptor open, which Python's `mmap` cannot do before 3.13."""

import ctypes
import mmap
import os
import weakref

import numpy as np
from numpy.typing import NDArray

_libc = ctypes.CDLL(None, use_errno=True)
_libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_long]
_libc.mmap.restype = ctypes.c_void_p
_libc.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]
_libc.madvise.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
_MAP_FAILED = ctypes.c_void_p(-1).value


class _Mapping:
    """The owner of an array's memory."""

    def __init__(self, address: int, size: int) -> None:
        self.__array_interface__ = {"version": 3, "data": (address, True), "shape": (size,), "typestr": "|u1"}
        # Not at exit, when other threads may still be reading.
        weakref.finalize(self, _libc.munmap, address, size).atexit = False


def map_file(descriptor: int) -> NDArray[np.uint8]:
    """The file's bytes, read-only. The mapping lasts as long as the array or any view of it."""
    size = os.fstat(descriptor).st_size
    if not size:
        return np.empty(0, np.uint8)
    address = _libc.mmap(None, size, mmap.PROT_READ, mmap.MAP_SHARED, descriptor, 0)
    if address == _MAP_FAILED:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return np.asarray(_Mapping(address, size))


def advise(mapped: NDArray[np.uint8], advice: int) -> None:
    """`madvise` for a slice of a mapping. It is only advice, so a refusal is ignored."""
    into_page = mapped.ctypes.data % mmap.PAGESIZE
    _libc.madvise(mapped.ctypes.data - into_page, mapped.nbytes + into_page, advice)
