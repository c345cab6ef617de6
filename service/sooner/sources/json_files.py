"""Reading a model's JSON files, with errors that name the file."""

import json
from pathlib import Path
from typing import Any

from sooner.errors import SoonerError


def read_json(path: Path) -> Any:
    """By Python's own parser, as in transformers, which writes NaN, Infinity and integers of 31 digits."""
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise damaged(path, error) from None


def read_object(path: Path | None) -> dict[str, Any]:
    """Empty if there is no such file."""
    content = read_json(path) if path else {}
    if not isinstance(content, dict):
        raise SoonerError(f"{path} does not hold a JSON object; copy it again", "bad_model")
    return content


def damaged(path: Path, cause: object) -> SoonerError:
    return SoonerError(f"cannot read {path} ({str(cause)[:200]}); copy it again", "bad_model")


def unsupported(file: Path | str, setting: str, value: object, instead: str = "send token ids") -> SoonerError:
    """For a setting that changes the model's answer in a way that Sooner cannot follow."""
    shown = json.dumps(value, default=str, ensure_ascii=False)[:120]
    remedy = f"remove it if the model does not need it, or else {instead}"
    return SoonerError(f"{file} sets {setting} to {shown}, which Sooner cannot honour; {remedy}", "bad_model")
