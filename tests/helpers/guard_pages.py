"""Arrays that end at a page which cannot be read or written, so that a kernel that goes too far ends the process."""

import ctypes
import mmap

import numpy as np


def forbid(array):
    """Makes the array's pages unreadable. It must start at a page."""
    assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(array.ctypes.data), ctypes.c_size_t(array.nbytes), 0) == 0


def guarded(array):
    """A copy with a forbidden page right after its last byte, and another before the page of its first."""
    page = mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, -(-array.nbytes // page) * page + 2 * page), np.uint8)
    forbid(memory[:page])
    forbid(memory[-page:])
    copy = memory[-page - array.nbytes : -page].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


def guarded_scratch(*forms):
    """Stands in for `scratch_arrays`. What a kernel reads before it has written there is NaN, or -1."""
    return [guarded(np.full(shape, np.nan if np.dtype(dtype).kind == "f" else -1, dtype)) for dtype, *shape in forms]
