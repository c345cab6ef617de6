"""Runs of one onnxruntime session that overlap."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnxruntime
import pytest

from onnx_graphs import GraphBuilder, onnxruntime_outputs
from sooner.runtime.sessions import Session


@pytest.mark.parametrize("threads", [1, 2, 4])
def test_overlapping_runs_give_the_answers_and_errors_of_lone_ones(tmp_path, monkeypatch, threads):
    g = GraphBuilder()
    path = g.save(tmp_path, g.Conv(g.input("n", 32, 48, 48, name="x"), g.weights(32, 32, 3, 3)))
    requests = [{"x": x} for x in np.random.default_rng(0).random((8, 2, 32, 48, 48), np.float32)]
    expected = [onnxruntime_outputs(path, request) for request in requests]
    outputs, session = list(expected[0]), Session(path, threads)

    in_pool, run_async = [], onnxruntime.InferenceSession.run_async
    monkeypatch.setattr(onnxruntime.InferenceSession, "run_async", lambda *given: in_pool.append(run_async(*given)))

    def client(index):
        for _ in range(20):
            for name, value in session.run(outputs, requests[index]).items():
                np.testing.assert_allclose(value, expected[index][name], rtol=1e-5, atol=1e-5)
            with pytest.raises(Exception, match="invalid dimensions"):
                session.run(outputs, {"x": requests[index]["x"][:, :3]})

    with ThreadPoolExecutor(len(requests)) as pool:
        list(pool.map(client, range(len(requests))))
    assert bool(in_pool) == (threads > 1)
