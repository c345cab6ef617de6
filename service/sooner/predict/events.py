"""The event that each resolution of a prediction sends."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Reason = Literal["settled", "exact", "deadline", "max_resolution", "cancelled"]


@dataclass(slots=True)
class Event:
    """Every row's best result so far. Exactly one event of a request is `final`, and only that one has a `reason`."""

    id: str | int | None
    model: str
    resolution: int
    resolutions: int
    outputs: dict[str, NDArray[Any]]
    decisions: NDArray[Any] | None
    row_resolutions: NDArray[np.int64]
    error_bar: float | None
    exact: bool
    final: bool
    reason: Reason | None
    elapsed_ms: float
    truncated: NDArray[np.bool_] | None = None  # for text: whether each row was cut to the model's length
    offsets: NDArray[Any] | None = None  # for a tagger: each row's (tokens, 2) start and end characters

    def text_fields(self) -> dict[str, NDArray[Any]]:
        """The text fields that are set. Answers to tensors leave them out."""
        fields = {"truncated": self.truncated, "offsets": self.offsets}
        return {name: value for name, value in fields.items() if value is not None}
