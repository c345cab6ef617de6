"""released/data-N.zip is a data folder in format N, with the same content. Each must open whole in every release."""

import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from brute_force import best_rows
from job_tools import DataFolder, events, flip_a_bit, submit
from sooner.errors import SoonerError
from sooner.matrices.database import FORMAT_VERSION
from sooner.search.passes import Query

W = np.arange(240).reshape(40, 6) * 37 % 101 - 50
X = np.array([3, -1, 4, 1, -5, 9])
MATRICES = {"digits": W, "floats": W / 8, "replaced": W}


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def service(tmp_path, request):
    shutil.unpack_archive(Path(__file__).with_name("released") / f"data-{request.param}.zip", tmp_path)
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


def test_its_matrices_have_checksums_from_the_first_opening(service, tmp_path):
    path = service.matrices.get("floats").file.path
    service.close()
    flip_a_bit(path)
    with closing(DataFolder(tmp_path, workers=1)) as again:
        with pytest.raises(SoonerError, match="'floats' is gone or damaged"):
            again.matrices.row("floats", 0)
        assert np.array_equal(again.matrices.row("digits", 3), W[3])
