"""The situations in ../shared/cases, from a file and as a body. Each right.txt holds onnxruntime's answers."""

import csv
import json
import shutil

import numpy as np
import pytest

from commands import printed
from servers import serve

CASES = [  # the folder, the model, the file, and the line of right.txt
    ("large-integers", "bucket", "ids.csv", 0),
    ("unequal-rows", "lstm", "lstm.json", 0),
    ("unequal-rows", "rank", "rank.json", 1),
    ("unequal-rows", "choice", "choice.json", 2),
    ("argmax-only", "policy", "obs.npy", 0),
    ("missing-values", "impute", "x.csv", 0),
    ("missing-values", "impute", "x.npy", 0),
    ("text-columns", "lookup", "digits.csv", 0),
    ("text-columns", "lookup", "none.csv", 1),
    ("text-columns", "lookup", "renamed.csv", 2),
    ("empty-axis", "cache", "first.json", 0),
    ("optional-input", "scale", "x.json", 0),
]


@pytest.fixture(scope="module")
def cases(shared):
    return shared / "cases"


@pytest.fixture(scope="module")
def server(shared, cases):
    models = {cases / folder / f"{model}.onnx" for folder, model, *_ in CASES}
    with serve(*models, cases / "triton-config/repo", shared / "zoo/sklearn_wine_string_labels.onnx") as server:
        yield server


def right(folder, line):
    return json.loads((folder / "right.txt").read_text().splitlines()[line].partition(": ")[2])


def first_outputs(server, model, file):
    """From `sooner predict` and from the server."""
    events = [json.loads(printed("predict", model, file, "--json").splitlines()[-1])]
    events.append(server.http.post(f"/v1/models/{model.stem}/predict", content=file.read_bytes()).json())
    return [next(iter(event["outputs"].values())) for event in events]


@pytest.mark.parametrize(("folder", "model", "file", "line"), CASES)
def test_a_case_gives_its_right_value(server, cases, folder, model, file, line):
    for output in first_outputs(server, cases / folder / f"{model}.onnx", cases / folder / file):
        np.testing.assert_allclose(output, right(cases / folder, line), atol=1e-5, strict=False)


def test_records(server, shared, cases):
    folder = cases / "text-columns"
    assert first_outputs(server, folder / "lookup.onnx", folder / "digits.json") == [[[101]]] * 2
    wine = shared / "zoo/sklearn_wine_string_labels.onnx"
    assert first_outputs(server, wine, cases / "tables/wine-records.json") == [["class_0"] * 2] * 2


def test_thousands(server, cases):
    for output in first_outputs(server, cases / "missing-values/impute.onnx", cases / "tables/thousands.csv"):
        assert [row[2] for row in output] == [1065, 1185]


def test_labels_are_no_formulas(cases, tmp_path):
    model = shutil.copy(cases / "tables/formula-labels.onnx", tmp_path)
    printed("predict", model, cases / "tables/wine-records.json", "-o", tmp_path / "out.csv")
    rows = list(csv.reader((tmp_path / "out.csv").read_text().splitlines()))
    assert all(row[0].startswith("'") for row in rows[1:])


@pytest.mark.parametrize(("name", "line"), [("pinned", 0), ("named", 1)])
def test_tritons_config(server, cases, name, line):
    outputs = server.http.post(f"/v1/models/{name}/predict", json=[[10]]).json()["outputs"]
    assert outputs["y"] == right(cases / "triton-config", line)
