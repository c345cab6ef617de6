"""Stored matrices when files are damaged and room runs out."""

import errno
import gc
import os
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest

from brute_force import best_rows, clustered
from job_tools import DataFolder, flip_a_bit, store, submit
from sooner.errors import SoonerError
from sooner.search.planes import planes_bytes
from sooner.search.request import Search
from sooner.search.rows import RowFile
from sooner.work import complete

MATRIX = clustered(3001, 24)
QUERY = MATRIX[600] + np.float32(0.1)
BEST = best_rows(MATRIX, QUERY)


@pytest.fixture
def service(tmp_path):
    with closing(DataFolder(tmp_path, workers=1)) as service:
        yield service


def found_rows(service, name="m"):
    search = Search(service.matrices.searchable(name), QUERY, {}, id=None, arrived=0, last_only=True)
    return complete(search).rows[0].tolist()


@pytest.mark.parametrize("dtype", ["f4", "f2"])
def test_searched_matrices_hold_no_descriptors(service, dtype):
    service.matrices.open()
    gc.collect()
    before = len(os.listdir("/dev/fd"))
    for number in range(12):
        store(service, f"m{number}", MATRIX[:100].astype(dtype))
        assert found_rows(service, f"m{number}") == best_rows(MATRIX[:100].astype(dtype), QUERY)
    assert len(os.listdir("/dev/fd")) <= before


def test_a_lack_of_descriptors_is_not_blamed_on_the_disk(service):
    with pytest.raises(SoonerError, match="too many open files"), service.matrices.upload():
        raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))


@pytest.mark.parametrize("restart", [False, True])
def test_a_searched_matrix_stays_if_its_successors_planes_have_no_room(tmp_path, service, monkeypatch, restart):
    store(service, "m", MATRIX)
    assert found_rows(service) == BEST
    service.close()
    with closing(DataFolder(tmp_path, workers=1)) as again:
        assert restart or found_rows(again) == BEST
        monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=(32 << 20) + 1000))
        with pytest.raises(SoonerError) as refusal:
            store(again, "m", -MATRIX)
        assert (refusal.value.code, found_rows(again)) == ("storage_full", BEST)
        assert len(list(tmp_path.rglob("*.npy"))) == 1

        store(again, "other", MATRIX)
        with pytest.raises(SoonerError, match="free some space"):
            found_rows(again, "other")
        monkeypatch.undo()
        assert found_rows(again, "other") == BEST


@pytest.mark.parametrize("damage", [flip_a_bit, lambda path: flip_a_bit(path, 22), lambda path: os.truncate(path, 999)])
def test_a_damaged_matrix_is_refused_until_it_is_restored(tmp_path, service, damage):
    def check_refused(service):
        uses = found_rows, lambda it: it.matrices.row("m", 0), lambda it: submit(it, "m", QUERY)
        for use in uses:
            with pytest.raises(SoonerError, match="'m' is gone or damaged; PUT it again"):
                use(service)

    path = store(service, "m", MATRIX).file.path
    content = path.read_bytes()
    assert found_rows(service) == BEST
    damage(path)
    check_refused(service)
    service.close()
    with closing(DataFolder(tmp_path, workers=1)) as again:
        check_refused(again)
        path.write_bytes(content)
        assert found_rows(again) == BEST


@pytest.mark.parametrize("dtype", ["f4", "f2"])
def test_planes_that_are_overwritten_or_cut_while_served_change_nothing(tmp_path, service, dtype):
    matrix = MATRIX.astype(dtype)
    planes = store(service, "m", matrix).file.planes_path
    assert found_rows(service) == best_rows(matrix, QUERY)
    for content in bytes(planes.stat().st_size), b"":
        planes.write_bytes(content)
        assert found_rows(service) == best_rows(matrix, QUERY)


@pytest.mark.parametrize("dtype", ["f4", "f2", "i8"])
def test_search_planes_count_against_the_limit_on_stored_bytes(tmp_path, dtype):
    def on_disk():
        return sum(path.stat().st_size for path in tmp_path.glob("jobs/matrices/*"))

    matrix = (9 * MATRIX).astype(dtype)
    with closing(DataFolder(tmp_path, max_stored_bytes=matrix.nbytes + 10_000)) as service:
        store(service, "m", matrix)
        with pytest.raises(SoonerError, match="--max-stored-bytes"):
            found_rows(service)
        assert service.stored_bytes == on_disk() < matrix.nbytes + 1000
        most = planes_bytes(service.matrices.get("m").file.values())
    for _ in "made", "found after a restart":
        with closing(DataFolder(tmp_path)) as service:
            assert found_rows(service) == best_rows(matrix, QUERY)
            assert 0.8 * most < service.stored_bytes - matrix.nbytes < most
            assert service.stored_bytes == on_disk()
    with closing(DataFolder(tmp_path)) as service:
        service.matrices.delete("m")
        assert service.stored_bytes == 0


@pytest.mark.parametrize("use", ["search", "job"])
def test_a_matrix_that_is_cut_short_while_it_is_read_is_refused_and_others_are_not_harmed(service, monkeypatch, use):
    path, reading = store(service, "m", MATRIX).file.path, RowFile.reading
    store(service, "other", MATRIX)
    assert found_rows(service) == BEST
    with monkeypatch.context() as patch:
        patch.setattr(RowFile, "reading", lambda rows: os.truncate(path, 999) or reading(rows))
        with pytest.raises(SoonerError, match="'m' is gone or damaged"):
            found_rows(service) if use == "search" else submit(service, "m", QUERY)
    assert found_rows(service, "other") == BEST


def test_a_matrix_in_fortran_order_serves_whether_it_is_uploaded_or_was_stored_so(service):
    stored = store(service, "m", np.asfortranarray(MATRIX))
    for _ in range(2):
        assert found_rows(service) == BEST
        assert np.array_equal(service.matrices.row("m", 7), MATRIX[7])
        np.save(stored.file.path, np.asfortranarray(MATRIX))
        stored.file.take_checksum()
    assert np.allclose(service.wait(submit(service, "m", QUERY)).last.result, MATRIX @ QUERY, atol=1e-4)
