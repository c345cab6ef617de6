"""The audit: checks on sampled rows, computed to exact, that the error bars still hold."""

from dataclasses import dataclass, field

from sooner.stopping.statistics import binomial_cdf

# A miss is an error beyond its bar. An alarm needs a run of misses with at most this p-value at the stated risk.
# It is so small because the test is repeated at every miss.
_FALSE_ALARM = 1e-4
_MAX_RECENT_MISSES = 32


@dataclass
class Audit:
    rows: int = 0
    changed: int = 0  # rows whose early decision differed from exact
    missed: int = 0  # rows with an error beyond its bar
    alarms: int = 0
    rows_at_alarm: int = 0
    recent: list[tuple[int, list[float]]] = field(default_factory=list)  # misses: row number, errors over their bars

    def record(self, overshoot: list[float] | None, changed: bool, risk: float) -> list[float] | None:
        """Count a row. On an alarm, return for each resolution the worst recent error, as a multiple of its bar."""
        self.rows += 1
        self.changed += changed
        if overshoot is None:
            return None
        self.missed += 1
        self.recent = [*self.recent[1 - _MAX_RECENT_MISSES :], (self.rows, overshoot)]
        for later_misses, (row, _) in enumerate(reversed(self.recent[:-1]), start=1):
            if 1 - binomial_cdf(self.rows - row, risk, later_misses - 1)[-1] < _FALSE_ALARM:
                worst = [
                    max(each) for each in zip(*(errors for _, errors in self.recent[-later_misses - 1 :]), strict=True)
                ]
                self.recent, self.alarms, self.rows_at_alarm = [], self.alarms + 1, self.rows
                return worst
        return None
