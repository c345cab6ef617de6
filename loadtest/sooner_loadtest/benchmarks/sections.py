"""The parts of the benchmark, and running them."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

from rich.console import Console

from sooner_loadtest.benchmarks import (
    in_process,
    over_http,
    overhead,
    results,
    scaling,
    search,
    search_data,
    sharing,
)
from sooner_loadtest.benchmarks.machine import describe_machine
from sooner_loadtest.benchmarks.public import agreement, cases, served, speed
from sooner_loadtest.benchmarks.setup import Setup
from sooner_loadtest.peers.runtimes import is_installed


class Section(NamedTuple):
    title: str
    measure: Callable[[Setup, int], results.Result]
    prepare: Callable[[Setup], object]
    once: bool = False  # at the most threads only
    needs: Literal["texts", "photos"] | None = None
    prepare_peers: Callable[[Setup], object] = lambda _: None  # what no change to Sooner makes stale


def _speed(title: str, cases_of: cases.Cases) -> Section:
    return Section(
        title,
        measure=partial(speed.measure, cases_of),
        prepare=partial(speed.calibrate, cases_of),
        prepare_peers=partial(speed.prepare_peers, cases_of),
    )


def _agreement(title: str, cases_of: cases.Cases) -> Section:
    return Section(
        title,
        measure=partial(agreement.measure, cases_of),
        prepare=partial(agreement.calibrate, cases_of),
        prepare_peers=partial(agreement.prepare_peers, cases_of),
        once=True,
    )


SECTIONS = {
    "single": Section("wide, batch 1", in_process.single, in_process.prepare_wide),
    "agreement": Section("wide, against float32", in_process.agreement, in_process.prepare_wide, once=True),
    "batch": Section("wide, batch 64", in_process.batch, in_process.prepare_wide),
    "gelu": Section("wide with GELU, batch 1", in_process.gelu, lambda setup: setup.copy_of("gelu")),
    "small": Section("a small model, batch 1", in_process.small, lambda setup: setup.calibrated("small")),
    "latency": Section("HTTP, wide, one client", over_http.latency, over_http.prepare),
    "throughput": Section("HTTP, wide, 20 ms deadline", over_http.throughput, over_http.prepare),
    "overload": Section("every resolution asked, 50 ms deadline", over_http.overload, over_http.prepare),
    "flood": Section("default stop, 50 ms deadline", over_http.flood, over_http.prepare),
    "neighbours": Section("small requests beside heavy ones", sharing.neighbours, over_http.prepare, once=True),
    "cores": Section("DistilBERT, 16 clients", sharing.cores, lambda _: sharing.prepare("DistilBERT"), once=True),
    "learning": Section("a fresh server, one client", sharing.learning, lambda _: sharing.prepare()),
    "calibrating": Section("wide, learning from its traffic", sharing.calibrating, lambda setup: setup.copy_of("wide")),
    "overhead": Section("metrics and logs, on and off", overhead.overhead, overhead.prepare, once=True),
    "scaling": Section("ten times the weights", scaling.scaling, scaling.prepare),
    "soak": Section("memory under load", over_http.soak, over_http.prepare, once=True),
    "search-random": Section("search, random vectors", search.random, search_data.random_normal),
    "search-alike": Section("search, nothing ruled out", search.alike, search_data.alike),
    "search-large-k": Section("search, large k", search.large_k, search_data.random_normal),
    "search-scaling": Section("search, ten times the rows", search.scaling, search.prepare_scaling),
}
_PUBLIC_SECTIONS = {
    "sentences": _speed("DistilBERT on sentences", cases.sentences),
    "long-texts": _speed("DistilBERT on long texts", cases.long_texts),
    "tagging": _speed("a tagger", cases.tagging),
    "embedding": _speed("embedders", cases.embedding),
    "reranking": _speed("a reranker", cases.reranking),
    "photos": _speed("an image classifier", cases.photos)._replace(needs="photos"),
    "others": _speed("further models", cases.others),
    "exact": _speed("public models, uncalibrated", cases.exact),
    "resolutions": _speed("early resolutions", cases.resolutions),
    "decisions": _agreement("decisions, against float32", agreement.with_decisions),
    "cosines": _agreement("vectors, against float32", cases.embedding),
    "rankings": _agreement("the top three, against float32", cases.reranking),
    "calibration-times": Section(
        "calibrating", agreement.calibration_times, partial(speed.calibrate, agreement.calibrated_cases), once=True
    ),
    "fitting": Section(
        "DistilBERT at resolution 1", speed.fitting, lambda setup: speed.fitting_reports(setup.public), once=True
    ),
    "text-http": Section("HTTP, DistilBERT, text in", served.classifying, served.calibrate_distilbert),
    "openai": Section("HTTP, MiniLM, 32 openai clients", served.embedding, served.calibrate_minilm),
    "text-flood": Section("HTTP, DistilBERT, 200 ms deadline", served.flood, served.calibrate_distilbert),
    "search": Section("search, MiniLM's token states", search.tokens, search_data.token_states),
    "search-approximate": Section("approximate indexes", search.approximate, search.prepare_approximate),
}
SECTIONS |= {name: section._replace(needs=section.needs or "texts") for name, section in _PUBLIC_SECTIONS.items()}


def run_sections(names: Sequence[str], setup: Setup, thread_counts: Sequence[int], folder: Path) -> None:
    console = Console(markup=False, highlight=False)
    results.stored(folder)  # a file that cannot be added to is refused before the measuring
    machine = describe_machine()
    console.print(f"{machine['cpu']}, {machine['cores']} cores, kernel {machine['kernel']}")
    peers = ("openvino", "nncf", "litserve", "faiss", "openai", "sentence_transformers")
    if missing := [peer for peer in peers if not is_installed(peer)]:
        console.print(f"Left out, since not installed: {', '.join(missing)}. The extra `peers` has them.")
    for name in names:
        section = SECTIONS[name]
        for threads in [max(thread_counts)] if section.once else thread_counts:
            result = section.measure(setup, threads)
            title = f"{section.title}, {results.threads_text(threads)}"
            console.print("", results.figures_table(title, result), *result.notes, sep="\n")
            context = {
                "measured": datetime.now(UTC).isoformat(timespec="seconds"),
                "machine": machine,
                "digits": setup.source_of_digits,
                "effort": setup.effort,
                "seconds": setup.public.seconds,
                "allowance_ms": setup.allowance_ms,
            }
            results.store(folder, name, threads, result, context)
            results.plot(title, result, folder / f"{name}-{threads}.png")


def show_claims(names: Sequence[str], folder: Path) -> None:
    entries = [entry for name in names for entry in results.stored(folder) if entry["section"] == name]
    Console(markup=False, highlight=False).print(
        "", results.claims_table(entries), f"JSON and plots: {folder}", sep="\n"
    )
