"""Timing Sooner and its peers on the same requests, in turns."""

import itertools
import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from sooner.cli.timing import wait_until_idle
from sooner_loadtest.peers.encoders import Peer

KINDS = ("float32", "int8")  # a peer's name holds one

_GROUPS = (1, 2, 4, 8, 16)
_TURNS = 16  # with fewer, one slow second moves a ratio by a tenth
_TURNS_OF_EVERY_PEER = 2
_OUT_OF_REACH = 1.2  # times the time of the best peer of the kind

Call = Callable[[Any], object]


class Timing(NamedTuple):
    ms: float  # for a request, on average
    requests: int


def choose_group(peer: Peer, request: Sequence[Any]) -> None:
    """Double the rows that it pads together, for as long as that is faster."""
    peer(request[:1])
    seconds = {}
    for group in (group for group in _GROUPS if group <= len(request) > 1):
        peer.group = group
        seconds[group] = _seconds(peer, [request])
        if seconds[group] > min(seconds.values()):
            break
    peer.group = min(seconds, key=seconds.__getitem__, default=1)


def time_in_turns(
    ours: Mapping[str, Call], peers: Mapping[str, Call], requests: Sequence[Sequence[Any]], seconds: float
) -> dict[str, Timing]:
    """In a turn all answer the same requests, so that neither a long text nor a slow period favours one.

    A peer that is far behind the best of its kind drops out, which leaves the time to those that count.
    Its mean is then scaled to all requests, by that best peer's times.
    """
    running, feed = {**ours, **peers}, itertools.cycle(requests)
    warm_up = requests[-1][:1]  # brings a runtime's weights into cache
    times: dict[str, list[float]] = {name: [] for name in running}
    counts: list[int] = []
    count, end = 1, time.perf_counter() + seconds
    while len(counts) < _TURNS_OF_EVERY_PEER or time.perf_counter() < end:
        turn = list(itertools.islice(feed, count))
        for name in list(running)[:: -1 if len(counts) % 2 else 1]:
            wait_until_idle()
            # OpenVINO compiles for each new shape, which a server that has run for long has behind it.
            _seconds(running[name], turn if "OpenVINO" in name else [warm_up])
            times[name].append(_seconds(running[name], turn))
        counts.append(count)
        if len(counts) >= _TURNS_OF_EVERY_PEER:
            for name in _far_behind({name: sum(times[name]) for name in running if name in peers}):
                del running[name]
        seconds_for_a_request = sum(sum(times[name]) for name in running) / sum(counts)
        count = math.ceil(seconds / _TURNS / seconds_for_a_request)

    def timing(name: str) -> Timing:
        turns, total = len(times[name]), sum(times[name])
        if name not in running:
            best = min(
                (times[other] for other in running if other in peers and kind_of(other) == kind_of(name)), key=sum
            )
            total *= sum(best) / sum(best[:turns])
        return Timing(1000 * total / sum(counts), sum(counts[:turns]))

    return {name: timing(name) for name in times}


def kind_of(peer: str) -> str:
    return next(kind for kind in KINDS if kind in peer)


def _far_behind(seconds: Mapping[str, float]) -> list[str]:
    def best_like(peer: str) -> float:
        return min(value for name, value in seconds.items() if kind_of(name) == kind_of(peer))

    return [name for name, value in seconds.items() if value > _OUT_OF_REACH * best_like(name)]


def _seconds(call: Call, requests: Sequence[Any]) -> float:
    started = time.perf_counter()
    for request in requests:
        call(request)
    return time.perf_counter() - started
