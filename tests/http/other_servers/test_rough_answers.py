"""Callers that cannot see `reason` never get a rough answer that they did not ask for."""

import json
import time
from contextlib import ExitStack

import pytest

from held_server import Brake
from retrieval_models import embedder, reranker
from servers import raw_request, raw_response, serve, wait_until
from sooner_client import Client, Unavailable
from text_models import model_folder

TEXT = {"name": "text", "datatype": "BYTES", "shape": [1], "data": ["ba"]}
REQUESTS = {
    "/v1/embeddings": {"input": "ba"},
    "/v2/embed": {"texts": ["ba"]},
    "/v2/rerank": {"query": "ba", "documents": ["de", "fi"]},
    "/rerank": {"query": "ba", "texts": ["de", "fi"]},
    "/models/classifier": {"inputs": "ba"},
    "/v2/models/classifier/infer": {"inputs": [TEXT]},
}
FLAGS = ("--no-learn", "--threads", 1)


def models_with(root, settings=""):
    for folder in (embedder(root / "embedder"), reranker(root / "reranker"), model_folder(root / "classifier")):
        with (folder / "model.toml").open("a") as file:
            print(f"\n{settings}", file=file)
    return root


def send(stack, server, path, **options):
    return stack.enter_context(raw_request(server, "POST", path, json.dumps(REQUESTS[path] | options).encode()))


def test_shutdown_lets_requests_finish_and_refuses_those_that_it_cuts_short(tmp_path):
    brake, root = Brake(tmp_path), models_with(tmp_path / "models")
    # With a deadline, a request has a first resolution to fall back on.
    patient = {"parameters": {"deadline_ms": 600_000}}
    with serve(root, *FLAGS, "--shutdown-seconds", 3, program=brake.program) as server, ExitStack() as stack:
        with brake.holding(3):
            callers = [send(stack, server, path, **patient) for path in REQUESTS]
            wait_until(lambda: server.metric("sooner_in_flight") == len(REQUESTS) and brake.runs().count(3) == 3)
            assert 1 in brake.runs()
            stopped = time.monotonic()
            server.process.terminate()
            answers = [raw_response(caller) for caller in callers]
            assert time.monotonic() - stopped > 3 / 2
        assert [status for status, _ in answers] == [503] * len(REQUESTS), answers
        server.assert_no_traceback()


def test_a_limit_that_the_caller_did_not_set_gives_no_rough_answer(tmp_path):
    with serve(models_with(tmp_path, "max_resolution = 1"), *FLAGS) as server, Client(server.url) as client:
        for path, body in REQUESTS.items():
            refused = server.http.post(path, json=body)
            assert (refused.status_code, refused.headers["retry-after"]) == (503, "1"), path
            assert "max_resolution" in refused.text
            asked_for = server.http.post(path, json=body | {"parameters": {"max_resolution": 1}})
            assert asked_for.status_code == 200, asked_for.text
        with pytest.raises(Unavailable, match="max_resolution"):
            client.embed("embedder", "ba")
        assert len(client.embed("embedder", "ba", max_resolution=1)) == 1
        assert client.predict("classifier", "ba").reason == "max_resolution"


@pytest.mark.parametrize(("path", "field"), [("/v1/embeddings", "input"), ("/v2/rerank", "query")])
def test_under_overload_a_request_is_refused_before_it_is_tokenized(tmp_path, path, field):
    brake, too_long = Brake(tmp_path), {field: "ba " * 100, "truncate": False, "deadline_ms": 20_000}
    with serve(models_with(tmp_path / "models"), *FLAGS, program=brake.program) as server, ExitStack() as stack:
        with brake.holding(1):  # the scheduler learns that a request takes half a second
            first = send(stack, server, path, deadline_ms=99_000)
            wait_until(brake.runs)
            time.sleep(0.5)
        assert raw_response(first)[0] == 200
        assert server.http.post(path, json=REQUESTS[path] | too_long).status_code == 400

        def is_refused_for_time():
            send(stack, server, path, deadline_ms=20_000)
            return server.http.post(path, json=REQUESTS[path] | too_long).status_code == 504

        with brake.holding(1):
            wait_until(is_refused_for_time, 15)
