"""Loads a kernel's machine code from the cache, after compiling it if need be.

Compiling takes a process of its own. So a server never imports Numba, keeps none of its memory, and goes on answering
while another model's kernels are compiled.
"""

import contextlib
import logging
import os
import subprocess
import sys
import sysconfig
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import xxhash

from sooner.errors import SoonerError
from sooner.kernels.cpu import kernel_name
from sooner.progress import progress_bar
from sooner.storage import atomic_write, cache_folder

Kernel = Callable[..., int]

_SOURCE = Path(__file__).parent
_CHECKSUM_BYTES = 16
_UNUSED_SECONDS = 30 * 24 * 3600
_log = logging.getLogger("sooner")


def load(name: str, *, holds_gil: bool = False, **constants: Any) -> Kernel:
    """The `@kernel` that is named "module:function", for the instruction set in use. It returns a whole number.

    `constants` are those of its parameters that are fixed when it is compiled. One that `holds_gil` suits work of a few
    microseconds, since a busy server is slow to give the GIL back.
    """
    return _load(repr((name, constants, holds_gil)), kernel_name())


@cache
def _load(request: str, instruction_set: str) -> Kernel:
    from sooner.kernels.vectors.machine_code import link  # loads LLVM

    return link(machine_code(request, instruction_set))


def machine_code(request: str, instruction_set: str) -> bytes:
    """It depends on the instruction set and not on the CPU, so any machine of the same architecture can make it."""
    key = xxhash.xxh3_128_hexdigest(repr((request, instruction_set, sysconfig.get_platform(), _SOURCE_HASH)).encode())
    path = kernel_folder() / f"{key}.o"
    code = _read(path)
    if code is None:
        code = _compile(request, instruction_set)
        _write(path, code)
    return code


def kernel_folder() -> Path:
    return Path(os.environ.get("SOONER_KERNEL_CACHE") or cache_folder() / "kernels")


def _checksum(path: Path, code: bytes) -> bytes:
    return xxhash.xxh3_128_digest(path.name.encode() + code)


def _read(path: Path) -> bytes | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    code = content[_CHECKSUM_BYTES:]
    return code if content[:_CHECKSUM_BYTES] == _checksum(path, code) else None


def _write(path: Path, code: bytes) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            file.write(_checksum(path, code) + code)
    except OSError as error:
        fault = f"cannot write the cache in {path.parent} ({error.strerror}), so kernels are compiled at every start"
        _log.warning("%s; set SOONER_CACHE_DIR to a writable folder", fault)
    for other in path.parent.glob(f"{'[0-9a-f]' * 32}.o"):
        with contextlib.suppress(OSError):
            if other.stat().st_mtime < time.time() - _UNUSED_SECONDS:
                other.unlink()


def _compile(request: str, instruction_set: str) -> bytes:
    if _source_hash() != _SOURCE_HASH:
        raise SoonerError("Sooner's files have changed since this process started; restart it", "internal")
    # The user's own settings of Numba are not meant for these kernels, which are optimised after Numba's part.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    environment |= {
        "SOONER_COMPILING_FOR": instruction_set,
        "NUMBA_OPT": "0",
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    command = [sys.executable, "-P", "-m", "sooner.kernels.compiler", request]
    title = f"compiling a kernel for {instruction_set}, which is done only once"
    _log.info("%s", title)
    with progress_bar(title, shown=sys.stderr.isatty(), transient=True):
        result = subprocess.run(command, env=environment, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    if result.returncode:
        cause = result.stderr.decode(errors="replace") or f"the compiler ended with status {result.returncode}"
        raise SoonerError(f"cannot compile {request} for {instruction_set}: {cause}", "internal")
    return result.stdout


def _source_hash() -> str:
    return xxhash.xxh3_128_hexdigest(b"".join(path.read_bytes() for path in sorted(_SOURCE.rglob("*.py"))))


_SOURCE_HASH = _source_hash()  # of the code that this process has imported
