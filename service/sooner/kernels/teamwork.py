"""A team's threads at work. A kernel `wake`s its team, runs any number of `parallel` loops, and lets it `rest`.

Helpers spin between those loops, and sleep between calls.
"""

import platform
from collections.abc import Callable
from typing import Any

import numpy as np

from sooner.kernels.arrays import Ints1
from sooner.kernels.pool import Team
from sooner.kernels.vectors.operators import Pointer, Vector, call, scalar, stack_array, when
from sooner.kernels.vectors.tracing import closure, invoke, kernel, traced

# The words of `Team.shared`. Those that different threads write at once are on different cache lines.
UNCLAIMED, FUNCTION, ARGUMENTS, AWAKE, UNFINISHED = 8, 9, 10, 11, 24
# About 0.1 ms, which outlasts most waits. On a busy machine, a thread that yields loses its core for milliseconds.
SPINS_BEFORE_YIELDING = 4096


@kernel
def wake(team: Team) -> None:
    if team.threads > 1:
        fetch_and_add(team.shared, AWAKE, 1)
        for _ in range(team.threads - 1):
            _ring(team.alarm)


@kernel
def rest(team: Team) -> None:
    if team.threads > 1:
        fetch_and_add(team.shared, AWAKE, -1)


@kernel
def parallel(team: Team, count: int, task: Callable[..., None], arguments: tuple[Any, ...]) -> None:
    """Runs the kernel task(index, *arguments) for each index below `count`. A task may not use the team itself."""
    function, address = closure(task, arguments)
    if team.threads == 1:
        for index in range(count):
            invoke(function, address, index)
        return
    shared = team.shared
    shared[FUNCTION], shared[ARGUMENTS] = function, address
    fetch_and_add(shared, UNFINISHED, count)
    fetch_and_add(shared, UNCLAIMED, count)
    _work_while(shared, UNFINISHED)


@kernel
def help_forever(shared: Ints1, bell: int) -> None:
    while _wait_for(bell):
        _work_while(shared, AWAKE)


@kernel
def _work_while(shared: Ints1, word: int) -> None:
    spins = 0
    while _read(shared, word):
        left = _read(shared, UNCLAIMED)
        if left and _claim(shared, left):
            invoke(shared[FUNCTION], shared[ARGUMENTS], left - 1)
            fetch_and_add(shared, UNFINISHED, -1)
            spins = 0
        else:
            spins += 1
            spin(spins)


@kernel
def share_of(count: int, share: int, shares: int) -> tuple[int, int]:
    """The start and end of one of several nearly equal parts."""
    return count * share // shares, count * (share + 1) // shares


@traced
def _read(shared: Pointer, word: Vector) -> Vector:
    return shared.at(word).atomic_load()


@traced
def fetch_and_add(shared: Pointer, word: Vector, amount: Vector) -> Vector:
    return shared.at(word).atomic_add(amount)


@traced
def _claim(shared: Pointer, left: Vector) -> Vector:
    return shared.at(UNCLAIMED).compare_and_swap(left, left - 1)


@traced
def spin(spins: Vector) -> None:
    with when((spins > SPINS_BEFORE_YIELDING) & (spins % 64 == 0)):
        call("sched_yield", returns=np.int32)  # the thread that we wait for may need this very core
    if platform.machine() == "x86_64":
        call("llvm.x86.sse2.pause")
    elif platform.machine() in ("aarch64", "arm64"):
        call("llvm.aarch64.isb", scalar(15, np.int32))  # about as long as x86's pause


@traced
def _ring(alarm: Vector) -> None:
    byte = stack_array(np.uint8, 1)
    byte[0] = 0
    call("write", alarm.astype(np.int32), byte, scalar(1, np.int64), returns=np.int64)


@traced
def _wait_for(bell: Vector) -> Vector:
    """False once the pipe is closed."""
    return call("read", bell.astype(np.int32), stack_array(np.uint8, 1), scalar(1, np.int64), returns=np.int64) != 0
