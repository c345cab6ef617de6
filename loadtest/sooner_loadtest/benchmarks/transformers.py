"""Public pretrained models, text in and labels out. Every contestant's time includes its tokenizing."""

import itertools
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

import numpy as np
import psutil

import sooner
from sooner.predict.timing import wait_until_idle
from sooner_loadtest.benchmarks.results import Claim, Result
from sooner_loadtest.benchmarks.servers import SOONER, BenchmarkServer, free_address, serving_paths, text_peer_server
from sooner_loadtest.benchmarks.setup import Setup
from sooner_loadtest.benchmarks.text_setup import CROSS_ENCODER, DISTILBERT, MINILM, RESNET, TAGGER, VIT
from sooner_loadtest.load.generator import LoadPlan
from sooner_loadtest.load.workloads import Predictions
from sooner_loadtest.peers.runtimes import on_onnxruntime
from sooner_loadtest.peers.text import FLOAT32, OPTIMISED, TextPeer

SETTLED = "Sooner, settled"
_BATCH = 16
_GROUPS = (1, 2, 4, 8)  # texts that a peer pads together; a trial picks the fastest
_LAPS = 4
_TURNS = 16  # in process; with fewer, one slow second moves a ratio by a tenth
_CLIENTS = 32
_EXACT = {"DistilBERT": DISTILBERT, "MiniLM": MINILM, "ViT": VIT, "ResNet-50": RESNET}
_REFINED = {"ViT": VIT, "cross-encoder": CROSS_ENCODER, "MiniLM": MINILM}
_IMAGE_SIDE = 224


def prepare_exact(setup: Setup) -> None:
    for name in {*_EXACT.values(), *_REFINED.values()}:
        setup.texts.load(name, calibrated=False).close()


def prepare_sentences(setup: Setup) -> None:
    setup.texts.calibration(DISTILBERT)
    setup.texts.peer_files(DISTILBERT, int8=True)


def prepare_decisions(setup: Setup) -> None:
    prepare_sentences(setup)
    for texts in _test_sets(setup).values():
        setup.texts.labels(DISTILBERT, texts)
    _changed_by_int8(setup)


def prepare_fitting(setup: Setup) -> None:
    fitting(setup, 1)


def prepare_others(setup: Setup) -> None:
    for name in (TAGGER, *setup.texts.others):
        setup.texts.calibration(name)
        setup.texts.labels(name, _some(setup, setup.texts.texts_for(name)[1], 2000))


def exact(setup: Setup, threads: int) -> Result:
    """Models that have no calibration, against onnxruntime on the same file."""
    result = Result([])
    for title, name in _EXACT.items():
        with closing(setup.texts.load(name, threads, calibrated=False)) as model:
            requests, peer = _workload(setup, model, threads, 800 if name == MINILM else 240)
            ms = _mean_ms({SOONER: model.predict, FLOAT32: peer}, requests)
        result.figures[title] = {f"{each} ms": value for each, value in ms.items()}
        result.claims.append(Claim(f"{title}, uncalibrated, against onnxruntime", _ratio(ms, SOONER), "×", 0.95, 1.1))
    return result


def sentences(setup: Setup, threads: int) -> Result:
    result = Result([], bars="ms, one sentence")
    for rows, ms in _settled_ms(setup, DISTILBERT, threads, 256, int8=True).items():
        for name, value in ms.items():
            result.figures.setdefault(name, {})[f"ms, {_rows_text(rows)}"] = value
        what = f"DistilBERT, {_rows_text(rows)}, settled, against the best"
        result.claims.append(Claim(f"{what} float32 peer", _ratio(ms, SETTLED), "×", 2, 3.5))
        result.claims.append(Claim(f"{what} int8 peer", _ratio(ms, SETTLED, "int8"), "×", 1.1, 1.8))
    return result


