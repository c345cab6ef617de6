"""What `sooner demo` shows: sample digits sent to its own server through SSE and WebSocket."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import httpx
import numpy as np
from httpx_sse import EventSource
from numpy.typing import NDArray
from rich.console import Console
from rich.table import Table
from websockets.exceptions import WebSocketException
from websockets.sync.client import ClientConnection, connect

from sooner.errors import SoonerError
from sooner.formats import dump_json
from sooner.http.native.page import sample_digits
from sooner.kernels import kernel_name

_MODEL = "/v1/models/digits"
_SURVEYED = 1000

_Event = dict[str, Any]


def show_tour(url: str, api_key: str | None) -> None:
    console = Console(highlight=False)
    console.print(f"[bold]Sooner[/] is serving the shipped models on the [bold]{kernel_name()}[/] kernel.")
    headers = {"authorization": f"Bearer {api_key}"} if api_key else {}
    try:
        with (
            httpx.Client(base_url=url, headers=headers, timeout=60, trust_env=False) as http,
            connect(f"ws{url.removeprefix('http')}{_MODEL}/ws", additional_headers=headers, proxy=None) as socket,
        ):
            _show_digits(console, http, socket)
    except (SoonerError, httpx.HTTPError, WebSocketException, OSError) as error:
        console.print(f"The digits could not be shown: {error}", markup=False)
    console.print(f"\nOpen [bold]{url}/[/] to draw your own. Ctrl+C stops the server.", soft_wrap=True)


def _show_digits(console: Console, http: httpx.Client, socket: ClientConnection) -> None:
    pixels, labels = sample_digits()
    response = http.post(f"{_MODEL}/predict", content=dump_json({"inputs": pixels[:_SURVEYED]}))
    survey = _event(response.text)
    reached: list[int] = survey["row_resolutions"]
    legible = [row for row, decision in enumerate(survey["decisions"]) if decision == labels[row]]
    by_difficulty = sorted(legible, key=reached.__getitem__)
    console.print("A 4-bit answer comes first; sharper ones only if they could change the decision.")
    streams = {"SSE": partial(_over_sse, http), "WebSocket": partial(_over_socket, socket)}
    for turn, (title, refine) in enumerate(streams.items()):
        console.print(f"\n[bold]Over {title}[/]")
        for row in (by_difficulty[turn], by_difficulty[-1 - turn]):
            console.print(_card(pixels[row], labels[row], refine(pixels[row])))
    shares = ", ".join(f"{rows / len(reached):.1%} at {at}" for at, rows in sorted(Counter(reached).items()))
    console.print(f"\nResolutions at which {len(reached):,} MNIST digits stop: {shares}.")


def _over_sse(http: httpx.Client, row: NDArray[np.float32]) -> Iterator[_Event]:
    with http.stream("POST", f"{_MODEL}/stream", content=dump_json({"inputs": row})) as response:
        yield from (_event(event.data) for event in EventSource(response).iter_sse() if event.data)


def _over_socket(socket: ClientConnection, row: NDArray[np.float32]) -> Iterator[_Event]:
    socket.send(dump_json({"inputs": row}).decode())
    while not (event := _event(socket.recv()))["final"]:
        yield event
    yield event


def _event(text: str | bytes) -> _Event:
    event: _Event = json.loads(text)
    if "error" in event:
        raise SoonerError(event["error"], event["code"])
    return event


def _card(row: NDArray[np.float32], label: int, events: Iterable[_Event]) -> Table:
    lines = [f"a handwritten {label}", *map(_event_line, events)]
    card = Table.grid(padding=(0, 2))
    card.add_row(_picture(row), "\n".join(lines))
    return card


def _event_line(event: _Event) -> str:
    scores = event["outputs"]["probabilities"][0]
    error_bar = f" +/- {event['error_bar']:.3f}" if event["error_bar"] is not None and not event["exact"] else ""
    outcome = f"[bold green]{event['reason']}[/]" if event["final"] else "[yellow]goes on[/]"
    return (
        f"resolution {event['resolution']}/{event['resolutions']}: [bold]{int(np.argmax(scores))}[/] "
        f"at {max(scores):.3f}{error_bar:10} {event['elapsed_ms']:5.2f} ms  {outcome}"
    )


def _picture(row: NDArray[np.float32]) -> str:
    """The middle 24 x 24 pixels, six to a character that any terminal can show."""
    ink = row.reshape(28, 28)[2:26, 2:26].reshape(8, 3, 12, 2).mean(axis=(1, 3))
    return "\n".join("".join(" .+#@"[min(int(value * 5), 4)] for value in line) for line in ink)
