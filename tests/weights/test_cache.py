import errno
import os
import pickle
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

from onnx_graphs import GraphBuilder, all_steps, load_program
from sooner.convert import conversion
from sooner.errors import SoonerError
from sooner.runtime import cache as plan_cache
from sooner.storage import cache_folder
from sooner.weights import planes
from sooner.weights.archive import ArchiveWriter

X = {"x": np.linspace(-1, 1, 400, dtype=np.float32).reshape(2, 200)}


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SOONER_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def conversions(monkeypatch):
    paths, convert = [], conversion.convert
    monkeypatch.setattr(conversion, "convert", lambda file, *rest: paths.append(file.path) or convert(file, *rest))
    return paths


def model(folder, seed=0, widths=(200, 100, 20), **options):
    g = GraphBuilder(seed)
    folder.mkdir(exist_ok=True)
    return g.save(folder, g.mlp(g.input("n", widths[0]), *widths), **options)


def answers(program):
    return np.stack([step.scores for step in all_steps(program, X)]).tolist()


def python(code, *arguments):
    prelude = "import os, sys\nfrom sooner.predict.loading import load_converted\n"
    prelude += "def load_program(path, **options): return load_converted(path, **options).program()\n"
    return subprocess.run([sys.executable, "-c", prelude + code, *arguments], capture_output=True, text=True)


def test_the_key_is_the_content_and_the_settings(tmp_path, conversions, monkeypatch):
    first, copy = load_program(model(tmp_path)), load_program(model(tmp_path, name="copy.onnx"))
    assert (len(conversions), copy.identity, answers(copy)) == (1, first.identity, answers(first))

    others = [load_program(model(tmp_path, seed=1)), load_program(model(tmp_path), bits=(4, 12))]
    monkeypatch.setattr(planes, "VERSION", planes.VERSION + 1)
    others.append(load_program(model(tmp_path)))
    assert len(conversions) == len({program.identity for program in (first, *others)}) == 4


def test_external_data_is_part_of_the_key(tmp_path, conversions):
    options = {"save_as_external_data": True, "location": "data", "size_threshold": 0}
    a, b = (model(tmp_path / str(seed), seed, **options) for seed in (0, 1))
    assert a.read_bytes() == b.read_bytes()
    results = [answers(load_program(path)) for path in (a, b, a, b)]
    assert results[:2] == results[2:]
    assert results[0] != results[1]
    assert conversions == [a, b]


@pytest.mark.parametrize("damage", ["flip", "cut", "empty", "flip the trailer"])
def test_a_damaged_entry_is_built_again(tmp_path, cache, conversions, caplog, damage):
    path = model(tmp_path)
    expected = answers(load_program(path))
    (entry,) = cache.glob("*.planes")
    content = bytearray(entry.read_bytes())
    content[1000 if damage == "flip" else -30] ^= 1
    entry.unlink()
    entry.write_bytes({"cut": content[:5000], "empty": b""}.get(damage, content))
    assert answers(load_program(path)) == answers(load_program(path)) == expected
    assert (len(conversions), caplog.text.count("is damaged")) == (2, 1)


@pytest.mark.parametrize("foreign", [os.getcwd, SimpleNamespace(), plan_cache.find])
def test_a_plan_can_name_nothing_but_its_own_classes(tmp_path, foreign):
    with (tmp_path / "entry").open("w+b") as file:
        writer = ArchiveWriter(file.fileno())
        place = plan_cache.write_plan([foreign], writer)
        with pytest.raises(pickle.UnpicklingError, match="no part of a plan"):
            plan_cache.read_plan(place, writer.preview())


def test_an_unwritable_cache_still_serves(tmp_path, monkeypatch, caplog):
    path = model(tmp_path)
    expected = answers(load_program(path))
    monkeypatch.setenv("SOONER_CACHE_DIR", str(path / "below-a-file"))
    assert answers(load_program(path)) == expected
    assert "set SOONER_CACHE_DIR" in caplog.text


def test_a_full_disk_still_serves_on_planes(tmp_path, cache, monkeypatch, caplog):
    write = os.pwrite

    def fail_once(*_):
        monkeypatch.setattr(os, "pwrite", write)
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "pwrite", fail_once)
    assert load_program(model(tmp_path)).resolutions == 3
    assert "No space left" in caplog.text
    assert [each.suffix for each in cache.iterdir()] == [".lock"]


def test_loads_at_the_same_time_convert_once(tmp_path, conversions):
    with ThreadPoolExecutor(4) as pool:
        results = list(map(answers, pool.map(load_program, [model(tmp_path)] * 4)))
    assert (len(conversions), results) == (1, results[:1] * 4)