def decisions(setup: Setup, threads: int) -> Result:
    """One calibration, on SST-2, meets three kinds of text."""
    result, report = Result([]), setup.texts.calibration(DISTILBERT)
    with closing(setup.texts.load(DISTILBERT, threads, calibrated=True)) as model:
        for title, texts in _test_sets(setup).items():
            result.figures[title] = figures = _agreement(model, texts, setup.texts.labels(DISTILBERT, texts))
            changed = 100 * figures["changed"] / len(texts)
            result.claims.append(Claim(f"DistilBERT, changed decisions, {title}", changed, "%", 0.1, 0.01, True))
    result.figures |= {f"SST-2, {peer}": figures for peer, figures in _changed_by_int8(setup).items()}
    what = f"calibrating DistilBERT on {report['samples']:,} sentences"
    result.claims.append(Claim(what, report["seconds"], " s", 600, at_most=True))
    return result


def fitting(setup: Setup, threads: int) -> Result:
    """The calibration that the other sections use, beside one that makes the other choice."""
    chosen, result = setup.texts.calibration(DISTILBERT), Result([])
    for report in (chosen, setup.texts.calibration(DISTILBERT, fit=not chosen["fitted"])):
        title, first = "fitted planes" if report["fitted"] else "planes not fitted", report["resolutions"][0]
        result.figures[title] = {"samples": report["samples"], "error bar": first["error_bar"]}
        result.claims.append(
            Claim(f"DistilBERT, samples settled at resolution 1, {title}", 100 * first["settled"], "%")
        )
    result.notes.append(f"Left to itself, `calibrate` {'fits' if chosen['fitted'] else 'does not fit'} the planes.")
    return result


def others(setup: Setup, threads: int) -> Result:
    result = Result([])
    for name in (TAGGER, *setup.texts.others):
        with closing(setup.texts.load(name, threads, calibrated=True)) as model:
            texts = _some(setup, setup.texts.texts_for(name)[1], 2000)
            title, figures = model.name, _agreement(model, texts, setup.texts.labels(name, texts))
        result.notes.append(f"{title}: {', '.join(f'{name} {value:.4g}' for name, value in figures.items())}.")
        result.claims.append(Claim(f"{title}, changed rows", 100 * figures["changed"] / len(texts), "%"))
        for rows, ms in _settled_ms(setup, name, threads, 192, int8=False).items():
            for each, value in ms.items():
                result.figures.setdefault(f"{title}, {each}", {})[f"ms, {_rows_text(rows)}"] = value
            what = f"{title}, {_rows_text(rows)}, settled, against the best float32 peer"
            result.claims.append(Claim(what, _ratio(ms, SETTLED), "×", 1.3, 2.5))
    return result


def resolutions(setup: Setup, threads: int) -> Result:
    """Time and error at each early resolution, of models whose outputs are not text labels. Nothing is calibrated."""
    result = Result([], notes=["ViT gets enlarged MNIST digits; its errors on photos may differ."])
    for title, name in _REFINED.items():
        with closing(setup.texts.load(name, threads, calibrated=False)) as model:
            requests, peer = _workload(setup, model, threads, 100)
            early = {
                f"resolution {at}": partial(model.predict, max_resolution=at) for at in range(1, model.resolutions)
            }
            ms, truths = _mean_ms({FLOAT32: peer, **early}, requests), [np.array(peer(x)) for x in requests]
            result.figures[f"{title}, {FLOAT32}"] = {"ms": ms[FLOAT32]}
            for each, call in early.items():
                pairs = list(zip((next(iter(call(x).outputs.values())) for x in requests), truths, strict=True))
                error = np.sqrt(sum(np.sum((a - b) ** 2) for a, b in pairs) / sum(np.sum(b**2) for b in truths))
                result.figures[f"{title}, {each}"] = figures = {"ms": ms[each], "relative error": float(error)}
                if name != MINILM:  # the best class, or the best of a query's passages
                    figures["same best, %"] = 100 * statistics.mean(float(a.argmax() == b.argmax()) for a, b in pairs)
                result.claims.append(Claim(f"{title}, {each}, against onnxruntime", _ratio(ms, each), "×"))
    return result


