"""The /metrics route: the counters, and the gauges that are read from the running server at each scrape."""

import asyncio
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import get_args

from fastapi import APIRouter, Request, Response
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from sooner.http.call import Backend, backend_of
from sooner.jobs.service import JobService
from sooner.jobs.workers.health import WorkerState
from sooner.predict.model import Model
from sooner.serving.calibrations import CalibrationState, calibration_state

router = APIRouter(tags=["operation"])

_AUDIT_GAUGES = {
    "rows": ("sooner_audited_rows", "Rows carried on to exact after their answer had gone."),
    "changed": ("sooner_audit_changed_rows", "Audited rows whose decision differed from exact."),
    "disagreement": ("sooner_audit_disagreement", "The share of audited rows whose decision differed from exact."),
}


@dataclass(eq=False)
class _Snapshot(Collector):
    families: list[Metric]

    def collect(self) -> list[Metric]:
        return self.families


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
async def metrics(request: Request) -> Response:
    """Prometheus's text format."""
    backend = backend_of(request)
    on_the_loop = list(_service_families(backend))

    def render() -> bytes:
        models = backend.registry.models
        others = [*_model_families(models), *_audit_families(models), *_job_families(backend.jobs)]
        registry = CollectorRegistry()
        registry.register(_Snapshot(on_the_loop + others))
        ProcessCollector(registry=registry)
        return generate_latest(registry)

    return Response(await backend.pool.wait_for(render), media_type="text/plain; version=0.0.4; charset=utf-8")


def _service_families(backend: Backend) -> Iterator[Metric]:
    service = backend.service
    if service.metrics:
        yield from service.metrics.families()
    for name, help, value in [
        ("ready", "1 once every model that was named is loaded, until shutdown.", not backend.why_not_ready()),
        ("queue_depth", "Predictions in the scheduler's queue.", service.queue_depth),
        ("in_flight", "Predictions that have not had their final event.", service.in_flight),
        ("tokenizing", "Requests whose texts are being tokenized, or wait for that.", backend.tokenizing),
        ("open_streams", "Open SSE streams and WebSockets.", service.open_streams),
        ("buffered_bytes", "Memory held by large requests.", backend.buffered_bytes),
        ("loop_tasks", "Tasks on the event loop.", len(asyncio.all_tasks())),
    ]:
        yield GaugeMetricFamily(f"sooner_{name}", help, value)


def _model_families(models: list[Model]) -> Iterator[Metric]:
    states = GaugeMetricFamily("sooner_calibration", "1 for the kind that the model has.", labels=["model", "state"])
    samples = GaugeMetricFamily("sooner_calibration_samples", "Real rows in the calibration.", labels=["model"])
    fallbacks = CounterMetricFamily(
        "sooner_exact_fallbacks", "Early passes that failed, and were computed exactly instead.", labels=["model"]
    )
    for model in models:
        for state in get_args(CalibrationState):
            states.add_metric([model.name, state], state == calibration_state(model))
        samples.add_metric([model.name], len(model.learner.calibration.samples))
        fallbacks.add_metric([model.name], model.graph.traits.fallbacks.count)
    yield from (states, samples, fallbacks)


def _audit_families(models: list[Model]) -> Iterator[Metric]:
    audits = {model.name: model.learner.describe()["audit"] for model in models}
    for key, (name, help) in _AUDIT_GAUGES.items():
        family = GaugeMetricFamily(name, help, labels=["model"])
        for model, audit in audits.items():
            if audit[key] is not None:
                family.add_metric([model], audit[key])
        yield family


def _job_families(jobs: JobService) -> Iterator[Metric]:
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
