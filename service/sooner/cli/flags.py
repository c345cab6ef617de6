"""Groups of flags that commands share. Those of a request and of the server are made from the fields that define them.

A command's parameter that is annotated with `Flags` stands for the whole group, and gets its values as one object.
"""

import functools
import inspect
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from pydantic import ValidationError
from typer import Argument, Option

from sooner.errors import SoonerError
from sooner.http.settings import Settings
from sooner.jobs.settings import JobSettings
from sooner.stopping.options import StopOptions, validated

FILE_FORMATS = ".npy, .npz, JSON, JSON Lines, CSV, TSV, Parquet, a text a line, a photograph or a folder of them"
OPTIONS_THAT_SHAPE_TEXTS = ("prompt_name", "labels", "hypothesis_template", "truncation_direction")
ModelPath = Annotated[Path, Argument(metavar="MODEL", help="An ONNX file, a model folder, or hf:ORG/NAME.")]
Threads = Annotated[
    int | None, Option(min=1, envvar="SOONER_THREADS", help="Threads to compute with.", show_default="the CPU quota")
]
Output = Annotated[
    Path | None, Option("--output", "-o", help="Write all answers to a .csv, .tsv, .jsonl or .npy; - is CSV on stdout.")
]
Events = Annotated[bool, Option("--json", help="Print one event a line.")]
RequestId = Annotated[str | None, Option("--id", help="Echoed in every event.")]

# The panels of the server's --help, in order. A setting that is not listed is a limit.
_SERVER_PANELS: dict[str | None, tuple[str, ...]] = {
    None: ("host", "port", "calibrate", "threads", "data_dir"),
    "Models": ("learn", "decision", "pooling", "reload_seconds"),
    "Network": ("root_path", "allow_origins", "keep_alive_seconds", "shutdown_seconds"),
    "Logs and metrics": ("metrics", "access_log", "log_format", "log_level"),
    "Limits": (),
    "Matrices, jobs and Ray": tuple(JobSettings.model_fields),
}
_ONLY_A_VARIABLE = "api_key"  # any user of the machine can read a command line


class Reading(NamedTuple):
    """How to read FILE."""

    drop: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="Leave it out: a name, or a number from 1. May be repeated.")
    ] = None
    text: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="The texts' column, by number if no header. Twice: pairs.")
    ] = None
    query: Annotated[str | None, Option(metavar="TEXT", help="For a reranker. FILE holds the documents.")] = None
    encoding: Annotated[str | None, Option(help="Such as cp1252.", show_default="UTF-8, -16 or -32")] = None
    header: Annotated[bool | None, Option(help="Whether CSV has a header.", show_default="as it looks")] = None


class Loading(NamedTuple):
    """What `load` is given."""

    decision: Annotated[str | None, Option(metavar="argmax|threshold|value", help="What the output is for.")] = None
    pooling: Annotated[str | None, Option(metavar="MODE", help="For an encoder: mean, cls, lasttoken, ...")] = None
    allow_non_finite: Annotated[bool | None, Option(help="Let NaN, empty cells and infinity reach any model.")] = None
    threads: Threads = None
    data_dir: Annotated[
        Path | None,
        Option(envvar="SOONER_DATA_DIR", help="A server's data folder, with what it has learnt."),
    ] = None