def over_http(setup: Setup, threads: int) -> Result:
    """JSON text in, a sentence a request. Sooner has its default settings, so it also audits."""
    texts, graph = setup.texts, setup.texts.graph(DISTILBERT)
    files = texts.peer_files(DISTILBERT, int8=False)
    requests: list[Any] = [[text] for text in texts.reviews[1]]

    def workload() -> Predictions:
        return Predictions(free_address(), DISTILBERT.rpartition("/")[2], requests, binary=False)

    with closing(texts.load(DISTILBERT, calibrated=True)), ExitStack() as stack:
        trial = {name: TextPeer(graph.parent, on_onnxruntime(files[name], threads)) for name in (FLOAT32, OPTIMISED)}
        ms = _mean_ms(trial, requests[:20])
        del trial
        flags = ("--data-dir", texts.data_dir, "--no-access-log")
        servers = {SOONER: stack.enter_context(serving_paths(workload(), threads, DISTILBERT, *flags))}
        for workers in {1, threads}:
            peer = text_peer_server(files[min(ms, key=ms.__getitem__)], graph.parent, workload(), threads, workers)
            servers[f"FastAPI, {workers} batching worker{'s' * (workers > 1)}"] = stack.enter_context(peer)
        figures = _served(setup, servers, requests)
    ours, peers = figures[SOONER], [each for name, each in figures.items() if name != SOONER]
    what, size = "HTTP, DistilBERT, text in", graph.stat().st_size / 1e6
    claims = [
        Claim(f"{what}, mean latency", min(each["mean ms"] for each in peers) / ours["mean ms"], "×", 1.8, 3),
        Claim(f"{what}, throughput", ours["a second"] / max(each["a second"] for each in peers), "×", 1.8, 3),
        Claim(f"{what}, resident memory", ours["resident MB"], " MB", round(1.5 * size + 250), at_most=True),
    ]
    return Result(claims, figures, bars="mean ms")


def _served(setup: Setup, servers: Mapping[str, BenchmarkServer], requests: list[Any]) -> dict[str, dict[str, float]]:
    """The servers take turns, and each lap has its own sentences."""
    laps: dict[str, list[tuple[float, ...]]] = {name: [] for name in servers}
    for lap, (name, server) in itertools.product(range(_LAPS), servers.items()):
        inputs = requests[lap::_LAPS]
        alone, loaded = (server.load(LoadPlan(1.5 * setup.effort, clients=n), inputs=inputs) for n in (1, _CLIENTS))
        assert alone.mean_last_event_ms
        assert alone.last_event_ms
        assert loaded.mean_last_event_ms
        # Clients that never pause: the rate is their number over the mean wait.
        rate = 1000 * _CLIENTS / loaded.mean_last_event_ms
        laps[name].append((alone.mean_last_event_ms, alone.last_event_ms["p50"], rate))
    return {
        name: dict(zip(("mean ms", "p50 ms", "a second"), np.mean(laps[name], axis=0).tolist(), strict=True))
        | {"resident MB": psutil.Process(server.process.pid).memory_info().rss / 1e6}
        for name, server in servers.items()
    }


def _settled_ms(setup: Setup, name: str, threads: int, count: int, *, int8: bool) -> dict[int, dict[str, float]]:
    """By the texts in a request, and by contestant."""
    texts = _some(setup, setup.texts.texts_for(name)[1], count)
    batches = [texts[start : start + _BATCH] for start in range(0, len(texts) - _BATCH + 1, _BATCH)]
    peers = setup.texts.peers(name, threads, int8=int8)
    for peer in peers.values():
        peer(batches[0])
        trial = {group: _seconds(partial(_in_groups, peer, group), batches[-2:]) for group in _GROUPS}
        peer.group = min(trial, key=trial.__getitem__)
    with closing(setup.texts.load(name, threads, calibrated=True)) as model:
        runtimes_by_name: dict[str, Callable[[Any], object]] = {SETTLED: model.predict, **peers}
        return {1: _mean_ms(runtimes_by_name, [[text] for text in texts]), _BATCH: _mean_ms(runtimes_by_name, batches)}


