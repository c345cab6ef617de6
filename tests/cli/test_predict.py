import csv
import json
import os
import pty
import subprocess
import sys
from contextlib import suppress

import numpy as np
import onnx
import onnxruntime
import pytest

from commands import printed
from servers import SOONER


def events(*arguments):
    return [json.loads(line) for line in printed("predict", *arguments, "--json").splitlines()]


@pytest.fixture(scope="module")
def digits(models):
    return models / "digits.onnx"


@pytest.fixture(scope="module")
def pixels(models):
    return np.load(models / "samples.npz")["pixels"][:50]


@pytest.fixture(scope="module")
def exact(digits, pixels):
    return onnxruntime.InferenceSession(digits).run(None, {"pixels": pixels})[0]


@pytest.fixture
def rows(tmp_path, pixels):
    np.save(tmp_path / "rows.npy", pixels)
    return tmp_path / "rows.npy"


def test_the_table_shows_the_first_rows_and_counts_them_all(digits, models):
    lines = printed("predict", digits, models / "samples.npz", "--no-early-stop").splitlines()
    assert lines[0].split() == ["row", "decision", "resolution", "1", "resolution", "2", "exact"]
    assert [line.split()[1] for line in lines[2:7]] == ["7", "2", "1", "0", "4"]
    assert lines[-1].endswith("stopped: 1,500 at exact.")


def test_json_gives_every_event_of_every_batch(digits, rows, exact):
    found = events(digits, rows, "--no-early-stop", "--batch-rows", 30, "--id", "a")
    steps = [(event["first_row"], event["resolution"], event["final"], event["id"]) for event in found]
    assert steps == [(first, resolution, resolution == 3, "a") for first in (1, 31) for resolution in (1, 2, 3)]
    answers = np.concatenate([event["outputs"]["probabilities"] for event in found if event["final"]])
    np.testing.assert_allclose(answers, exact, atol=1e-5)


def test_stop_options_are_flags(digits, models, rows):
    assert events(digits, rows, "--margin", 0)[-1]["resolution"] == 1
    assert events(digits, rows, "--no-early-stop", "--max-resolution", 2)[-1]["reason"] == "max_resolution"
    assert events(digits, rows, "--decision", "value")[-1]["decisions"] is None
    assert events(models / "parity.onnx", rows, "--gray-zone", 0, 1)[-1]["row_resolutions"] == [3] * 50


def test_a_spreadsheets_file_gives_onnxruntimes_answers_in_every_format(digits, pixels, exact, tmp_path):
    lines = ["Digits", ";".join(["", "label", *(f"p{at}" for at in range(784))])]
    lines += [";".join([str(at), "x", *map(str, row)]).replace(".", ",") for at, row in enumerate(pixels)]
    (source := tmp_path / "rows.csv").write_text("\r\n".join(lines), "utf-16")
    for name in ["out.npy", "out.csv", "out.jsonl"]:
        printed(
            "predict", digits, source, "--drop", "label", "--no-early-stop", "--batch-rows", 16, "-o", tmp_path / name
        )
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), exact, atol=1e-5)
    table = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    records = [json.loads(line) for line in (tmp_path / "out.jsonl").read_text().splitlines()]
    assert [int(row["decision"]) for row in table] == [row["decision"] for row in records] == list(exact.argmax(axis=1))


def test_a_pipe_works_both_ways(digits, pixels, exact):
    piped = json.dumps(pixels[0].reshape(-1).tolist())
    done = subprocess.run([*SOONER, "predict", digits, "-", "-o", "-"], input=piped, capture_output=True, text=True)
    assert [row["decision"] for row in csv.DictReader(done.stdout.splitlines())] == [str(exact[0].argmax())]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.onnx", "rows.npy"], "missing.onnx"),
        (["MODEL", "missing.csv"], "missing.csv: No such file"),
        (["MODEL", "labelled.csv"], "labelled.csv: row 1 has 785 columns and the model takes 784"),
        (["MODEL", "rows.npy", "-o", "rows.npy"], "would overwrite the input"),
        (["MODEL", "rows.npy", "-o", "out.xlsx"], "end its name in one of .csv"),
    ],
)
def test_a_fault_is_one_line(digits, rows, arguments, message):
    rows.with_name("labelled.csv").write_text(",".join("1" * 785))
    printed("inspect", digits)  # so that no line is about converting it
    line = [*SOONER, "predict", *(digits if word == "MODEL" else word for word in arguments)]
    done = subprocess.run(line, cwd=rows.parent, capture_output=True, text=True)
    (said,) = done.stderr.splitlines()
    assert (done.returncode, said[:7]) == (1, "error: ")
    assert message in said


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak of memory from /proc")
def test_a_million_rows_take_bounded_memory_and_show_progress(tmp_path):
    text = '<ir_version: 8, opset_import: ["" : 17]> g (float[N, 24] x) => (float[N, 24] y) { y = Relu(x) }'
    onnx.save(onnx.parser.parse_model(text), tmp_path / "relu.onnx")
    script = (
        "import atexit, pathlib, sooner.cli;"
        "atexit.register(lambda: print(pathlib.Path('/proc/self/status').read_text().split('VmHWM:')[1].split()[0]));"
        "sooner.cli.main()"
    )

    def run(count):
        (tmp_path / "rows.csv").write_text(("1," * 23 + "-2\n") * count)
        reader, writer = pty.openpty()
        line = [sys.executable, "-c", script, "predict", "relu.onnx", "rows.csv", "-o", "out.npy"]
        environment = {**os.environ, "TERM": "xterm"}
        with subprocess.Popen(line, cwd=tmp_path, stdout=subprocess.PIPE, stderr=writer, env=environment) as process:
            os.close(writer)
            shown = b""
            with open(reader, "rb", buffering=0) as terminal, suppress(OSError):  # raised once the other end closes
                while chunk := terminal.read(1 << 16):
                    shown += chunk
            return int(process.stdout.read()) / 1000, shown

    (few, _), (many, shown) = run(10_000), run(1_000_000)
    assert many < few + 40  # the rows alone would take 96 MB
    assert b"rows.csv" in shown
    assert b"100%" in shown
    found = np.load(tmp_path / "out.npy", mmap_mode="r")
    assert (found.shape, found[-1].tolist()) == ((1_000_000, 24), [1] * 23 + [0])


@pytest.mark.parametrize("zone", [["--gray-zone", "0,1"], ["--gray-zone=[0,1]"]])
def test_a_gray_zone_may_have_a_comma(models, rows, zone):
    command = [*SOONER, "predict", *zone, models / "parity.onnx", rows, "--json"]
    lines = subprocess.run(command, capture_output=True, check=True).stdout.splitlines()
    assert json.loads(lines[-1])["reason"] == "exact"
