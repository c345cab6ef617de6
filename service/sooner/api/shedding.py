"""Turning a prediction away before it is parsed, when the scheduler would refuse it afterwards.

Under overload most requests are refused. If a refusal cost about as much as an answer, refusing would be all it did.
A client sends the same head again and again, so only a head that has passed the parser and the access check before,
byte for byte, is refused here.
"""

import asyncio
import re
import time
from contextlib import suppress
from typing import Any, NamedTuple

import msgspec
from starlette.types import Scope

from sooner.api.access import Access
from sooner.api.connection import error_response
from sooner.api.errors import status_of
from sooner.api.service import Service, request_id
from sooner.errors import SoonerError
from sooner.serving.scheduler import crowded_out

_ERROR = crowded_out()
_HEAD, _BODY = error_response(_ERROR)
_STATUS = status_of(_ERROR.code)
# A request waits for the loop in its socket, to be decoded, to be handed its answer, and to have that written.
_TURNS_TO_ANSWER = 4
_LAG_MEMORY_SECONDS = 0.05
_END_OF_HEAD = b"\r\n\r\n"
_MOST_HEADS, _LONGEST_HEAD = 2048, 1024
_NEED_THE_FULL_WAY = frozenset({b"origin", b"content-encoding", b"transfer-encoding", b"expect", b"upgrade"})
_NAME = b"deadline_ms"
_AS_TEXT = re.compile(rb'(?:=|"\s*:\s*)(\d+\.?\d*(?:[eE][-+]?\d+)?)')
_PACKED_BYTES = {0xCA: 5, 0xCB: 9, 0xCC: 2, 0xCD: 3, 0xCE: 5}  # of a MessagePack number, by its first byte
_unpack_number = msgspec.msgpack.Decoder(float).decode
_ROUTES = {"predict": "/v1/models/{name}/predict", "infer": "/v2/models/{name}/infer"}


class _Known(NamedTuple):
    """What the HTTP parser and the access check made of a request's head."""

    size: int  # of the head and its body together
    scope: Scope
    headers: dict[bytes, bytes]
    route: str


class Shedder:
    def __init__(self, service: Service) -> None:
        self._service, self._runner = service, service.runner
        self._access = Access(service.settings)
        self._known: dict[bytes, _Known] = {}
        self._unqueued = 0  # let in during this turn of the loop, and not yet known to the scheduler
        self._loop = asyncio.get_running_loop()
        self._turn_has_begun = False
        self._lag = self._lag_measured = 0.0  # how long a turn of the loop takes, and when that was last seen

    @property
    def is_busy(self) -> bool:
        return self._turn_has_begun or self._runner.in_flight > 0

    def refusal(self, data: bytes) -> bytes | None:
        """The whole response if `data` is one whole request that has no chance, or None to let it in."""
        if not (known := self._known.get(data[: data.find(_END_OF_HEAD)])) or known.size != len(data):
            return None
        milliseconds, now = deadline_in(data), time.monotonic()
        if not self._turn_has_begun:
            self._turn_has_begun = True
            self._loop.call_soon(self._end_turn)
        lag = self._lag if now - self._lag_measured < _LAG_MEMORY_SECONDS else 0
        if not milliseconds or self._runner.has_room(milliseconds / 1000, self._unqueued, _TURNS_TO_ANSWER * lag):
            self._unqueued += 1
            return None
        name = request_id(known.headers)
        self._service.recorder.request(known.scope, known.route, name, _STATUS, _ERROR.code, now)
        return b"%sx-request-id: %s\r\n\r\n%s" % (_HEAD, name.encode(), _BODY)

    def remember(self, data: bytes, scope: Any, body_size: int) -> None:
        """`data` began a request that the parser found whole, and that keeps its connection open."""
        head, route = data[: data.find(_END_OF_HEAD)], _ROUTES.get(scope["path"].rpartition("/")[2])
        if head in self._known or route is None or scope["method"] != "POST" or len(head) > _LONGEST_HEAD:
            return
        headers = dict(scope["headers"])
        if len(head) + len(_END_OF_HEAD) + body_size != len(data) or not _NEED_THE_FULL_WAY.isdisjoint(headers):
            return
        with suppress(SoonerError):
            self._access.check(scope, headers)
            if len(self._known) >= _MOST_HEADS:
                self._known.clear()
            logged = {"method": "POST", "raw_path": scope["raw_path"]}
            self._known[head] = _Known(len(data), logged, headers, route)

    def _end_turn(self) -> None:
        self._turn_has_begun, self._unqueued = False, 0
        self._loop.call_soon(self._measure_lag, time.monotonic())

    def _measure_lag(self, since: float) -> None:
        self._lag_measured = time.monotonic()
        self._lag += (self._lag_measured - since - self._lag) / 2


def deadline_in(data: bytes) -> float | None:
    """From a query, JSON or MessagePack, without parsing the rest. What this misses, the scheduler refuses later."""
    if (at := data.rfind(_NAME)) < 0 or (at := at + len(_NAME)) == len(data):
        return None
    if at > len(_NAME) and data[at - len(_NAME) - 1] == 0xA0 + len(_NAME):
        try:
            return _unpack_number(data[at : at + _PACKED_BYTES.get(data[at], 1)])
        except msgspec.DecodeError:
            return None
    return float(found[1]) if (found := _AS_TEXT.match(data, at)) else None
