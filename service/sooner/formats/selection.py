"""Which of a table's columns a model reads, and which are copied beside its results."""

import difflib
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from sooner.errors import SoonerError, shown
from sooner.formats.table import NUMBERS, Array, Input, Table

Rows = Array | dict[str, Array]


class KeptColumns:
    """Give one to a reader, which fills it as it goes. It may be some rows ahead of the batches that it has given."""

    def __init__(self, names: Sequence[str] | None = None) -> None:
        """`names` are columns by name, or by number from 1. Without them, all that the model does not read are kept."""
        self.names = names
        self.cells: dict[str, list[Any]] = {}  # by column; those of a CSV file are its text, unchanged
        self.empty_rows: list[int] = []  # for each row of empty cells that was skipped, how many rows came before it

    def add(self, table: Table, read: Collection[int]) -> None:
        if self.names is not None:
            positions = [position_of(name, table.names, "keep") for name in self.names]
        else:
            positions = [] if table.is_loose else [at for at in range(len(table.names)) if at not in read]
        for title, at in {table.names[at] or str(at + 1): at for at in positions}.items():
            # A key of JSON Lines may first appear far down the file.
            self.cells.setdefault(title, [None] * table.before).extend(table.cells(at))

    def take(self, rows: int) -> dict[str, list[Any]]:
        """Remove and give the cells of the next `rows` rows."""
        taken = {title: cells[:rows] for title, cells in self.cells.items()}
        for cells in self.cells.values():
            del cells[:rows]
        return taken


class Selection(NamedTuple):
    """What is wanted of a file. Without `inputs`, all its values are numbers."""

    drop: Sequence[str] = ()  # columns by name, or by number from 1
    inputs: Sequence[Input] = ()
    width: int | None = None  # how many values a model with one input takes in a row
    columns: tuple[str, ...] = ()  # their names, if they are known
    found_columns: Callable[[list[str]], None] | None = None  # is told the names of columns that are taken in order
    keep: KeptColumns | None = None  # is given the cells of the columns that it asks for

    @property
    def required(self) -> list[Input]:
        return [each for each in self.inputs if not each.optional]

    @property
    def names(self) -> list[str]:
        """What a header may call the wanted columns."""
        return [*(each.name for each in self.inputs), *self.columns]

    @property
    def asked(self) -> list[str]:
        """The columns that the caller has named, to drop or to keep."""
        return [*map(str, self.drop), *((self.keep and self.keep.names) or ())]

    @property
    def wants_text(self) -> bool:
        return any(each.is_text for each in self.required)

    def match(self, header: Sequence[str], names: Sequence[str]) -> dict[str, str]:
        """Case counts only where the columns could also be taken in order, and one of them be called x by chance."""
        return match_names(header, names, any_case=len(self.required) > 1 or bool(self.columns) or self.width == 1)

    def kept_positions(self, table: Table) -> list[int]:
        return [position_of(name, table.names, "keep") for name in (self.keep and self.keep.names) or ()]

    def take(self, tables: Iterable[Table]) -> Iterator[Rows]:
        """Each table as a model takes it: an array, or several by name."""
        header, chosen = None, dict[int, str]()
        for table in tables:
            table = table.split() if table.is_array and self.asked else table
            if table.names != header:
                header, chosen = table.names, {0: ""} if table.is_array else self.choose(table)
                wanted = {at: self._input_for(name) for at, name in chosen.items()}
            if self.keep:
                self.keep.add(table, chosen)
            names = list(chosen.values())
            are_inputs = self._are_inputs(names)
            if table.is_flat and not are_inputs:
                yield table.matrix(wanted)
                continue
            arrays = dict(zip(names, table.arrays(wanted), strict=True))
            if are_inputs and not table.is_loose:
                yield {name: array[:, None] if array.ndim == 1 else array for name, array in arrays.items()}
            elif len(arrays) == 1 and not (names[0] in self.names and len(self.inputs) > 1):
                yield arrays[names[0]]
            else:
                yield arrays

    def choose(self, table: Table) -> dict[int, str]:
        """The positions of the columns to read, each with its name: the model's, where it has one."""
        left = self._not_dropped(table)
        header = [table.names[at] for at in left]
        if named := self._by_name(header, table.is_flat):
            if twice := [title for title in named.values() if header.count(title) > 1]:
                raise SoonerError(f"there are two columns named {shown(twice[0])}; rename or drop one", "bad_shape")
            return {left[header.index(title)]: name for name, title in named.items()}
        if table.is_flat and self.width and len(left) == self.width + 1 > 2:
            ends = " or ".join(shown(table.names[at] or at + 1) for at in (left[0], left[-1]))
            fault = f"row {table.row_number(0)} has {len(left)} columns and the model takes {self.width}"
            remedy = f"drop the one that is not an input, such as {ends}"
            raise SoonerError(
                f"{fault}, so column {left[-1] + 1} is one too many; {remedy}", "bad_shape", option="drop"
            )
        if self.found_columns and table.is_flat and all(header) and not are_numbered(header):
            self.found_columns(header if len(set(header)) == len(header) else [])
        return dict(zip(left, header, strict=True))

    def _not_dropped(self, table: Table) -> list[int]:
        header = table.names
        dropped = {at for at in table.index if header[at] not in self.names}
        for name in map(str, self.drop):
            position = position_of(name, header, "drop")
            dropped |= {at for at, title in enumerate(header) if at == position or title == name}
        # Where columns are taken in order, one that is copied into the results is an input only if the model needs it.
        is_in_order = len(self.required) == 1 and not self.columns
        if is_in_order and len(header) - len(dropped) > (self.width or 1):
            dropped |= {at for at in self.kept_positions(table) if header[at] not in self.names}
        if dropped and len(dropped) == len(header):
            raise SoonerError("every column is dropped, or is an index; keep at least one", "bad_option")
        return [at for at in range(len(header)) if at not in dropped]

    def _by_name(self, header: Sequence[str], is_flat: bool) -> dict[str, str] | None:
        """The header's name for each input, or for each of `columns`; None if columns are to be taken in order."""
        required = [each.name for each in self.required]
        found = self.match(header, [each.name for each in self.inputs])
        # A column with one value a row cannot be the whole of a wider input.
        too_wide = is_flat and (self.width or len(self.columns)) > 1
        if required and found.keys() >= set(required) and not too_wide:
            return found
        if len(required) > 1 and not any(header):
            names = ", ".join(map(shown, required))
            raise SoonerError(f"there is no header; give one that names the model's inputs: {names}", "bad_shape")
        if len(required) > 1:
            raise _unmatched(header, required, found, "input", "")
        if not is_flat or not self.columns or not any(header) or are_numbered(header):
            return None
        if len(found := self.match(header, self.columns)) < len(self.columns):
            raise _unmatched(header, self.columns, found, "column", ", or set `columns` in the model's settings")
        return found

    def _input_for(self, name: str) -> Input:
        """The input of this name; or else the only one, which all other columns belong to."""
        required = self.required
        return next((each for each in self.inputs if each.name == name), required[0] if len(required) == 1 else NUMBERS)

    def _are_inputs(self, names: Collection[str]) -> bool:
        """Whether these columns are each an input of its own."""
        is_once_each = len(set(names)) == len(names)
        return is_once_each and {each.name for each in self.inputs} >= set(names) >= {x.name for x in self.required}


