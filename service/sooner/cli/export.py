"""`sooner export`"""

import os
from contextlib import closing
from pathlib import Path
from typing import Annotated

from typer import Argument

from sooner.cli import options
from sooner.errors import SoonerError


def export(
    model_path: options.ModelPath,
    folder: Annotated[Path, Argument(metavar="FOLDER", help="The folder to write: a new one, or an empty one.")],
    data_dir: options.DataDir = None,
) -> None:
    """Write a model folder that needs neither the network nor PyTorch, with its calibration and settings."""
    import sooner
    from sooner.sources.folder import present_files
    from sooner.sources.location import locate
    from sooner.sources.written_folders import GRAPH, Origin, copy_files, data_files, filling, read_origin
    from sooner.storage import default_data_dir
    from sooner.tasks.settings import calibration_path, fitted_path, settings_path

    if os.path.lexists(folder) and (not folder.is_dir() or any(folder.iterdir())):
        raise SoonerError(f"{folder} exists and is not an empty folder; give a new one", "bad_option")
    data_dir = data_dir or default_data_dir()
    location = locate(model_path, data_dir)
    with closing(sooner.load(model_path, threads=1, data_dir=data_dir, progress=True)) as model:
        calibration = model.describe()["calibration"]

    base, graph = location.sidecar_base, location.graph
    sidecars = {
        calibration_path(Path(GRAPH)).name: calibration_path(base),
        fitted_path(Path(GRAPH)).name: fitted_path(base),
        settings_path(Path(GRAPH)).name: settings_path(base),
    }
    present = {name: path for name, path in sidecars.items() if path.exists()}
    with filling(folder) as partial:
        copy_files(present_files(graph.parent) | data_files(graph) | present | {GRAPH: graph}, partial)
        if origin := read_origin(graph.parent) or (location.from_hub and Origin(location.hub_id)):
            origin.write(partial)
    if calibration["samples"]:
        print(f"Wrote {folder}, with its calibration on {calibration['samples']:,} samples.")
    else:
        print(f"Wrote {folder}. It has no calibration, so it answers exactly; run `sooner calibrate {folder}`.")
