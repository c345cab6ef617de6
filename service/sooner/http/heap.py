"""Giving freed memory back to the system. Left alone, glibc keeps a server as large as its largest burst."""

import ctypes
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def trimming_heap(every_seconds: float = 5) -> Iterator[None]:
    """Trimming at each free would cost every batch its page faults; this way, only the first after a trim pays them."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)  # only glibc has it
    stopped = threading.Event()

    def keep_trimming() -> None:
        while trim and not stopped.wait(every_seconds):
            trim(ctypes.c_size_t(0))

    threading.Thread(target=keep_trimming, name="sooner-heap", daemon=True).start()
    try:
        yield
    finally:
        stopped.set()
