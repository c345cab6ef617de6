"""A search's three steps, for any number of queries at once, and the flat scan that may take their place."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sooner.kernels.pool import Team
from sooner.kernels.search.bounds import (
    TILE,
    add_to_tile,
    bound_blocks,
    likely_key,
    lowest_bit,
    marks_from,
    multiply_blocks,
    prefetch_second,
    refined,
)
from sooner.kernels.search.encoding import encode_query
from sooner.kernels.search.hits import empty, is_better, offer, select
from sooner.kernels.search.layout import (
    BLOCK_ROWS,
    CHUNK_ROWS,
    COSINE,
    GAVE_UP,
    L2,
    NO_ROW,
    STEPS,
    Batch,
    Query,
    Workspace,
)
from sooner.kernels.search.scores import score_candidates, score_chunk
from sooner.kernels.teamwork import fetch_and_add, parallel, rest, share_of, wake
from sooner.kernels.vectors.tracing import kernel

CHUNK_BLOCKS = CHUNK_ROWS // BLOCK_ROWS
CHOICE_PER_HIT = 32  # a query's k likeliest candidates are scored once there are this many times k to choose from
TRIAL_PART, TRIAL_CANDIDATES = 8, 128  # after this part of the first plane, so many show what the second would leave
AHEAD_CANDIDATES = 16
LOWEST_KEY = -3e38  # a candidate that has been scored gets a bound below it


@kernel
def advance(team: Team, batch: Batch, last_step: int, most_open: int, largest_k: int) -> None:
    """Takes each query to the end of `last_step`, unless it gives up for its k or for the rows that it must score."""
    wake(team)
    _each(team, batch, _choose(batch, 0), _begin, largest_k)
    _scan_first_plane(team, batch, most_open)
    _each(team, batch, _choose(batch, 0), _end_step, 1)
    for step in range(2, last_step + 1):
        for query in batch.queries:
            if step == STEPS and query.state[0].step == 2 and query.state[0].open > most_open:
                _give_up(query)
        count = _choose(batch, step - 1)
        _each(team, batch, count * team.threads, _read_share, team.threads)
        _each(team, batch, count, _end_step, step)
    for metric in range(3):
        count = _choose(batch, GAVE_UP - metric)
        if count:
            _each(team, batch, _chunk_count(batch), _score_in_turn, count)
            _each(team, batch, count, _end_step, STEPS)
    rest(team)


@kernel
def _scan_first_plane(team: Team, batch: Batch, most_open: int) -> None:
    """In rounds that each double the rows scanned, and end by raising the thresholds."""
    chunks, done = _chunk_count(batch), 0
    while done < chunks and _choose(batch, 0):
        count, end = _choose(batch, 0), min(max(2 * done, 1), chunks)
        _each(team, batch, end - done, _scan_chunk, (count, done))
        is_trial = done * TRIAL_PART < chunks <= end * TRIAL_PART
        if end < chunks:
            _each(team, batch, count, _end_round, most_open * end // chunks if is_trial else NO_ROW)
        done = end


@kernel
def _begin(index: int, batch: Batch, work: Workspace, largest_k: int) -> None:
    query = batch.queries[batch.chosen[index]]
    encode_query(batch.planes, query, work.vectors[0])
    empty(query.best, -np.inf)
    query.state[0].threshold = LOWEST_KEY
    if query.k > largest_k:
        _give_up(query)


@kernel
def _give_up(query: Query) -> None:
    """The flat scan will offer every row again, so only the worst of the best stays, as a floor."""
    empty(query.best, query.best[query.k - 1].score)
    query.state[0].step = GAVE_UP - query.metric


@kernel
def _scan_chunk(index: int, batch: Batch, work: Workspace, progress: tuple[int, int]) -> None:
    queries, done = progress
    planes, first = batch.planes, _chunk_in_turn(batch, done + index) * CHUNK_BLOCKS
    count, chosen, size = min(CHUNK_BLOCKS, len(planes.first) - first), batch.chosen[:queries], TILE
    while len(chosen):
        while size > len(chosen):
            size //= 2
        tile, chosen = chosen[:size], chosen[size:]
        work.masks.fill(0)
        for place, number in enumerate(tile):
            add_to_tile(batch.queries[number], place, first, count, work)
        multiply_blocks(planes, first, count, size, work)
        for place, number in enumerate(tile):
            _collect(batch, work, batch.queries[number], place, first, count)


@kernel
def _collect(batch: Batch, work: Workspace, query: Query, place: int, first: int, count: int) -> None:
    """Appends the candidates among these blocks. Their order depends on the threads, so no result may depend on it."""
    at = bound_blocks(batch.planes, first, count, query, work.sums[place], work)
    for start in range(0, count * BLOCK_ROWS, 64):
        marks = marks_from(work, start)
        while marks:
            own, marks = start + lowest_bit(marks), marks & marks - 1
            candidate, row = query.candidates[at], first * BLOCK_ROWS + own
            candidate.row, candidate.gap, candidate.bound = row, work.keys[0, own], work.keys[1, own]
            candidate.likely = likely_key(query, candidate.gap, batch.planes.lengths[row])
            at += 1


@kernel
def _end_round(index: int, batch: Batch, work: Workspace, most_open: int) -> None:
    query = batch.queries[batch.chosen[index]]
    state = query.state[0]
    if state.open - state.tried >= CHOICE_PER_HIT * query.k:
        _score_likeliest(batch, work, query)
    if state.open > most_open and state.threshold > LOWEST_KEY:
        left = 0
        for trial in range(TRIAL_CANDIDATES):
            candidate = query.candidates[trial * state.open // TRIAL_CANDIDATES]
            bound, _ = refined(batch.planes, query, candidate.row, candidate.gap)
            left += min(bound, candidate.bound) >= state.threshold
        if state.open * left > most_open * TRIAL_CANDIDATES:
            _give_up(query)


@kernel
def _end_step(index: int, batch: Batch, work: Workspace, step: int) -> None:
    """Removes the candidates that the threshold rules out, and bounds the scores of the others."""
    query = batch.queries[batch.chosen[index]]
    state = query.state[0]
    if step == STEPS:  # all have been scored
        state.open = state.tried = 0
    _score_likeliest(batch, work, query)
    threshold, kept, highest = state.threshold, 0, np.float32(LOWEST_KEY)
    for candidate in query.candidates[: state.open]:
        bound = candidate.bound
        query.candidates[kept] = candidate
        kept, highest = kept + (bound >= threshold), max(highest, bound)
    state.step, state.open, state.tried = step if kept else STEPS, kept, 0
    state.ceiling = _score_of_key(query, highest)


@kernel
def _score_likeliest(batch: Batch, work: Workspace, query: Query) -> None:
    """Scores the k most promising of the candidates that have not been tried, which raises the threshold."""
    state = query.state[0]
    untried, likeliest = query.candidates[state.tried : state.open], query.likeliest
    empty(likeliest, state.threshold)
    extra, floor = 0, likeliest[query.k - 1]  # a view
    for candidate in untried:
        if candidate.likely >= floor.score:
            extra = offer(likeliest, extra, np.float64(candidate.likely), np.int64(candidate.row))
    select(likeliest, extra)
    key, last_row, count = floor.score, floor.row, 0
    for at in range(len(untried)):  # move them to the front
        likely, row = np.float64(untried[at].likely), np.int64(untried[at].row)
        if likely >= key and not is_better(key, last_row, likely, row):
            untried[at] = untried[count]
            untried[count].row, untried[count].bound, untried[count].likely = row, -np.inf, -np.inf
            count += 1
    score_candidates(batch, work, query, untried[:count])
    select(query.best, state.extra)
    state.extra = 0
    key = max(_key_of_score(query, query.best[query.k - 1].score), LOWEST_KEY)
    state.tried, state.threshold = state.open, key - abs(key) * 2e-7 - 1e-37  # still below it in float32


@kernel
def _read_share(index: int, batch: Batch, work: Workspace, shares: int) -> None:
    """The second plane of some candidates, or in the last step their stored rows."""
    query = batch.queries[batch.chosen[index // shares]]
    start, end = share_of(query.state[0].open, index % shares, shares)
    candidates = query.candidates[start:end]
    if query.state[0].step == 2:
        score_candidates(batch, work, query, candidates)
        return
    for at in range(-AHEAD_CANDIDATES, len(candidates)):
        if at + AHEAD_CANDIDATES < len(candidates):
            prefetch_second(batch.planes, candidates[at + AHEAD_CANDIDATES].row)
        if at >= 0:
            candidate = candidates[at]
            bound, candidate.likely = refined(batch.planes, query, candidate.row, candidate.gap)
            candidate.bound = min(candidate.bound, bound)


@kernel
def _score_in_turn(index: int, batch: Batch, work: Workspace, queries: int) -> None:
    score_chunk(batch, work, _chunk_in_turn(batch, index), batch.chosen[:queries])


@kernel
def _key_of_score(query: Query, score: float) -> float:
    length, longest = query.state[0].length, query.state[0].longest
    if query.metric == COSINE:
        return score - 1
    if query.metric == L2:
        return -((score / max(length, longest)) ** 2)
    return score / (length * longest) if length > 0 else -np.inf


@kernel
def _score_of_key(query: Query, key: Any) -> float:
    length, longest = query.state[0].length, query.state[0].longest
    if query.metric == COSINE:
        return min(key + 1.0, 1 + 1e-9)
    if query.metric == L2:
        return -math.sqrt(max(-key, 0.0)) * max(length, longest)
    return key * length * longest


@kernel
def _choose(batch: Batch, step: int) -> int:
    """Lists in `batch.chosen` the queries that are at the end of that step, and counts them."""
    count = 0
    for number in range(len(batch.queries)):
        batch.chosen[count] = number
        count += batch.queries[number].state[0].step == step
    return count


@kernel
def _chunk_count(batch: Batch) -> int:
    return -(-batch.planes.rows // CHUNK_ROWS)


@kernel
def _chunk_in_turn(batch: Batch, turn: int) -> int:
    return turn * batch.planes.stride % _chunk_count(batch)


@kernel
def _each(team: Team, batch: Batch, count: int, task: Callable[..., None], argument: Any) -> None:
    """Runs task(index, batch, a thread's workspace, argument) for each index below `count`."""
    batch.turn[0] = 0
    parallel(team, min(team.threads, count), _take_turns, (batch, count, task, argument))


@kernel
def _take_turns(thread: int, batch: Batch, count: int, task: Callable[..., None], argument: Any) -> None:
    index = fetch_and_add(batch.turn, 0, 1)
    while index < count:
        task(index, batch, batch.workspaces[thread], argument)
        index = fetch_and_add(batch.turn, 0, 1)
