"""`sooner export`"""

import os
import re
from contextlib import closing
from pathlib import Path
from typing import Annotated

from typer import Argument

from sooner.cli import flags
from sooner.errors import SoonerError


def export(
    model_path: flags.ModelPath,
    folder: Annotated[Path, Argument(metavar="FOLDER", help="The folder to write: a new one, or an empty one.")],
    loading: Annotated[flags.Loading, flags.flags_of(flags.Loading, "pooling", "data_dir")],
) -> None:
    """Write a model folder that needs neither the network nor PyTorch, with its calibration and settings."""
    from sooner.cli.inputs import open_model
    from sooner.sources.folder import present_files
    from sooner.sources.tokenizer_files import tokenizer_files
    from sooner.sources.written_folders import GRAPH, Origin, copy_files, data_files, filling, read_origin
    from sooner.storage import default_data_dir
    from sooner.tasks.settings import calibration_path, fitted_path, settings_path

    if os.path.lexists(folder) and (not folder.is_dir() or any(folder.iterdir())):
        raise SoonerError(f"{folder} exists and is not an empty folder; give a new one", "bad_option")
    with closing(open_model(model_path, loading._replace(data_dir=loading.data_dir or default_data_dir()))) as model:
        location, calibration = model.location, model.describe()["calibration"]
        sidecars = {
            calibration_path(Path(GRAPH)).name: model.learner.read_from,  # it may be one that a server learnt
            fitted_path(Path(GRAPH)).name: fitted_path(location.sidecar_base) if model.fitted else None,
            settings_path(Path(GRAPH)).name: settings_path(location.sidecar_base),
        }
    graph = location.graph
    files = present_files(graph.parent) | data_files(graph) | {GRAPH: graph}
    files |= {name: path for name, path in sidecars.items() if path and path.exists()}
    with filling(folder) as partial:
        copy_files(files, partial)
        if loading.pooling:
            _set_pooling(settings_path(partial / GRAPH), loading.pooling)
        if model.task.text:  # as transformers has built it, so that the copy starts without that
            tokenizer_files(model.task.text.folder).write(partial)
        if location.from_hub:
            origin = read_origin(graph.parent) or Origin(location.hub_id)
            # Made anew, so that it has today's version.
            Origin(origin.hub_id, origin.commit, origin.checkpoint, origin.complete).write(partial)

    if calibration["provisional"]:
        print(f"Wrote {folder}, with its provisional calibration.")
    elif calibration["state"] == "calibrated":
        print(f"Wrote {folder}, with its calibration on {calibration['samples']:,} samples.")
    else:
        print(f"Wrote {folder}. It is not calibrated, so it answers exactly; see `sooner calibrate --help`.")


def _set_pooling(settings: Path, pooling: str) -> None:
    """So that the copy needs no flag. The key goes first, since a table may follow."""
    others = re.sub(r"(?m)^\s*pooling\s*=.*\n?", "", settings.read_text("utf-8-sig")) if settings.exists() else ""
    settings.unlink(missing_ok=True)  # it may be read-only
    settings.write_text(f'pooling = "{pooling}"\n{others}', "utf-8")
