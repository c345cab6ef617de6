"""Telling from a prediction's bytes that the scheduler would refuse it.

Under overload most requests are refused. If a refusal cost about as much as an answer, refusing would be all it did.
"""

import asyncio
import re
import time

import msgspec

from sooner.serving.runner import Runner

# A request waits for the loop in its socket, and again to have its answer written; the caller is about as slow.
_TURNS_TO_ANSWER = 3
_LAG_MEMORY_SECONDS = 0.05
_NAME = b"deadline_ms"
_AS_TEXT = re.compile(rb'(?:=|"\s*:\s*)(\d+\.?\d*(?:[eE][-+]?\d+)?)')
_PACKED_BYTES = {0xCA: 5, 0xCB: 9, 0xCC: 2, 0xCD: 3, 0xCE: 5}  # of a MessagePack number, by its first byte
_unpack_number = msgspec.msgpack.Decoder(float).decode
_FEW_IN_FLIGHT = 4  # up to here, the scheduler's own refusal is quick enough


class Shedder:
    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._loop = asyncio.get_running_loop()
        self._is_measuring = False
        self._lag = self._lag_measured = 0.0  # how long a turn of the loop takes, and when that was last seen

    def has_no_chance(self, data: bytes) -> bool:
        if self._runner.in_flight <= _FEW_IN_FLIGHT or not (milliseconds := deadline_in(data)):
            return False
        if not self._is_measuring:
            self._is_measuring = True
            self._loop.call_soon(self._start_a_turn)
        lag = self._lag if time.monotonic() - self._lag_measured < _LAG_MEMORY_SECONDS else 0
        return not self._runner.has_room(milliseconds / 1000, _TURNS_TO_ANSWER * lag)

    def _start_a_turn(self) -> None:
        self._is_measuring = False
        self._loop.call_soon(self._end_the_turn, time.monotonic())

    def _end_the_turn(self, since: float) -> None:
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
