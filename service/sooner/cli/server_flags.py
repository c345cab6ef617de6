"""The flags of `serve` and `demo`, made from the server's settings so that the two cannot drift apart."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

import typer
from pydantic import ValidationError
from pydantic.fields import FieldInfo

from sooner.errors import SoonerError
from sooner.http.settings import Settings
from sooner.jobs.settings import JobSettings

_Command = TypeVar("_Command", bound=Callable[..., None])

# The panels of --help, in order. A setting that is not listed is a limit.
_GROUPS: dict[str | None, tuple[str, ...]] = {
    None: ("host", "port", "calibrate", "threads", "data_dir"),
    "Models": ("learn", "decision", "reload_seconds"),
    "Network": ("root_path", "allow_origins", "keep_alive_seconds", "shutdown_seconds"),
    "Logs and metrics": ("metrics", "access_log", "log_format", "log_level"),
    "Limits": (),
    "Matrices, jobs and Ray": tuple(JobSettings.model_fields),
}
_ONLY_A_VARIABLE = ("api_key",)  # any user of the machine can read a command line


def with_server_flags(command: _Command) -> _Command:
    """Show Typer one option for each setting, in the place of the command's `**flags`."""
    signature = inspect.signature(command)
    own = [parameter for parameter in signature.parameters.values() if parameter.kind is not parameter.VAR_KEYWORD]
    listed = {*_ONLY_A_VARIABLE, *(name for names in _GROUPS.values() for name in names)}
    groups = _GROUPS | {"Limits": tuple(name for name in Settings.model_fields if name not in listed)}
    flags = [_flag(name, Settings.model_fields[name], panel) for panel, names in groups.items() for name in names]
    command.__signature__ = signature.replace(parameters=own + flags)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in own + flags}
    return command


def _flag(name: str, field: FieldInfo, panel: str | None) -> inspect.Parameter:
    """Values stay text and default to None: the settings check them, and fall back on the SOONER_* variable."""
    is_switch = field.annotation is bool
    default = {True: "on", False: "off"}[field.default] if is_switch else field.default
    shown = f" Default: {default}." if isinstance(default, str | int | float) and default != "" else ""
    option = typer.Option(
        help=f"{field.description}{shown}",
        metavar=" " if is_switch else name.rpartition("_")[2].upper(),
        show_default=False,
        rich_help_panel=panel,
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
