"""The event that each resolution of a prediction sends.

Its fields are listed here alone: the codecs, the OpenAPI document and the commands read this class.
"""

from dataclasses import MISSING, dataclass, fields
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

Reason = Literal["settled", "exact", "deadline", "max_resolution", "cancelled"]
_Array = NDArray[Any]


class Doc(NamedTuple):
    """What a field means, and the type that an array has in JSON."""

    text: str
    json_type: Any = None


@dataclass(slots=True)
class Event:
    """Every row's best result so far. Exactly one event of a request is `final`, and only that one has a `reason`."""

    id: str | int | None
    model: str
    resolution: int
    resolutions: Annotated[int, Doc("How many the model has; the last is exact.")]
    outputs: Annotated[dict[str, _Array], Doc("By output name. In JSON, what is not finite is null.", dict[str, Any])]
    decisions: Annotated[_Array | None, Doc("One for each row; null for a `value` model.", list[Any] | None)]
    row_resolutions: Annotated[NDArray[np.int64], Doc("The resolution that each row has reached.", list[int])]
    error_bar: Annotated[float | None, Doc("The largest over the rows; null without calibration.")]
    exact: bool
    final: bool
    reason: Annotated[Reason | None, Doc("Why the request stopped.")]
    elapsed_ms: float

    # Only some tasks have the rest. They are not sent while they are None.
    truncated: Annotated[_Array | None, Doc("For text: whether each row was cut to fit.", list[bool])] = None
    tokens: Annotated[int | None, Doc("For text: how many tokens the model read.")] = None
    offsets: Annotated[_Array | None, Doc("For a tagger: each token's [start, end].", list[list[list[int]]])] = None
    entities: Annotated[list[list[dict[str, Any]]] | None, Doc("For a tagger: each row's entities.")] = None
    probabilities: Annotated[_Array | None, Doc("For a classifier: (rows, labels).", list[list[float | None]])] = None
    probability_error: Annotated[float | None, Doc("The error bar of `probabilities`.")] = None
    error_bars: Annotated[_Array | None, Doc("Each row's own `error_bar`, if they may differ.", list[float | None])] = (
        None
    )
    probability_errors: Annotated[_Array | None, Doc("The same for `probability_error`.", list[float | None])] = None
    labels: Annotated[list[str] | None, Doc("The names of the columns of `probabilities` or `values`.")] = None
    values: Annotated[
        _Array | None,
        Doc("For a scorer: (rows, labels). For a sparse embedder: at `indices`.", list[list[float]]),
    ] = None
    indices: Annotated[_Array | None, Doc("For a sparse embedder: each row's token ids.", list[list[int]])] = None
    cosine: Annotated[float | None, Doc("For an embedder: the least cosine to the float32 vectors.")] = None
    ranking: Annotated[_Array | None, Doc("For a reranker: the best documents, best first.", list[int])] = None
    scores: Annotated[_Array | None, Doc("For a reranker: each document's logit.", list[float | None])] = None
    score_errors: Annotated[_Array | None, Doc("The error bar of each of `scores`.", list[float | None])] = None
    unsettled: Annotated[_Array | None, Doc("The indices of the rows that are still in doubt.", list[int])] = None

    def task_fields(self) -> dict[str, Any]:
        """The optional fields that are set."""
        values = {name: getattr(self, name) for name in _OPTIONAL}
        return {name: value for name, value in values.items() if value is not None}

    def as_dict(self) -> dict[str, Any]:
        """The fields that are sent."""
        return {name: getattr(self, name) for name in _REQUIRED} | self.task_fields()


_REQUIRED = [field.name for field in fields(Event) if field.default is MISSING]
_OPTIONAL = [field.name for field in fields(Event) if field.default is not MISSING]
