"""Builds an operation without Python, so that every instruction set can be run: natively, through SIMDe or under qemu.

A driver is a C program that reads cases from stdin and writes results to stdout; driver.h has what they share.
"""

import platform
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from required_tools import need
from sooner.kernels.cpu import INSTRUCTION_SETS

HERE = Path(__file__).parents[1] / "kernels"
NATIVE = HERE.parent.parent / "service/sooner/kernels/native"
FLAGS = {
    "portable": [],
    "avx2": ["-mavx2", "-mfma"],
    "avx_vnni": ["-mavx2", "-mfma", "-mavxvnni"],
    "avx512_vnni": ["-mavx2", "-mfma", "-mavx512bw", "-mavx512dq", "-mavx512vl", "-mavx512vnni"],
    "neon_dot": ["-march=armv8.2-a+dotprod"],
}


def toolchain(name):
    """The compiler with its flags, and the emulator if one is needed."""
    if name.replace("_", "-") in INSTRUCTION_SETS:
        return ["cc", *FLAGS[name]], []
    if name == "neon_dot":
        compiler, emulator = "aarch64-linux-gnu-gcc", "qemu-aarch64"
        need(shutil.which(compiler) and shutil.which(emulator), "gcc-aarch64-linux-gnu and qemu-user")
        return [compiler, "-static", *FLAGS[name]], [emulator, "-cpu", "max"]
    if "avx2" not in INSTRUCTION_SETS:
        pytest.skip(f"needs an x86 CPU with AVX2, not this {platform.machine()}")
    need(Path("/usr/include/simde").is_dir(), "libsimde-dev")
    return ["cc", *FLAGS["avx2"], "-w", "-Wno-psabi", f"-I{HERE / 'simde'}"], []


def run_driver(operation, name, arrays, folder):
    """Runs OPERATION_driver.c on the instruction set `name`, with `arrays` as its input.

    Returns a function (dtype, shape) that reads the next array of the output.
    """
    compiler, emulator = toolchain(name)
    built = {"portable", name, "avx2" if name.startswith("avx") else name}
    sources = [file for file in (NATIVE / operation).glob("*.c") if file.stem not in {"binding", *FLAGS} - built]
    flags = ["-O1", "-ffp-contract=off", "-pthread", f"-I{NATIVE}", f"-DSET={name.upper()}"]
    flags += [f"-DHAVE_{file.stem.upper()}" for file in sources if file.stem in built]
    sources += [HERE / f"{operation}_driver.c", NATIVE / "pool.c", NATIVE / "scratch.c"]
    subprocess.run([*compiler, *flags, *sources, "-lm", "-o", folder / "driver"], check=True)
    request = b"".join(array.tobytes() for array in arrays)
    output = subprocess.run([*emulator, folder / "driver"], input=request, stdout=subprocess.PIPE, check=True).stdout
    position = 0

    def read(dtype, shape):
        nonlocal position
        array = np.ndarray(shape, dtype, output, position)
        position += array.nbytes
        return array

    return read
