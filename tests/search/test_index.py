"""`sooner.Index`: its options, bad input, and matrices in files."""

import os
from pathlib import Path

import numpy as np
import pytest

import sooner
from brute_force import best_rows, check_event, clustered
from servers import wait_until
from sooner.search import planes
from sooner.search.passes import SearchKernel

MATRIX = clustered(3000, 24)
QUERY = MATRIX[7] + np.float32(0.1)


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SOONER_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def builds(monkeypatch):
    """A list with an item for each time that planes are made."""
    made, encode = [], planes.encode
    monkeypatch.setattr(planes, "encode", lambda *arguments: made.append(1) or encode(*arguments))
    return made


def test_a_search_by_default_finds_ten_rows_by_dot_product():
    last = sooner.Index(MATRIX.tolist()).search(QUERY.tolist(), id="a")
    assert isinstance(last, sooner.SearchEvent)
    assert last.rows.tolist() == [best_rows(MATRIX, QUERY)]
    assert (last.id, last.final, last.bound.tolist(), last.candidates.tolist()) == ("a", True, [0], [10])


def test_a_large_k_gives_all_rows_and_an_empty_filter_none():
    index = sooner.Index(MATRIX[:30])
    assert index.search(QUERY, 10_000).rows.tolist() == [best_rows(MATRIX[:30], QUERY, 30)]
    assert sorted(index.search(QUERY, among={3, 4, 5}, exclude=[4, 4]).rows[0]) == [3, 5]
    for options in {"among": []}, {"exclude": range(30)}:
        last = index.search([QUERY, QUERY], **options)
        assert (last.rows.shape, last.exact) == ((2, 0), True)


def test_a_deadline_or_a_last_resolution_ends_with_the_best_so_far():
    index = sooner.Index(MATRIX)
    first = index.search(QUERY, max_resolution=1)
    assert (first.resolution, first.reason, first.exact) == (1, "max_resolution", False)
    check_event(first, MATRIX, [QUERY], 10, "dot")
    late = index.search(QUERY, deadline_ms=1e-6)
    assert (late.resolution, late.reason, late.rows.tolist()) == (1, "deadline", first.rows.tolist())
    assert index.search(QUERY, deadline_ms=60_000, max_resolution=9).reason == "exact"


def test_later_changes_to_the_array_or_the_query_do_not_reach_a_search():
    matrix, query = MATRIX.copy(), QUERY.astype(np.float64)
    events = sooner.Index(matrix).refine(query)
    matrix[:], query[:] = 0, 1
    assert list(events)[-1].rows.tolist() == [best_rows(MATRIX, QUERY)]


@pytest.mark.parametrize(
    ("query", "options", "code", "words"),
    [
        (QUERY[:5], {}, "bad_shape", "5 numbers, but the matrix's rows have 24"),
        ([QUERY, QUERY[:5]], {}, "bad_shape", "ragged"),
        ([], {}, "bad_shape", "not empty"),
        (np.zeros((2, 2, 24)), {}, "bad_shape", "shape"),
        (None, {}, "bad_shape", "24 numbers"),
        (3, {}, "bad_shape", "shape"),
        (["a"] * 24, {}, "bad_value", "only numbers"),
        (QUERY * np.nan, {}, "not_finite", "NaN"),
        ([1e200] * 24, {}, "value_too_large", "query 0"),
        ([1e-200] * 24, {}, "bad_value", "too small"),
        ([QUERY, 0 * QUERY], {"metric": "cosine"}, "bad_value", "query 1 is all zeros"),
        (QUERY, {"metric": "manhattan"}, "bad_option", "'dot', 'cosine' or 'l2'"),
        (QUERY, {"k": 0}, "bad_option", "k: .* 1"),
        (QUERY, {"k": 10_001}, "bad_option", "k: .* 10000"),
        (QUERY, {"k": 2.5}, "bad_option", "k: "),
        (QUERY, {"among": [0, 3000]}, "bad_option", "row 3000, .* 0 to 2999"),
        (QUERY, {"exclude": [-1]}, "bad_option", "row -1"),
        (QUERY, {"among": [True, False]}, "bad_option", "row numbers"),
        (QUERY, {"among": [1.5]}, "bad_option", "row numbers"),
        (QUERY, {"among": [2**70]}, "bad_option", "row numbers"),
        (QUERY, {"among": 3}, "bad_option", "row numbers"),
        (QUERY, {"exclued": [1]}, "bad_option", "did you mean 'exclude'"),
        (QUERY, {"deadline_ms": 0}, "bad_option", "deadline_ms"),
    ],
)
def test_a_bad_search_is_refused_at_the_call(query, options, code, words):
    index = sooner.Index(MATRIX)
    for call in index.search, index.refine:
        with pytest.raises(sooner.SoonerError, match=words) as caught:
            call(query, **options)
        assert caught.value.code == code


