"""Matching the names of columns to those of a model's inputs."""

import re
from collections.abc import Sequence


def match_names(columns: Sequence[str], inputs: Sequence[str]) -> dict[str, str]:
    """The column for each input that has one: its namesake, or else the only one that skl2onnx would give its name."""
    given = set(columns)
    matches = {name: name for name in inputs if name in given}
    if len(matches) < len(inputs):
        renamed: dict[str, list[str]] = {}
        for column in columns:
            if isinstance(column, str) and column not in matches:
                renamed.setdefault(_as_exported(column), []).append(column)
        matches |= {name: renamed[name][0] for name in inputs if name not in given and len(renamed.get(name, ())) == 1}
    return matches


def _as_exported(column: str) -> str:
    name = re.sub(r"[^\w+]", "_", column)
    return f"_{name}" if name[:1].isdigit() else name
