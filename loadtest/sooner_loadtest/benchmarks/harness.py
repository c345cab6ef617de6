"""What every section shares: its settings, the figures that it yields, and the tables that are made of them."""

import json
import os
import platform
import re
import tempfile
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from sooner import SoonerError
from sooner_loadtest.peers.runtimes import is_installed

PEER_PACKAGES = ("onnxruntime", "openvino", "nncf", "sentence_transformers", "transformers", "torch", "faiss")

_FORMAT_VERSION = 2


@dataclass
class Setup:
    output: Path  # for the results, and all that depends on Sooner's code
    cache: Path  # for all that does not
    threads: Sequence[int] = (1,)
    seconds: float = 10  # of each timing
    check_seconds: float = 60  # the most that one row spends on comparing answers
    cpu_time: bool = False  # in place of the wall clock
    choices: bool = False  # also time each fixed choice of resolutions
    keep_calibrations: bool = False
    texts: Path | None = None
    mnist: Path | None = None
    mlps: Sequence[Path] = ()
    calibrated: set[str] = field(default_factory=set)  # the models that this run has calibrated


class Figure(NamedTuple):
    """One cell of a table."""

    table: str
    row: str
    column: str
    value: Any
    form: str = "{}"

    @property
    def text(self) -> str:
        return self.form.format(self.value)


class Section(NamedTuple):
    measure: Callable[[Setup], Iterable[Figure]]
    needs: str | None = None  # the field of `Setup` that holds its data
    prepare: Callable[[Setup], object] = lambda _: None  # fills the cache, and times nothing


RATIO, MS = "{:.2f}×", "{:,.2f}"


def on_threads(threads: int) -> str:
    return f"{threads} thread{'s' * (threads > 1)}"


def cached(path: Path, make: Callable[[Path], object]) -> Path:
    """`make` writes the file if it is missing, and any files that go with it. It appears whole or not at all."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as folder:
            make(Path(folder, path.name))
            for file in sorted(Path(folder).iterdir(), key=lambda file: file.name == path.name):
                file.replace(path.with_name(file.name))
    return path


@cache
def describe_machine() -> dict[str, Any]:
    """All that a peer's speed and answers depend on."""
    listing = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    packages = [package.replace("faiss", "faiss-cpu") for package in PEER_PACKAGES if is_installed(package)]
    versions = {package: version(package) for package in packages}
    return {"cpu": name[1] if name else platform.machine(), "cores": os.cpu_count(), "versions": versions}


class Results:
    """benchmark.json keeps the latest value of each figure, so that runs add up."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "benchmark.json"
        self._sections: dict[str, Any] = {}
        if not self._path.exists():
            return
        try:
            document = json.loads(self._path.read_bytes())
            if document["version"] == _FORMAT_VERSION:
                self._sections = dict(document["sections"])
                return
        except (ValueError, KeyError, TypeError):
            pass
        fault = f"{self._path} is damaged or from another version"
        raise SoonerError(f"{fault}; remove it, or choose another --output", "bad_file")

    def figures(self, section: str) -> list[Figure]:
        return [Figure(**fields) for fields in self._sections.get(section, {}).get("figures", ())]

    def add(self, section: str, figure: Figure) -> None:
        latest = {(each.table, each.row, each.column): each for each in (*self.figures(section), figure)}
        self._sections[section] = {
            "measured": datetime.now(UTC).isoformat(timespec="seconds"),
            "machine": describe_machine(),
            "sooner": version("sooner"),
            "figures": [each._asdict() for each in latest.values()],
        }
        unfinished = self._path.with_suffix(".partial")
        unfinished.write_text(json.dumps({"version": _FORMAT_VERSION, "sections": self._sections}, indent=1))
        unfinished.replace(self._path)


def markdown(figures: Iterable[Figure]) -> str:
    """Tables, rows and columns come in the order of their first figures."""
    tables: dict[str, dict[str, dict[str, str]]] = {}
    for figure in figures:
        tables.setdefault(figure.table, {}).setdefault(figure.row, {})[figure.column] = figure.text
    blocks = []
    for title, rows in tables.items():
        columns = list(dict.fromkeys(column for cells in rows.values() for column in cells))
        lines = [_line([title, *columns]), "|---" * (1 + len(columns)) + "|"]
        lines += [_line([row, *(cells.get(column, "") for column in columns)]) for row, cells in rows.items()]
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks)


def _line(cells: Iterable[str]) -> str:
    return f"| {' | '.join(cells)} |"
