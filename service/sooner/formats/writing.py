"""Results to CSV, TSV, JSON Lines or .npy, a batch at a time."""

import csv
import io
import itertools
import math
import os
import re
import sys
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.lib import format as npy

from sooner.errors import SoonerError, printable
from sooner.formats.json_text import dump_json
from sooner.formats.table import Array
from sooner.storage import errors_naming, sync_folder

# A spreadsheet runs a cell that starts like this as a formula, unless it is a plain number.
_FORMULA = re.compile(r"(?![-+][\d.,]+(?:[eE][-+]?\d+)?\Z)\s*[-+=@＝＋－＠]|[\t\r]")  # noqa: RUF001


class Results(NamedTuple):
    """Axis 0 of every array counts rows. A table's order is: kept, decisions, resolutions, extras, outputs, answers."""

    outputs: Mapping[str, Array]
    decisions: Array | None
    resolutions: Array
    extras: Mapping[str, Array] = {}
    answers: Mapping[str, Array] = {}  # what a task makes of the outputs
    kept: Mapping[str, Array] = {}  # cells of the input
    labels: Sequence[str] = ()  # of the columns of the answers `probabilities` and `values`

    def summary(self) -> dict[str, Array]:
        decided = {} if self.decisions is None else {"decision": self.decisions}
        return {**decided, "resolution": self.resolutions, **self.extras}


def cells_of(values: Collection[Any]) -> Array:
    """One cell for each value, even if that is a list."""
    return np.fromiter(values, object, len(values))


def write_to_stdout(content: bytes) -> None:
    """A pipe gets it unchanged, but a terminal would obey a text's control characters."""
    with errors_naming("standard output"):
        sys.stdout.buffer.write(printable(content.decode()).encode() if sys.stdout.isatty() else content)
        sys.stdout.buffer.flush()


def is_npy(path: Path) -> bool:
    return path.suffix.lower() == ".npy"


class ResultWriter:
    """Writes in the format of the suffix; `-` is CSV on standard output. Rows may come in any order.

    They go to NAME.incomplete, which takes the place of `path` once the `with` block has ended without an error. That
    name is not hidden, since a process that is killed cannot remove it.
    """

    def __init__(self, path: Path) -> None:
        self.path = self.incomplete_path = path
        self.is_standard_output, self.is_complete = str(path) == "-", False
        suffix = ".csv" if self.is_standard_output else path.suffix.lower()
        if suffix not in _FORMATS:
            raise SoonerError(f"cannot write {path}; end its name in one of {', '.join(_FORMATS)}", "bad_option")
        if path.is_dir() or not path.parent.is_dir():
            problem = "it is a folder" if path.is_dir() else f"there is no folder {path.parent}"
            raise SoonerError(f"cannot write {path}: {problem}", "bad_option")
        self._encode = _FORMATS[suffix]
        self._first: _Encoded | None = None
        self._waiting: dict[int, bytes | None] = {}  # for the rows before them; None is a blank row
        self._whole = (0, 0)  # the rows and bytes of whole batches, in one value since a signal may come at any time

    @property
    def rows(self) -> int:
        return self._whole[0]

    def __enter__(self) -> Self:
        if not self.is_standard_output:
            with errors_naming(self.path):
                self.incomplete_path, self._file = _create_beside(self.path)
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if self.is_standard_output:
            return
        rows, size = self._whole
        with errors_naming(self.path), self._file:
            if error_type is None:
                os.fsync(self._file.fileno())
                self.incomplete_path.replace(self.path)
                self.is_complete = True
                sync_folder(self.path.parent)
            elif self._first and rows:
                self._file.truncate(size)
                self._write_at(0, self._first.header(rows))
            else:
                self.incomplete_path.unlink(missing_ok=True)

    def write(self, results: Results, rows: Iterable[int] | None = None) -> None:
        """`rows` are the results' places in the file, from 0; by default the next ones."""
        encoded = self._encode(results)
        self._first = self._first or encoded
        if encoded.header(0) != self._first.header(0):
            raise SoonerError("the outputs change shape from row to row; write them to .jsonl", "bad_option")
        self._waiting.update(zip(itertools.count(self.rows) if rows is None else rows, encoded.rows, strict=False))
        self._flush(self._first)

    def leave_blank(self, rows: Iterable[int]) -> None:
        self._waiting |= dict.fromkeys(rows)
        if self._first:
            self._flush(self._first)

    def _flush(self, first: "_Encoded") -> None:
        (rows, size), content = self._whole, []
        while rows in self._waiting:
            row = self._waiting.pop(rows)
            if (row := first.blank if row is None else row) is None:
                fault = "the input has a row of empty cells, and an array of whole numbers cannot leave one blank"
                raise SoonerError(f"{fault}; write to .csv or .jsonl", "bad_option")
            content.append(row)
            rows += 1
        header, data = first.header(rows), b"".join(content)
        if self.is_standard_output:
            write_to_stdout(data if size else header + data)
        else:
            with errors_naming(self.path):
                self._write_at(size or len(header), data)
                self._write_at(0, header)
        self._whole = (rows, (size or len(header)) + len(data))

    def _write_at(self, position: int, content: bytes) -> None:
        self._file.seek(position)
        rest = memoryview(content)
        while rest:
            rest = rest[self._file.write(rest) :]