class Flags(NamedTuple):
    parameters: list[inspect.Parameter]
    build: Callable[[dict[str, Any]], Any]  # from the flags that were given, so that the others keep their defaults


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer each group's flags, and add to an error the flag that carries out its remedy."""
    own, groups = [], dict[str, Flags]()
    for name, parameter in inspect.signature(command, eval_str=True).parameters.items():
        if isinstance(group := getattr(parameter.annotation, "__metadata__", [None])[0], Flags):
            groups[name] = group
        else:
            own.append(parameter)
    shared = [parameter for group in groups.values() for parameter in group.parameters]
    parameters = {each.name: each.replace(kind=each.KEYWORD_ONLY) for each in own + shared}

    @functools.wraps(command)
    def run(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group.build(given(**{each.name: values.pop(each.name) for each in group.parameters}))
        try:
            command(**values)
        except SoonerError as error:
            if error.option in parameters and (flag := flag_of(str(error.option))) not in error.message:
                flag += f" or --no-{error.option}" * (error.option == "header")
                raise SoonerError(f"{error.message} ({flag})", error.code) from None
            raise

    run.__signature__ = inspect.Signature(list(parameters.values()))  # type: ignore[attr-defined]
    run.__annotations__ = {name: parameter.annotation for name, parameter in parameters.items()}
    return run


def flags_of(group: type[Reading | Loading], *names: str) -> Flags:
    """All of the group, unless `names` are given."""
    parameters = inspect.signature(group).parameters
    return Flags([parameters[name] for name in names or parameters], lambda values: group(**values))


def request_flags(*names: str) -> Flags:
    """By default, every option of a request but `learn`, since a command never learns."""
    schemas = StopOptions.model_json_schema()["properties"]
    parameters = []
    for name in names or [name for name in schemas if name != "learn"]:
        schema = schemas[name]["anyOf"][0]
        kinds: dict[str, Any] = {"boolean": bool, "integer": int, "number": float, "string": str, "array": list[str]}
        kind, metavar = kinds[schema["type"]], "|".join(schema.get("enum", ())) or None
        if schema["type"] == "array":
            kind, metavar = (tuple[float, float], "LOW HIGH") if "prefixItems" in schema else (kind, "A,B,...")
        parameters.append(_flag(name, kind, schemas[name]["description"], metavar, "Options of a request"))

    def build(values: dict[str, Any]) -> StopOptions:
        # One word holds names with commas between them. If the flag is repeated, each word is one name.
        words = {name: value[0] for name, value in values.items() if isinstance(value, list) and len(value) == 1}
        return validated(StopOptions, values | words)

    return Flags(parameters, build)


def server_flags() -> Flags:
    """Values stay text: the settings check them, and fall back on the SOONER_* variable."""
    listed = {_ONLY_A_VARIABLE, *(name for names in _SERVER_PANELS.values() for name in names)}
    panels: dict[str | None, Iterable[str]] = {**_SERVER_PANELS}
    panels["Limits"] = [name for name in Settings.model_fields if name not in listed]
    parameters = []
    for panel, names in panels.items():
        for name in names:
            field = Settings.model_fields[name]
            kind = bool if field.annotation is bool else str
            default = {True: "on", False: "off"}[field.default] if kind is bool else field.default
            shown = f" Default: {default}." if isinstance(default, str | int | float) and default != "" else ""
            help = f"{field.description}{shown}"
            parameters.append(_flag(name, kind, help, name.rpartition("_")[2].upper(), panel))
    return Flags(parameters, _server_settings)


def _server_settings(values: dict[str, Any]) -> Settings:
    try:
        return Settings(**values)
    except ValidationError as error:
        fault = error.errors()[0]
    problem = fault["msg"].removeprefix("Value error, ")
    if not fault["loc"]:
        raise SoonerError(problem, "bad_option")
    name = str(fault["loc"][0])
    raise SoonerError(f"{flag_of(name) if name in values else f'SOONER_{name.upper()}'}: {problem}", "bad_option")


def _flag(name: str, kind: Any, help: str, metavar: str | None, panel: str | None) -> inspect.Parameter:
    help = help.replace("[", r"\[")  # or rich would take [low, high] for a style
    option = Option(help=help, metavar=" " if kind is bool else metavar, show_default=False, rich_help_panel=panel)
    annotation = Annotated[kind | None, option]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def flag_of(option: str) -> str:
    return f"--{option.replace('_', '-')}"


def given(**values: object) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def with_gray_zone_apart(arguments: list[str]) -> list[str]:
    """`--gray-zone 0.3,0.6`, as a query string has it, becomes the two words that the option takes."""
    words: list[str] = []
    for word in arguments:
        if word.startswith("--gray-zone="):
            words.append("--gray-zone")
            word = word.partition("=")[2]
        words += word.strip("[]").split(",") if words[-1:] == ["--gray-zone"] and "," in word else [word]
    return words
