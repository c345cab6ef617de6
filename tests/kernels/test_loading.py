"""Compiling and its cache, mostly on the smallest kernel, the test of settled rows."""

import os
import platform
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import sooner
from required_tools import need_package
from sooner.kernels import loading

JUDGE = repr(("sooner.kernels.verdict.rows:judge_rows", {}, True))
# With no error at all, a probability's bar is its rounding.
PRINT_A_BAR = """
import numpy as np
from sooner.kernels.layers import CODES
from sooner.kernels.verdict import Criteria, judge
criteria = Criteria(CODES["sigmoid"], 0, 0, 0, 0, 1, 1)
print(f"{judge(criteria, np.ones((1, 1), 'f'), np.ones(1, 'f'))[1][0]:.0e}")
"""
NO_COMPILING = "from sooner.kernels import loading; loading._compile = None\n"


def start(program, **environment):
    environment = os.environ | {name: str(value) for name, value in environment.items()}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", program], env=environment, text=True, **pipes)


def output_of(process):
    output, errors = process.communicate()
    assert process.returncode == 0, errors
    return output.strip()


@pytest.fixture
def compiled(tmp_path, monkeypatch):
    """An empty cache, and a list of what is compiled. The code itself comes from the tests' shared cache."""
    code, requests = loading.machine_code(JUDGE, "portable"), []
    monkeypatch.setenv("SOONER_KERNEL_CACHE", str(tmp_path / "kernels"))
    monkeypatch.setattr(loading, "_compile", lambda *request: requests.append(request) or code)
    return code, requests


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda file: file[:-100], lambda file: file[:999] + bytes([file[999] ^ 1]) + file[1000:]],
)
def test_a_damaged_file_is_compiled_again_and_replaced(compiled, damage):
    code, requests = compiled
    loading.machine_code(JUDGE, "portable")
    (file,) = loading.kernel_folder().iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [loading.machine_code(JUDGE, "portable") for _ in range(2)] == [code, code]
    assert len(requests) == 2


def test_a_file_is_not_taken_for_another_instruction_sets(compiled):
    _, requests = compiled
    for name in ("avx2", "portable"):
        loading.machine_code(JUDGE, name)
    first, second = loading.kernel_folder().iterdir()
    shutil.copy(first, second)
    for name in ("avx2", "portable"):
        loading.machine_code(JUDGE, name)
    assert len(requests) == 3


def test_a_cache_that_cannot_be_written_gives_the_answer_and_a_warning(tmp_path):
    (tmp_path / "file").touch()  # root could write to any folder
    output, errors = start(PRINT_A_BAR, SOONER_KERNEL_CACHE=tmp_path / "file/kernels").communicate()
    assert output.strip() == "3e-07"
    assert "compiled at every start" in errors


def test_processes_share_an_empty_cache_and_a_change_of_source_makes_it_stale(tmp_path):
    source, cache = tmp_path / "source/sooner", tmp_path / "kernels"
    shutil.copytree(Path(sooner.__file__).parent, source, ignore=shutil.ignore_patterns("shipped", "static"))
    settings = {"SOONER_KERNEL_CACHE": cache, "PYTHONPATH": source.parent}
    assert [output_of(each) for each in [start(PRINT_A_BAR, **settings) for _ in range(2)]] == ["3e-07"] * 2
    assert output_of(start(NO_COMPILING + PRINT_A_BAR, **settings)) == "3e-07"
    assert len(list(cache.iterdir())) == 1

    rows = source / "kernels/verdict/rows.py"
    rows.write_text(rows.read_text().replace("= 3e-7", "= 0.005"))
    assert output_of(start(PRINT_A_BAR, **settings)) == "5e-03"


def test_a_model_compiles_as_it_loads_and_its_own_process_never_imports_numba(models):
    program = f"""
import sys, numpy as np, sooner
model = sooner.load({str(models / "digits.onnx")!r}, threads=2)
from sooner.kernels import loading
loading.machine_code = None
pixels = np.load({str(models / "samples.npz")!r})["pixels"]
print(model.predict(pixels[0]).decisions[0], model.predict(pixels, early_stop=False).exact, "numba" in sys.modules)
"""
    assert output_of(start(program)) == "7 True False"


def test_a_model_that_only_onnxruntime_runs_needs_no_kernel(tmp_path):
    onnx = need_package("onnx")  # .ci/check-arm, which lacks it, also imports this file
    graph = '<ir_version: 8, opset_import: ["": 17]> g (float[n, 3] x) => (float[n, 3] y) { y = Softmax(x) }'
    onnx.save(onnx.parser.parse_model(graph), tmp_path / "model.onnx")
    program = f"import sooner; print(sooner.load({str(tmp_path / 'model.onnx')!r}).predict([[0, 2, 1]]).decisions)"
    assert output_of(start(NO_COMPILING + program, SOONER_KERNEL_CACHE=tmp_path / "kernels")) == "[1]"


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="kernels are compiled only for this architecture")
def test_avx_vnni_compiles_to_its_own_instructions_even_where_it_cannot_run():
    command = [sys.executable, "-m", "sooner.kernels.compiler", repr(("sooner.kernels.chain.passes:run", {}, False))]
    environment = os.environ | {"SOONER_COMPILING_FOR": "avx-vnni", "NUMBA_OPT": "0"}
    text = subprocess.run([*command, "--assembly"], env=environment, capture_output=True, text=True, check=True).stdout
    assert text.count("vpdpbusd") == len(re.findall(r"\{vex\}\s+vpdpbusd\s+%ymm", text)) > 0
    assert not re.search(r"%zmm|%k[0-7]|%[xy]mm(1[6-9]|[23][0-9])", text)  # the registers of AVX-512


def test_a_kernel_is_linked_when_the_free_pages_lie_gigabytes_apart():
    program = f"""
import ctypes, mmap
from sooner.kernels import loading
from sooner.kernels.vectors.machine_code import link
code = loading.machine_code({JUDGE!r}, "portable")
libc = ctypes.CDLL(None)
libc.mmap.restype = ctypes.c_void_p
reserve = lambda size: libc.mmap(None, ctypes.c_size_t(size), 0, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS, -1, 0)
start = reserve(200 << 32)
while reserve(4096) > start:
    pass
for hole in range(1, 200):
    libc.munmap(ctypes.c_void_p(start + (hole << 32)), ctypes.c_size_t(4096 * (1 + hole % 3)))
print(len([link(code) for _ in range(30)]))
"""
    assert output_of(start(program)) == "30"
