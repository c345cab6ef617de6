"""Which peers are worth timing on a case, and how many texts each should run at a time."""

import json
import logging
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np

from sooner_loadtest.benchmarks.harness import Setup, cached
from sooner_loadtest.benchmarks.public.cases import Case, Request
from sooner_loadtest.benchmarks.public.models import REFERENCE
from sooner_loadtest.benchmarks.turns import Contestant, Timing, time_in_turns
from sooner_loadtest.peers.encoders import Peer

KINDS = ("float32", "int8")  # a peer's name holds one

_GROUPS = (1, 2, 4, 8, 16)
_LARGEST_GROUP_CHARACTERS = 4000  # past that, a larger group has nothing left to save
_TRIAL_SECONDS = 4
_CLOSE = 1.25  # times the time of the best peer of the kind
_FLOAT32_ERROR = 1e-3  # of the largest output


def contestant(name: str, peer: Peer, group: int) -> Contestant:
    kind = next(kind for kind in KINDS if kind in name)
    return Contestant(lambda rows: peer(rows, group), kind, compiles_shapes="OpenVINO" in name)


def finalists(setup: Setup, case: Case, threads: int) -> dict[str, int]:
    """The best peer of each kind and a close second, each with its group. The trial is made once."""

    def write(target: Path) -> None:
        target.write_text(json.dumps(_trial(setup, case, threads), indent=2))

    path = case.model.folder(setup) / "trials" / f"{case.inputs}, {threads}.json"
    return dict(json.loads(cached(path, write).read_bytes())["finalists"])


def _trial(setup: Setup, case: Case, threads: int) -> dict[str, object]:
    requests = case.requests(setup)
    peers = {name: case.model.peer(setup, name, threads) for name in case.model.peer_names(setup)}
    warm_up = requests[-1][:1]
    (expected,) = peers[REFERENCE](warm_up, 1)
    for name in [name for name in peers if "float32" in name]:
        if not np.allclose(peers[name](warm_up, 1)[0], expected, 0, _FLOAT32_ERROR * np.abs(expected).max()):
            logging.getLogger(__name__).warning("%s is left out: it gets %s wrong", name, case.model.checkpoint.name)
            del peers[name]

    alone = {name: contestant(name, peer, 1) for name, peer in peers.items()}
    timed = partial(time_in_turns, warm_up=warm_up, cpu_time=threads == 1)  # then a busy machine does not mislead it
    timings = timed(alone, [_middle(each, 1) for each in requests], _TRIAL_SECONDS, least_turns=6)
    groups = {name: 1 for kind in KINDS for name in _best_two(kind, timings)}
    if len(requests[0]) > 1:
        characters = len(str(_middle(requests[0], 1)))
        sizes = [size for size in _GROUPS if size <= 4 or size * characters <= _LARGEST_GROUP_CHARACTERS]
        neighbours = [_middle(request, max(sizes)) for request in requests]
        for name in groups:
            grouped = {str(group): contestant(name, peers[name], group) for group in sizes}
            by_group = timed(grouped, neighbours, _TRIAL_SECONDS / 2, least_turns=2)
            groups[name] = int(min(by_group, key=by_group.__getitem__))
    return {"finalists": groups, "ms for a row": {name: timing.ms for name, timing in timings.items()}}


def _best_two(kind: str, timings: Mapping[str, Timing]) -> list[str]:
    best, *others = sorted((name for name in timings if kind in name), key=timings.__getitem__)
    return [best, *(name for name in others[:1] if timings[name].ms <= _CLOSE * timings[best].ms)]


def _middle(request: Request, count: int) -> Request:
    """Rows of middling length, which a peer would run together."""
    start = max(len(request) - count, 0) // 2
    return sorted(request, key=lambda row: len(str(row)))[start : start + count]
