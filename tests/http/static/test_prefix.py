"""The page, /docs and the client behind nginx, under a path prefix."""

import pytest
from playwright.sync_api import expect

from pages import last_event
from proxies import nginx
from servers import serve
from sooner_client import Client

FOLLOW_A_JOB = """async () => {
    const accepted = await fetch("v1/jobs", {method: "POST", body: '{"matrix": [[2]], "vector": [3]}'});
    const source = new EventSource(accepted.headers.get("location") + "/events"), events = [];
    source.onmessage = (message) => events.push(JSON.parse(message.data));
    await new Promise((closed) => (source.onerror = () => source.readyState === EventSource.CLOSED && closed()));
    return events;
}"""


@pytest.fixture(scope="module")
def url(models, tmp_path_factory):
    with (
        serve(models / "digits.onnx", "--no-learn", "--root-path", "sooner/") as server,
        nginx(tmp_path_factory.mktemp("nginx"), [server], example=1) as proxy,
    ):
        yield f"{proxy}/sooner"


@pytest.fixture
def page(browser, url):
    """A request that fails, or that leaves the prefix, fails the test."""
    faults = []
    with browser.new_page() as page:
        page.on("request", lambda request: request.url.startswith((url, "data:")) or faults.append(request.url))
        page.on("response", lambda response: response.ok or faults.append(response.url))
        yield page
    assert not faults


def test_the_page_streams_and_an_event_source_stops_after_the_final_event(page, url):
    page.goto(f"{url}/")
    assert last_event(page)["model"] == "digits"
    events = page.evaluate(FOLLOW_A_JOB)
    assert [event["result"] for event in events if event["final"]] == [[6]]


def test_the_docs_load_their_own_scripts_and_can_call_a_route(page, url):
    page.goto(f"{url}/docs")
    page.get_by_role("button", name="GET /v2/health/live").first.click()
    page.get_by_role("button", name="Try it out").click()
    with page.expect_response(f"{url}/v2/health/live"):
        page.get_by_role("button", name="Execute").click()
    expect(page.locator(".live-responses-table")).to_contain_text('"live": true')


def test_the_client_streams_both_ways(url):
    with Client(url) as client, client.connect("digits") as socket:
        assert list(client.refine("digits", [0.0] * 784))[-1].final
        assert socket.predict([0.0] * 784).final
