"""HTTP as curl and Java speak it."""

import json
import shutil
import subprocess

import pytest

from required_tools import need
from servers import raw_request, raw_response

PREDICT = "/v1/models/small/predict"
JAVA = """
import java.net.URI;
import java.net.http.*;

public class Post {
    public static void main(String[] arguments) throws Exception {
        var client = HttpClient.newHttpClient();
        var body = HttpRequest.BodyPublishers.ofString(arguments[1]);
        var request = HttpRequest.newBuilder(URI.create(arguments[0])).POST(body).build();
        for (int count = 0; count < 2; count++)
            System.out.println(client.send(request, HttpResponse.BodyHandlers.ofString()).body());
    }
}
"""


def body(rows=1):
    return json.dumps({"inputs": [[1, 2, 3, 4]] * rows, "id": "offered"})


def output_of(program, *arguments):
    need(shutil.which(program), program)
    return subprocess.run([program, *arguments], capture_output=True, text=True, timeout=60, check=True).stdout


def curl(*arguments):
    return output_of("curl", "--silent", "--noproxy", "*", "--max-time", "30", *arguments)


def test_head_is_answered_on_every_get_route(server):
    paths = ["/", "/docs", "/static/main.js", "/static/docs/swagger-ui.css", "/v2/health/ready", "/v1/models"]
    heads = curl("--head", *(server.url + path for path in paths)).strip().split("\n\n")
    for path, head in zip(paths, heads, strict=True):
        assert head.startswith("HTTP/1.1 200")
        assert f"content-length: {len(server.http.get(path).content)}" in head


@pytest.mark.parametrize("more", [[], ["--header", "transfer-encoding: chunked"], ["--header", "expect: 100-continue"]])
def test_curl_may_offer_http_2(server, more):
    answers = curl("--http2", *more, "--data", body(6000), "--write-out", "\n", *[server.url + PREDICT] * 2)
    assert [len(json.loads(answer)["decisions"]) for answer in answers.splitlines()] == [6000, 6000]


def test_javas_default_client_may_offer_http_2(server, tmp_path):
    (source := tmp_path / "Post.java").write_text(JAVA)
    answers = output_of("java", "-XX:TieredStopAtLevel=1", source, server.url + PREDICT, body())
    assert [json.loads(answer)["id"] for answer in answers.splitlines()] == ["offered"] * 2


@pytest.mark.parametrize("offer", [{"connection": "Upgrade, close", "upgrade": "h2c"}, {"upgrade": "TLS/1.2"}])
def test_an_offer_of_any_upgrade_keeps_the_body(server, offer):
    with raw_request(server, "POST", PREDICT, body().encode(), **offer) as connection:
        assert raw_response(connection)[1]["id"] == "offered"


def test_text_that_looks_like_a_deadline_is_only_text(server):
    inputs = {"text": [["deadline_ms=0.001", '"deadline_ms": 0.001']], "count": [[1, 2]], "flag": [[True, False]]}
    answer = server.http.post("/v1/models/echo/predict", json={"inputs": inputs}).json()
    assert answer["outputs"]["same_text"] == inputs["text"]
