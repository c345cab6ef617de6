"""The runs of a load test as a table and as plots."""

from collections.abc import Sequence
from pathlib import Path

from rich import box
from rich.table import Table

from sooner_loadtest.load.tally import Summary
from sooner_loadtest.load.workloads import Workload

LEGEND = """\
sent      Requests, and their rate. Shares are of all requests sent.
in time   Answered within the deadline, or at all if there is none.
first ms  From the planned send to the first event; last ms, to the final one.
reached   Got at least this resolution in time. A row that settles early has its
          answer and needs no later one, so a low share there is not a failure.
agree     Answers with the exact decisions, or the exact top of the ranking; vectors
          within min_cosine of the exact ones; jobs within their bound."""


def load_of(run: Summary) -> str:
    return f"{run.rate:,g}/s" if run.rate else f"{run.clients} client{'s' * (run.clients != 1)}"


def verdict(workload: Workload, runs: Sequence[Summary]) -> str:
    """Of the run with the most answers in time a second."""
    best = max(runs, key=lambda run: run.in_time_per_second)
    if not best.in_time:
        return "No request was answered in time; try a lighter load or a longer deadline, and see the errors."
    load = load_of(best) + (f" and a deadline of {best.deadline_ms:g} ms" if best.deadline_ms else "")
    missed = f" {best.sent - best.in_time:,} of {best.sent:,} requests got no answer in time."
    return f"At {load}: {workload.outcome(best)}.{missed if best.in_time < best.sent else ''}"


def table(runs: Sequence[Summary]) -> Table:
    def times(percentiles: dict[str, float] | None) -> str:
        return "\n".join(f"{value:.{2 if value < 100 else 0}f}" for value in (percentiles or {}).values()) or "-"

    titles = ["load,\ndeadline", "sent", "in time", "first ms\np50, p99", "last ms\np50, p99", "reached", "agree"]
    result = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for title in titles:
        result.add_column(title, justify="right", no_wrap=True)
    result.add_column("errors", overflow="fold")
    for run in runs:
        result.add_row(
            load_of(run) + (f"\n{run.deadline_ms:g} ms" if run.deadline_ms else ""),
            f"{run.sent:,}\n{run.sent_per_second:,.0f}/s",
            f"{run.in_time / max(run.sent, 1):.2%}\n{run.in_time_per_second:,.0f}/s",
            times(run.first_event_ms),
            times(run.last_event_ms),
            "\n".join(f"Ω{number} {share:6.1%}" for number, share in enumerate(run.success_by_resolution, 1)),
            "-" if run.agreement is None else f"{run.agreement:.2%}",
            "\n".join(f"{code} {count:,}" for code, count in run.errors.items()),
        )
    return result


def plot(runs: Sequence[Summary], title: str, path: Path) -> None:
    """Against the load, with a row for each deadline; or, if only the deadline changes, against that."""
    from matplotlib.figure import Figure

    by_deadline = len({load_of(run) for run in runs}) == 1 and len(runs) > 1
    label = "deadline, ms" if by_deadline else "offered requests/s" if runs[0].rate else "clients"
    groups: dict[float | None, list[Summary]] = {}
    for run in runs:
        groups.setdefault(None if by_deadline else run.deadline_ms, []).append(run)

    def position(run: Summary) -> float:
        return (run.deadline_ms if by_deadline else run.rate or run.clients) or 0

    figure = Figure(figsize=(13, 0.4 + 3.6 * len(groups)), layout="constrained")
    figure.suptitle(title)
    for row, (deadline, group) in zip(figure.subplots(len(groups), 3, squeeze=False), groups.items(), strict=True):
        group.sort(key=position)
        places = [position(run) for run in group]
        answers, latency, success = row
        answers.plot(places, [run.sent_per_second for run in group], ":", color="gray", label="sent")
        answers.plot(places, [run.in_time_per_second for run in group], "o-", label="answered in time")
        answers.set(ylabel="requests/s", ylim=(0, None), title=f"deadline {deadline:g} ms" if deadline else "")
        for color, name in enumerate(["first", "last"]):
            for percentile, style in [("p50", "o-"), ("p99", "x--")]:
                values = [(getattr(run, f"{name}_event_ms") or {}).get(percentile) for run in group]
                latency.plot(places, values, style, color=f"C{color}", label=f"{name} event, {percentile}")
        latency.set(ylabel="ms from the planned send", yscale="log" if any(run.answered for run in group) else "linear")
        for index in range(max(1, *(len(run.success_by_resolution) for run in group))):
            shares = [sum(run.success_by_resolution[index : index + 1]) for run in group]
            success.plot(places, shares, "o-", label=f"resolution {index + 1}")
        success.set(ylabel="success rate", ylim=(-0.03, 1.03))
        for axes in row:
            axes.set_xlabel(label)
            axes.grid(alpha=0.3)
            axes.legend()
    figure.savefig(path, dpi=110)
