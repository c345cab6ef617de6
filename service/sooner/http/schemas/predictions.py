"""The /v1 routes for models."""

import dataclasses
from collections.abc import Iterator
from typing import Annotated, Any, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, create_model

from sooner.stopping.options import StopOptions
from sooner.tasks import events


class PredictionBody(StopOptions):
    inputs: list[Any] | dict[str, Any] | str = Field(
        description="A nested list, or an object of them by input name. One row may come without its batch axis. "
        "A text model also takes a text, or a list of texts or of pairs; a reranker an object with `query` and "
        "`documents`; an image classifier an image in base64, or a list of them."
    )
    id: str | int | None = Field(None, description="Echoed in every event.")
    task: str | None = Field(
        None, description="Refuse a model of another task. With `embedding`, answer as `embed` does in Python."
    )


def _event_fields() -> Iterator[tuple[str, Any]]:
    for field in dataclasses.fields(events.Event):
        python_type, doc = get_args(field.type) if get_origin(field.type) is Annotated else (field.type, events.Doc(""))
        default = ... if field.default is dataclasses.MISSING else None
        yield field.name, (doc.json_type or python_type, Field(default, description=doc.text or None))


_INFINITIES = "Only if an output has any: the flat indices of its `positive` and `negative` infinities."

Event = create_model(
    "Event",
    __doc__=events.Event.__doc__,
    __config__=ConfigDict(extra="forbid"),
    infinities=(dict[str, dict[str, list[int]]], Field(None, description=_INFINITIES)),
    **dict(_event_fields()),
)


class ModelDescription(BaseModel):
    """What `sooner inspect` shows, with the state of calibration."""

    model_config = ConfigDict(extra="allow")

    name: str


class ModelList(BaseModel):
    models: list[ModelDescription]
    object: str
    data: list[dict[str, Any]] = Field(description="The models as OpenAI lists them.")
