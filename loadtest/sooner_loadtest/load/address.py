"""Where the server is, and the bytes of a request to it."""

import ipaddress
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from sooner import SoonerError


@dataclass(frozen=True)
class Address:
    url: str  # without a closing slash
    host: str
    port: int
    secure: bool
    prefix: str  # of every path, behind a proxy
    api_key: str | None = field(repr=False)

    @staticmethod
    def parse(url: str, api_key: str | None = None, *, allow_remote: bool = False) -> "Address":
        url = (url if "://" in url else f"http://{url}").rstrip("/")
        try:
            parts = urlsplit(url)
            host, port = parts.hostname, parts.port
        except ValueError:
            host = None
        if not host or parts.scheme not in ("http", "https"):
            raise SoonerError(f"{url!r} is no server's address; give one like http://127.0.0.1:8000", "bad_option")
        if not allow_remote and not _is_loopback(host):
            raise SoonerError(f"{host} is not this machine; if it is yours to load, add --allow-remote", "bad_option")
        secure = parts.scheme == "https"
        return Address(url, host, port or (443 if secure else 80), secure, parts.path, api_key)

    @property
    def headers(self) -> dict[str, str]:
        return {"authorization": f"Bearer {self.api_key}"} if self.api_key else {}

    def request(self, method: str, path: str, body: bytes = b"", media_type: str | None = None) -> bytes:
        headers = {"host": urlsplit(self.url).netloc, **self.headers}
        if media_type:
            headers |= {"content-type": media_type, "accept": f"{media_type}, */*", "content-length": str(len(body))}
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        return f"{method} {self.prefix}{path} HTTP/1.1\r\n{lines}\r\n".encode() + body


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
