"""From the files named on the command line to a model and its inputs."""

import math
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from sooner.errors import SoonerError
from sooner.formats import read_array, read_batches
from sooner.formats.texts import read_texts
from sooner.predict.predictor import Predictor, load_predictor
from sooner.runtime.signature import Tensors, shared_rows
from sooner.serving.discovery import find_models
from sooner.text.padding import takes_tokens

_MAX_ROWS = 2048
_MAX_NUMBERS = 1 << 21
_ROWS_OF_UNKNOWN_SIZE = 32
_TEXTS_PER_BATCH = 128


class RowsFile(NamedTuple):
    """A file, and the options that say how to read it."""

    path: Path
    drop: Sequence[str] | None = None
    text: Sequence[str] | None = None  # columns
    encoding: str | None = None


def open_model(path: Path, **settings: Any) -> Predictor:
    """Under the name that a server gives it, which is the name of what that server has learnt."""
    name = None if path.is_dir() else next(find_models(path)).name
    return load_predictor(path, name=name, progress=True, **settings)


def read_rows(model: Predictor, file: RowsFile, found_columns: Callable[[list[str]], None] | None = None) -> Tensors:
    """The whole file, checked and shaped for `model`."""
    selection = model.selection._replace(drop=file.drop or (), found_columns=found_columns)
    with _opened(model, file) as found:
        return model.prepare(read_array(found, selection) if isinstance(found, Path) else found)


def stream_rows(
    model: Predictor, file: RowsFile, *, rows: int | None = None, progress: Callable[[float], None]
) -> Iterator[Tensors]:
    """As `read_rows`, a batch at a time, unless the model's rows affect each other."""
    done = 0
    with _opened(model, file) as found:
        if isinstance(found, Path):
            batches = _array_batches(model, found, file.drop, rows, progress)
        else:
            batches = _text_batches(found, rows or _TEXTS_PER_BATCH, progress)
        for batch in batches:
            with _errors_prefixed(f"in the batch that starts at row {done + 1:,}" if done else ""):
                inputs = model.prepare(batch)
            done += shared_rows(inputs)
            yield inputs


def _array_batches(
    model: Predictor, path: Path, drop: Sequence[str] | None, rows: int | None, progress: Callable[[float], None]
) -> Iterable[Any]:
    if not model.signature.independent_rows:
        return [read_array(path, model.selection, drop=drop or ())]
    sizes = [_row_size(spec.shape) for spec in model.signature.inputs]
    fitting = max(_MAX_NUMBERS // sum(filter(None, sizes)), 1) if all(sizes) else _ROWS_OF_UNKNOWN_SIZE
    return read_batches(path, model.selection, rows=rows or min(fitting, _MAX_ROWS), drop=drop or (), progress=progress)


def _text_batches(texts: list[Any], rows: int, progress: Callable[[float], None]) -> Iterator[Any]:
    for start in range(0, len(texts), rows):
        yield (batch := texts[start : start + rows])
        progress(len(batch) / len(texts))


@contextmanager
def _opened(model: Predictor, file: RowsFile) -> Iterator[list[Any] | Path]:
    """The file's texts, or else the path to read its arrays from. Errors inside the block name the file."""
    path = Path("/dev/stdin") if str(file.path) == "-" else file.path
    with _errors_prefixed(str(file.path)):
        if not (file.text or takes_tokens(model.signature)):
            yield path
            return
        data, names = path.read_bytes(), [spec.name for spec in model.signature.inputs]
        texts = read_texts(data, path.suffix, columns=file.text or (), encoding=file.encoding, tensors=names)
        if texts is not None or (path.is_file() and path == file.path):
            yield path if texts is None else texts
            return
        with tempfile.NamedTemporaryFile() as copy:  # a pipe cannot be read again
            copy.write(data)
            copy.flush()
            yield Path(copy.name)


def _row_size(shape: Sequence[int | None]) -> int | None:
    return math.prod(size or 0 for size in shape[1:]) or None if len(shape) > 1 else None


@contextmanager
def _errors_prefixed(place: str) -> Iterator[None]:
    try:
        yield
    except SoonerError as error:
        message = error.message.replace("drop the column", "--drop the column").replace("; drop ", "; --drop ")
        message = message.replace("name the text column", "name it with --text")
        raise SoonerError(f"{place}: {message}" if place else error.message, error.code) from None
