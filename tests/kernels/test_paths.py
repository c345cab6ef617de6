"""Every path that ships, against the NumPy twin: on this CPU, through SIMDe, or under qemu."""

import io
import os
import platform
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from sooner.kernels import reference
from sooner.kernels._chain import path_names
from sooner.weights.planes import split_into_planes

HERE = Path(__file__).parent
SOURCE = HERE.parent.parent / "service/sooner/kernels/chain_c"
SHAPES = [
    (1, 1, 1),
    (1, 31, 127),
    (1, 300, 260),
    (2, 33, 129),
    (5, 64, 17),
    (23, 130, 300),
    (64, 97, 640),
    (2, 1030, 1030),
]


def need(present, what):
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def toolchain(path):
    """The compiler with its flags, the path's files, and what runs the result."""
    if path == "portable":
        return ["cc"], ["portable.c"], []
    if path == "neon_dot":
        if "neon-dot" in path_names():
            return ["cc", "-march=armv8.2-a+dotprod"], ["neon_dot.c"], []
        need(
            shutil.which("aarch64-linux-gnu-gcc") and shutil.which("qemu-aarch64"),
            "gcc-aarch64-linux-gnu and qemu-user",
        )
        return (
            ["aarch64-linux-gnu-gcc", "-static", "-march=armv8.2-a+dotprod"],
            ["neon_dot.c"],
            ["qemu-aarch64", "-cpu", "max"],
        )
    if "avx2" not in path_names():
        pytest.skip(f"needs an x86 CPU with AVX2, not this {platform.machine()}")
    compiler, files = ["cc", "-mavx2", "-mfma"], sorted({"avx2.c", f"{path}.c"})
    if path.replace("_", "-") in path_names():
        native = {"avx_vnni": ["-mavxvnni"], "avx512_vnni": ["-mavx512bw", "-mavx512vnni"]}
        return compiler + native.get(path, []), files, []
    need(Path("/usr/include/simde").is_dir(), "libsimde-dev")
    return [*compiler, "-w", "-Wno-psabi", f"-I{HERE / 'simde'}"], files, []


def cases():
    random = np.random.default_rng(0)
    for rows, inputs, outputs in SHAPES:
        for density in (0.15, 1):
            weights = random.normal(size=(inputs, outputs)).astype(np.float32)
            live = random.random((rows, inputs)) < density
            factors = (random.integers(-63, 64, live.shape) * live).astype(np.int8)
            yield weights, factors, (random.normal(size=live.shape) * live).astype(np.float32)
    # The largest sums that there can be, of either sign.
    weights = np.ones((200, 130), np.float32)
    weights[0] = 0
    for rows in (1, 8):
        for sign in (1, -1):
            yield weights, np.full((rows, 200), sign * 63, np.int8), np.full((rows, 200), sign, np.float32)


@pytest.mark.parametrize("path", ["portable", "avx2", "avx_vnni", "avx512_vnni", "neon_dot"])
def test_path_equals_the_twin(path, tmp_path):
    compiler, files, emulator = toolchain(path)
    sources = [HERE / "path_driver.c", *(SOURCE / name for name in ("chain.c", "product.c", "pool.c", "scratch.c"))]
    sources += [SOURCE / "paths" / name for name in files]
    flags = ["-O1", "-ffp-contract=off", f"-DPATH={path}_path", f"-I{SOURCE}", "-pthread"]
    subprocess.run([*compiler, *flags, *sources, "-lm", "-o", tmp_path / "driver"], check=True)

    request, asked = io.BytesIO(), []
    for weights, factors, x in cases():
        planes, bias = split_into_planes(weights, 2), weights[-1]
        sizes = np.array([len(x), *weights.shape], np.uint32)
        for array in (
            sizes,
            weights,
            bias,
            planes.packed,
            planes.steps,
            planes.offsets,
            planes.input_scales,
            factors,
            x,
        ):
            request.write(array.tobytes())
        asked.append((weights, bias, planes, factors, x))
    done = subprocess.run(
        [*emulator, tmp_path / "driver"], input=request.getvalue(), stdout=subprocess.PIPE, check=True
    )

    answers = io.BytesIO(done.stdout)
    for weights, bias, planes, factors, x in asked:
        shape = (len(x), len(bias))
        sums, first, second, exact, chances = (
            np.frombuffer(answers.read(4 * len(x) * len(bias)), dtype).reshape(shape) for dtype in "iffff"
        )
        np.testing.assert_array_equal(sums, reference.digit_sums(factors, planes.packed[0], len(bias)))
        product = reference.LayeredProduct(planes, bias, len(x))
        np.testing.assert_array_equal(first, product.update(x, 1))
        np.testing.assert_array_equal(second, product.update(x, 2))
        np.testing.assert_allclose(exact, x.astype(float) @ weights + bias, atol=3e-4)
        np.testing.assert_allclose(
            chances, np.exp(exact - np.logaddexp.reduce(exact, 1, float, keepdims=True)), atol=1e-6
        )
