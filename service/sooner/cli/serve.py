"""`sooner serve`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from sooner.cli.server_flags import settings_from, with_server_flags

_PATHS = typer.Argument(
    metavar="PATH",
    envvar="SOONER_MODELS",
    help="ONNX files, model folders, folders of either, or hf:ORG/NAME; Triton's NAME/1/model.onnx too. "
    "NAME=MODEL serves one under another name. "
    "With none, only searches and jobs are served.",
)


@with_server_flags
def serve(paths: Annotated[list[Path] | None, _PATHS] = None, **flags: Any) -> None:
    """Serve ONNX models, searches and jobs over HTTP, SSE and WebSocket.

    Each option is also a variable: --data-dir is SOONER_DATA_DIR. Set SOONER_API_KEY to require a key.
    """
    settings = settings_from(flags)

    from sooner.http.server import run_server

    run_server(settings, _with_hub_names_whole(paths or []))


def _with_hub_names_whole(paths: list[Path]) -> list[Path]:
    """SOONER_MODELS is split at colons, which parts hf from ORG/NAME."""
    whole: list[Path] = []
    for path in paths:
        follows_hf = bool(whole) and str(whole[-1]).rpartition("=")[2] == "hf"
        if follows_hf and not (whole[-1].exists() and path.exists()):
            path = Path(f"{whole.pop()}:{path}")
        whole.append(path)
    return whole