@pytest.mark.parametrize(
    ("matrix", "words"),
    [
        ([1, 2], "shape"),
        (np.zeros((0, 3)), "not empty"),
        ([[1, np.inf]], "finite"),
        ([[1, 2], [1e120, 0]], "row 1 is too large"),
        ([[1, 2], [1e-200, 0]], "row 1 is too small"),
        (np.ones((2, 2), complex), "only numbers"),
        ("missing.npy", "missing.npy"),
    ],
)
def test_a_bad_matrix_is_refused(matrix, words):
    with pytest.raises(sooner.SoonerError, match=words):
        sooner.Index(matrix)


@pytest.mark.parametrize("form", ["f4", "f8", "f2", ">f4", "i1", "i8", "?", "fortran", "csv", "npz"])
def test_a_file_of_any_form_is_encoded_once(form, tmp_path, builds):
    path = tmp_path / f"m.{form if form in ('csv', 'npz') else 'npy'}"
    matrix = np.rint(10 * MATRIX)
    if form == "csv":
        np.savetxt(path, matrix, "%d", ",")
    elif form == "npz":
        np.savez_compressed(path, matrix)
    else:
        np.save(path, matrix := np.asfortranarray(matrix) if form == "fortran" else matrix.astype(form))
    for given in path, str(path):
        check_event(sooner.Index(given).search(QUERY), matrix, [QUERY], 10, "dot")
    assert len(builds) == 1


def test_the_planes_of_a_float_file_take_a_fifth_of_its_size(tmp_path, cache):
    np.save(path := tmp_path / "m.npy", clustered(1000, 384))
    sooner.Index(path)
    (entry,) = cache.glob("*.planes")
    assert entry.stat().st_size < 0.21 * path.stat().st_size


@pytest.mark.parametrize("damage", ["flip", "cut", "empty", "version"])
def test_damaged_planes_are_made_again(damage, tmp_path, cache, builds, monkeypatch):
    np.save(path := tmp_path / "m.npy", MATRIX)
    sooner.Index(path)
    (entry,) = cache.glob("*.planes")
    content = bytearray(entry.read_bytes())
    content[5000] ^= damage == "flip"
    entry.write_bytes({"cut": content[:-9], "empty": b""}.get(damage, content))
    monkeypatch.setattr(planes, "VERSION", planes.VERSION + (damage == "version"))
    for _ in range(2):
        assert sooner.Index(path).search(QUERY).rows.tolist() == [best_rows(MATRIX, QUERY)]
    assert len(builds) == 2


def test_a_changed_file_is_never_searched_with_its_old_planes(tmp_path, cache):
    np.save(path := tmp_path / "m.npy", MATRIX)
    old, before = sooner.Index(path), path.stat()
    # File times move in ticks, so the first save may leave them as they were.
    wait_until(lambda: np.save(path, -MATRIX) or path.stat().st_mtime_ns > before.st_mtime_ns)
    with pytest.raises(sooner.SoonerError, match="has changed"):
        old.search(QUERY)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    new = sooner.Index(path)
    path.unlink()
    assert new.search(QUERY).rows.tolist() == [best_rows(-MATRIX, QUERY)]
    assert len(list(cache.glob("*.planes"))) == 1


@pytest.mark.parametrize("k", [10, 2000], ids=["single rows", "flat scan"])
@pytest.mark.parametrize("queries", [1, 9])
def test_a_file_that_is_cut_short_during_a_search_gives_an_error(tmp_path, monkeypatch, k, queries):
    np.save(path := tmp_path / "m.npy", matrix := clustered(9000, 24))
    index, advance = sooner.Index(path), SearchKernel.advance
    check_event(index.search(matrix[:queries], k), matrix, matrix[:queries], k, "dot")
    assert str(path) not in Path("/proc/self/maps").read_text()
    monkeypatch.setattr(SearchKernel, "advance", lambda *arguments: os.truncate(path, 999) or advance(*arguments))
    with pytest.raises(sooner.SoonerError, match="has changed"):
        index.search(matrix[:queries], k)


def test_a_file_that_is_cut_short_while_its_planes_are_made_gives_an_error(tmp_path, monkeypatch):
    np.save(path := tmp_path / "m.npy", MATRIX)
    encode = planes.encode
    monkeypatch.setattr(planes, "encode", lambda *arguments: os.truncate(path, 999) or encode(*arguments))
    with pytest.raises(sooner.SoonerError, match="has changed"):
        sooner.Index(path)


def test_rows_that_are_not_in_the_page_cache_are_read_from_the_disk(tmp_path):
    np.save(path := tmp_path / "m.npy", MATRIX)
    index = sooner.Index(path)
    with path.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    check_event(index.search(QUERY), MATRIX, [QUERY], 10, "dot")


def test_a_cache_that_cannot_be_written_costs_only_time(tmp_path, cache):
    cache.write_text("not a folder")
    np.save(path := tmp_path / "m.npy", MATRIX)
    for matrix in path, MATRIX:
        assert sooner.Index(matrix).search(QUERY).rows.tolist() == [best_rows(MATRIX, QUERY)]
