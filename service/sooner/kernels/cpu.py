"""What this machine offers: a kernel path, and cores."""

import os
from pathlib import Path

from sooner.errors import SoonerError
from sooner.kernels._chain import path_names


def kernel_name() -> str:
    """The fastest path that this CPU runs, or the one that SOONER_KERNEL names."""
    names = path_names()
    name = os.environ.get("SOONER_KERNEL") or names[0]
    if name not in names:
        raise SoonerError(f"SOONER_KERNEL is {name!r}, but this CPU runs only {', '.join(names)}", "bad_setting")
    return name


def available_threads(cgroups: Path = Path("/sys/fs/cgroup")) -> int:
    """The cores that this process may use, or its container's CPU quota where that is less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        try:
            quota, period = (int(word) for file in files for word in (cgroups / file).read_text().split())
        except (OSError, ValueError):  # no such cgroup version, or "max"
            continue
        if quota > 0:
            # Rounded down: a thread beyond the quota gets the whole process throttled.
            return max(1, min(cores, quota // period))
    return cores
