from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.kernels.layers import Floats

def path_names() -> tuple[str, ...]: ...
def build(path: str, width: int, layers: list[tuple[Any, ...]], link: int, threads: int, /) -> tuple[object, int]: ...
def run(
    chain: object,
    rows: int,
    inputs: Floats,
    planes_before: int,
    planes: int,
    carry: Floats | None,
    scores: Floats,
    outputs: Floats,
    noise: Floats,
    /,
) -> None: ...
def judge(
    criteria: tuple[int, int, float, float, float, float, float],
    rows: int,
    width: int,
    classes: int,
    scores: Floats,
    noise: Floats,
    settled: NDArray[np.bool_],
    error_bars: Floats,
    /,
) -> int: ...
def top_classes(count: int, classes: int, scores: Floats, tops: NDArray[np.int64], /) -> None: ...
def limit_threads(threads: int, /) -> None: ...
