"""What `sooner-load` and `sooner-benchmark` share."""

import math
from contextlib import suppress
from typing import Any

import typer

from sooner import SoonerError
from sooner.cli.running import run

__all__ = ["new_app", "numbers", "run"]


def new_app() -> typer.Typer:
    settings = {"help_option_names": ["-h", "--help"]}
    return typer.Typer(add_completion=False, pretty_exceptions_enable=False, context_settings=settings)


def numbers(flag: str, text: str | None, kind: type) -> list[Any]:
    """The values of an option such as `--rate 100,200`."""
    with suppress(ValueError):
        values = [kind(part) for part in text.split(",")] if text is not None else []
        if all(0 < value < math.inf for value in values):
            return values
    raise SoonerError(f"{flag} takes {'whole ' * (kind is int)}numbers above 0, not {text!r}", "bad_option")
