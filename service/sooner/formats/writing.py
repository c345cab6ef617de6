"""Results to CSV, TSV, JSON Lines or .npy, a batch at a time."""

import csv
import io
import math
import os
import re
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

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
    blank_rows: Sequence[int] = ()  # for each row to leave blank, how many of these rows come before it

    def summary(self) -> dict[str, Array]:
        decided = {} if self.decisions is None else {"decision": self.decisions}
        return {**decided, "resolution": self.resolutions, **self.extras}

    def take(self, rows: Array | slice) -> "Results":
        return _combined([self], lambda arrays: arrays[0][rows])

    @staticmethod
    def joined(parts: Sequence["Results"]) -> "Results":
        return _combined(parts, np.concatenate)


Write = Callable[[Results], None]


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
    """Its `with` block gets a `Write`.

    Rows go to NAME.incomplete, which takes the place of `path` once the block has ended without an error. That name
    is not hidden, since a process that is killed cannot remove it.
    """

    def __init__(self, path: Path, format: "_Format", keeps_incomplete: bool) -> None:
        self.path = self.incomplete_path = path
        self.is_standard_output = str(path) == "-"
        self.is_complete = False
        self._format, self._keeps_incomplete = format, keeps_incomplete
        self._whole = (0, 0)  # the rows and bytes of whole batches, in one value since a signal may come at any time

    @property
    def rows(self) -> int:
        return self._whole[0]

    def __enter__(self) -> Write:
        if self.is_standard_output:
            return self._print
        with errors_naming(self.path):
            self.incomplete_path, self._file = _create_beside(self.path)
        return self._write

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
            elif self._keeps_incomplete and rows:
                self._file.truncate(size)
                self._write_at(0, self._format.header(rows))
            else:
                self.incomplete_path.unlink(missing_ok=True)

    def _print(self, results: Results) -> None:
        write_to_stdout(self._format.encode(results))
        self._whole = (self.rows + len(results.resolutions) + len(results.blank_rows), 0)

    def _write(self, results: Results) -> None:
        encoded, (rows, size) = self._format.encode(results), self._whole
        rows += len(results.resolutions) + len(results.blank_rows)
        header = self._format.header(rows)
        start = max(size, len(header))
        with errors_naming(self.path):
            self._write_at(start, encoded)
            self._write_at(0, header)
        self._whole = (rows, start + len(encoded))

    def _write_at(self, position: int, content: bytes) -> None:
        self._file.seek(position)
        rest = memoryview(content)
        while rest:
            rest = rest[self._file.write(rest) :]


def result_writer(path: Path, *, keeps_incomplete: bool = False) -> ResultWriter:
    """The format is that of the suffix, and `-` is CSV on standard output.

    With `keeps_incomplete`, the batches that were finished outlast an error.
    """
    if str(path) == "-":
        return ResultWriter(path, _Table(","), keeps_incomplete)
    make_format = _FORMATS.get(path.suffix.lower())
    if make_format is None:
        raise SoonerError(f"cannot write {path}; end its name in one of {', '.join(_FORMATS)}", "bad_option")
    if path.is_dir() or not path.parent.is_dir():
        problem = "it is a folder" if path.is_dir() else f"there is no folder {path.parent}"
        raise SoonerError(f"cannot write {path}: {problem}", "bad_option")
    return ResultWriter(path, make_format(), keeps_incomplete)


def _create_beside(path: Path) -> tuple[Path, io.FileIO]:
    """What an earlier run has left is never overwritten."""
    number = 1
    while True:
        beside = path.with_name(f"{path.name[:200]}.incomplete" + (f"-{number}" if number > 1 else ""))
        try:
            return beside, io.FileIO(beside, "xb")
        except FileExistsError:
            number += 1


class _Format(ABC):
    @abstractmethod
    def encode(self, results: Results) -> bytes: ...

    def header(self, rows: int) -> bytes:
        """What must be rewritten at the start of the file as it grows. Its length never changes."""
        return b""


