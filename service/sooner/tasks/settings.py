"""A model's settings: its NAME.toml, and what the caller of `load` sets over it."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import Field, model_validator

from sooner.errors import SoonerError
from sooner.runtime.programs.paper import PaperPartitions
from sooner.sources.sentence_config import PoolingMode
from sooner.stopping.decisions.values import Kind
from sooner.stopping.options import ASK_FOR_EARLY_STOP, StopOptions, validated


class ModelSettings(StopOptions):
    """The stop options here are the defaults of every request."""

    decision: Kind | None = None
    output: str | None = None
    bits: tuple[int, ...] | None = None
    input_partition: tuple[int, ...] | None = None
    weight_partitions: tuple[tuple[int, ...], ...] | None = None
    h_min: int | None = None
    max_tokens: int | None = Field(None, ge=8)
    pooling: PoolingMode | None = None
    default_pooling: PoolingMode | None = None  # for an encoder whose folder and settings name none
    prompts: dict[str, str] | None = None
    columns: tuple[str, ...] = ()
    allow_non_finite: bool = False
    audit_share: float = Field(0.01, ge=0, le=1)

    @model_validator(mode="after")
    def _partitions_come_together(self) -> Self:
        given = (self.input_partition is not None, self.weight_partitions is not None)
        if (any(given) or self.h_min is not None) and not all(given):
            raise ValueError("the paper's method needs both input_partition and weight_partitions")
        if all(given) and "bits" in self.model_fields_set:
            raise ValueError("give either bits or the paper's partitions, not both")
        return self

    @property
    def paper(self) -> PaperPartitions | None:
        if self.input_partition is None or self.weight_partitions is None:
            return None
        return PaperPartitions(self.input_partition, self.weight_partitions, self.h_min)

    @property
    def stop_defaults(self) -> dict[str, Any]:
        # The pooling itself follows `normalize`.
        return self.model_dump(include=set(StopOptions.model_fields) - {"normalize"}, exclude_none=True)

    @property
    def stops_early_by_default(self) -> bool:
        return not self.stop_defaults.keys().isdisjoint({*ASK_FOR_EARLY_STOP, "max_resolution", "deadline_ms"})


def settings_path(model: Path) -> Path:
    """NAME.toml; in Triton's NAME/1/model.onnx layout, NAME/NAME.toml serves too."""
    beside = model.with_suffix(".toml")
    if model.parent.name.isdigit() and not beside.exists():
        folder = model.absolute().parent.parent
        if (shared := folder / f"{folder.name}.toml").exists():
            return shared
    return beside


def calibration_path(model: Path) -> Path:
    return model.with_suffix(".calibration")


def fitted_path(model: Path) -> Path:
    return model.with_suffix(".fitted")


def companion_files(model: Path) -> list[Path]:
    """The files, beside the model's own, whose change should reload it."""
    return [settings_path(model), calibration_path(model), fitted_path(model)]


def read_settings(model: Path, overrides: Mapping[str, Any]) -> ModelSettings:
    written: dict[str, Any] = {}
    if model.name and (path := settings_path(model)).exists():
        try:
            written = tomllib.loads(path.read_text("utf-8-sig"))
            validated(ModelSettings, written)
        except (OSError, ValueError) as error:
            raise SoonerError(f"{path}: {error}", "bad_option") from None
    return validated(ModelSettings, written | {name: value for name, value in overrides.items() if value is not None})
