import platform

import psutil
import pytest

from servers import wait_until
from sooner.http.server import trimming_heap


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's heap is trimmed")
def test_memory_freed_between_live_blocks_goes_back_to_the_system():
    process = psutil.Process()
    burst = [b"x" * size for size in [60_000] * 2000]
    survivors = burst[::20] + burst[-1:]  # these keep free() from shrinking the heap by itself
    del burst
    wanted = process.memory_info().rss - 80e6
    with trimming_heap(every_seconds=0.01):
        wait_until(lambda: process.memory_info().rss <= wanted, what="the heap to shrink")
    assert process.memory_info().rss <= wanted
    assert all(block == b"x" * 60_000 for block in survivors)
