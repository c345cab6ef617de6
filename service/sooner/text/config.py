"""What the JSON files beside a Hugging Face model say about its input and its decision."""

from pathlib import Path
from typing import Any

from sooner.errors import SoonerError
from sooner.formats import parse_json

_DEFAULT_MAX_TOKENS = 512
_UNLIMITED = 1 << 24  # transformers writes 1e30 for "no limit"
_CLASSIFIERS = ("ForSequenceClassification", "ForTokenClassification", "ForImageClassification")


class Config:
    """config.json and tokenizer_config.json; either may be missing."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "config.json"
        self._model, self._tokenizer = _read(self._path), _read(folder / "tokenizer_config.json")
        pad_id = self._model.get("pad_token_id")
        self.pad_id: int = pad_id if isinstance(pad_id, int) and pad_id >= 0 else 0

    @property
    def multi_label(self) -> bool:
        return self._model.get("problem_type") == "multi_label_classification"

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
