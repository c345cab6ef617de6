"""The flags of `serve` and `demo`, made from the server's settings so that the two cannot drift apart."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

import typer
from pydantic import ValidationError
from pydantic.fields import FieldInfo

from sooner.errors import SoonerError
from sooner.http.settings import Settings

_Command = TypeVar("_Command", bound=Callable[..., None])

_MAIN = ("host", "port", "data_dir", "threads", "workers", "ray", "decision", "learn")
_ONLY_A_VARIABLE = ("api_key",)  # any user of the machine can read a command line


def with_server_flags(command: _Command) -> _Command:
    """Show Typer one option for each setting, in the place of the command's `**flags`."""
    signature = inspect.signature(command)
    own = [parameter for parameter in signature.parameters.values() if parameter.kind is not parameter.VAR_KEYWORD]
    names = dict.fromkeys([*_MAIN, *Settings.model_fields])
    flags = [_flag(name, Settings.model_fields[name]) for name in names if name not in _ONLY_A_VARIABLE]
    command.__signature__ = signature.replace(parameters=own + flags)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in own + flags}
    return command


def _flag(name: str, field: FieldInfo) -> inspect.Parameter:
    """Values stay text and default to None: the settings check them, and fall back on the SOONER_* variable."""
    is_switch = field.annotation is bool
    default = {True: "on", False: "off"}[field.default] if is_switch else field.default
    shown = f" Default: {default}." if isinstance(default, str | int | float) else ""
    option = typer.Option(
        help=f"{field.description}{shown}",
        metavar=" " if is_switch else name.rpartition("_")[2].upper(),
        show_default=False,
        rich_help_panel=None if name in _MAIN else "Limits and operation",
    )
    kind = bool | None if is_switch else str | None
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind, option])


def settings_from(flags: dict[str, Any]) -> Settings:
    given = {name: value for name, value in flags.items() if value is not None}
    try:
        return Settings(**given)
    except ValidationError as error:
        fault = error.errors()[0]
    problem = fault["msg"].removeprefix("Value error, ")
    if not fault["loc"]:
        raise SoonerError(problem, "bad_option")
    name = str(fault["loc"][0])
    source = f"--{name.replace('_', '-')}" if name in given else f"SOONER_{name.upper()}"
    raise SoonerError(f"{source}: {problem}", "bad_option")
