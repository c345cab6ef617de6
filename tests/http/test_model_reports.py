"""Requests that people have reported other servers to get wrong, each with the answer of the model's own library."""

import json
import shutil

import numpy as np
import pytest

from required_tools import need
from servers import serve, wait_until

CASES = ["regression-pair", "regression-several", "regression-text", "top-n-zero", "truncate-left"]

pytestmark = pytest.mark.slow  # each model is exported with PyTorch


@pytest.fixture(scope="module")
def ask(shared, tmp_path_factory):
    root, reports = tmp_path_factory.mktemp("reports"), shared / "model-reports"
    need(reports.is_dir(), "../shared/model-reports")
    for case in (*CASES, "not-finite-vector"):
        shutil.copytree(reports / case / "model", root / case)

    def ask(case, **changes):
        request = json.loads((reports / case / "request.json").read_text().replace("{model}", case))
        right = json.loads((reports / case / "right.json").read_text())
        return server.http.post(request["route"], json=request["body"] | changes), right

    with serve(root, "--no-learn", "--threads", 1, probe="live") as server:
        wait_until(server.answers, 900)
        yield ask


@pytest.mark.parametrize("case", CASES)
def test_the_right_values(ask, case):
    response, right = ask(case)
    assert response.status_code == 200, response.text
    values = response.json()
    if "key" in right:
        items = values["results"] if isinstance(values, dict) else values[0]
        assert [item[right["key"]] for item in items] == right["keys"]
        values = [item[right["field"]] for item in items]
    np.testing.assert_allclose(values, right["values"], atol=1e-4)


def test_a_vector_that_is_not_finite_is_an_error_that_names_its_row(ask):
    response, right = ask("not-finite-vector")
    assert response.status_code == 400
    assert "[1]" in response.json()["error"]["message"]
    vectors = [item["embedding"] for item in ask("not-finite-vector", **right["instead"])[0].json()["data"]]
    np.testing.assert_allclose(vectors, right["values"], atol=1e-4)
