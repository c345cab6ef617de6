"""The audit: checks on sampled rows, computed to exact, that the error bars still hold."""

from dataclasses import dataclass, field

from sooner.predict.calibration.statistics import binomial_cdf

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
    recent: list[tuple[int, list[float]]] = field(default_factory=list)  # misses: row number, errors over their bars

    def record(self, overshoot: list[float] | None, changed: bool, risk: float | None) -> list[float] | None:
        """Count a row. On an alarm, return for each bar the worst recent error, as a multiple of its bar.

        Without a `risk` there is no alarm.
        """
        self.rows += 1
        self.changed += changed
        self.missed += overshoot is not None
        if overshoot is None or risk is None:
            return None
        self.recent = [*self.recent[1 - _MAX_RECENT_MISSES :], (self.rows, overshoot)]
        for later_misses, (row, _) in enumerate(reversed(self.recent[:-1]), start=1):
            chance = 1 - binomial_cdf(self.rows - row, risk, later_misses - 1)[-1]
            if chance < _FALSE_ALARM:
                run = [errors for _, errors in self.recent[-later_misses - 1 :]]
                self.recent, self.alarms = [], self.alarms + 1
                return [max(errors) for errors in zip(*run, strict=True)]
        return None