class _Table(_Format):
    def __init__(self, delimiter: str) -> None:
        self._delimiter = delimiter
        self._titles: list[str] = []

    def encode(self, results: Results) -> bytes:
        titles, blocks = [], []
        for name, array in [*results.summary().items(), *results.outputs.items(), *results.answers.items()]:
            blocks.append(_as_matrix(_as_text(array).reshape(array.shape)))
            has_labels = name in ("probabilities", "values") and array is results.answers.get(name)
            titles += _column_titles(name, blocks[-1].shape[1], results.labels if has_labels else ())
        kept = _under_free_names(results.kept, titles)
        titles = list(map(_cell, [*kept, *titles]))
        blocks[:0] = [_as_matrix(cells_of(list(map(_cell, cells)))) for cells in kept.values()]
        rows = _with_blanks(np.hstack(blocks), results.blank_rows, "").tolist()
        if not self._titles:
            self._titles = titles
            rows.insert(0, titles)
        _check_same(self._titles, titles)
        # Only with its own line ending does every version of the csv module quote a cell that holds a lone CR.
        lines: list[str] = []
        csv.writer(SimpleNamespace(write=lines.append), delimiter=self._delimiter).writerows(rows)
        return "".join([line.removesuffix("\r\n") + "\n" for line in lines]).encode(errors="replace")


class _JsonLines(_Format):
    def encode(self, results: Results) -> bytes:
        summary = {name: array.tolist() for name, array in results.summary().items()}
        answers = results.answers
        kept = _under_free_names(results.kept, [*summary, "outputs", *answers])
        lines = []
        for row in range(len(results.resolutions)):
            record = {name: values[row] for name, values in (kept | summary).items()}
            record["outputs"] = {name: array[row] for name, array in results.outputs.items()}
            lines.append(dump_json(record | {name: array[row] for name, array in answers.items()}) + b"\n")
        blank = dump_json(dict.fromkeys([*kept, *summary, "outputs", *answers])) + b"\n"
        return b"".join(_with_blanks(cells_of(lines), results.blank_rows, blank))


class _Npy(_Format):
    """One array: the model's real-valued output, or several side by side. A model with none gives what it has."""

    def __init__(self) -> None:
        self._form: tuple[np.dtype[Any], tuple[int, ...]] | None = None

    def encode(self, results: Results) -> bytes:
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
        if results.blank_rows and array.dtype.kind != "f":
            fault = "the input has a row of empty cells, and an array of whole numbers cannot leave one blank"
            raise SoonerError(f"{fault}; write to .csv or .jsonl", "bad_option")
        self._form = self._form or (array.dtype, array.shape[1:])
        _check_same(self._form, (array.dtype, array.shape[1:]))
        return _with_blanks(array, results.blank_rows, np.nan).tobytes()

    def header(self, rows: int) -> bytes:
        """NumPy pads it so that its number of rows can grow in place."""
        assert self._form is not None
        (dtype, row_shape), header = self._form, io.BytesIO()
        npy.write_array_header_1_0(header, {"descr": dtype.str, "fortran_order": False, "shape": (rows, *row_shape)})
        return header.getvalue()


_FORMATS: dict[str, Callable[[], _Format]] = {
    ".csv": lambda: _Table(","),
    ".tsv": lambda: _Table("\t"),
    ".jsonl": _JsonLines,
    ".ndjson": _JsonLines,
    ".npy": _Npy,
}


def _combined(parts: Sequence[Results], combine: Callable[[list[Any]], Array]) -> Results:
    """`combine` makes each array from the parts' arrays of that name."""

    def by_name(mappings: list[Mapping[str, Array]]) -> dict[str, Array]:
        return {name: combine([each[name] for each in mappings]) for name in mappings[0]}

    return Results(
        outputs=by_name([part.outputs for part in parts]),
        decisions=None if parts[0].decisions is None else combine([part.decisions for part in parts]),
        resolutions=combine([part.resolutions for part in parts]),
        extras=by_name([part.extras for part in parts]),
        answers=by_name([part.answers for part in parts]),
        kept=by_name([part.kept for part in parts]),
        labels=parts[0].labels,
    )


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


def _with_blanks(array: Array, blank_rows: Sequence[int], blank: Any) -> Array:
    return np.insert(array, list(blank_rows), blank, axis=0) if blank_rows else array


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


def _check_same(first: object, now: object) -> None:
    if first != now:
        raise SoonerError("the outputs change shape from row to row; write them to .jsonl", "bad_option")
