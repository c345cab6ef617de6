"""The job stream's metrics, read at each scrape."""

from collections import Counter
from collections.abc import Iterator
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from sooner.jobs.crew import WorkerState
from sooner.jobs.service import JobService


def job_families(jobs: JobService) -> Iterator[Metric]:
    yield GaugeMetricFamily("sooner_job_queue_depth", "Jobs that wait for their turn.", jobs.queue_depth)
    yield GaugeMetricFamily("sooner_stored_bytes", "Matrices, jobs and results on disk.", jobs.stored_bytes)
    ended = CounterMetricFamily("sooner_jobs", "Jobs that have ended, by why they stopped.", labels=["reason"])
    for reason, count in jobs.endings.copy().items():
        ended.add_metric([reason], count)
    yield ended

    workers = jobs.workers()
    states = GaugeMetricFamily("sooner_workers", "Job workers, by state.", labels=["state"])
    counts = Counter(worker.state for worker in workers)
    for state in get_args(WorkerState):
        states.add_metric([state], counts[state])
    yield states
    speeds = GaugeMetricFamily("sooner_worker_speed", "Bytes of digits a second; 0 until measured.", labels=["worker"])
    for worker in workers:
        speeds.add_metric([worker.name], worker.speed or 0)
    yield speeds
