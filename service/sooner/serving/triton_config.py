"""What Sooner takes from Triton's config.pbtxt: which versions to serve, and the name of the model's file."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path, PurePath
from typing import Any

from sooner.errors import SoonerError

CONFIG_FILE = "config.pbtxt"
MODEL_FILE = "model.onnx"

_TOKEN = re.compile(r"""#.*|"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'|[\w.+-]+|\S""")
_CLOSING = {"{": "}", "<": ">"}

_Message = dict[str, list[Any]]  # each field's values: words, or messages


@dataclass(frozen=True)
class TritonConfig:
    file_name: str = MODEL_FILE
    latest: int | None = 1  # how many of the highest versions are served; None for all
    specific: tuple[int, ...] | None = None  # if given, these are served instead
    ignored: tuple[str, ...] = ()

    def served(self, versions: Collection[int]) -> list[int]:
        """The highest first."""
        if self.specific is not None:
            return sorted(set(versions) & set(self.specific), reverse=True)
        return sorted(versions, reverse=True)[: self.latest]


def read_config(folder: Path) -> TritonConfig:
    path = folder / CONFIG_FILE
    try:
        return _parsed(path.read_text("utf-8-sig", "replace"))
    except FileNotFoundError:
        return TritonConfig()
    except OSError as error:
        raise SoonerError(f"cannot read {path}: {error.strerror}", "bad_model") from None
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        fault = error if isinstance(error, ValueError) else "a field has the wrong form"
        raise SoonerError(f"{path} is damaged ({fault}); correct it, or remove it", "bad_model") from None


@lru_cache(maxsize=256)
def _parsed(text: str) -> TritonConfig:
    fields = _message((token for token in _TOKEN.findall(text) if not token.startswith("#")), "")
    file_name = fields.pop("default_model_filename", [""])[-1] or MODEL_FILE
    if PurePath(file_name).is_absolute() or ".." in PurePath(file_name).parts:
        raise ValueError("default_model_filename must be inside the version's folder")
    policy: _Message = fields.pop("version_policy", [{}])[-1]
    if len(policy) > 1 or not policy.keys() <= {"latest", "all", "specific"}:
        raise ValueError("version_policy takes one of latest, all and specific")
    latest = None if "all" in policy else int(policy.get("latest", [{}])[-1].get("num_versions", [1])[-1])
    specific = tuple(map(int, policy["specific"][-1].get("versions", ()))) if "specific" in policy else None
    if latest is not None and latest < 0:
        raise ValueError("num_versions is negative")
    return TritonConfig(file_name, latest, specific, tuple(fields))


def _message(tokens: Iterator[str], end: str) -> _Message:
    """Protobuf's text format, up to the token `end`. Its own parser would need Triton's schema."""
    fields: _Message = {}
    values: list[Any] = []
    while (token := next(tokens, "")) != end:
        if token[:1] in ("'", '"') and values and isinstance(values[-1], str):
            values[-1] += token[1:-1]  # adjacent strings are one
        elif token.isidentifier():
            values, first = fields.setdefault(token, []), next(tokens, "")
            values += _values(tokens, next(tokens, "") if first == ":" else first)
        elif token not in (",", ";"):
            raise ValueError(f"expected a field's name, not {token or 'the end'!r}")
    return fields


def _values(tokens: Iterator[str], first: str) -> list[Any]:
    if first in _CLOSING:
        return [_message(tokens, _CLOSING[first])]
    if first == "[":
        values = []
        while (token := next(tokens, "")) != "]":
            values += [] if token == "," else _values(tokens, token)
        return values
    if len(first) > 1 and first[0] in "'\"":
        return [first[1:-1]]
    if not re.match(r"[\w.+-]", first):
        raise ValueError(f"expected a value, not {first or 'the end'!r}")
    return [first]
