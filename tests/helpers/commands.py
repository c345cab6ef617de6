"""Running the `sooner` command."""

import subprocess

from typer.testing import CliRunner

from servers import SOONER
from sooner.cli import app


def printed(*arguments):
    """What it prints when run in this process, which is quick; a fault is raised."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def run(*arguments):
    """In a process of its own, as a user meets it."""
    return subprocess.run([*SOONER, *map(str, arguments)], capture_output=True, text=True)
