"""A response that costs nothing to make."""

from starlette.responses import Response

JSON = b"application/json"
MSGPACK = b"application/msgpack"


class Reply(Response):
    """Starlette's constructor encodes and searches its headers, which shows beside a model of 0.3 ms."""

    def __init__(self, body: bytes, content_type: bytes = JSON, status: int = 200) -> None:
        self.body = body
        self.status_code = status
        self.background = None
        self.raw_headers = [(b"content-type", content_type), (b"content-length", b"%d" % len(body))]
