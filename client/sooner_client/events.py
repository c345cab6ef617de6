"""One released resolution of a prediction."""

from dataclasses import dataclass
from typing import Any, Literal, TypedDict

import numpy as np
from numpy.typing import NDArray

RequestId = str | int


@dataclass(frozen=True, slots=True, eq=False)
class Event:
    """Every row's best result so far. Exactly one event of a request is `final`, and only that one has a `reason`."""

    id: RequestId | None
    model: str
    resolution: int
    resolutions: int
    outputs: dict[str, NDArray[Any]]
    decisions: NDArray[Any] | None
    row_resolutions: NDArray[np.int64]
    error_bar: float | None
    exact: bool
    final: bool
    reason: Literal["settled", "exact", "deadline", "max_resolution", "cancelled"] | None
    elapsed_ms: float
    truncated: NDArray[np.bool_] | None = None  # for text: whether each row was cut to the model's length
    offsets: NDArray[Any] | None = None  # for a tagger: each row's (tokens, 2) start and end characters


class Options(TypedDict, total=False):
    """When to stop. The server checks these."""

    early_stop: bool | None
    gray_zone: tuple[float, float] | list[float] | None
    margin: float | None
    risk: float | None
    tolerance: float | None
    threshold: float | None
    max_resolution: int | None
    deadline_ms: float | None
    learn: bool | None
    id: RequestId | None
