import math

from sooner_loadtest.benchmarks import search, search_data
from sooner_loadtest.benchmarks.setup import Setup


def test_the_search_sections_measure_their_claims(tmp_path, monkeypatch):
    monkeypatch.setattr(search_data, "ROWS", 2000)
    monkeypatch.setattr(search_data, "token_states", search_data.random_normal)
    setup = Setup({}, None, tmp_path, 0.01, 0, 0)
    result, worst = search.tokens(setup, 1), search.alike(setup, 1)
    assert [0 < claim.value < math.inf for claim in result.claims + worst.claims] == [True] * 4
    assert result.figures["Sooner"]["recall %"] == 100
    assert result.figures["NumPy"]["recall %"] > 99
    assert "Not ruled out: 100.00%" in worst.notes[0]
    assert [0 < claim.value < math.inf for claim in search.large_k(setup, 1).claims] == [True] * 6
