"""`sooner serve` and `sooner demo`"""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from sooner.cli.flags import server_flags
from sooner.http.settings import Settings

_PATHS = typer.Argument(
    metavar="PATH",
    envvar="SOONER_MODELS",
    help="ONNX files, model folders, folders of either, or hf:ORG/NAME; Triton's NAME/1/model.onnx too. "
    "NAME=MODEL serves one under another name. "
    "With none, only searches and jobs are served.",
)


def serve(settings: Annotated[Settings, server_flags()], paths: Annotated[list[Path] | None, _PATHS] = None) -> None:
    """Serve ONNX models, searches and jobs over HTTP, SSE and WebSocket.

    Each option is also a variable: --data-dir is SOONER_DATA_DIR. Set SOONER_API_KEY to require a key.
    """
    from sooner.http.server import run_server

    run_server(settings, _with_hub_names_whole(paths or []))


def demo(settings: Annotated[Settings, server_flags()]) -> None:
    """Serve the shipped models, show a few real digits being refined, and keep serving.

    The options are those of `sooner serve`.
    """
    from sooner.cli.tour import show_tour
    from sooner.http.server import run_server
    from sooner.storage import SHIPPED

    if "log_level" not in settings.model_fields_set:
        settings = settings.model_copy(update={"log_level": "warning"})
    key = settings.api_key.get_secret_value() if settings.api_key else None
    models = [SHIPPED / f"{name}.onnx" for name in ("digits", "parity", "parity-paper")]
    run_server(settings, models, partial(show_tour, api_key=key))


def _with_hub_names_whole(paths: list[Path]) -> list[Path]:
    """SOONER_MODELS is split at colons, which parts hf from ORG/NAME."""
    whole: list[Path] = []
    for path in paths:
        follows_hf = bool(whole) and str(whole[-1]).rpartition("=")[2] == "hf"
        if follows_hf and not (whole[-1].exists() and path.exists()):
            path = Path(f"{whole.pop()}:{path}")
        whole.append(path)
    return whole
