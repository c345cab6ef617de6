"""Several runs, one after another, under a live table."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.live import Live

from sooner import SoonerError
from sooner.formats import dump_json
from sooner_loadtest.load.generator import LoadPlan, generate
from sooner_loadtest.load.report import LEGEND, load_of, plot, table, verdict
from sooner_loadtest.load.tally import Summary
from sooner_loadtest.load.workloads import Workload

logger = logging.getLogger(__name__)

_FORMAT_VERSION = 1


def sweep(
    workload: Workload, plans: Sequence[LoadPlan], settings: dict[str, Any], *, as_json: bool, folder: Path | None
) -> None:
    """The runs that were finished are reported, even if a later one fails or is interrupted."""
    runs: list[Summary] = []
    console = Console(stderr=True)
    try:
        # Drawing holds up the sending, so only the current run is drawn.
        with Live(console=console, auto_refresh=False, transient=True) as live:
            for plan in plans:
                watch = (lambda run: live.update(table([run]), refresh=True)) if console.is_terminal else None
                runs.append(generate(workload, plan, watch))
    finally:
        if runs:
            _report(runs, settings | {"verdict": verdict(workload, runs)}, as_json, folder)
    if any("connection_failed" in run.errors and not run.answered for run in runs):
        raise SoonerError(f"{workload.address.url} stopped taking connections", "connection_failed")


def _report(runs: list[Summary], settings: dict[str, Any], as_json: bool, folder: Path | None) -> None:
    document = dump_json({"version": _FORMAT_VERSION, **settings, "runs": runs})
    if as_json:
        print(document.decode())
    else:
        Console(markup=False).print(table(runs), "", LEGEND, "", settings["verdict"], sep="\n", highlight=False)
    for run in runs:
        for warning in run.warnings:
            logger.warning("at %s, %s", load_of(run), warning)
    if folder:
        (folder / "load.json").write_bytes(document)
        plot(runs, f"{settings.get('model') or settings['matrix']} via {settings['via']}", folder / "load.png")
