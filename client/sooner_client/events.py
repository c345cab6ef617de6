"""One released resolution of a prediction."""

from collections.abc import Sequence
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
    tokens: int | None = None  # for text: how many the model read
    entities: list[list[dict[str, Any]]] | None = None  # for a tagger: each row's
    probabilities: NDArray[np.float32] | None = None  # for a classifier: (rows, labels)
    probability_error: float | None = None  # their error bar
    error_bars: NDArray[np.float32] | None = None  # each row's own `error_bar`, if they may differ
    probability_errors: NDArray[np.float32] | None = None  # the same for `probability_error`
    labels: list[str] | None = None  # the names of the columns of `probabilities` or `values`
    values: NDArray[Any] | None = None  # for a scorer: (rows, labels); for a sparse embedder: each row's, at `indices`
    indices: NDArray[Any] | None = None  # for a sparse embedder: each row's token ids
    cosine: float | None = None  # for an embedder: the least cosine to the float32 vectors
    ranking: NDArray[np.int64] | None = None  # for a reranker: the best documents' indices, best first
    scores: NDArray[np.float32] | None = None  # for a reranker: each document's logit
    score_errors: NDArray[np.float32] | None = None  # the error bar of each
    unsettled: NDArray[np.int64] | None = None  # the indices of the rows that are still in doubt


class SparseVector(TypedDict):
    indices: NDArray[np.int64]
    values: NDArray[np.float32]


class RerankOptions(TypedDict, total=False):
    """When to stop, and what to answer. The server checks these. `rerank` takes `top_n` as an argument."""

    early_stop: bool | None
    gray_zone: tuple[float, float] | list[float] | None
    margin: float | None
    risk: float | None
    tolerance: float | None
    threshold: float | None
    max_resolution: int | None
    deadline_ms: float | None
    probability_tolerance: float | None
    min_cosine: float | None
    exact_top: int | None
    learn: bool | None
    id: RequestId | None
    outputs: Sequence[str] | str | None
    truncate: bool | None
    truncation_direction: Literal["left", "right"] | None
    prompt_name: str | None
    normalize: bool | None
    dimensions: int | None
    labels: Sequence[str] | str | None
    multi_label: bool | None
    hypothesis_template: str | None
    aggregation: Literal["none", "simple", "first", "max", "average"] | None
    ignore_labels: Sequence[str] | str | None


class Options(RerankOptions, total=False):
    top_n: int | None
    task: str | None
