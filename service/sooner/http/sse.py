"""Server-sent events, with keep-alives and an orderly end."""

import asyncio
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from typing import NamedTuple

from fastapi.sse import KEEPALIVE_COMMENT, format_sse_event
from starlette.requests import HTTPConnection, Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from sooner.errors import SoonerError
from sooner.http.call import call_of
from sooner.http.responses import RequestError, RequestId, stream_error
from sooner.http.submissions import Decoded, read_submission, submit


class Message(NamedTuple):
    data: bytes  # JSON
    id: str | None = None  # what Last-Event-ID sends back


class SseResponse(Response):
    """Server-sent events. With `late_start` the status waits for the first of them, so that an error can set it."""

    media_type = "text/event-stream"

    def __init__(
        self, messages: AsyncGenerator[Message, None], *, id: RequestId = None, late_start: bool = False
    ) -> None:
        self.status_code = 200
        self.background = None
        self.raw_headers = [
            (b"content-type", b"text/event-stream; charset=utf-8"),
            (b"cache-control", b"no-cache, no-transform"),
            (b"x-accel-buffering", b"no"),
        ]
        self._messages = messages
        self._id = id
        self._late_start = late_start
        self._started = False
        self._ping: asyncio.Task[None] | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        call = call_of(HTTPConnection(scope))
        self._send = send
        self._ping_later(call.backend.settings.keep_alive_seconds)
        last = b""
        try:
            async with aclosing(self._messages), call.streaming():
                if not self._late_start:
                    await self._write(b"")
                async for message in self._messages:
                    await self._write(format_sse_event(data_str=message.data.decode(), id=message.id))
        except SoonerError as error:
            if not self._started:
                raise RequestError(error, self._id) from None
            call.code = error.code
            last = format_sse_event(data_str=stream_error(error, self._id).decode(), event="error")
        finally:
            self._timer.cancel()
            if self._ping is not None:
                self._ping.cancel()
        if not call.client_left:
            await self._write(last, more=False)

    async def _write(self, chunk: bytes, more: bool = True) -> None:
        if not self._started:
            self._started = True
            await self._send({"type": "http.response.start", "status": 200, "headers": self.raw_headers})
        await self._send({"type": "http.response.body", "body": chunk, "more_body": more})

    def _ping_later(self, seconds: float) -> None:
        self._timer = asyncio.get_running_loop().call_later(seconds, self._start_ping, seconds)

    def _start_ping(self, seconds: float) -> None:
        if self._ping is None or self._ping.done():
            self._ping = asyncio.create_task(self._write(KEEPALIVE_COMMENT))
        self._ping_later(seconds)


async def every_event(request: Request, decode: Callable[[bytes], Decoded], *, queue: str) -> SseResponse:
    """The submission must encode its events as JSON."""
    call, submission = call_of(request), await read_submission(request, decode, queue=queue, last_only=False)

    async def messages() -> AsyncGenerator[Message, None]:
        with submit(call, submission, last_only=False) as stream:
            async for event in stream:
                yield Message((await submission.encoded(event)).body)

    return SseResponse(messages(), id=submission.id, late_start=True)
