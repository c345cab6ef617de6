"""Run an installed `sooner demo`, and check that it refines digits on the best kernel and serves its page."""

import sys
import tempfile
from pathlib import Path

import httpx

from servers import serve, sse_events, wait_until
from sooner.kernels import kernel_name

STATIC = Path(__file__).parent.parent / "service/sooner/http/static"


def check_serving(http: httpx.Client) -> None:
    assert http.get("/v1/models/digits").json()["kernel"] == kernel_name()
    samples = http.get("/v1/samples", params={"count": 5}).json()
    request = {"inputs": samples["pixels"], "early_stop": False}
    with http.stream("POST", "/v1/models/digits/stream", json=request) as response:
        events = list(sse_events(response))
    assert [event["resolution"] for event in events] == [1, 2, 3]
    assert events[0]["decisions"] == events[-1]["decisions"] == samples["labels"]
    assert events[0]["error_bar"] is not None, "the shipped calibration does not fit the shipped model"
    assert "<title>Sooner" in http.get("/").text
    for file in filter(Path.is_file, STATIC.rglob("*")):
        assert http.get(f"/static/{file.relative_to(STATIC)}").status_code == 200, f"{file.name} is not installed"


def main(program: str, source: str) -> None:
    with tempfile.TemporaryDirectory() as cache:
        environment = {"SOONER_CACHE_DIR": cache, "PYTHONPATH": "", "PATH": "/nowhere"}
        with serve(command="demo", program=[program], env=environment) as server:
            wait_until(lambda: server.answers() and server.url in server.log(), what="the demo's last line")
            for words in f"{kernel_name()} kernel", "SSE", "WebSocket", "settled":
                assert words in server.log(), server.log()
            check_serving(server.http)
            assert server.stop() == 0
    print(f"installed from {source}, `sooner demo` runs on the {kernel_name()} kernel and serves the page")


if __name__ == "__main__":
    main(*sys.argv[1:])
