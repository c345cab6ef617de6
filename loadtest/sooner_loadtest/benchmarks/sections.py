"""The parts of the benchmark, by name."""

from collections.abc import Sequence
from functools import partial

from sooner import SoonerError
from sooner_loadtest.benchmarks import jobs, mlps, search, search_data, served, stragglers
from sooner_loadtest.benchmarks.harness import Section
from sooner_loadtest.benchmarks.public import rows
from sooner_loadtest.benchmarks.public.cases import CASES

SECTIONS = {
    **{
        name: Section(partial(rows.measure, case), "texts", partial(rows.prepare, case)) for name, case in CASES.items()
    },
    "http-embedding": Section(served.embedding, "texts"),
    "http-flood": Section(served.flood, "texts"),
    "search-tokens": Section(search.tokens, "texts", search_data.token_states),
    "search-random": Section(search.random, None, search_data.random_normal),
    "search-alike": Section(search.alike, None, search_data.alike),
    "search-approximate": Section(search.approximate, "texts", search.approximate_indexes),
    "jobs-simulator": Section(jobs.simulator),
    "jobs-speed": Section(jobs.speed),
    "jobs-stragglers": Section(stragglers.stragglers),
    "mlp-speed": Section(mlps.speed, "mnist"),
    "mlp-stopping": Section(mlps.stopping, "mnist"),
}


def chosen(beginnings: Sequence[str]) -> list[str]:
    for beginning in beginnings:
        if not any(name.startswith(beginning) for name in SECTIONS):
            raise SoonerError(f"there is no section {beginning!r}; choose from {', '.join(SECTIONS)}", "bad_option")
    return [name for name in SECTIONS if name.startswith(tuple(beginnings))]
