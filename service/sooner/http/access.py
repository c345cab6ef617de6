"""Who may call: the key, and the origin of a browser's page."""

import base64
import binascii
import hashlib
import hmac
import ipaddress
from urllib.parse import urlsplit

from starlette.types import Scope

from sooner.errors import SoonerError
from sooner.http.settings import Settings

# A browser cannot set headers on a WebSocket, and a key in the URL would end up in the logs of proxies. So it offers
# two subprotocols: SUBPROTOCOL, which the server picks, and this prefix followed by the key in base64url.
SUBPROTOCOL = "sooner"
_KEY_SUBPROTOCOL = "sooner.key."

# The page, and what health probes ask for.
_PUBLIC_PATHS = frozenset({"/", "/v2/health/live", "/v2/health/ready", "/health", "/ping"})


def is_public(method: str, path: str) -> bool:
    """Only to read: a POST to the page's path is a prediction."""
    return method in ("GET", "HEAD") and (path in _PUBLIC_PATHS or path.startswith("/static/"))


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")


class Access:
    def __init__(self, settings: Settings) -> None:
        key = settings.api_key.get_secret_value() if settings.api_key else ""
        # Digests have one length, so that comparing them does not give away even the key's length.
        self._key_digest = hashlib.sha256(key.encode()).digest() if key else None
        self._allowed_origins = frozenset(settings.allow_origins)
        self._trusts_only_loopback = not key and is_loopback(settings.host)

    def check(self, scope: Scope, headers: dict[bytes, bytes]) -> None:
        origin = headers.get(b"origin")
        if origin is not None:
            self._check_origin(origin.decode("latin-1").lower(), headers.get(b"host", b"").decode("latin-1").lower())
        if self._key_digest is not None:
            offered = _offered_key(scope, headers)
            if not hmac.compare_digest(hashlib.sha256(offered).digest(), self._key_digest):
                problem = "the API key is wrong" if offered else "this server needs an API key"
                raise SoonerError(f"{problem}; send the header `Authorization: Bearer KEY`", "unauthorized")

    def _check_origin(self, origin: str, host: str) -> None:
        if origin not in self._allowed_origins and "*" not in self._allowed_origins and not self._is_own(origin, host):
            raise SoonerError(
                f"pages from {origin[:200]} may not call this server; name that origin in --allow-origins",
                "forbidden_origin",
            )

    def _is_own(self, origin: str, host: str) -> bool:
        try:
            parts = urlsplit(origin)
        except ValueError:
            return False
        # Any site can point its own name at 127.0.0.1, and would then pass for the server's page.
        is_rebound = self._trusts_only_loopback and not is_loopback(parts.hostname or "")
        return bool(host) and parts.netloc == host and not is_rebound


def _offered_key(scope: Scope, headers: dict[bytes, bytes]) -> bytes:
    if key := headers.get(b"x-api-key"):
        return key
    scheme, _, credentials = headers.get(b"authorization", b"").partition(b" ")
    if scheme.lower() == b"bearer":
        return credentials.strip()
    try:
        for subprotocol in scope.get("subprotocols", ()):
            if subprotocol.startswith(_KEY_SUBPROTOCOL):
                return base64.urlsafe_b64decode(subprotocol.removeprefix(_KEY_SUBPROTOCOL).encode() + b"==")
        if scheme.lower() == b"basic":
            return base64.b64decode(credentials).partition(b":")[2]
    except binascii.Error:
        pass
    return b""
