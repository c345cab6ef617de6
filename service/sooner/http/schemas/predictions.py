"""The /v1 routes for models."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from sooner.predict.events import Reason
from sooner.stopping.options import StopOptions


class PredictionRequest(StopOptions):
    inputs: list[Any] | dict[str, Any] | str = Field(
        description="A nested list, or an object of them by input name. One row may come without its batch axis. "
        "A text model also takes a text, or a list of texts or of pairs."
    )
    id: str | int | None = Field(None, description="Echoed in every event.")


class Event(BaseModel):
    """Every row's best result so far."""

    model_config = ConfigDict(extra="forbid")

    id: str | int | None
    model: str
    resolution: int
    resolutions: int = Field(description="How many the model has; the last is exact.")
    outputs: dict[str, Any] = Field(description="Nested lists by output name; what is not finite is null.")
    infinities: dict[str, dict[str, list[int]]] | None = Field(
        None, description="Only if an output has any: the flat indices of its `positive` and `negative` infinities."
    )
    decisions: list[Any] | None = Field(description="One for each row; null for a `value` model.")
    row_resolutions: list[int] = Field(description="The resolution that each row has reached.")
    error_bar: float | None = Field(description="The largest over the rows; null without calibration.")
    exact: bool
    final: bool
    reason: Reason | None = Field(description="Why the request stopped; only the final event has one.")
    elapsed_ms: float
    truncated: list[bool] | None = Field(None, description="Only for text: whether each row was cut to fit the model.")
    offsets: list[list[list[int]]] | None = Field(None, description="Only for a tagger: each token's [start, end].")


class ModelDescription(BaseModel):
    """What `sooner inspect` shows, with the state of calibration."""

    model_config = ConfigDict(extra="allow")

    name: str


class ModelList(BaseModel):
    models: list[ModelDescription]
