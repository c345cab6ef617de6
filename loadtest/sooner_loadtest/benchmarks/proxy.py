"""nginx on loopback in front of a server, with the rate limit that docs/deployment.md gives."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sooner.errors import SoonerError
from sooner_loadtest.benchmarks.servers import free_address
from sooner_loadtest.load.address import Address

# The limit is the manual's; a test compares the two.
_CONFIGURATION = """
daemon off;
master_process off;
pid pid;
error_log stderr;
worker_rlimit_nofile 8192;
events {{ worker_connections 4096; }}
http {{
    access_log off;
    client_body_temp_path body; proxy_temp_path proxy; fastcgi_temp_path cgi; uwsgi_temp_path cgi; scgi_temp_path cgi;
    limit_req_zone $server_port zone=rate:64k rate={rate}r/s;
    upstream predictions {{
        server 127.0.0.1:{server_port};
        keepalive 256;
        keepalive_requests 1000000;
    }}
    server {{
        listen 127.0.0.1:{port};
        keepalive_requests 1000000;
        proxy_http_version 1.1;
        proxy_set_header Host $http_host;
        proxy_set_header Connection "";
        proxy_set_header X-Request-ID $request_id;
        proxy_buffering off;
        location / {{
            proxy_pass http://predictions;
            limit_req zone=rate burst={burst} nodelay;
            limit_req_status 429;
            limit_req_log_level info;
            error_page 429 @too_many;
        }}
        location @too_many {{
            default_type application/json;
            add_header Retry-After 1 always;
            return 429 '{{"error": "the proxy is at its rate limit; try again shortly", "code": "queue_full"}}';
        }}
    }}
}}
"""
_BURST_SECONDS = 0.02
_START_SECONDS = 10


def nginx_program() -> str | None:
    return shutil.which("nginx", path=f"{os.environ.get('PATH', '')}:/usr/sbin")


def configuration(port: int, server_port: int, rate: int) -> str:
    burst = max(1, round(rate * _BURST_SECONDS))
    return _CONFIGURATION.format(port=port, server_port=server_port, rate=rate, burst=burst)


@contextmanager
def rate_limited(program: str, server: Address, rate: int) -> Iterator[Address]:
    """The address of a proxy that passes `rate` requests a second on to `server`, and refuses the others."""
    address = free_address()
    with tempfile.TemporaryDirectory(prefix="sooner-nginx-") as folder:
        Path(folder, "nginx.conf").write_text(configuration(address.port, server.port, rate))
        with subprocess.Popen([program, "-p", folder, "-c", "nginx.conf"], stdin=subprocess.DEVNULL) as process:
            try:
                _wait_for(process, address)
                yield address
            finally:
                process.terminate()


def _wait_for(process: subprocess.Popen[bytes], address: Address) -> None:
    give_up = time.monotonic() + _START_SECONDS
    while process.poll() is None and time.monotonic() < give_up:
        with suppress(OSError), socket.create_connection((address.host, address.port)):
            return
        time.sleep(0.02)
    raise SoonerError("nginx did not start; its message is above", "server_failed")
