from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.kernels.layers import Floats

def instruction_sets() -> dict[str, int]: ...
def limit_threads(threads: int, /) -> None: ...
def set_cores(cores: int, /) -> None: ...

# chain/
def build_chain(
    instruction_set: int, width: int, layers: list[tuple[Any, ...]], link: int, threads: int, /
) -> tuple[object, int]: ...
def run_chain(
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

# region/
def build_region(
    instruction_set: int, slots: list[tuple[int, bool]], operations: list[tuple[Any, ...]], threads: int, /
) -> object: ...
def run_region(
    region: object,
    sequences: int,
    tokens: int,
    lengths: NDArray[np.int64],
    inputs: list[tuple[int, Floats]],
    masks: list[tuple[Floats, int, int, int]],
    outputs: list[tuple[int, Floats]],
    noise: Floats,
    /,
) -> None: ...

# verdict/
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
