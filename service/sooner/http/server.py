"""Running the app on uvicorn: binding, loading, watching the model files, and stopping in time."""

import asyncio
import ctypes
import errno
import gc
import logging
import os
import resource
import socket
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from types import FrameType
from typing import Any

import uvicorn
import uvloop
from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp

from sooner.errors import SoonerError
from sooner.http.app import create_app
from sooner.http.exchange import Backend
from sooner.http.logs import configure_logs, flush_logs
from sooner.http.middleware import is_loopback
from sooner.http.protocol import LimitedProtocol
from sooner.http.settings import Settings
from sooner.jobs.service import JobService
from sooner.kernels import kernel_name
from sooner.matrices.store import MatrixStore
from sooner.serving.loader import ModelLoader
from sooner.serving.metrics import Metrics
from sooner.serving.service import Service

# By these shares of shutdown_seconds, predictions have ended, and connections are closed. The rest is for saving state.
_DRAINED = 0.8
_CLOSED = 0.85

logger = logging.getLogger(__name__)


def run_server(settings: Settings, paths: Sequence[Path], when_ready: Callable[[str], object] | None = None) -> None:
    """Serve until SIGTERM or SIGINT. `when_ready` gets the server's URL, on a thread of its own."""
    configure_logs(settings)
    _allow_open_files(settings.max_connections)
    sys.setswitchinterval(0.0003)  # by default, a worker may wait 5 ms for the GIL after every pass
    loading = settings.model_dump(include={"calibrate", "threads", "data_dir", "learn"})
    loader = ModelLoader(paths, **loading, **settings.model_dump(include={"decision", "pooling"}, exclude_none=True))
    try:
        with _listen(settings.host, settings.port) as listener, trimming_heap():
            uvloop.run(_serve(settings, loader, listener, when_ready))
    finally:
        flush_logs()


async def _serve(
    settings: Settings, loader: ModelLoader, listener: socket.socket, when_ready: Callable[[str], object] | None
) -> None:
    with ExitStack() as stack:
        matrices = stack.enter_context(closing(MatrixStore(settings.data_dir, settings)))
        jobs = stack.enter_context(closing(JobService(matrices, settings)))
        stack.callback(loader.close)
        metrics = Metrics() if settings.metrics else None
        service = Service(threads=settings.threads, queue_limit=settings.queue_limit, metrics=metrics)
        stack.callback(service.close)
        loop = asyncio.get_running_loop()
        loader.on_removed = lambda name: loop.call_soon_threadsafe(service.forget, name)
        backend = Backend(settings, loader.registry, service, matrices, jobs)
        stack.callback((app := create_app(backend)).flush_log)
        server = _UvicornServer(app, backend)
        url = _url(settings.host, listener.getsockname()[1])
        gc.freeze()  # or each full collection would walk every imported module, for tens of milliseconds
        gc.set_threshold(10_000)  # a request makes many objects and few cycles
        threading.Thread(target=server.load, args=[loader, url, when_ready], name="sooner-models", daemon=True).start()
        await server.serve([listener])
        if server.failure:
            raise server.failure


class _UvicornServer(uvicorn.Server):
    def __init__(self, app: ASGIApp, backend: Backend) -> None:
        super().__init__(_config(app, backend.settings))
        self.backend = backend
        self.failure: Exception | None = None

    def load(self, loader: ModelLoader, url: str, when_ready: Callable[[str], object] | None) -> None:
        """Load the models while the probes are answered, and then watch their files."""
        try:
            loader.load()
        except Exception as error:
            self.failure, self.should_exit = error, True
            return
        _announce(self.backend.settings, url, loader.registry.missing)
        if when_ready:
            threading.Thread(target=when_ready, args=[url], daemon=True).start()
        loader.watch(self.backend.settings.reload_seconds)

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        """Unlike uvicorn's, this does not raise the signal again at the end: an orderly stop exits with 0."""
        if self.should_exit:
            self.force_exit = True
            return
        self.should_exit = True
        seconds = self.backend.settings.shutdown_seconds
        timer = threading.Timer(seconds - 0.2, os._exit, [1])
        timer.daemon = True
        with suppress(RuntimeError):  # the system has no thread to give
            timer.start()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        seconds = self.backend.settings.shutdown_seconds
        if self.backend.registry.loaded:
            logger.info("shutting down")
        # Clients that have not sent their request or read their answer by then are cut off.
        asyncio.get_running_loop().call_later(seconds * _CLOSED, self._abort_connections)
        await self.backend.service.drain(seconds * _DRAINED)
        await super().shutdown(sockets)

    def _abort_connections(self) -> None:
        for connection in list(self.server_state.connections):
            connection.transport.abort()


def _config(app: ASGIApp, settings: Settings) -> uvicorn.Config:
    if origins := settings.allow_origins:
        app = CORSMiddleware(app, origins, allow_methods=["*"], allow_headers=["*"], expose_headers=["*"])
    protocol: Any = partial(LimitedProtocol, settings)
    return uvicorn.Config(
        app,
        http=protocol,
        ws="websockets-sansio",
        interface="asgi3",
        lifespan="off",
        root_path=settings.root_path,
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        ws_max_size=settings.max_message_bytes,
        ws_ping_interval=settings.keep_alive_seconds,
        ws_ping_timeout=settings.idle_seconds,
        ws_per_message_deflate=False,
    )


def _listen(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=2048
        )
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise SoonerError(f"port {port} on {host} is in use; choose another with --port", "port_in_use") from None
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such address"
        raise SoonerError(f"cannot listen on {host}:{port}: {cause}; check --host and --port", "bad_option") from None


def _allow_open_files(connections: int) -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = connections + 1024 if hard == resource.RLIM_INFINITY else min(connections + 1024, hard)
    if 0 < soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _url(host: str, port: int) -> str:
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def _announce(settings: Settings, url: str, missing: list[str]) -> None:
    if not settings.api_key and not is_loopback(settings.host):
        logger.warning(
            "NO API KEY: anyone who can reach this machine on %s can use this server, and store data on it. "
            "Set SOONER_API_KEY, or listen on 127.0.0.1.",
            settings.host,
        )
    if missing:
        logger.warning("serving on %s, but not ready without %s", url, ", ".join(missing))
    else:
        logger.info("ready on %s with the %s kernel", url, kernel_name())


@contextmanager
def trimming_heap(every_seconds: float = 5) -> Iterator[None]:
    """Give freed memory back to the system. Left alone, glibc keeps a server as large as its largest burst.

    Trimming at each free would cost every batch its page faults; this way, only the first after a trim pays them.
    """
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)  # only glibc has it
    stopped = threading.Event()

    def keep_trimming() -> None:
        while trim and not stopped.wait(every_seconds):
            trim(ctypes.c_size_t(0))

    threading.Thread(target=keep_trimming, name="sooner-heap", daemon=True).start()
    try:
        yield
    finally:
        stopped.set()
