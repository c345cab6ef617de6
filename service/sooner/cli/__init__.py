"""The `sooner` command. Each subcommand imports what is heavy only when it runs."""

import sys
from typing import Annotated

import typer

from sooner.cli import bench, calibrate, export, inspect, predict, search, serve, simulate
from sooner.cli.flags import with_flags, with_gray_zone_apart
from sooner.cli.running import run

app = typer.Typer(
    help="Serve ONNX models that answer in steps, and stop once more precision cannot change the decision.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_COMMANDS = (serve.demo, serve.serve, predict.predict, inspect.inspect, calibrate.calibrate, export.export, bench.bench)
for _command in (*_COMMANDS, search.search, simulate.simulate):
    app.command()(with_flags(_command))


@app.callback(invoke_without_command=True)
def _show_version(version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False) -> None:
    if version:
        from importlib import metadata

        print(f"sooner {metadata.version('sooner')}")
        raise typer.Exit


def main() -> None:
    run(lambda: app(with_gray_zone_apart(sys.argv[1:])))
