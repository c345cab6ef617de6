"""HTTP, SSE and WebSocket, sync and async, with every failure turned into a SoonerError."""

import base64
import os
from collections.abc import AsyncGenerator, AsyncIterator, Generator, Iterator
from contextlib import ExitStack, aclosing, asynccontextmanager, contextmanager
from typing import Any, Self
from urllib.parse import quote

import httpx
import msgspec
import websockets.asyncio.client
import websockets.sync.client
from httpx_sse import EventSource, ServerSentEvent
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException
from websockets.frames import CloseCode

from sooner_client.errors import BadRequest, Unavailable, error_from
from sooner_client.wire import refusal

DEFAULT_URL = "http://127.0.0.1:8000"


def segment(name: str) -> str:
    """`name` as one part of a path."""
    return quote(name, safe="")


@contextmanager
def translated_errors(url: str) -> Iterator[None]:
    try:
        yield
    except InvalidStatus as error:
        response = error.response
        raise refusal(response.status_code, response.body, response.headers.get("retry-after")) from None
    except (httpx.TimeoutException, TimeoutError) as error:
        raise Unavailable(f"{url} did not answer in time; a longer `timeout` may help", "timeout") from error
    except (httpx.TransportError, WebSocketException, OSError) as error:
        if isinstance(error, ConnectionClosed) and error.rcvd and error.rcvd.code == CloseCode.MESSAGE_TOO_BIG:
            raise BadRequest(f"the message is too large for {url}: {error.rcvd.reason}", "too_large") from None
        raise Unavailable(f"no connection to {url}: {error or type(error).__name__}", "connection_failed") from error


def stream_ended_early() -> Unavailable:
    return Unavailable("the stream ended before its final event", "connection_failed")


def _checked(response: httpx.Response) -> httpx.Response:
    if not response.is_success:
        raise refusal(response.status_code, response.content, response.headers.get("retry-after"))
    return response


def sse_fields(event: ServerSentEvent) -> dict[str, Any]:
    fields: dict[str, Any] = msgspec.json.decode(event.data)
    if event.event == "error":
        raise error_from(fields)
    return fields


def _authorization(key: str) -> str:
    """Only Basic can carry a key that is not ASCII."""
    return f"Bearer {key}" if key.isascii() else f"Basic {base64.b64encode(f':{key}'.encode()).decode()}"


class _Transport:
    def __init__(self, url: str, api_key: str | None, timeout: float | None) -> None:
        self.url = (url if "://" in url else f"http://{url}").rstrip("/")
        key = (os.environ.get("SOONER_API_KEY", "") if api_key is None else api_key).strip()
        self._headers = {"authorization": _authorization(key)} if key else {}
        self._timeout = timeout

    def _socket_arguments(self, path: str) -> dict[str, Any]:
        return {
            "uri": "ws" + self.url.removeprefix("http") + path,
            "additional_headers": self._headers,
            "open_timeout": self._timeout,
            "max_size": None,
            "max_queue": None,  # or a caller who sends many requests before reading would stall both ends
            "compression": None,
        }


class SyncTransport(_Transport):
    def __init__(self, url: str = DEFAULT_URL, *, api_key: str | None = None, timeout: float | None = 60) -> None:
        """`api_key` defaults to SOONER_API_KEY. `timeout` is the longest silence to wait through, in seconds."""
        super().__init__(url, api_key, timeout)
        self._http = httpx.Client(base_url=self.url, headers=self._headers, timeout=timeout)

    def close(self) -> None:
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _request(self, method: str, path: str, **arguments: Any) -> httpx.Response:
        with translated_errors(self.url):
            return _checked(self._http.request(method, path, **arguments))

    def _sse_with_headers(
        self, method: str, path: str, **arguments: Any
    ) -> Generator[tuple[dict[str, Any], httpx.Headers], None, None]:
        with translated_errors(self.url), self._http.stream(method, path, **arguments) as response:
            if not response.is_success:
                response.read()
            for event in EventSource(_checked(response)).iter_sse():
                if event.data:
                    yield sse_fields(event), response.headers

    def _sse(self, method: str, path: str, **arguments: Any) -> Generator[dict[str, Any], None, None]:
        for fields, _ in self._sse_with_headers(method, path, **arguments):
            yield fields

    @contextmanager
    def _open_socket(self, path: str) -> Iterator[websockets.sync.client.ClientConnection]:
        with ExitStack() as stack:
            with translated_errors(self.url):
                socket = stack.enter_context(websockets.sync.client.connect(**self._socket_arguments(path)))
            yield socket


class AsyncTransport(_Transport):
    def __init__(self, url: str = DEFAULT_URL, *, api_key: str | None = None, timeout: float | None = 60) -> None:
        """`api_key` defaults to SOONER_API_KEY. `timeout` is the longest silence to wait through, in seconds."""
        super().__init__(url, api_key, timeout)
        self._http = httpx.AsyncClient(base_url=self.url, headers=self._headers, timeout=timeout)

    async def close(self) -> None:
        await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def _request(self, method: str, path: str, **arguments: Any) -> httpx.Response:
        with translated_errors(self.url):
            return _checked(await self._http.request(method, path, **arguments))

    async def _sse_with_headers(
        self, method: str, path: str, **arguments: Any
    ) -> AsyncGenerator[tuple[dict[str, Any], httpx.Headers], None]:
        with translated_errors(self.url):
            async with self._http.stream(method, path, **arguments) as response:
                if not response.is_success:
                    await response.aread()
                async with aclosing(EventSource(_checked(response)).aiter_sse()) as events:
                    async for event in events:
                        if event.data:
                            yield sse_fields(event), response.headers

    async def _sse(self, method: str, path: str, **arguments: Any) -> AsyncGenerator[dict[str, Any], None]:
        async with aclosing(self._sse_with_headers(method, path, **arguments)) as events:
            async for fields, _ in events:
                yield fields

    @asynccontextmanager
    async def _open_socket(self, path: str) -> AsyncIterator[websockets.asyncio.client.ClientConnection]:
        with translated_errors(self.url):
            socket = await websockets.asyncio.client.connect(**self._socket_arguments(path))
        async with socket:
            yield socket
