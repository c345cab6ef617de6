"""released/data-1.zip is a data folder that version 0.1.0 wrote, in format 1. It must open whole in every release."""

import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from brute_force import best_rows
from job_tools import DataFolder, events, submit
from sooner.search.planes import Query

W = np.arange(240).reshape(40, 6) * 37 % 101 - 50
X = np.array([3, -1, 4, 1, -5, 9])
MATRICES = {"digits": W, "floats": W / 8, "replaced": W}


@pytest.fixture
def service(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("released") / "data-1.zip", tmp_path)
    with closing(DataFolder(tmp_path, workers=2, job_retention_seconds=1e12)) as service:
        yield service


def test_its_jobs_can_be_read_and_the_unfinished_ones_resume(service):
    def again(key, *arguments, **options):
        return events(service, submit(service, *arguments, key=key, **options))

    for key, vector in ("done", X), ("running", -X):
        told = again(key, "digits", vector, vector_partition=[8, 4, 0])
        assert [event.resolution for event in told] == [1, 2, 3, 4]
        assert np.array_equal(told[-1].result, W @ vector)
    assert np.array_equal(again("old matrix", "replaced", X)[-1].result, -W @ X)
    assert np.array_equal(again("inline", W[:2], X, bias=[1, 2])[-1].result, W[:2] @ X + [1, 2])
    assert again("cancelled", "floats", X)[-1].reason == "cancelled"
    assert len({job.id for job in service.jobs(100)}) == 5


def test_its_matrices_serve_new_jobs_and_searches(service):
    assert service.matrices.by_name.keys() == MATRICES.keys()
    assert service.matrices.get("digits").partition == (8, 4, 0)
    for name, matrix in MATRICES.items():
        assert np.array_equal(service.wait(submit(service, name, X)).last.result, matrix @ X)
        [ranking] = service.matrices.searchable(name).advance([Query(X.astype(float), "l2", 5, None)], 3)
        assert ranking.rows.tolist() == best_rows(matrix, X, 5, "l2")
