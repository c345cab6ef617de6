"""What the JSON files beside a Hugging Face model say about its input and its decision."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.formats import parse_json
from sooner.kernels.layers import Floats
from sooner.stopping.decisions import DEFAULT_THRESHOLD, Decision

_DEFAULT_MAX_TOKENS = 512
_UNLIMITED = 1 << 24  # transformers writes 1e30 for "no limit"
_CLASSIFIERS = ("ForSequenceClassification", "ForTokenClassification", "ForImageClassification")


@dataclass(frozen=True)
class LabelLists(Decision):
    """Decides a list for each row: a label for each token, or the labels whose scores pass the threshold."""

    def decide(self, scores: Floats) -> NDArray[Any] | None:
        choices, names = self.choose(scores), np.array(self.labels, object)
        lists = (names[row == 1] if self.kind == "threshold" else names[row] for row in choices)
        return np.fromiter((each.tolist() for each in lists), object, len(choices))


class Config:
    """config.json and tokenizer_config.json; either may be missing."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "config.json"
        self._model, self._tokenizer = _read(self._path), _read(folder / "tokenizer_config.json")
        pad_id = self._model.get("pad_token_id")
        self.pad_id: int = pad_id if isinstance(pad_id, int) and pad_id >= 0 else 0

    @property
    def max_tokens(self) -> int:
        positions = self._model.get("max_position_embeddings") or self._model.get("n_positions")
        if isinstance(positions, int) and positions % 8 == 2:
            positions -= 2  # RoBERTa and its descendants never use their first two positions
        limits = (positions, self._tokenizer.get("model_max_length"))
        return min((n for n in limits if isinstance(n, int) and 0 < n < _UNLIMITED), default=_DEFAULT_MAX_TOKENS)

    def labels(self, classes: int) -> tuple[str, ...] | None:
        """The names of a classifier's classes; None for any other model."""
        names, architectures = self._model.get("id2label"), self._model.get("architectures")
        if architectures:
            classifies = any(kind in str(architectures) for kind in _CLASSIFIERS)
        else:
            classifies = isinstance(names, dict) and len(names) == classes
        if not classifies or self._model.get("problem_type") == "regression":
            return None
        if not isinstance(names, dict):
            return tuple(f"LABEL_{index}" for index in range(classes))
        if names.keys() != set(map(str, range(classes))):
            fault = f"{self._path} names {len(names)} labels, and the graph has {classes} classes, numbered from 0"
            raise SoonerError(f"{fault}; use the config.json that was exported with it", "bad_model")
        return tuple(str(names[str(index)]) for index in range(classes))

    def decision(self, stated: Decision, classes: int, per_token: bool, threshold: float | None) -> Decision:
        """`stated` is the decision that the graph or the settings state. It is kept, and gets the labels."""
        labels = self.labels(classes)
        multi_label = self._model.get("problem_type") == "multi_label_classification" and not per_token
        if labels is None or (classes == 1 and not multi_label):
            return stated
        if stated.kind == "threshold":
            listed = multi_label and classes > 1
            return LabelLists("threshold", stated.link, stated.threshold, labels) if listed else stated
        if multi_label and stated.kind == "value":
            kind, names = (LabelLists, labels) if classes > 1 else (Decision, None)
            threshold = DEFAULT_THRESHOLD if threshold is None else threshold
            return kind("threshold", "sigmoid", threshold, names, outputs_are_scores=True)
        return (LabelLists if per_token else Decision)("argmax", stated.link, stated.threshold, labels)


def _read(path: Path) -> dict[str, Any]:
    try:
        content = parse_json(path.read_bytes())
    except FileNotFoundError:
        return {}
    except (OSError, SoonerError) as error:
        raise SoonerError(f"cannot read {path} ({error}); copy it again", "bad_model") from None
    if not isinstance(content, dict):
        raise SoonerError(f"{path} does not hold a JSON object; copy it again", "bad_model")
    return content
