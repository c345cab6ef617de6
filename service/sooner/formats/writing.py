"""Results to CSV, TSV, JSON Lines or .npy, a batch at a time."""

import csv
import io
import math
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from numpy.lib import format as npy

from sooner.errors import SoonerError
from sooner.formats.json_text import dump_json
from sooner.formats.selection import Array
from sooner.storage import atomic_write, errors_naming

# A spreadsheet runs a cell that starts like this as a formula, unless it is a plain number.
_FORMULA = re.compile(r"(?![-+][\d.]+\Z)\s*[-+=@＝＋－＠]|[\t\r]")  # noqa: RUF001


class Results(NamedTuple):
    """Axis 0 of every array counts rows."""

    outputs: Mapping[str, Array]
    decisions: Array | None
    resolutions: Array
    extras: Mapping[str, Array] = {}  # further columns

    def summary(self) -> dict[str, Array]:
        decided = {} if self.decisions is None else {"decision": self.decisions}
        return {**decided, "resolution": self.resolutions, **self.extras}


Write = Callable[[Results], None]


@contextmanager
def result_writer(path: Path) -> Iterator[Write]:
    """The format is that of the suffix, and `-` is CSV on standard output. A file appears only once it is whole."""
    if str(path) == "-":
        yield _to_standard_output(_TableWriter(sys.stdout.buffer, ","))
        return
    make = _WRITERS.get(path.suffix.lower())
    if make is None:
        raise SoonerError(f"cannot write {path}; end its name in one of {', '.join(_WRITERS)}", "bad_option")
    if path.is_dir() or not path.parent.is_dir():
        problem = "it is a folder" if path.is_dir() else f"there is no folder {path.parent}"
        raise SoonerError(f"cannot write {path}: {problem}", "bad_option")
    with atomic_write(path) as file:
        yield make(file)


def _to_standard_output(writer: Write) -> Write:
    def write(results: Results) -> None:
        with errors_naming("standard output"):
            writer(results)
            sys.stdout.buffer.flush()

    return write


class _TableWriter:
    def __init__(self, file: IO[bytes], delimiter: str) -> None:
        self._file, self._delimiter = file, delimiter
        self._header: list[str] = []

    def __call__(self, results: Results) -> None:
        named = [*results.summary().items(), *results.outputs.items()]
        blocks = [_as_matrix(_as_text(array).reshape(array.shape)) for _, array in named]
        header = [
            name if block.shape[1] == 1 else f"{name}_{column}"
            for (name, _), block in zip(named, blocks, strict=True)
            for column in range(block.shape[1])
        ]
        text = io.StringIO()
        writer = csv.writer(text, delimiter=self._delimiter, lineterminator="\n")
        if not self._header:
            self._header = header
            writer.writerow(map(_not_a_formula, header))
        _check_same(self._header, header)
        writer.writerows(np.hstack(blocks).tolist())
        self._file.write(text.getvalue().encode(errors="replace"))


def _as_text(array: Array) -> Array:
    if array.dtype.kind in "iuf" and array.size and np.isfinite(array).all():
        # The JSON encoder finds the shortest digits that read back the same, many times faster than NumPy does.
        return np.array(dump_json(array.ravel())[1:-1].decode().split(","), object)
    if array.dtype.kind in "OU":
        return np.array(list(map(_cell, array.flat)), object)
    return array.astype(str).astype(object)


def _cell(value: object) -> str:
    """A label, or as JSON a list whose length differs from row to row."""
    return dump_json(value).decode() if isinstance(value, list | np.ndarray) else _not_a_formula(str(value))


def _not_a_formula(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) else text


def _as_matrix(array: Array) -> Array:
    return array.reshape(len(array), math.prod(array.shape[1:]))


def _lines_writer(file: IO[bytes]) -> Write:
    def write(results: Results) -> None:
        summary = {name: array.tolist() for name, array in results.summary().items()}
        for row in range(len(results.resolutions)):
            record = {name: values[row] for name, values in summary.items()}
            record["outputs"] = {name: array[row] for name, array in results.outputs.items()}
            file.write(dump_json(record) + b"\n")

    return write


class _NpyWriter:
    """One array: the model's real-valued output, or several side by side. A model with none gives what it has."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._rows = file, 0
        self._form: object = None

    def __call__(self, results: Results) -> None:
        arrays = [array for array in results.outputs.values() if array.dtype.kind == "f"]
        arrays = arrays or list(results.outputs.values())
        array = arrays[0] if len(arrays) == 1 else np.hstack([_as_matrix(array) for array in arrays])
        if array.dtype.kind not in "biuf":
            raise SoonerError(
                "this model's outputs are text, or differ in length; write them to .csv or .jsonl", "bad_option"
            )
        self._form = self._form or (array.dtype, array.shape[1:])
        _check_same(self._form, (array.dtype, array.shape[1:]))
        self._rows += len(array)
        # NumPy pads a header so that its number of rows can grow in place.
        self._file.seek(0)
        shape = (self._rows, *array.shape[1:])
        npy.write_array_header_1_0(self._file, {"descr": array.dtype.str, "fortran_order": False, "shape": shape})
        self._file.seek(0, io.SEEK_END)
        self._file.write(array.tobytes())


def _check_same(first: object, now: object) -> None:
    if first != now:
        raise SoonerError("the outputs change shape from row to row; write them to .jsonl", "bad_option")


_WRITERS: dict[str, Callable[[IO[bytes]], Write]] = {
    ".csv": lambda file: _TableWriter(file, ","),
    ".tsv": lambda file: _TableWriter(file, "\t"),
    ".jsonl": _lines_writer,
    ".ndjson": _lines_writer,
    ".npy": _NpyWriter,
}