def _create_beside(path: Path) -> tuple[Path, io.FileIO]:
    """What an earlier run has left is never overwritten."""
    number = 1
    while True:
        beside = path.with_name(f"{path.name[:200]}.incomplete" + (f"-{number}" if number > 1 else ""))
        try:
            return beside, io.FileIO(beside, "xb")
        except FileExistsError:
            number += 1


class _Encoded(NamedTuple):
    header: Callable[[int], bytes]  # of a file with so many rows. Its length never changes
    rows: list[bytes]
    blank: bytes | None  # a row without results, if the format has one


def _as_table(results: Results, delimiter: str) -> _Encoded:
    titles, blocks = [], []
    for name, array in [*results.summary().items(), *results.outputs.items(), *results.answers.items()]:
        blocks.append(_as_matrix(_as_text(array).reshape(array.shape)))
        has_labels = name in ("probabilities", "values") and array is results.answers.get(name)
        titles += _column_titles(name, blocks[-1].shape[1], results.labels if has_labels else ())
    kept = _under_free_names(results.kept, titles)
    titles = list(map(_cell, [*kept, *titles]))
    blocks[:0] = [_as_matrix(cells_of(list(map(_cell, cells)))) for cells in kept.values()]
    # Only with its own line ending does every version of the csv module quote a cell that holds a lone CR.
    lines: list[str] = []
    writer = csv.writer(SimpleNamespace(write=lines.append), delimiter=delimiter)
    writer.writerows([titles, [""] * len(titles), *np.hstack(blocks).tolist()])
    header, blank, *rows = [line.removesuffix("\r\n").encode(errors="replace") + b"\n" for line in lines]
    return _Encoded(lambda count: header, rows, blank)


def _as_json_lines(results: Results) -> _Encoded:
    summary, answers = {name: array.tolist() for name, array in results.summary().items()}, results.answers
    kept = _under_free_names(results.kept, [*summary, "outputs", *answers])
    lines = []
    for row in range(len(results.resolutions)):
        record = {name: values[row] for name, values in (kept | summary).items()}
        record["outputs"] = {name: array[row] for name, array in results.outputs.items()}
        lines.append(dump_json(record | {name: array[row] for name, array in answers.items()}) + b"\n")
    return _Encoded(lambda count: b"", lines, dump_json(dict.fromkeys([*kept, *summary, "outputs", *answers])) + b"\n")


def _as_npy(results: Results) -> _Encoded:
    """One array: the model's real-valued output, or several side by side. A model with none gives what it has."""
    given = list(results.outputs.values())
    if not given and "probabilities" in results.answers:
        given = [results.answers["probabilities"]]
    if not given:
        raise SoonerError("there is no output to write; name one, or write to .csv or .jsonl", "bad_option")
    arrays = [array for array in given if array.dtype.kind == "f"] or given
    array = arrays[0] if len(arrays) == 1 else np.hstack([_as_matrix(array) for array in arrays])
    if array.dtype.kind not in "biuf":
        fault = "this model's outputs are text, or differ in length"
        raise SoonerError(f"{fault}; write them to .csv or .jsonl", "bad_option")

    def header(count: int) -> bytes:
        """NumPy pads it so that its number of rows can grow in place."""
        fields = {"descr": array.dtype.str, "fortran_order": False, "shape": (count, *array.shape[1:])}
        npy.write_array_header_1_0(file := io.BytesIO(), fields)
        return file.getvalue()

    blank = np.full(array.shape[1:], np.nan, array.dtype).tobytes() if array.dtype.kind == "f" else None
    return _Encoded(header, [row.tobytes() for row in array], blank)


_FORMATS: dict[str, Callable[[Results], _Encoded]] = {
    ".csv": lambda results: _as_table(results, ","),
    ".tsv": lambda results: _as_table(results, "\t"),
    ".jsonl": _as_json_lines,
    ".ndjson": _as_json_lines,
    ".npy": _as_npy,
}


def _column_titles(name: str, width: int, labels: Sequence[str]) -> list[str]:
    if len(labels) == width:
        return [f"{name}_{label}" for label in labels]
    return [name] if width == 1 else [f"{name}_{column}" for column in range(width)]


def _under_free_names(kept: Mapping[str, Array], taken: Collection[str]) -> dict[str, Array]:
    """A kept `label` beside a result of that name becomes `input_label`."""
    renamed: dict[str, Array] = {}
    for title, cells in kept.items():
        free = title
        while free in taken or (free != title and free in kept):
            free = f"input_{free}"
        renamed[free] = cells
    return renamed


def _as_text(array: Array) -> Array:
    if array.dtype.kind in "iuf" and array.size and np.isfinite(array).all():
        # The JSON encoder finds the shortest digits that read back the same, many times faster than NumPy does.
        return np.array(dump_json(array.ravel())[1:-1].decode().split(","), object)
    if array.dtype.kind in "OU":
        return cells_of(list(map(_cell, array.flat)))
    return array.astype(str).astype(object)


def _cell(cell: object) -> str:
    """A list, whose length may differ from row to row, is written as JSON."""
    if isinstance(cell, list | dict | np.ndarray):
        return dump_json(cell).decode()
    text = "" if cell is None else str(cell)
    return f"'{text}" if isinstance(cell, str) and _FORMULA.match(text) else text


def _as_matrix(array: Array) -> Array:
    return array.reshape(len(array), math.prod(array.shape[1:]))
