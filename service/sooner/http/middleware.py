"""The one layer that every request passes: who may call, the way to its route, its errors, its log line and metrics."""

import asyncio
import base64
import binascii
import hashlib
import hmac
import ipaddress
import re
import time
from collections.abc import Sequence
from functools import lru_cache
from typing import Any
from urllib.parse import urlsplit

from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Receive, Scope, Send
from starlette.websockets import WebSocketDisconnect

from sooner.errors import SoonerError
from sooner.formats.decoding import charset_of
from sooner.http.exchange import Backend, Call, Reply
from sooner.http.logs import RequestLine, log_requests
from sooner.http.refusals import as_refusal
from sooner.http.routing import Dialect, DirectRoute
from sooner.serving.service import shutting_down

# A browser cannot set headers on a WebSocket, and a key in the URL would end up in the logs of proxies. So it offers
# two subprotocols: SUBPROTOCOL, which the server picks, and this prefix followed by the key in base64url.
SUBPROTOCOL = "sooner"
_KEY_SUBPROTOCOL = "sooner.key."

_PROBES = frozenset({"/v2/health/live", "/v2/health/ready", "/health", "/ping"})
# Python also decodes these, but they are no charsets: they would garble a text, and some take quadratic time.
_NO_CHARSET = re.compile(r"punycode|idna|escape")
_LOG_EVERY_SECONDS = 0.1
_CLIENT_LEFT = 499  # never sent; as nginx logs it


class Middleware:
    def __init__(self, backend: Backend, dialects: Sequence[Dialect], rest: ASGIApp) -> None:
        """A request for none of the dialects' direct routes goes on to `rest`. The first dialect is the default."""
        self._backend, self._dialects, self._rest = backend, dialects, rest
        key = backend.settings.api_key
        # Digests have one length, so that comparing them does not give away even the key's length.
        self._key_digest = hashlib.sha256(key.get_secret_value().encode()).digest() if key else None
        self._find = lru_cache(maxsize=256)(self._match)
        self._logs_requests = backend.settings.access_log and backend.settings.log_level in ("debug", "info")
        self._lines: list[RequestLine] = []

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        service, call = self._backend.service, Call(self._backend, scope, receive, send)
        method = scope.get("method", "WS")
        if method == "HEAD":  # every GET route answers it; uvicorn leaves out the body
            scope = {**scope, "method": "GET"}
        path = scope["path"].removeprefix(scope["root_path"])
        is_reading = method in ("GET", "HEAD")  # a POST to the page's path is a prediction
        dialect, route, call.path_parameters = self._find(scope.get("method"), path)
        try:
            if not (is_reading and (path in _PROBES or path == "/" or path.startswith("/static/"))):
                self._check_access(call, is_reading)
                if service.stopping:
                    raise shutting_down()
            if ";" in call.media_type and _NO_CHARSET.search(charset := charset_of(call.media_type) or ""):
                raise SoonerError(f"{charset[:40]!r} is no charset; name one such as utf-8 or cp1252", "bad_option")
            if route is None:
                await self._rest(scope, receive, call.send)
            else:
                scope["route"] = route
                if (response := await route.endpoint(call, **call.path_parameters)) is not None:
                    await call.reply(response)
        except (ClientDisconnect, WebSocketDisconnect):
            pass
        except Exception as error:
            refusal = as_refusal(error, call)
            if not call.client_left:
                call.code = refusal.code
                if not call.status:
                    await call.reply(_with_challenge(dialect.encode_error(refusal, call.request_id), path))
            del refusal  # or its traceback and this frame would hold the body until the next collection
        finally:
            call.close()
            status, seconds = call.status or _CLIENT_LEFT, time.monotonic() - call.arrived
            if metrics := service.metrics:
                metrics.requests[getattr(scope.get("route"), "path", "other"), status] += 1
                if call.code:
                    metrics.errors[call.code] += 1
            if self._logs_requests and not (is_reading and path.endswith(("/health", "/ping", "/live", "/ready"))):
                if not self._lines:
                    asyncio.get_running_loop().call_later(_LOG_EVERY_SECONDS, self.flush_log)
                client, raw_path = scope.get("client"), scope.get("raw_path", b"")
                self._lines.append((time.time(), call.id, client, method, raw_path, status, call.code, seconds))

    def flush_log(self) -> None:
        lines, self._lines = self._lines, []
        log_requests(lines, as_json=self._backend.settings.log_format == "json")

    def _match(self, method: str | None, path: str) -> tuple[Dialect, DirectRoute | None, dict[str, str]]:
        """The dialect whose callers use this path; its route, if that is direct; and the path's parameters."""
        owner = None
        for dialect in self._dialects:
            routes: list[Any] = dialect.router.routes
            for route in routes:
                if found := route.path_regex.match(path):
                    owner = owner or dialect
                    if method in getattr(route, "methods", ()):
                        if isinstance(route, DirectRoute):
                            return dialect, route, found.groupdict()
                        return owner, None, found.groupdict()
        return owner or self._dialects[0], None, {}

    def _check_access(self, call: Call, is_reading: bool) -> None:
        headers = call.headers
        # A page's GET to its own origin does not name that. Over plain HTTP, only browsers send this mix of headers.
        is_reading_page = is_reading and b"accept-language" in headers and b"sec-fetch-mode" not in headers
        if b"origin" in headers or (is_reading_page and self._key_digest is None):
            host = headers.get(b"host", b"")
            self._check_origin(headers.get(b"origin", b"http://" + host).decode("latin-1"), host.decode("latin-1"))
        if self._key_digest is not None:
            offered = _offered_key(call)
            if not hmac.compare_digest(hashlib.sha256(offered).digest(), self._key_digest):
                problem = "the API key is wrong" if offered else "this server needs an API key"
                raise SoonerError(f"{problem}; send the header `Authorization: Bearer KEY`", "unauthorized")

    def _check_origin(self, origin: str, host: str) -> None:
        origin, allowed = origin.lower(), self._backend.settings.allow_origins
        if origin not in allowed and "*" not in allowed and not self._is_own(origin, host.lower()):
            fault = f"pages from {origin[:200]} may not call this server"
            raise SoonerError(f"{fault}; name that origin in --allow-origins", "forbidden_origin")

    def _is_own(self, origin: str, host: str) -> bool:
        try:
            parts = urlsplit(origin)
        except ValueError:
            return False
        # Any site can point its own name at this server's address, and would then pass for its page, but for a key.
        may_be_rebound = self._key_digest is None and not is_loopback(parts.hostname or "")
        return bool(host) and parts.netloc == host and not may_be_rebound


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")


def _offered_key(call: Call) -> bytes:
    if key := call.headers.get(b"x-api-key"):
        return key
    scheme, _, credentials = call.headers.get(b"authorization", b"").partition(b" ")
    if scheme.lower() == b"bearer":
        return credentials.strip()
    try:
        for subprotocol in call.scope.get("subprotocols", ()):
            if subprotocol.startswith(_KEY_SUBPROTOCOL):
                return base64.urlsafe_b64decode(subprotocol.removeprefix(_KEY_SUBPROTOCOL).encode() + b"==")
        if scheme.lower() == b"basic":
            return base64.b64decode(credentials).partition(b":")[2]
    except binascii.Error:
        pass
    return b""


def _with_challenge(reply: Reply, path: str) -> Reply:
    if reply.status_code == 401:
        # Only Basic makes a browser ask for the key, and only /docs is opened in one.
        reply.headers["www-authenticate"] = 'Basic realm="Sooner"' if path == "/docs" else "Bearer"
    return reply
