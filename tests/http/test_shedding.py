import json
import socket
import time
from contextlib import ExitStack

from held_server import Brake
from servers import raw_request, raw_response, serve, wait_until

PATH = "/v1/models/small/predict"


def test_a_crowded_server_refuses_only_what_has_no_chance_and_keeps_the_connection(zoo, tmp_path):
    brake, key = Brake(tmp_path), "k" * 32

    def ask(connection, deadline_ms, key=key):
        body = json.dumps({"inputs": [1, 2, 3, 4], "max_resolution": 1, "id": "a", "deadline_ms": deadline_ms})
        head = f"POST {PATH} HTTP/1.1\r\nhost: 127.0.0.1\r\nx-api-key: {key}\r\ncontent-length: {len(body)}\r\n\r\n"
        connection.sendall((head + body).encode())

    with (
        serve(
            zoo / "small.onnx", "--no-learn", "--threads", 1, program=brake.program, env={"SOONER_API_KEY": key}
        ) as server,
        ExitStack() as stack,
    ):
        caller = stack.enter_context(socket.create_connection(("127.0.0.1", server.port), timeout=60))
        with brake.holding(1):  # the scheduler learns that a row takes half a second
            ask(caller, 99_000)
            wait_until(brake.runs)
            time.sleep(0.5)
        assert raw_response(caller)[0] == 200

        with brake.holding(1):
            body = json.dumps({"inputs": [1, 2, 3, 4], "deadline_ms": 20_000}).encode()
            for _ in range(25):
                stack.enter_context(raw_request(server, "POST", PATH, body, x_api_key=key))
            wait_until(lambda: server.metric("sooner_errors_total", code="deadline_exceeded"))
            refusals = []
            for offered_key in (key, key, key, "x" * 32, "x" * 32):
                ask(caller, 20_000, offered_key)
                refusals.append(raw_response(caller))
            ask(caller, 99_000)
        assert raw_response(caller)[0] == 200
        server.assert_no_traceback()
    assert [status for status, _ in refusals] == [504, 504, 504, 401, 401]
    for _, fields in refusals[:3]:
        assert fields["code"] == "deadline_exceeded"
        assert fields["id"] == "a"
