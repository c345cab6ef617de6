import asyncio
import base64
import json
from types import SimpleNamespace

import httpx
import pytest
from fastapi import APIRouter
from starlette.responses import PlainTextResponse
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from servers import serve, wait_until
from sooner.http.middleware import Middleware
from sooner.http.routing import Dialect
from sooner.http.server import _announce
from sooner.http.settings import Settings

KEY = "s3cret/key+ of mine?"
KEY_SUBPROTOCOL = "sooner.key." + base64.urlsafe_b64encode(KEY.encode()).decode().rstrip("=")
FRIEND = "https://app.example"
ROW = {"inputs": [1, 2, 3, 4]}
WORK = ["/v1/models/small/predict", "/v1/models/small/stream", "/v2/models/small/infer", "/v1/jobs"]


@pytest.fixture(scope="module")
def locked(zoo):
    settings = ["--allow-origins", f"{FRIEND}/, https://other.example", "--log-level", "debug", "--log-format", "json"]
    with serve(zoo / "small.onnx", *settings, env={"SOONER_API_KEY": KEY}) as server:
        yield server


@pytest.fixture
def stranger(locked):
    with httpx.Client(base_url=locked.url, trust_env=False) as client:
        yield client


def handshake(server, path="/v1/models/small/ws", **arguments):
    try:
        with connect(server.ws_url + path, **arguments):
            return 101
    except InvalidStatus as refusal:
        return refusal.response.status_code


def test_every_route_but_the_probes_and_the_page_needs_the_key(locked, stranger):
    routes = [
        (method, path) for path, item in locked.http.get("/openapi.json").json()["paths"].items() for method in item
    ]
    assert ("post", "/v1/jobs") in routes
    routes += [("get", path) for path in ("/", "/static/index.html", "/docs", "/openapi.json")]
    statuses = {(method, path): stranger.request(method, path).status_code for method, path in routes}
    open_to_all = {path for (_, path), status in statuses.items() if status != 401}
    assert open_to_all == {"/", "/static/index.html", "/v2/health/live", "/v2/health/ready"}


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        ({"headers": {"authorization": f"bearer {KEY}"}}, 200),
        ({"headers": {"x-api-key": KEY}}, 200),
        ({"auth": ("anyone", KEY)}, 200),
        ({"headers": {"authorization": f"Bearer {KEY[:-1]}"}}, 401),
        ({"headers": {"authorization": b"Basic \xff"}}, 401),
        ({"params": {"api_key": KEY}}, 401),
    ],
)
def test_ways_to_give_the_key(stranger, arguments, status):
    assert stranger.post(WORK[0], json=ROW, **arguments).status_code == status


def test_websockets_need_the_key_and_no_log_line_has_it(locked):
    assert handshake(locked) == handshake(locked, "/v1/jobs/any/ws") == 401
    assert handshake(locked, subprotocols=["sooner", "sooner.key.d3Jvbmc"]) == 401
    assert handshake(locked, additional_headers={"authorization": f"Bearer {KEY}"}) == 101
    with connect(f"{locked.ws_url}/v1/models/small/ws", subprotocols=[KEY_SUBPROTOCOL, "sooner"]) as socket:
        assert socket.subprotocol == "sooner"
    locked.http.get("/v1/models", params={"key": KEY}, headers={"x-request-id": "the-last"})
    wait_until(lambda: "the-last" in locked.log())
    assert "s3cret" not in locked.log()
    assert KEY_SUBPROTOCOL not in locked.log()
    (line,) = [line for line in map(json.loads, locked.log().splitlines()) if line.get("request_id") == "the-last"]
    assert (line["method"], line["path"], line["status"]) == ("GET", "/v1/models", 200)


@pytest.mark.parametrize("origin", ["https://elsewhere.example", "null", "http://127.0.0.1:1", "http://["])
def test_a_page_from_another_origin_cannot_submit_work(server, origin):
    for path in WORK:
        assert server.http.post(path, json=ROW, headers={"origin": origin}).json()["code"] == "forbidden_origin"
    assert server.http.put("/v1/matrices/m", json=[[1]], headers={"origin": origin}).status_code == 403
    assert handshake(server, origin=origin) == handshake(server, "/v1/jobs/any/ws", origin=origin) == 403


def test_the_servers_own_page_may_but_not_a_name_pointed_at_it(server):
    assert handshake(server, origin=server.url) == 101
    for name, status in [("localhost:8000", 200), ("elsewhere.example:8000", 403)]:
        headers = {"host": name, "origin": f"http://{name}"}
        assert server.http.post(WORK[0], json=ROW, headers=headers).status_code == status
        as_a_page_reads = {"host": name, "accept-language": ""}
        assert server.http.get("/v1/jobs", headers=as_a_page_reads).status_code == status
        assert server.http.post(WORK[0], json=ROW, headers=as_a_page_reads).status_code == 200, "as Apple's apps send"
        as_node_reads = {"host": name, "accept-language": "*", "sec-fetch-mode": "cors"}
        assert server.http.get("/v1/jobs", headers=as_node_reads).status_code == 200


def test_nor_may_such_a_name_where_the_server_listens_on_every_address_without_a_key():
    async def status_for(host, **settings):
        backend = SimpleNamespace(settings=Settings(host="0.0.0.0", **settings))
        backend.service, backend.buffered_bytes = SimpleNamespace(stopping=False, metrics=None), 0
        app = Middleware(backend, [Dialect(APIRouter())], PlainTextResponse("in"))
        async with httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url=f"http://{host}") as client:
            return (await client.post("/v1/jobs", headers={"origin": f"http://{host}", "x-api-key": "k"})).status_code

    assert asyncio.run(status_for("elsewhere.example:8000")) == 403
    assert asyncio.run(status_for("localhost:8000")) == 200
    assert asyncio.run(status_for("sooner.example", api_key="k")) == 200
    assert asyncio.run(status_for("sooner.example", allow_origins="http://sooner.example")) == 200


def test_an_allowed_origin_passes_its_preflight_and_still_needs_the_key(locked, stranger):
    asking = {"access-control-request-method": "POST", "access-control-request-headers": "authorization"}
    assert stranger.options(WORK[0], headers={"origin": FRIEND, **asking}).status_code == 200
    for client, status in [(locked.http, 200), (stranger, 401)]:
        response = client.post(WORK[0], json=ROW, headers={"origin": FRIEND})
        assert (response.status_code, response.headers["access-control-allow-origin"]) == (status, FRIEND)
    assert locked.http.post(WORK[0], json=ROW, headers={"origin": f"{FRIEND}.evil.example"}).status_code == 403


@pytest.mark.parametrize(
    ("host", "key", "warns"), [("0.0.0.0", None, True), ("0.0.0.0", KEY, False), ("::1", None, False)]
)
def test_listening_beyond_loopback_without_a_key_warns(caplog, host, key, warns):
    _announce(Settings(host=host, api_key=key), "http://127.0.0.1:8000", missing=[])  # no test really listens there
    assert ("NO API KEY" in caplog.text) == warns
