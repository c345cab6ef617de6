import re
import subprocess

import httpx
import numpy as np

from api_models import rows
from array_files import as_npy
from servers import SOONER, free_port, serve, wait_until


def test_answers_are_counted_by_reason_and_resolution(server):
    def counts():
        return np.array(
            [
                server.metric("sooner_answers_total", model="versioned", reason="max_resolution"),
                server.metric("sooner_rows_total", model="versioned", resolution="2"),
                server.metric("sooner_first_event_seconds_count", model="versioned"),
                server.metric("sooner_queue_seconds_count", model="versioned"),
                server.metric("sooner_last_event_seconds_bucket", model="versioned", le="+Inf"),
                server.metric("sooner_requests_total", route="/v1/models/{name}/stream", status="200"),
                server.metric("sooner_requests_total", route="/v1/jobs/{id}", status="404"),
                server.metric("sooner_errors_total", code="unknown_model"),
            ]
        )

    before = counts()
    for route in ("predict", "stream"):
        server.http.post(f"/v1/models/versioned/{route}?max_resolution=2", content=as_npy(rows(7))).raise_for_status()
    server.http.get("/v1/jobs/absent")
    server.http.get("/v1/models/absent")
    assert (counts() - before).tolist() == [2, 14, 2, 2, 2, 1, 1, 1]
    first, last = (server.metric(f"sooner_{which}_event_seconds_sum", model="versioned") for which in ("first", "last"))
    assert server.metric("sooner_queue_seconds_sum", model="versioned") < first < last


def test_a_caller_cannot_make_labels(server):
    for path in ("/v1/models/made-up/predict", "/made-up", "/static/made-up", "/v1/jobs/made-up/events"):
        server.http.post(path)
        server.http.get(path)
    metrics = server.http.get("/metrics").text
    assert "made-up" not in metrics
    for name in ("queue_depth", "job_queue_depth", "workers", "audit_changed_rows"):
        assert f"\nsooner_{name}" in metrics


def test_a_request_id_joins_the_response_to_its_line_in_the_log(server):
    assert server.http.get("/v2", headers={"x-request-id": "trace-1"}).headers["x-request-id"] == "trace-1"
    made = server.http.get("/v1/models/no%0Asuch", headers={"x-request-id": "[forged] x"}).headers["x-request-id"]
    assert "forged" not in made
    wait_until(lambda: f"[{made}]" in server.log())
    assert re.search(rf"GET /v1/models/no%0Asuch 404 unknown_model [\d.]+ ms \[{made}]", server.log())


def test_health_probes_and_progress_bars_stay_out_of_the_log(server):
    for path in ("/health", "/ping", "/v2/health/live", "/v2/health/ready", "/v2/models/small/ready"):
        server.http.get(path, headers={"x-request-id": "probe"}).raise_for_status()
    server.http.get("/v2", headers={"x-request-id": "after-probes"})
    wait_until(lambda: "[after-probes]" in server.log())
    assert "[probe]" not in server.log()
    assert "━" not in server.log()


def test_both_can_be_switched_off_and_a_decision_declared(zoo):
    with serve(zoo / "broad.onnx", "--no-metrics", "--no-access-log", "--decision", "argmax") as server:
        assert server.http.get("/metrics").status_code == 404
        assert len(server.http.post("/v1/models/broad/predict", json=[1, 2, 3, 4]).json()["decisions"]) == 1
        assert server.stop() == 0
        assert "kernel" in server.log()
        assert "/predict" not in server.log()


def test_a_log_that_nobody_reads_stops_neither_serving_nor_the_exit(tmp_path):
    port = free_port()
    line = [*SOONER, "serve", "--port", str(port), "--data-dir", str(tmp_path)]
    with subprocess.Popen(line, stderr=subprocess.PIPE) as process, httpx.Client(timeout=60, trust_env=False) as http:
        try:
            next(line for line in process.stderr if b"ready" in line)
            for _ in range(600):  # twice what a pipe holds
                assert http.get(f"http://127.0.0.1:{port}/{'x' * 200}").status_code == 404
            process.terminate()
            assert process.wait(30) == 0
        finally:
            process.kill()
