"""A case's rows of the tables: Sooner's speed against the best peer of each kind, and its answers against float32's."""

import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

import sooner
from sooner_loadtest.benchmarks.harness import MS, RATIO, Figure, Setup, on_threads
from sooner_loadtest.benchmarks.public import trials
from sooner_loadtest.benchmarks.public.cases import Case, Request
from sooner_loadtest.benchmarks.public.models import REFERENCE
from sooner_loadtest.benchmarks.turns import Contestant, best_of, time_in_turns

SPEED, ANSWERS = "speed against", "answers against float32's"

_CHECKED_PEERS = ("onnxruntime int8, optimised", "OpenVINO int8")
_EVERY, _EXACT = "every resolution", "exact alone"


def prepare(case: Case, setup: Setup) -> None:
    for peer in case.model.peer_names(setup):
        case.model.peer_file(setup, peer)
    for peer in REFERENCE, *_int8_peers(case, setup):
        answers_of(case, setup, case.requests(setup), peer)


def measure(case: Case, setup: Setup) -> Iterator[Figure]:
    case.model.calibrate(setup)
    requests = case.requests(setup)
    for threads in setup.threads:
        with closing(case.model.load(setup, threads)) as model:
            if setup.seconds:
                yield from _speed(case, setup, model, requests, threads)
            if setup.check_seconds and threads == max(setup.threads):
                for top in case.tops:
                    yield from _agreement(case, setup, model, requests, top)


def answers_of(case: Case, setup: Setup, requests: Sequence[Request], peer: str = REFERENCE) -> list[Any]:
    """A peer's answer to each of the case's first requests, in Sooner's form: vectors, a ranking, or decisions."""
    checkpoint = case.model.checkpoint
    rows = [row for request in case.requests(setup) for row in request]
    outputs = iter(case.model.outputs(setup, rows, peer, count=sum(map(len, requests))))
    by_request = [[next(outputs) for _ in request] for request in requests]
    if checkpoint.embeds:
        return by_request
    if checkpoint.ranks:
        return [np.argsort(-np.ravel(scores), kind="stable").tolist() for scores in by_request]
    labels = np.array(case.model.labels(setup))

    def decision(logits: NDArray[Any]) -> Any:
        """A tagger's leaves out the special tokens."""
        return labels[(logits[1:-1] if checkpoint.head == "tags" else logits).argmax(axis=-1)].tolist()

    return [[decision(logits) for logits in rows] for rows in by_request]


def _ask(case: Case, model: sooner.Model, top: int | None, rows: Request, **options: Any) -> Any:
    """The call that a user of the model would make."""
    if case.model.checkpoint.ranks:
        return model.rerank(rows[0][0], [document for _, document in rows], top, **options)
    return (model.embed if case.model.checkpoint.embeds else model.predict)(rows, **options)


def _stream(case: Case, model: sooner.Model, top: int | None, rows: Request) -> Any:
    """The same as a stream, which skips no resolution."""
    if case.model.checkpoint.ranks:
        documents = [document for _, document in rows]
        return list(model.refine({"query": rows[0][0], "documents": documents}, top_n=top))
    as_embed: dict[str, Any] = {"min_cosine": 0.99, "outputs": ["sentence_embedding"]}
    return list(model.refine(rows, **(as_embed if case.model.checkpoint.embeds else {})))


def _speed(case: Case, setup: Setup, model: sooner.Model, requests: list[Request], threads: int) -> Iterator[Figure]:
    contestants = {case.title(top): Contestant(partial(_ask, case, model, top)) for top in case.tops}
    if setup.choices:
        contestants |= _fixed_choices(case, model)
    groups = trials.finalists(setup, case, threads)
    for name, group in groups.items():
        contestants[name] = trials.contestant(name, case.model.peer(setup, name, threads), group)
    timings = time_in_turns(contestants, requests, setup.seconds, warm_up=requests[-1][:1], cpu_time=setup.cpu_time)

    for top in case.tops:
        title, ours = case.title(top), timings[case.title(top)]
        best = {kind: best_of(kind, contestants, timings) for kind in trials.KINDS}
        for kind, peer in best.items():
            yield Figure(SPEED, title, f"{kind}, {on_threads(threads)}", timings[peer].ms / ours.ms, RATIO)
        detail = partial(Figure, f"ms for a request, {on_threads(threads)}", title)
        yield detail("requests", ours.requests, "{:,}")
        yield detail("Sooner", ours.ms, MS)
        for kind, peer in best.items():
            in_groups = f", {groups[peer]} at a time" if groups[peer] > 1 else ""
            yield detail(kind, timings[peer].ms, MS)
            yield detail(f"the best in {kind}", peer.replace(f" {kind}", "") + in_groups)
        if setup.choices:
            choice = partial(Figure, f"time over that of Sooner's choice, {on_threads(threads)}", title)
            yield choice(_EVERY, timings[f"{_EVERY}, {top}"].ms / ours.ms, "{:.2f}")
            for name in *(_alone(number) for number in range(1, model.resolutions)), _EXACT:
                yield choice(name, timings[name].ms / ours.ms, "{:.2f}")


def _fixed_choices(case: Case, model: sooner.Model) -> dict[str, Contestant]:
    """An early resolution alone need not give the answer. It is the least time of any choice that starts with it."""
    calls = {f"{_EVERY}, {top}": partial(_stream, case, model, top) for top in case.tops}
    for number in range(1, model.resolutions):
        calls[_alone(number)] = partial(_ask, case, model, None, max_resolution=number, early_stop=False)
    calls[_EXACT] = partial(_ask, case, model, None, early_stop=False)
    return {name: Contestant(call) for name, call in calls.items()}


def _alone(resolution: int) -> str:
    return f"Ω_{resolution} alone"


def _agreement(
    case: Case, setup: Setup, model: sooner.Model, requests: list[Request], top: int | None
) -> Iterator[Figure]:
    """The int8 peers are held to the requests that Sooner had time for."""
    checkpoint, ours, end = case.model.checkpoint, [], time.monotonic() + setup.check_seconds
    for request in requests:
        reply = _ask(case, model, top, request)
        ours.append(reply if checkpoint.embeds else (reply.ranking if checkpoint.ranks else reply.decisions).tolist())
        if time.monotonic() > end:
            break
    requests = requests[: len(ours)]
    exact = answers_of(case, setup, requests)
    answers = {"Sooner": ours} | {peer: answers_of(case, setup, requests, peer) for peer in _int8_peers(case, setup)}

    cell = partial(Figure, ANSWERS, case.title(top))
    yield cell("requests", len(requests), "{:,}")
    for name, given in answers.items():
        column = name.removesuffix(", optimised")
        if checkpoint.embeds:
            yield cell(column, _worst_cosine(given, exact), "worst cosine {:.4f}")
        else:
            yield cell(column, sum(a[:top] != b[:top] for a, b in zip(given, exact, strict=True)), "{:,} changed")


def _int8_peers(case: Case, setup: Setup) -> list[str]:
    return [peer for peer in _CHECKED_PEERS if peer in case.model.peer_names(setup)]


def _worst_cosine(given: Sequence[Any], exact: Sequence[Any]) -> float:
    ours, theirs = (np.concatenate(each, dtype=np.float64) for each in (given, exact))
    return float(np.min(np.vecdot(ours, theirs) / np.linalg.norm(ours, axis=1) / np.linalg.norm(theirs, axis=1)))