def test_a_killed_conversion_leaves_nothing_that_counts(tmp_path, cache, caplog):
    path = model(tmp_path)
    killed = python("os.fsync = lambda _: os.kill(os.getpid(), 9)\nload_program(sys.argv[1])", path)
    assert killed.returncode == -signal.SIGKILL
    assert sorted(each.suffix for each in cache.iterdir()) == [".lock", ".partial"]
    assert load_program(path).resolutions == 3
    assert sorted(each.suffix for each in cache.iterdir()) == [".lock", ".planes"]
    assert not caplog.records


def test_a_file_that_changes_during_conversion_is_not_cached(tmp_path, cache, monkeypatch):
    path, convert = model(tmp_path), conversion.convert
    os.utime(path, (0, 0))
    monkeypatch.setattr(conversion, "convert", lambda *given: model(tmp_path, seed=1) and convert(*given))
    with pytest.raises(SoonerError, match="changed while it was being read"):
        load_program(path)
    assert not list(cache.glob("*.planes"))


def test_entries_that_nobody_loads_expire(tmp_path, cache):
    load_program(model(tmp_path))
    (old,) = cache.glob("*.planes")
    (foreign := cache / "mine.planes").touch()
    for each in (old, foreign):
        os.utime(each, (0, 0))
    load_program(model(tmp_path, seed=1))
    assert (old.exists(), foreign.exists()) == (False, True)


@pytest.mark.parametrize("free_bytes", [10**12, 0])
def test_an_entry_that_is_overwritten_or_cut_does_not_reach_a_loaded_model(tmp_path, cache, monkeypatch, free_bytes):
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=free_bytes))
    built, found = load_program(model(tmp_path)), load_program(model(tmp_path))
    expected = answers(built)
    (entry,) = cache.glob("*.planes")
    for content in bytes(entry.stat().st_size), b"":
        entry.write_bytes(content)
        assert answers(built) == answers(found) == expected


def test_the_entries_that_were_opened_last_stay_within_the_size_limit(tmp_path, cache, conversions, monkeypatch):
    paths = [model(tmp_path, seed, name=f"{seed}.onnx") for seed in range(3)]
    load_program(paths[0])
    (first,) = cache.glob("*.planes")
    monkeypatch.setenv("SOONER_CACHE_MAX_BYTES", str(int(2.5 * first.stat().st_size)))
    evicted = load_program(paths[1])
    expected = answers(evicted)
    for entry in cache.glob("*.planes"):
        os.utime(entry, (time.time() - 60,) * 2)
    for number in 0, 2, 0:
        load_program(paths[number])
    assert (conversions, len(list(cache.glob("*.planes"))), answers(evicted)) == (paths, 2, expected)

    monkeypatch.setenv("SOONER_CACHE_MAX_BYTES", "0")
    assert answers(load_program(paths[1])) == expected
    assert not list(cache.glob("*.planes"))
    monkeypatch.setenv("SOONER_CACHE_MAX_BYTES", "lots")
    with pytest.raises(SoonerError, match="SOONER_CACHE_MAX_BYTES is 'lots'"):
        load_program(paths[1])


def test_the_folder_follows_the_environment(monkeypatch):
    monkeypatch.delenv("SOONER_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", "/xdg")
    assert str(cache_folder()) == "/xdg/sooner"
    monkeypatch.delenv("XDG_CACHE_HOME")
    monkeypatch.setenv("HOME", "/home/someone")
    assert str(cache_folder()) == "/home/someone/.cache/sooner"


def test_progress_is_shown_only_while_converting(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    path = model(tmp_path)
    load_program(path, progress=True)
    shown = capsys.readouterr()
    assert (shown.out, "100%" in shown.err) == ("", True)
    load_program(path, progress=True)
    assert capsys.readouterr().err == ""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory_stays_within_its_limit_and_a_cached_load_reads_no_onnx(tmp_path):
    path = model(tmp_path, widths=(784, 4096, 4096, 4096, 10))
    code = """
from sooner.runtime.inputs import probe_inputs
program = load_program(sys.argv[1])
for resolution in (1, 2, 3):
    program.run(probe_inputs(program.signature, 1, 0), resolution, None)
print("onnx" in sys.modules, *(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""
    for parses in ("True", "False"):
        parsed, peak_kib = python(code, path).stdout.split()
        assert parsed == parses
        assert int(peak_kib) * 1024 < 1.6 * path.stat().st_size + 200e6
