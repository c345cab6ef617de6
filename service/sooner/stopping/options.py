"""The options of a request, checked in one place for Python, the command line, HTTP and NAME.toml."""

import difflib
from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, Strict, ValidationError, field_validator

from sooner.errors import SoonerError

DEFAULT_RISK = 0.001


def as_names(names: Any) -> Any:
    """One string holds names with commas between them, as on a command line and in transformers' pipelines."""
    return [name.strip() for name in names.split(",") if name.strip()] if isinstance(names, str) else names


_Number = Annotated[float, Strict()]
_Names = Annotated[tuple[str, ...], BeforeValidator(as_names)]
Aggregation = Literal["none", "simple", "first", "max", "average"]
_Schema = TypeVar("_Schema", bound=BaseModel)


class StopOptions(BaseModel):
    """With none given, a row stops when it is settled at the model's risk; without calibration it goes on to exact."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    early_stop: bool | None = Field(None, strict=True, description="false: every resolution, to exact.")
    gray_zone: tuple[_Number, _Number] | None = Field(None, description="Go on while a score is inside [low, high].")
    margin: _Number | None = Field(None, ge=0, description="Go on while the two highest outputs are closer than this.")
    risk: _Number | None = Field(None, gt=0, lt=1, description="The share of rows that may differ from exact.")
    tolerance: _Number | None = Field(None, ge=0, description="Go on until the error bar is this small.")
    threshold: _Number | None = Field(None, description="Where a threshold model's decision turns; default 0.5.")
    max_resolution: int | None = Field(None, ge=1, strict=True, description="Stop there at the latest.")
    deadline_ms: _Number | None = Field(None, gt=0, description="From arrival; the best resolution so far answers.")
    probability_tolerance: _Number | None = Field(
        None, ge=0, le=1, description="Also go on until the error bar of the probabilities is this small."
    )
    min_cosine: _Number | None = Field(None, gt=0, le=1, description="The least cosine to the float32 embedding.")
    exact_top: int | None = Field(
        None, ge=1, strict=True, description="Only this many places of a whole ranking are sure."
    )
    learn: bool | None = Field(None, strict=True, description="false: keep these rows out of learning and audits.")

    # These say what to answer, rather than when to stop.
    outputs: _Names | None = Field(None, description="The outputs to send; by default all.")
    truncate: bool | None = Field(None, strict=True, description="false: refuse a text that would be cut.")
    truncation_direction: Literal["left", "right"] | None = Field(None, description="The end that a long text loses.")
    normalize: bool | None = Field(None, strict=True, description="true: vectors of length 1; false: as pooled.")
    prompt_name: str | None = Field(None, description="Which of an embedder's prompts goes before each text.")
    dimensions: int | None = Field(None, ge=1, strict=True, description="Cut each vector to its first so many values.")
    top_n: int | None = Field(
        None, ge=0, strict=True, description="How many documents to rank; all by default, or with 0."
    )
    labels: _Names | None = Field(
        None, min_length=1, max_length=4096, description="For an NLI model: the labels to choose among."
    )
    multi_label: bool | None = Field(None, strict=True, description="true: judge each of `labels` by itself.")
    hypothesis_template: str | None = Field(None, description="A sentence with {} in the place of the label.")
    aggregation: Aggregation | None = Field(None, description="How a tagger's tokens are joined into entities.")
    ignore_labels: _Names | None = Field(None, description="The labels that make no entity; by default O.")

    @field_validator("gray_zone")
    @classmethod
    def _must_rise(cls, zone: tuple[float, float] | None) -> tuple[float, float] | None:
        if zone is not None and zone[0] > zone[1]:
            raise ValueError(f"it is reversed; give [low, high], here [{zone[1]}, {zone[0]}]")
        return zone


NO_OPTIONS = StopOptions()
# Where answers are exact by default, as on the Open Inference Protocol, any of these asks for an early stop.
ASK_FOR_EARLY_STOP = (
    "early_stop",
    "gray_zone",
    "margin",
    "risk",
    "tolerance",
    "probability_tolerance",
    "min_cosine",
    "top_n",
    "exact_top",
)
# The others suit only some models. Each task, and each decision, names those that it reads.
OPTIONS_OF_EVERY_MODEL = frozenset(
    {
        "early_stop",
        "gray_zone",
        "margin",
        "risk",
        "tolerance",
        "threshold",
        "max_resolution",
        "deadline_ms",
        "learn",
        "outputs",
    }
)


def validated(schema: type[_Schema], values: Mapping[str, Any]) -> _Schema:
    """`schema` filled from `values`, or a `bad_option` error that names the first fault."""
    try:
        return schema.model_validate({name: v.item() if isinstance(v, np.generic) else v for name, v in values.items()})
    except ValidationError as error:
        raise explained(schema, error) from None


def explained(schema: type[BaseModel], error: ValidationError) -> SoonerError:
    fault = error.errors(include_url=False)[0]
    name = str(fault["loc"][0])[:80] if fault["loc"] else ""
    if fault["type"] == "extra_forbidden":
        close = difflib.get_close_matches(name, schema.model_fields, n=1)
        hint = f"did you mean {close[0]!r}? The" if close else "the"
        known = ", ".join(schema.model_fields)
        return SoonerError(f"unknown option {name!r}; {hint} options are {known}", "bad_option")
    problem = fault["msg"].removeprefix("Value error, ")
    if name == "gray_zone" and fault["type"] != "value_error":
        problem = "give two numbers, as in [0.3, 0.6]"
    return SoonerError(f"{name}: {problem}" if name else problem, "bad_option")
