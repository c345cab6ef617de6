"""What shares a pass, and what a failed pass leaves in the answers, the log and the metrics."""

import json
import sys
from contextlib import ExitStack

import pytest

import sooner
from held_server import POISON, Brake
from servers import raw_request, raw_response, serve, wait_until
from text_models import rotated_folder

PATH = "/v1/models/small/predict"


@pytest.fixture(scope="module")
def held(zoo, tmp_path_factory):
    brake = Brake(tmp_path_factory.mktemp("brake"))
    with serve(zoo / "small.onnx", "--no-learn", "--threads", 1, program=brake.program) as server:
        yield server, brake


def counts(server):
    names = ("passes", "pass_requests", "failed_batches")
    return [server.metric(f"sooner_{name}_total", model="small") for name in names]


def answers_after_waiting_together(server, brake, values):
    """The first request holds the worker while the others queue. Also returns what was counted meanwhile."""
    for rows in [1, 2, 4] * 3:  # or the scheduler would expect every pass to take as long as the held one
        server.http.post(PATH, json={"inputs": [[1, 0, 1, 0]] * rows}).raise_for_status()
    before = counts(server)
    with ExitStack() as stack:
        with brake.holding(3):
            callers = []
            for value in values:
                body = json.dumps({"inputs": [[value, 0, 1, 0]], "learn": False}).encode()
                callers.append(stack.enter_context(raw_request(server, "POST", PATH, body)))
                wait_until(brake.runs)
            wait_until(lambda: server.metric("sooner_in_flight") == len(values))
        answers = [raw_response(caller) for caller in callers]
    return answers, [after - earlier for after, earlier in zip(counts(server), before, strict=True)]


def test_requests_that_wait_together_share_one_call_of_the_model(held):
    server, brake = held
    answers, counted = answers_after_waiting_together(server, brake, range(5))
    assert [status for status, _ in answers] == [200] * 5
    assert brake.runs() == [3, 3]
    assert counted == [2, 5, 0]


def test_a_fault_of_ours_is_a_500_for_one_request_and_its_batch_is_logged_and_counted(held):
    server, brake = held
    answers, counted = answers_after_waiting_together(server, brake, [0, 1, POISON, 2, 3])
    assert [status for status, _ in answers] == [200, 200, 500, 200, 200]
    assert answers[2][1]["code"] == "internal"
    assert counted == [2, 5, 1]
    wait_until(lambda: "a batch of 4 for small failed, and is run again piece by piece" in server.log())
    wait_until(lambda: "IndexError: poison" in server.log())


def test_a_stage_that_falls_back_to_exact_shows_in_the_log_and_the_metrics(tmp_path):
    breaking = "from sooner.runtime.programs.staged import RegionStage; RegionStage.run = lambda *_: int('unfit')"
    program = [sys.executable, "-c", f"{breaking}; from sooner import cli; cli.main()"]
    folder = rotated_folder(tmp_path / "text")
    sooner.load(folder)  # into the cache, since a conversion would leave a failing stage out
    with serve(folder, "--no-learn", program=program) as server:
        assert server.metric("sooner_exact_fallbacks_total", model="text") == 0
        server.http.post("/v1/models/text/predict", json={"inputs": "ba", "max_resolution": 1}).raise_for_status()
        assert server.metric("sooner_exact_fallbacks_total", model="text") == 1
        wait_until(lambda: "the exact one answered" in server.log())
