"""The page while its server loads, computes for long, hangs or restarts."""

import signal
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
from playwright.sync_api import expect

from array_files import as_npy
from held_server import Brake
from pages import KEY, downloaded, last_event, predicting, table_rows, upload
from servers import free_port, serve, wait_until

pytestmark = pytest.mark.slow


class Restartable:
    """A held server that keeps its port and its jobs."""

    def __init__(self, model, folder):
        self.brake = Brake(folder)
        self._arguments = (model, "--no-learn", "--threads", 1, "--workers", 1, "--data-dir", folder / "data")
        self._port = free_port()
        self._exits = ExitStack()

    def __getattr__(self, name):
        return getattr(self._running, name)

    def start(self, probe="ready"):
        settings = {"env": {"SOONER_API_KEY": KEY}, "program": self.brake.program, "port": self._port, "probe": probe}
        self._running = self._exits.enter_context(serve(*self._arguments, **settings))

    def close(self):
        self._exits.close()


@pytest.fixture(scope="module")
def server(models, tmp_path_factory):
    held = Restartable(models / "digits.onnx", tmp_path_factory.mktemp("held"))
    held.start()
    yield held
    held.close()


@pytest.fixture(scope="module")
def digits(server, models):
    """A hundred rows as a file, and the resolution at which each one stops."""
    body = as_npy(np.load(models / "samples.npz")["pixels"][:100])
    stops = server.http.post("/v1/models/digits/predict?deadline_ms=60000", content=body).json()["row_resolutions"]
    assert min(stops) == 1 < max(stops)
    return body, stops


def send(page, body):
    page.get_by_text("Paste or upload rows").click()
    upload(page, "Or a file", "digits.npy", body)


def test_rows_that_a_deadline_cuts_short_say_so(visit, server, digits):
    page, (body, stops) = predicting(visit), digits
    send(page, body)
    expect(page.get_by_role("button", name="Download CSV")).to_be_enabled()  # so no earlier request holds the worker
    with server.brake.holding(2):
        page.get_by_role("spinbutton", name="Deadline").fill("3000")
        expect(page.locator("#answer-card")).to_contain_text("rows cut short")
        rows = downloaded(page)
    assert [row["state"] for row in rows] == ["settled" if stop == 1 else "deadline" for stop in stops]
    states = [row["Resolution"] for row in table_rows(page)]
    assert states == ["settled at 1 of 3" if stop == 1 else "out of time at 1 of 3" for stop in stops]
    for stop, headline in (1, "Settled at resolution 1"), (max(stops), "The deadline came at resolution 1"):
        page.get_by_label("Show row").fill(str(stops.index(stop) + 1))
        expect(page.locator("#verdict")).to_contain_text(headline)


def test_only_final_answers_can_be_downloaded(visit, server, digits):
    page, (body, stops) = predicting(visit), digits
    with server.brake.holding(2):
        send(page, body)
        expect(page.locator("#results h2")).to_contain_text("100 rows, still refining")
        expect(page.get_by_role("button", name="Download CSV")).to_be_disabled()
        states = [row["Resolution"] for row in table_rows(page)]
        assert states == ["settled at 1 of 3" if stop == 1 else "refining at 1 of 3" for stop in stops]
    assert [int(row["resolution"]) for row in downloaded(page)] == stops


def test_a_slow_request_takes_the_old_answer_away(visit, server):
    page = predicting(visit)
    with server.brake.holding(1):
        page.get_by_label("Never stop").check()
        expect(page.locator("#verdict")).to_contain_text("Working")
        expect(page.locator("#resolutions")).not_to_contain_text("Settled")
    expect(page.locator("#verdict")).to_contain_text("Exact")


@contextmanager
def paused(server):
    server.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        server.process.send_signal(signal.SIGCONT)


def test_a_server_that_hangs_is_called_unreachable_until_it_answers(visit, server):
    page = predicting(visit)
    with paused(server):
        page.get_by_label("Never stop").check()
        expect(page.get_by_text("The server cannot be reached.")).to_be_in_viewport()
    expect(page.locator("#verdict")).to_contain_text("Exact")
    expect(page.get_by_text("The server cannot be reached.")).to_be_hidden()


def submit_job(server):
    return server.http.post("/v1/jobs", json={"matrix": [[1.5, 2]], "vector": [2, 7]}).json()["id"]


def test_a_job_is_cancelled_by_mouse_or_keyboard_while_the_queue_moves(visit, server):
    page = visit("#jobs")

    def move_the_queue(ending):
        server.http.delete(f"/v1/jobs/{ending}").raise_for_status()
        expect(page.locator("#queue li", has_text=ending[:6])).to_contain_text("cancelled")

    with server.brake.holding("job"):
        first, second, clicked, keyed, spared = (submit_job(server) for _ in range(5))
        page.get_by_role("button", name=f"Cancel job {clicked[:6]}").hover()
        move_the_queue(first)
        page.mouse.down()
        page.mouse.up()
        expect(page.locator("#queue li", has_text=clicked[:6])).to_contain_text("cancelled")

        page.mouse.move(0, 0)
        page.get_by_role("button", name=f"Cancel job {keyed[:6]}").focus()
        move_the_queue(second)
        page.keyboard.press("Enter")
        expect(page.locator("#queue li", has_text=keyed[:6])).to_contain_text("cancelled")
    wait_until(lambda: server.http.get(f"/v1/jobs/{spared}").json()["state"] == "done")


def test_after_a_restart_a_job_is_followed_again_and_loading_models_are_waited_for(visit, server):
    following = visit("#jobs")
    with server.brake.holding("job"):
        following.get_by_role("button", name=submit_job(server)[:6]).first.click()
        expect(following.locator("#job-verdict")).to_contain_text("Waiting for the first resolution")
        server.kill()
        expect(following.locator("#job-verdict")).to_contain_text("Reconnecting")
        expect(following.get_by_text("The server cannot be reached.")).to_be_visible()

    with server.brake.holding("load"):
        server.start(probe="live")
        opened = visit()
        expect(opened.get_by_text("still loading its models")).to_be_visible()
        expect(opened.get_by_text("This server has no models")).to_be_hidden()
    assert last_event(opened)["model"] == "digits"
    expect(following.locator("#job-result td").last).to_have_text("17.000000")
    for page in opened, following:
        expect(page.locator(".problem:visible")).to_have_count(0)


def test_a_restart_keeps_the_chosen_model_and_its_rows(visit, server, digits):
    page = predicting(visit)
    send(page, digits[0])
    expect(page.locator("#results h2")).to_have_text("All rows 100 rows")
    server.kill()
    with server.brake.holding("load"):
        server.start(probe="live")
        expect(page.locator("#model option:checked")).to_have_text("digits (loading)")
    expect(page.locator("#model option:checked")).to_have_text("digits")
    expect(page.get_by_text("Using digits.npy")).to_be_visible()
    expect(page.get_by_role("heading", name="All rows 100 rows")).to_be_visible()