ALL_NUMBERS = Selection()


def match_names(columns: Sequence[str], inputs: Sequence[str], *, any_case: bool = False) -> dict[str, str]:
    """The column for each input that has one: the same name, or else the only one that skl2onnx would give its name."""
    matches: dict[str, str] = {}
    forms: list[Callable[[str], str]] = [str, _as_exported, lambda name: _as_exported(name).casefold()]
    for form in forms if any_case else forms[:2]:
        if len(matches) < len(inputs):
            free, wanted = _by_form(columns, matches.values(), form), _by_form(inputs, matches, form)
            matches |= {
                wanted[key][0]: free[key][0] for key in wanted if len(wanted[key]) == len(free.get(key, ())) == 1
            }
    return {name: matches[name] for name in inputs if name in matches}


def _by_form(names: Sequence[str], taken: Iterable[str], form: Callable[[str], str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for name in set(names).difference(taken):
        groups.setdefault(form(str(name)), []).append(name)
    return groups


def _as_exported(column: str) -> str:
    name = re.sub(r"[^\w+]", "_", column)
    return f"_{name}" if name[:1].isdigit() else name


def position_of(name: str, header: Sequence[str], option: str) -> int:
    """Of the column with this name, or else in another case, or else with this number from 1."""
    folded, numbers = [title.strip().casefold() for title in header], [str(at + 1) for at in range(len(header))]
    for candidates, wanted in (header, name), (folded, name.casefold()), (numbers, name):
        if wanted in candidates:
            return candidates.index(wanted)
    if close := difflib.get_close_matches(name, header[:2000], n=1):
        remedy = f"did you mean {shown(close[0])}?"
    elif any(header):
        remedy = f"the columns are {_listed(header, 12)}"
    else:
        remedy = f"there is no header, so give a number from 1 to {len(header)}"
    purpose = "of texts" if option == "text" else f"to {option}"
    raise SoonerError(f"there is no column {shown(name)} {purpose}; {remedy}", "bad_option", option=option)


def are_numbered(cells: Sequence[str], first: int = 0) -> bool:
    """As pandas names the rows and the columns of a plain array."""
    return all(cell == str(number) for number, cell in enumerate(cells, first))


def _unmatched(
    header: Sequence[str], wanted: Sequence[str], found: Mapping[str, str], kind: str, remedy: str
) -> SoonerError:
    missing = next(name for name in wanted if name not in found)
    fault = f"there is no column for the model's {kind} {shown(missing)}"
    others = [name for name in header[:2000] if name not in found.values()]
    if odd := difflib.get_close_matches(missing, others, n=1) or others:
        fault += f", and {_listed(odd, 4)} match{'es' * (len(odd) == 1)} none"
    return SoonerError(f"{fault}; {'give the columns its names' if odd else 'add one'}{remedy}", "bad_shape")


def _listed(names: Sequence[str], most: int) -> str:
    return ", ".join(map(shown, names[:most])) + ", ..." * (len(names) > most)
