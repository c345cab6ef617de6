"""Each section's results, on disk and as a table."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal

from rich import box
from rich.table import Table

from sooner.errors import SoonerError
from sooner.formats import dump_json

_FORMAT_VERSION = 1


@dataclass
class Claim:
    what: str
    value: float
    unit: Literal["×", "%", " s", " MB", ""]
    must: float | None = None
    goal: float | None = None
    at_most: bool = False

    def verdict(self) -> str:
        def meets(target: float | None) -> bool:
            return target is not None and (self.value <= target if self.at_most else self.value >= target)

        return "" if self.must is None else "goal" if meets(self.goal) else "met" if meets(self.must) else "MISSED"


@dataclass
class Result:
    claims: list[Claim]
    figures: dict[str, dict[str, Any]] = field(default_factory=dict)  # by contestant, then by column
    bars: str | None = None  # the column to plot
    curves: dict[str, list[tuple[float, float]]] = field(default_factory=dict)
    axes: tuple[str, str] = ("", "")
    runs: dict[str, list[Any]] = field(default_factory=dict)  # the load generator's by server, or the timings by case
    notes: list[str] = field(default_factory=list)


def store(folder: Path, section: str, threads: int, result: Result, context: dict[str, Any]) -> None:
    """benchmark.json keeps the latest of each section at each number of threads, so that runs add up."""
    entries = [entry for entry in stored(folder) if (entry["section"], entry["threads"]) != (section, threads)]
    entries.append({"section": section, "threads": threads, **context, **asdict(result)})
    (folder / "benchmark.json").write_bytes(dump_json({"version": _FORMAT_VERSION, "sections": entries}))


def stored(folder: Path) -> list[dict[str, Any]]:
    if not (path := folder / "benchmark.json").exists():
        return []
    try:
        document = json.loads(path.read_bytes())
        if document["version"] == _FORMAT_VERSION:
            return list(document["sections"])
    except (ValueError, KeyError, TypeError):
        pass
    raise SoonerError(f"{path} is damaged or from a later version; remove it, or choose another --output", "bad_file")


def figures_table(title: str, result: Result) -> Table:
    columns = list(dict.fromkeys(column for figures in result.figures.values() for column in figures))
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    table.add_column(title)
    for column in columns:
        table.add_column(column, justify="right")
    for name, figures in result.figures.items():
        table.add_row(name, *(_number(figures.get(column)) for column in columns))
    return table


def claims_table(entries: Sequence[dict[str, Any]]) -> Table:
    counts = sorted({entry["threads"] for entry in entries})
    rows: dict[str, dict[int, Claim]] = {}
    for entry in entries:
        for fields in entry["claims"]:
            rows.setdefault(fields["what"], {})[entry["threads"]] = Claim(**fields)
    table = Table("", "must", "goal", *map(threads_text, counts), box=box.SIMPLE_HEAD, show_edge=False)
    for what, claims in rows.items():
        first = next(iter(claims.values()))
        targets = [
            "" if each is None else f"{'≤' * first.at_most}{each:g}{first.unit}" for each in (first.must, first.goal)
        ]
        found = [claims.get(count) for count in counts]
        table.add_row(what, *targets, *(f"{_number(c.value)}{c.unit} {c.verdict()}" if c else "" for c in found))
    return table


def threads_text(threads: int) -> str:
    return f"{threads} thread{'s' * (threads > 1)}"


def _number(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.{0 if abs(value) >= 200 else 2 if abs(value) >= 1 else 4}f}"
    return "" if value is None else f"{value:,}"


def plot(title: str, result: Result, path: Path) -> None:
    from matplotlib.figure import Figure

    def color(name: str) -> str | None:
        return "C3" if name.startswith("Sooner") else None

    if not result.bars and not result.curves:
        return
    figure = Figure(figsize=(8, 4.5 if result.curves else 1.2 + 0.36 * len(result.figures)), layout="constrained")
    axes = figure.subplots()
    figure.suptitle(title)
    axes.spines[["top", "right"]].set_visible(False)
    if result.bars:
        values = {name: figures[result.bars] for name, figures in result.figures.items() if result.bars in figures}
        names = sorted(values, key=lambda name: -values[name])
        bars = axes.barh(names, [values[name] for name in names], color=[color(name) or "gray" for name in names])
        axes.bar_label(bars, [_number(values[name]) for name in names], padding=3)
        axes.set_xlabel(f"{result.bars} (lower is better)")
    else:
        axes.set_prop_cycle(color=["tab:blue", "tab:green", "tab:purple", "tab:gray"])
        for name, points in result.curves.items():
            axes.plot(*zip(*sorted(points), strict=True), "o-", markersize=3, color=color(name), label=name)
        axes.set(xlabel=result.axes[0], ylabel=result.axes[1])
        axes.set_ylim(0, axes.get_ylim()[1] * 1.1)
        axes.grid(alpha=0.3)
        axes.legend()
    figure.savefig(path, dpi=110)
