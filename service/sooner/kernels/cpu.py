"""What this machine offers: an instruction set, and cores."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from sooner.errors import SoonerError

if TYPE_CHECKING:  # it loads LLVM, which commands such as --help do not need
    from sooner.kernels.instruction_sets import InstructionSet


@cache
def supported_sets() -> list[str]:
    """The names of those that this CPU runs, fastest first."""
    from sooner.kernels.instruction_sets import BY_NAME
    from sooner.kernels.vectors.machine_code import cpu_features

    return [name for name, each in BY_NAME.items() if cpu_features().issuperset(each.features)]


def kernel_name() -> str:
    """The fastest instruction set that this CPU runs, or the one that SOONER_KERNEL names."""
    name = os.environ.get("SOONER_KERNEL") or supported_sets()[0]
    if name not in supported_sets():
        known = ", ".join(supported_sets())
        raise SoonerError(f"SOONER_KERNEL is {name!r}, but this CPU runs only {known}", "bad_setting")
    return name


def instruction_set_in_use() -> "InstructionSet":
    from sooner.kernels.instruction_sets import BY_NAME

    return BY_NAME[kernel_name()]


def available_threads(cgroups: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> int:
    """The cores that this process may use, or the CPU quota of its cgroup or of one above it, whichever is least."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    own = {}  # its path, by controller; version 2 has the one controller ""
    with suppress(OSError, ValueError):
        for _, controllers, path in (line.split(":", 2) for line in membership.read_text().splitlines()):
            own.update(dict.fromkeys(controllers.split(","), Path(path.lstrip("/"))))
    for controller, files in [("", ["cpu.max"]), ("cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"])]:
        group = own.get(controller, Path())
        for folder in (cgroups / controller / each for each in (group, *group.parents)):
            with suppress(OSError, ValueError):  # no such cgroup here, or "max"
                quota, period = (int(word) for file in files for word in (folder / file).read_text().split())
                if quota > 0:
                    # Rounded down: a thread beyond the quota gets the whole process throttled.
                    cores = max(1, min(cores, quota // period))
    return cores
