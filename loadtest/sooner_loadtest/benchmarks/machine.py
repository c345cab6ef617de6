"""What the benchmark ran on."""

import os
import platform
import re
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from sooner.kernels import kernel_name
from sooner_loadtest.peers.runtimes import is_installed

_BANDWIDTH_BYTES = 1 << 30  # far more than any cache
_ROW = 4096


def describe_machine() -> dict[str, Any]:
    listing = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    packages = [
        "sooner",
        "onnxruntime",
        "fastapi",
        *filter(is_installed, ["openvino", "litserve", "sentence_transformers"]),
    ]
    return {
        "cpu": name[1] if name else platform.machine(),
        "cores": os.cpu_count(),
        "kernel": kernel_name(),
        "versions": {"python": platform.python_version(), **{package: version(package) for package in packages}},
    }


def read_bandwidth(threads: int) -> float:
    """GB/s from memory: the better of one stream a thread, and the several of a matrix-vector product."""
    parts = np.array_split(np.ones((_BANDWIDTH_BYTES // 4 // _ROW, _ROW), np.float32), threads)
    vector = np.ones(_ROW, np.float32)
    reads: list[Callable[[Any], Any]] = [np.max, lambda part: part @ vector]
    seconds = []
    with ThreadPoolExecutor(threads) as pool:
        for read in reads * 4:
            start = time.perf_counter()
            list(pool.map(read, parts))
            seconds.append(time.perf_counter() - start)
    return _BANDWIDTH_BYTES / min(seconds) / 1e9
