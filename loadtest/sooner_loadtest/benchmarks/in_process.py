"""Sooner's Python calls against the other runtimes'."""

from collections.abc import Callable, Iterable
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import numpy_helper

import sooner
from sooner.cli.timing import time_in_turns
from sooner_loadtest.benchmarks.machine import read_bandwidth
from sooner_loadtest.benchmarks.results import Claim, Result
from sooner_loadtest.benchmarks.setup import Floats, Setup
from sooner_loadtest.peers.quantized import FORMS, quantized
from sooner_loadtest.peers.runtimes import Run, is_installed, on_onnxruntime, on_openvino

SETTLED, FIRST, EVERY = "Sooner, settled", "Sooner, first resolution", "Sooner, every resolution"
FLOAT32 = "onnxruntime float32"
_SECONDS_EACH = 2.5
_BATCH = 64


def prepare_wide(setup: Setup) -> None:
    setup.exact_decisions("wide")
    for form in FORMS:
        quantized(setup.calibrated("wide"), form)


def single(setup: Setup, threads: int) -> Result:
    result = _time_runtimes(setup, "wide", threads, 1, [SETTLED, FIRST, EVERY], FORMS)
    ms = _means(result)
    fastest = min(ms[name] for name in ms if not name.startswith("Sooner") and "float32" not in name)
    bandwidth, live = read_bandwidth(threads), _weights_read(setup.copy_of("wide"), setup.test[:256])
    bytes_read = {FIRST: live / 2, FLOAT32: setup.copy_of("wide").stat().st_size}
    for name, size in bytes_read.items():
        result.figures[name]["GB/s"] = size / ms[name] / 1e6
    share = 100 * result.figures[FIRST]["GB/s"] / bandwidth
    result.notes.append("A share of the bandwidth above 100% means that the planes came from cache.")
    result.claims = [
        Claim("wide, batch 1, settled, against float32", ms[FLOAT32] / ms[SETTLED], "×", 12, 25),
        Claim("wide, batch 1, settled, against the fastest quantized peer", fastest / ms[SETTLED], "×", 2, 4),
        Claim("wide, batch 1, first resolution, against float32", ms[FLOAT32] / ms[FIRST], "×", 8),
        Claim("wide, batch 1, every resolution, against float32", ms[FLOAT32] / ms[EVERY], "×", 1.2, 2),
        Claim("the machine's memory bandwidth, GB/s", bandwidth, ""),
        Claim("the first resolution's share of it", share, "%"),
    ]
    return result


def batch(setup: Setup, threads: int) -> Result:
    result = _time_runtimes(setup, "wide", threads, _BATCH, [SETTLED, FIRST], FORMS)
    ms = _means(result)
    int8 = min(ms[name] for name in ms if "int8" in name)
    result.claims = [
        Claim("wide, batch 64, settled, against float32", ms[FLOAT32] / ms[SETTLED], "×", 2, 5),
        Claim("wide, batch 64, settled, against int8", int8 / ms[SETTLED], "×", 1, 2),
    ]
    return result


def gelu(setup: Setup, threads: int) -> Result:
    result = _time_runtimes(setup, "gelu", threads, 1, [FIRST], ())
    ms = _means(result)
    result.claims = [Claim("wide with GELU, first resolution, against float32", ms[FLOAT32] / ms[FIRST], "×", 4, 8)]
    return result


def small(setup: Setup, threads: int) -> Result:
    result = _time_runtimes(setup, "small", threads, 1, [SETTLED, FIRST], ())
    ms = _means(result)
    what = f"{setup.models['small'].stem}, batch 1, settled, against float32"
    result.claims = [Claim(what, ms[FLOAT32] / ms[SETTLED], "×", 1, 3)]
    return result


def agreement(setup: Setup, threads: int) -> Result:
    """Decisions that differ from float32's. Only dynamic int8 lets one row affect another, so it gets one at a time."""
    path, exact = setup.calibrated("wide"), setup.exact_decisions("wide")

    def changed(call: Callable[[Floats], Any], decisions_of: Callable[[Any], Any], rows: int) -> int:
        padded = setup.test.take(range(len(exact) + -len(exact) % rows), axis=0, mode="wrap")
        found = np.concatenate([decisions_of(call(part)) for part in padded.reshape(-1, rows, 784)])
        return int(np.count_nonzero(found[: len(exact)] != exact))

    with closing(sooner.load(path, threads=threads)) as model:
        calls = _calls(model)
        ours = {name: changed(calls[name], lambda event: event.decisions, _BATCH) for name in (SETTLED, FIRST)}
    theirs = {
        name: changed(run, lambda outputs: outputs.argmax(axis=1), 1 if "int8" in name else _BATCH)
        for name, run in _quantized_peers(path, FORMS, threads, _BATCH).items()
    }
    column = f"changed decisions of {len(exact):,}"
    claims = [
        Claim(f"wide, settled, {column}", ours[SETTLED], ""),
        Claim("that is fewer than the best quantized peer's by", min(theirs.values()) - ours[SETTLED], "", 1),
    ]
    return Result(claims, {name: {column: count} for name, count in (ours | theirs).items()}, bars=column)


def _calls(model: Any) -> dict[str, Callable[[Floats], Any]]:
    return {
        SETTLED: model.predict,
        FIRST: lambda x: model.predict(x, max_resolution=1),
        EVERY: lambda x: list(model.refine(x, early_stop=False)),
    }


def _quantized_peers(path: Path, forms: Iterable[str], threads: int, rows: int) -> dict[str, Run]:
    peers = {f"onnxruntime {form}": on_onnxruntime(quantized(path, form), threads) for form in forms}
    if peers and is_installed("openvino"):
        peers["OpenVINO 4 bits, block 128"] = on_openvino(quantized(path, "4 bits, block 128"), threads, rows)
    return peers


def _time_runtimes(setup: Setup, which: str, threads: int, rows: int, ours: list[str], forms: Iterable[str]) -> Result:
    path = setup.calibrated(which) if SETTLED in ours else setup.copy_of(which)
    with closing(sooner.load(path, threads=threads)) as model:
        shape = [size or -1 for size in model.signature.inputs[0].shape[1:]]
        inputs = list(setup.test[: len(setup.test) // rows * rows].reshape(-1, rows, *shape))
        runtimes_by_name = {name: _calls(model)[name] for name in ours}
        runtimes_by_name[FLOAT32] = on_onnxruntime(path, threads)
        if is_installed("openvino"):
            runtimes_by_name["OpenVINO float32"] = on_openvino(path, threads, rows)
        runtimes_by_name |= _quantized_peers(path, forms, threads, rows)
        times = time_in_turns(runtimes_by_name, inputs, _SECONDS_EACH * setup.effort)
    figures = {
        name: {"mean ms": ms["mean"], "p50": ms["p50"], "p99": ms["p99"], "calls": ms["calls"]}
        for name, ms in times.items()
    }
    return Result([], figures, bars="mean ms")


def _means(result: Result) -> dict[str, float]:
    return {name: figures["mean ms"] for name, figures in result.figures.items()}


def _weights_read(path: Path, x: Floats) -> float:
    """How many of wide's weights meet an activation that is not zero, on average."""
    graph = onnx.load(path).graph
    constants = {tensor.name: numpy_helper.to_array(tensor) for tensor in graph.initializer}
    live = 0.0
    for node in graph.node:
        if node.op_type == "Gemm":
            weights, bias = (constants[name] for name in node.input[1:])
            live += np.count_nonzero(x) / x.size * weights.size
            x = np.maximum(x @ weights.T + bias, 0)
    return live
