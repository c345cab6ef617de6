import pytest

from sooner_loadtest.benchmarks import jobs


@pytest.mark.parametrize("section", [jobs.speed, jobs.stragglers])
def test_a_section_measures_its_claims(section, monkeypatch):
    monkeypatch.setattr("sooner_loadtest.benchmarks.job_bench._IDLE_SECONDS", 0)
    monkeypatch.setattr("sooner_loadtest.benchmarks.job_stragglers._LAPS", 1)
    claims = {claim.what: claim.value for claim in section(256).claims}
    assert all(value > 0 for value in claims.values())
    assert claims.get("distinct results", 1) == 1
