"""The `sooner` command. Each subcommand is a file of the same name, and imports what is heavy only when it runs."""

import sys
from importlib import import_module
from typing import Annotated

import typer

from sooner.cli.options import with_gray_zone_apart
from sooner.cli.running import run

# NAME is the function NAME in sooner/cli/NAME.py. This is the order of --help.
_COMMANDS: list[str] = ["demo", "serve", "predict", "inspect", "calibrate", "export", "bench", "search", "simulate"]

app = typer.Typer(
    help="Serve ONNX models that answer in steps, and stop once more precision cannot change the decision.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _name in _COMMANDS:
    app.command()(getattr(import_module(f"sooner.cli.{_name}"), _name))


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"sooner {version('sooner')}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def main() -> None:
    run(lambda: app(with_gray_zone_apart(sys.argv[1:])))