def _in_groups(peer: TextPeer, group: int, texts: Sequence[str]) -> None:
    peer.group = group
    peer(texts)


def _workload(setup: Setup, model: sooner.Model, threads: int, count: int) -> tuple[list[Any], Callable[[Any], Any]]:
    """Requests that suit the model, and onnxruntime to answer them. `count` is for single texts."""
    run = on_onnxruntime(model.path, threads)
    if not model.describe()["text"]:
        digits = _some(setup, list(setup.test), count // 5, least=4)
        zoom = np.ones((1, 3, _IMAGE_SIDE // 28, _IMAGE_SIDE // 28), np.float32)
        return [np.kron(2 * digit.reshape(28, 28) - 1, zoom) for digit in digits], run
    peer = TextPeer(model.path.parent, run)
    if model.name != CROSS_ENCODER.rpartition("/")[2]:
        return [[text] for text in _some(setup, setup.texts.reviews[1], count)], peer
    queries, passages = _some(setup, setup.texts.questions[1], count // 3), setup.texts.questions[1][::-1]
    return [[(query, text) for text in passages[at * _BATCH :][:_BATCH]] for at, query in enumerate(queries)], peer


def _mean_ms(runtimes_by_name: Mapping[str, Callable[[Any], object]], requests: Sequence[Any]) -> dict[str, float]:
    """All answer the same requests, in turns, so that neither a long text nor a slow period favours one."""
    seconds = dict.fromkeys(runtimes_by_name, 0.0)
    turns = min(_TURNS, len(requests))
    for turn in range(turns):
        for name in list(runtimes_by_name)[:: -1 if turn % 2 else 1]:
            wait_until_idle()
            runtimes_by_name[name](requests[turn - 1])  # brings its weights into cache
            seconds[name] += _seconds(runtimes_by_name[name], requests[turn::turns])
    return {name: 1000 * total / len(requests) for name, total in seconds.items()}


def _seconds(call: Callable[[Any], object], requests: Sequence[Any]) -> float:
    started = time.perf_counter()
    for request in requests:
        call(request)
    return time.perf_counter() - started


def _ratio(ms: Mapping[str, float], ours: str, kind: str = "float32") -> float:
    return min(value for name, value in ms.items() if kind in name) / ms[ours]


def _agreement(model: sooner.Model, texts: list[str], labels: list[Any]) -> dict[str, Any]:
    event = model.predict(texts)
    assert event.decisions is not None
    changed = sum(ours != theirs for ours, theirs in zip(event.decisions.tolist(), labels, strict=True))
    shares = np.bincount(event.row_resolutions, minlength=model.resolutions + 1)[1:] / len(texts)
    return {"rows": len(texts), "changed": changed} | {f"% at {at}": 100 * share for at, share in enumerate(shares, 1)}


def _changed_by_int8(setup: Setup) -> dict[str, dict[str, int]]:
    texts = _test_sets(setup)["SST-2"]
    truth, labels = setup.texts.labels(DISTILBERT, texts), partial(setup.texts.labels, DISTILBERT, texts)
    return {
        peer: {"rows": len(texts), "changed": sum(a != b for a, b in zip(labels(peer), truth, strict=True))}
        for peer in setup.texts.peer_files(DISTILBERT, int8=True)
        if "int8" in peer
    }


def _test_sets(setup: Setup) -> dict[str, list[str]]:
    texts = setup.texts
    return {
        "SST-2": _some(setup, texts.reviews[1], len(texts.reviews[1])),
        "banking questions": _some(setup, texts.questions[1], 3000),
        "texts of 200 tokens": _some(setup, texts.long_texts, 1000),
    }


def _some(setup: Setup, rows: list[Any], count: int, least: int = _BATCH) -> list[Any]:
    return rows[: max(least, round(count * setup.effort))]


def _rows_text(rows: int) -> str:
    return "one sentence" if rows == 1 else f"{rows} sentences"
