"""The job stream in virtual time: the master that serves, against workers whose task times are drawn at random."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sooner.errors import SoonerError
from sooner.jobs.master import Action, Assign, Fuse, JobSpec, Master, Purge
from sooner.jobs.workers.health import Placement, Report
from sooner.method.digits import Partition, Reals, gamma, widths

PAPER_RATES = (350.86, 591.75, 339.45, 377.95, 339.98)
_MEMORY_JOBS = 1000  # the rates are known and never change, so the master measures them over a long time


@dataclass(frozen=True)
class Scenario:
    """A task of complexity c takes a worker of rate μ an exponential time of mean c / μ. Defaults: the paper's."""

    rates: tuple[float, ...] = PAPER_RATES
    arrival_rate: float = 0.01
    jobs: int = 1000
    tasks: int = 1000  # that a mini-job needs
    complexity: float = 50  # of a task of the whole product
    redundancy: float = 0
    matrix_partition: Partition = (8, 4, 0)
    vector_partition: Partition = (8, 4, 0)
    busy_deadline: float | None = None
    seed: int = 0

    @property
    def job_time(self) -> float:
        """The mean time for a job if all workers were one."""
        return self.tasks * self.complexity / sum(self.rates)

    @property
    def load(self) -> float:
        return self.arrival_rate * self.job_time

    @property
    def shares(self) -> Reals:
        """Each mini-job's share of the work, in the order Γ."""
        p, q = widths(self.matrix_partition), widths(self.vector_partition)
        order = gamma(self.matrix_partition, self.vector_partition)
        return np.array([p[i - 1] * q[j - 1] / (sum(p) * sum(q)) for i, j in order])

    def one_shot(self) -> "Scenario":
        return replace(self, matrix_partition=(1, 0), vector_partition=(1, 0))

    def kingman_bound(self) -> Reals:
        """The paper's lower bound on each resolution's mean delay, for Poisson arrivals and no deadline."""
        waiting = self.job_time * self.load / (1 - self.load) / 2 if self.load < 1 else math.inf
        return np.cumsum(self.shares) * self.job_time + waiting


def simulate(scenario: Scenario) -> Reals:
    """(jobs, resolutions): each resolution's delay from its job's arrival, or NaN if the job did not reach it."""
    numbers = [*scenario.rates, scenario.arrival_rate, scenario.complexity, scenario.job_time]
    if not all(1e-100 < number < 1e100 for number in numbers):
        raise SoonerError("the rates, the load and the complexity must be positive numbers", "bad_option")
    return _Simulation(scenario).run()


def with_one_shot(scenario: Scenario) -> Reals:
    """As `simulate`, with one more column: the delay of the same jobs, each computed in one shot."""
    return np.hstack([simulate(scenario), simulate(scenario.one_shot())])


def success_rates(delays: Reals) -> Reals:
    rates: Reals = np.isfinite(delays).mean(axis=0)
    return rates


def mean_delays(delays: Reals) -> Reals:
    """Over the jobs that reached each resolution; NaN if none did."""
    reached = np.isfinite(delays).sum(axis=0)
    means: Reals = np.nansum(delays, axis=0) / np.where(reached, reached, np.nan)
    return means


class _SimulatedRound:
    """When each task would finish. The master gets the results in one batch, once there are enough."""

    def __init__(self, action: Assign, now: float, durations: Reals, needed: int, complexity: float) -> None:
        self.number, self._placement, self._start, self._complexity = action.round, action.placement, now, complexity
        loads = np.array([len(tasks) for tasks in action.placement.values()])
        self._firsts = np.cumsum(loads) - loads
        elapsed = np.cumsum(durations)
        self._finishes = now + (elapsed - np.repeat((elapsed - durations)[self._firsts], loads))
        self._lasts = self._finishes[self._firsts + loads - 1]
        self.enough_at = max(now, float(np.partition(self._finishes, needed - 1)[needed - 1]))

    def reports(self, now: float) -> list[Report]:
        counts = np.add.reduceat(self._finishes <= now, self._firsts, dtype=np.intp).tolist()
        times = (np.minimum(self._lasts, now) - self._start).tolist()
        return [
            Report(worker, tasks[:count], len(tasks) - count, count * self._complexity, time)
            for (worker, tasks), count, time in zip(self._placement.items(), counts, times, strict=True)
        ]


class _Simulation:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        # Separate random streams: scenarios with one seed see the same arrivals, whatever else differs.
        arrivals, self._random = np.random.default_rng(scenario.seed).spawn(2)
        self._arrivals: list[float] = np.cumsum(arrivals.exponential(1 / scenario.arrival_rate, scenario.jobs)).tolist()
        self._complexities = (scenario.shares * scenario.complexity).tolist()
        self._delays = np.full((scenario.jobs, len(self._complexities)), np.nan)
        self._master = Master(speed_memory=_MEMORY_JOBS * scenario.job_time)
        self._round: _SimulatedRound | None = None
        self._task_times: tuple[Placement, Reals] = {}, np.empty(0)
        for worker, rate in enumerate(scenario.rates):
            self._master.join(str(worker), 0, rate)

    def run(self) -> Reals:
        scenario, master, arrived = self._scenario, self._master, 0
        tasks = scenario.tasks + math.ceil(round(scenario.tasks * scenario.redundancy, 6))
        spec = JobSpec("", len(self._complexities), scenario.tasks, tasks, None, scenario.busy_deadline)
        while arrived < scenario.jobs or self._round:
            arrival = self._arrivals[arrived] if arrived < scenario.jobs else math.inf
            now = min(arrival, master.next_tick(), self._round.enough_at if self._round else math.inf)
            if self._round and now == self._round.enough_at:
                finished, self._round = self._round, None
                actions = master.report(finished.number, finished.reports(now), now)
            elif now == arrival:
                actions = master.submit(spec._replace(id=str(arrived)), now)
                arrived += 1
            else:
                actions = master.tick(now)
            for action in actions:
                self._execute(action, now)
        return self._delays

    def _execute(self, action: Action, now: float) -> None:
        match action:
            case Assign(mini_job=mini_job, placement=placement):
                complexity = self._complexities[mini_job]
                task_times = self._task_times_of(placement)
                durations = self._random.standard_exponential(len(task_times)) * (task_times * complexity)
                self._round = _SimulatedRound(action, now, durations, self._scenario.tasks, complexity)
            case Fuse(job, mini_job):
                self._delays[int(job), mini_job] = now - self._arrivals[int(job)]
            case Purge(number) if self._round:
                cut_short, self._round = self._round, None
                self._master.report(number, cut_short.reports(now), now)

    def _task_times_of(self, placement: Placement) -> Reals:
        """1 / μ for each task."""
        if placement is not self._task_times[0]:
            task_times = [1 / self._scenario.rates[int(worker)] for worker in placement]
            self._task_times = placement, np.repeat(task_times, [len(tasks) for tasks in placement.values()])
        return self._task_times[1]
