"""The generator against small servers whose behaviour is known. No test needs the machine to be fast."""

import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

from sooner.errors import SoonerError
from sooner_loadtest.load.address import Address
from sooner_loadtest.load.generator import LoadPlan, generate
from sooner_loadtest.load.tally import CountedEvent, Tally
from sooner_loadtest.load.workloads import Predictions


@contextmanager
def answering(reply):
    """A workload aimed at a server that answers with `reply()`: a status and a JSON body, or None to hang up."""

    class ScriptedHandler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        wbufsize = -1

        def do_POST(self):
            self.rfile.read(int(self.headers["content-length"]))
            if (answer := reply()) is None:
                self.close_connection = True
                return
            self.send_response(answer[0])
            self.send_header("content-length", str(len(answer[1])))
            self.end_headers()
            self.wfile.write(answer[1])

        def log_message(self, *arguments):
            pass

    class ScriptedServer(ThreadingHTTPServer):
        request_queue_size = 256

    with ScriptedServer(("127.0.0.1", 0), ScriptedHandler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield Predictions(Address.parse(f"127.0.0.1:{server.server_port}"), "m", [np.ones(2)] * 2, [[1], [2]])
        finally:
            server.shutdown()


def test_shares_count_only_what_came_in_time_from_the_planned_send():
    tally = Tally(20, lambda sample, event: event.decisions == [sample])
    quick, slowing, sent_late, refused = (tally.start(1, 0, now) for now in [0, 0, 0.019, 0])
    tally.event(quick, CountedEvent(resolution=3, resolutions=3, decisions=[1]), 0.002)
    tally.event(slowing, CountedEvent(resolution=1, resolutions=3, final=False, decisions=[0]), 0.004)
    tally.event(slowing, CountedEvent(resolution=2, resolutions=3, decisions=[1]), 0.030)
    tally.event(sent_late, CountedEvent(resolution=1, resolutions=3, decisions=[1]), 0.021)
    tally.event(refused, CountedEvent(error="full", code="queue_full"), 0.001)
    run = tally.summary(4, None, 1, cpu_share=0.95)
    assert (run.sent, run.answered, run.in_time, run.errors) == (4, 3, 2, {"queue_full": 1})
    assert run.success_by_resolution == [0.5, 0.25, 0.25]
    assert run.agreement == 0.5
    assert (run.first_event_ms["p50"], run.last_event_ms["p50"]) == pytest.approx((4, 21))
    assert ["fell behind" in run.warnings[0], "95% of a core" in run.warnings[1]] == [True, True]


def test_a_slow_server_does_not_slow_the_arrivals_or_hide_their_wait():
    def slowly():
        time.sleep(0.02)
        return 200, b'{"decisions": [1]}'

    with answering(slowly) as workload:
        run = generate(workload, LoadPlan(0.2, rate=250, connections=1, timeout_seconds=60))
    assert run.answered == run.sent
    assert 30 < run.sent < 70
    assert run.last_event_ms["p99"] > 20 * (run.sent - 1) - 200
    assert run.agreement == pytest.approx(0.5, abs=0.02)
    assert any("--connections" in warning for warning in run.warnings)


def test_it_stops_by_itself_when_nothing_answers():
    released = threading.Event()
    with answering(lambda: released.wait() and None) as workload:
        run = generate(workload, LoadPlan(0.2, clients=3, timeout_seconds=0.1))
        released.set()
    assert (run.answered, run.errors) == (0, {"timeout": 3})


@pytest.mark.parametrize(
    ("answer", "code"),
    [
        ((429, b'{"error": "full", "code": "queue_full"}'), "queue_full"),
        ((502, b"<html>"), "http_502"),
        ((200, b"<html>"), "bad_response"),
        (None, "connection_lost"),
    ],
)
def test_every_failure_is_counted_under_its_cause(answer, code):
    with answering(lambda: answer) as workload:
        run = generate(workload, LoadPlan(0.1, rate=100, timeout_seconds=60))
    assert run.errors == {code: run.sent}


def test_another_machine_must_be_allowed_first():
    with pytest.raises(SoonerError, match="--allow-remote"):
        Address.parse("http://example.invalid")  # parsing opens no connection
    assert Address.parse("https://example.invalid/under/", allow_remote=True).port == 443
