"""Matching the names of columns to those of a model's inputs."""

import re
from collections.abc import Callable, Iterable, Sequence


def match_names(columns: Sequence[str], inputs: Sequence[str], *, any_case: bool = False) -> dict[str, str]:
    """The column for each input that has one: the same name, or else the only one that skl2onnx would give its name."""
    matches: dict[str, str] = {}
    forms: list[Callable[[str], str]] = [str, _as_exported, lambda name: _as_exported(name).casefold()]
    for form in forms if any_case else forms[:2]:
        if len(matches) < len(inputs):
            free, wanted = _by_form(columns, matches.values(), form), _by_form(inputs, matches, form)
            matches |= {
                wanted[key][0]: free[key][0] for key in wanted if len(wanted[key]) == len(free.get(key, ())) == 1
            }
    return {name: matches[name] for name in inputs if name in matches}


def _by_form(names: Sequence[str], taken: Iterable[str], form: Callable[[str], str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for name in set(names).difference(taken):
        groups.setdefault(form(str(name)), []).append(name)
    return groups


def _as_exported(column: str) -> str:
    name = re.sub(r"[^\w+]", "_", column)
    return f"_{name}" if name[:1].isdigit() else name
