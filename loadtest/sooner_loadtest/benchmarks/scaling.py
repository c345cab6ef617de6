"""Wide's shape against one with ten times the weights, both random. Each is measured in a process of its own."""

import itertools
import math
import multiprocessing
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import onnx
import psutil
from onnx import TensorProto, helper

import sooner
from sooner_loadtest.benchmarks.results import Claim, Result
from sooner_loadtest.benchmarks.setup import Floats, Setup

_HIDDEN = {"1×": 4096, "10×": 13_368}
_EVICTING_BYTES = 1 << 28
_LAPS = 2
_CALLS = 8


def prepare(setup: Setup) -> dict[str, Path]:
    paths = {name: setup.work / f"random-{hidden}.onnx" for name, hidden in _HIDDEN.items()}
    for name, path in paths.items():
        if not path.exists():
            _write_random_model(path, [784, *[_HIDDEN[name]] * 3, 10])
        sooner.load(path, progress=True).close()  # converts its planes, once
    return paths


def scaling(setup: Setup, threads: int) -> Result:
    paths = prepare(setup)
    laps: dict[str, list[dict[str, float]]] = {name: [] for name in paths}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for _, (name, path) in itertools.product(range(_LAPS), paths.items()):
            laps[name].append(pool.submit(_measure, path, threads, setup.test[: 3 * _CALLS]).result())
    figures = {
        name: {column: statistics.mean(lap[column] for lap in each) for column in each[0]}
        for name, each in laps.items()
    }
    base, large = figures["1×"], figures["10×"]
    ratios = {"first ms": "first resolution's time", "every ms": "time to exact", "resident MB": "memory"}
    claims = [
        Claim(f"ten times the weights, {what}", large[column] / base[column], "×", 11, 10, at_most=True)
        for column, what in ratios.items()
    ]
    claims.append(Claim("ten times the weights, load from cached planes", large["load s"], " s", 2, at_most=True))
    return Result(claims, figures)


def _measure(path: Path, threads: int, digits: Floats) -> dict[str, float]:
    load = sooner.load  # importing is not loading
    start = time.perf_counter()
    with closing(load(path, threads=threads)) as model:
        figures = {"load s": time.perf_counter() - start}
        for row in digits[:_CALLS]:
            list(model.refine(row, early_stop=False))
        figures["resident MB"] = psutil.Process().memory_info().rss / 1e6
        evicting = np.ones(_EVICTING_BYTES, np.uint8)
        firsts, lasts = [], []
        for row in digits[_CALLS:]:
            evicting.max()  # the smaller model would otherwise be served from cache
            start = time.perf_counter()
            times = [time.perf_counter() - start for _ in model.refine(row, early_stop=False)]
            firsts.append(times[0])
            lasts.append(times[-1])
    return figures | {"first ms": 1000 * statistics.median(firsts), "every ms": 1000 * statistics.median(lasts)}


def _write_random_model(path: Path, sizes: list[int]) -> None:
    """The weights go in a file beside it, as exporters do with large models."""
    random = np.random.default_rng(0)
    nodes, tensors, value = [], [], "pixels"
    with path.with_suffix(".data").open("wb") as data:
        for layer, (inputs, outputs) in enumerate(itertools.pairwise(sizes), 1):
            weights = random.standard_normal((outputs, inputs), np.float32)
            weights *= math.sqrt(2 / inputs)
            tensor = TensorProto(name=f"w{layer}", data_type=TensorProto.FLOAT, dims=weights.shape)
            tensor.data_location = TensorProto.EXTERNAL
            for key, entry in {
                "location": Path(data.name).name,
                "offset": data.tell(),
                "length": weights.nbytes,
            }.items():
                tensor.external_data.add(key=key, value=str(entry))
            data.write(weights.data)
            tensors.append(tensor)
            nodes.append(helper.make_node("Gemm", [value, tensor.name], [f"h{layer}"], transB=1))
            value = f"s{layer}"
            nodes.append(helper.make_node("Relu" if layer < len(sizes) - 1 else "Softmax", [f"h{layer}"], [value]))
    ends = [("pixels", sizes[0]), (value, sizes[-1])]
    first, last = (helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", size]) for name, size in ends)
    graph = helper.make_graph(nodes, path.stem, [first], [last], tensors)
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8), path)
