import pytest

from sooner_loadtest.benchmarks import servers
from sooner_loadtest.benchmarks.setup import Setup
from sooner_loadtest.load.generator import LoadPlan


@pytest.mark.slow
def test_every_server_gives_each_client_its_own_answer_and_is_stopped(models, tmp_path, monkeypatch):
    monkeypatch.setattr(servers, "is_installed", lambda package: package == "fastapi")
    setup = Setup({"wide": models / "digits.onnx"}, None, tmp_path, effort=1, allowance_ms=0, soak_seconds=1)
    with servers.serving(setup, 1, peers=True) as running:
        plan = LoadPlan(0.3, clients=8, timeout_seconds=60)
        runs = {name: server.load(plan, options={"early_stop": False}) for name, server in running.items()}
    assert list(runs) == ["Sooner", "FastAPI, plain", "FastAPI, batched"]
    assert [(run.agreement, run.errors) for run in runs.values()] == [(1, {})] * 3
    assert all(server.process.poll() is not None for server in running.values())
