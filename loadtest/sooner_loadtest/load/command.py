"""`sooner-load`"""

import json
import math
import os
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from sooner import SoonerError
from sooner.cli import flags
from sooner_loadtest.commands import new_app, numbers, run

app = new_app()

_LOAD, _REQUESTS, _RESULTS = "Load", "Requests", "Results"


@app.command()
@flags.with_flags
def load(
    reading: Annotated[flags.Reading, flags.flags_of(flags.Reading)],
    model: Annotated[str | None, Argument(help="A served model's name.", show_default="the only one")] = None,
    url: Annotated[str, Option(help="The server. Its key is read from SOONER_API_KEY.")] = "http://127.0.0.1:8000",
    allow_remote: Annotated[bool, Option("--allow-remote", help="Allow a --url on another machine.")] = False,
    via: Annotated[
        Literal["http", "sse", "ws", "jobs"], Option(help="The route: predict, stream, a WebSocket, or the job queue.")
    ] = "http",
    rate: Annotated[
        str | None, Option(metavar="N,N…", help="Poisson arrivals a second (open loop).", rich_help_panel=_LOAD)
    ] = None,
    clients: Annotated[
        str | None,
        Option(metavar="N,N…", help="Clients that wait (closed loop).", show_default="1", rich_help_panel=_LOAD),
    ] = None,
    deadline_ms: Annotated[
        str | None, Option(metavar="MS,MS…", help="Sent along, and what `in time` means.", rich_help_panel=_LOAD)
    ] = None,
    allowance_ms: Annotated[
        float, Option(min=0, help="Tell the server a deadline this much shorter.", rich_help_panel=_LOAD)
    ] = 0,
    seconds: Annotated[float, Option(help="The length of each run.", rich_help_panel=_LOAD)] = 10,
    timeout_seconds: Annotated[float, Option(help="The wait for a run's last answers.", rich_help_panel=_LOAD)] = 5,
    connections: Annotated[int, Option(min=1, help="The most to open.", rich_help_panel=_LOAD)] = 1024,
    seed: Annotated[int, Option(min=0, help="Of arrivals and random inputs.", rich_help_panel=_LOAD)] = 0,
    inputs: Annotated[
        Path | None, Option(metavar="FILE", help="Rows to send, or the jobs' vectors.", rich_help_panel=_REQUESTS)
    ] = None,
    rows: Annotated[
        int, Option(min=1, help="Rows in a request. A reranker's is one query.", rich_help_panel=_REQUESTS)
    ] = 1,
    early_stop: Annotated[bool | None, Option(help="Or compute every resolution.", rich_help_panel=_REQUESTS)] = None,
    learn: Annotated[
        bool, Option("--learn", help="Let the server learn from these rows, and audit them.", rich_help_panel=_REQUESTS)
    ] = False,
    option: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="Any other option, such as margin=0.2.", rich_help_panel=_REQUESTS),
    ] = None,
    binary: Annotated[
        bool, Option("--binary/--no-binary", help="MessagePack bodies, or JSON.", rich_help_panel=_REQUESTS)
    ] = True,
    matrix: Annotated[
        str, Option(metavar="FILE|ROWSxCOLUMNS", help="The jobs' matrix.", rich_help_panel=_REQUESTS)
    ] = "1024x1024",
    as_json: Annotated[bool, Option("--json", help="Print JSON, not a table.", rich_help_panel=_RESULTS)] = False,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FOLDER", help="Write load.json and load.png.", rich_help_panel=_RESULTS),
    ] = None,
) -> None:
    """Put a Sooner server under load. Lists of rates, clients and deadlines are swept, one run for each pair."""
    from sooner_loadtest.load import preparation
    from sooner_loadtest.load.address import Address
    from sooner_loadtest.load.generator import LoadPlan
    from sooner_loadtest.load.sweep import sweep
    from sooner_loadtest.load.workloads import Workload

    if rate and clients:
        raise SoonerError("give --rate for an open loop or --clients for a closed one, not both", "bad_option")
    loads: list[dict[str, Any]] = [{"rate": value} for value in numbers("--rate", rate, float)]
    loads = loads or [{"clients": count} for count in numbers("--clients", clients or "1", int)]
    deadlines = numbers("--deadline-ms", deadline_ms, float)
    if not allowance_ms < min(deadlines, default=math.inf):
        raise SoonerError("--allowance-ms must be shorter than every deadline", "bad_option")
    numbers("--seconds", str(seconds), float)
    numbers("--timeout-seconds", str(timeout_seconds), float)
    common = LoadPlan(
        seconds, allowance_ms=allowance_ms, connections=connections, timeout_seconds=timeout_seconds, seed=seed
    )
    plans = [replace(common, deadline_ms=deadline, **each) for deadline in deadlines or [None] for each in loads]
    address = Address.parse(url, os.environ.get("SOONER_API_KEY"), allow_remote=allow_remote)
    sent = flags.given(early_stop=early_stop, learn=None if learn or via == "jobs" else False)
    sent |= dict(map(_named_value, option or ()))
    if output:
        output.mkdir(parents=True, exist_ok=True)

    with ExitStack() as stack:
        source: dict[str, Any] = {"options": sent, "file": inputs, "drop": reading.drop or (), "seed": seed}
        workload: Workload
        if via == "jobs":
            workload = stack.enter_context(preparation.jobs(address, matrix, **source))
            subject = {"matrix": matrix}
        else:
            workload = preparation.predictions(
                address, model, via=via, binary=binary, rows=rows, reading=reading, **source
            )
            subject = {"model": workload.model}
        settings = {**subject, "via": via, "rows": rows, "options": sent, "allowance_ms": allowance_ms}
        sweep(workload, plans, settings, as_json=as_json, folder=output)


def _named_value(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    name = name.replace("-", "_")
    if name in ("deadline_ms", "id"):
        raise SoonerError(f"--option cannot set {name}; a deadline is set with --deadline-ms", "bad_option")
    with suppress(ValueError):
        if equals:
            return name, json.loads(value)
    raise SoonerError(f"--option takes NAME=JSON, such as gray_zone=[0.3,0.6], not {text!r}", "bad_option")


def main() -> None:
    run(app)
