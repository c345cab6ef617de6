import math

import pytest

from sooner_loadtest.benchmarks import jobs


@pytest.mark.parametrize(("section", "count"), [(jobs.speed, 2), (jobs.stragglers, 2)])
def test_a_section_measures_its_claims(section, count, monkeypatch):
    monkeypatch.setattr("sooner_loadtest.benchmarks.job_bench._IDLE_SECONDS", 0)
    monkeypatch.setattr("sooner_loadtest.benchmarks.job_stragglers._LAPS", 1)
    result = section(256)
    claims = {claim.what: claim.value for claim in result.claims}
    figures = [value for row in result.figures.values() for value in row.values()]
    assert len(claims) == count
    assert len(figures) >= 4
    assert all(0 < value < math.inf for value in [*claims.values(), *figures])
    if section is jobs.stragglers:
        assert claims["distinct results"] == 1
