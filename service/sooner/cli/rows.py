"""From the files named on the command line to a model and its inputs."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sooner.errors import SoonerError
from sooner.formats import read_array, read_batches
from sooner.graph.signature import Tensors
from sooner.predict.model import Model, load
from sooner.serving.discovery import find_models

_MOST_ROWS = 2048
_MOST_NUMBERS = 1 << 21
_ROWS_OF_UNKNOWN_SIZE = 32


def open_model(path: Path, **settings: Any) -> Model:
    """Under the name that a server gives it, which is the name of what that server has learnt."""
    name = None if path.is_dir() else next(find_models(path)).name
    return load(path, name=name, progress=True, **settings)


def read_rows(model: Model, path: Path, drop: Sequence[str] | None = None) -> Tensors:
    """The whole file, checked and shaped for `model`."""
    with _blaming(str(path)):
        return model.prepare(read_array(_source(path), **_wanted(model, drop)))


def stream_rows(
    model: Model,
    path: Path,
    drop: Sequence[str] | None = None,
    *,
    rows: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Iterator[Tensors]:
    """As `read_rows`, a batch at a time, unless the model's rows affect each other."""
    if not model.signature.independent_rows:
        yield read_rows(model, path, drop)
        return
    sizes = [_row_size(spec.shape) for spec in model.signature.inputs]
    fitting = max(_MOST_NUMBERS // sum(filter(None, sizes)), 1) if all(sizes) else _ROWS_OF_UNKNOWN_SIZE
    done = 0
    with _blaming(str(path)):
        wanted = _wanted(model, drop)
        for batch in read_batches(_source(path), rows=rows or min(fitting, _MOST_ROWS), progress=progress, **wanted):
            with _blaming(f"in the batch that starts at row {done + 1:,}" if done else ""):
                inputs = model.prepare(batch)
            done += len(next(iter(inputs.values())))
            yield inputs


def _source(path: Path) -> Path:
    return Path("/dev/stdin") if str(path) == "-" else path


def _wanted(model: Model, drop: Sequence[str] | None) -> dict[str, Any]:
    specs = model.signature.inputs
    width = _row_size(specs[0].shape) if len(specs) == 1 else None
    return {"drop": drop or (), "names": [spec.name for spec in specs], "width": width}


def _row_size(shape: Sequence[int | None]) -> int | None:
    return math.prod(size or 0 for size in shape[1:]) or None if len(shape) > 1 else None


@contextmanager
def _blaming(place: str) -> Iterator[None]:
    try:
        yield
    except SoonerError as error:
        message = error.message.replace("drop the column", "--drop the column").replace("; drop ", "; --drop ")
        raise SoonerError(f"{place}: {message}" if place else error.message, error.code) from None
