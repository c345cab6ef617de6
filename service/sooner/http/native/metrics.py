"""The /metrics route: the counters, and the gauges that are read from the running server at each scrape."""

import asyncio
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, get_args

from fastapi import APIRouter, Response
from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily as Counter
from prometheus_client.core import GaugeMetricFamily as Gauge
from prometheus_client.core import Metric

from sooner.http.exchange import Backend, CurrentCall
from sooner.jobs.service import JobService
from sooner.jobs.workers.health import WorkerState
from sooner.predict.model import Model
from sooner.serving.calibrations import CalibrationState, calibration_state
from sooner.serving.metrics import family

router = APIRouter(tags=["operation"])

_AUDIT_GAUGES = {
    "rows": ("audited_rows", "Rows carried on to exact after their answer had gone."),
    "changed": ("audit_changed_rows", "Audited rows whose decision differed from exact."),
    "disagreement": ("audit_disagreement", "The share of audited rows whose decision differed from exact."),
}


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
async def metrics(call: CurrentCall) -> Response:
    """Prometheus's text format."""
    backend = call.backend
    on_the_loop = list(_service_families(backend))

    def render() -> bytes:
        others = [*_model_families(backend.registry.models), *_job_families(backend.jobs)]
        collector: Any = SimpleNamespace(
            collect=lambda: [*on_the_loop, *others, *ProcessCollector(registry=None).collect()]
        )
        return generate_latest(collector)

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
        yield Gauge(f"sooner_{name}", help, value)


def _model_families(models: list[Model]) -> Iterator[Metric]:
    kinds = get_args(CalibrationState)
    states = {(model.name, kind): kind == calibration_state(model) for model in models for kind in kinds}
    yield family(Gauge, "calibration", "1 for the kind that the model has.", ["model", "state"], states)
    samples = {model.name: len(model.learner.calibration.samples) for model in models}
    yield family(Gauge, "calibration_samples", "Real rows in the calibration.", ["model"], samples)
    fallbacks = {model.name: model.graph.traits.fallbacks.count for model in models}
    yield family(Counter, "exact_fallbacks", "Failed early passes that were computed exactly.", ["model"], fallbacks)
    audits = {model.name: model.learner.describe()["audit"] for model in models}
    for key, (name, help) in _AUDIT_GAUGES.items():
        yield family(Gauge, name, help, ["model"], {model: audit[key] for model, audit in audits.items()})


def _job_families(jobs: JobService) -> Iterator[Metric]:
    yield Gauge("sooner_job_queue_depth", "Jobs that wait for their turn.", jobs.queue_depth)
    yield Gauge("sooner_stored_bytes", "Matrices, jobs and results on disk.", jobs.stored_bytes)
    yield family(Counter, "jobs", "Jobs that have ended, by why they stopped.", ["reason"], jobs.endings.copy())
    workers = jobs.workers()
    states = {state: sum(worker.state == state for worker in workers) for state in get_args(WorkerState)}
    yield family(Gauge, "workers", "Job workers, by state.", ["state"], states)
    speeds = {worker.name: worker.speed or 0 for worker in workers}
    yield family(Gauge, "worker_speed", "Bytes of digits a second; 0 until measured.", ["worker"], speeds)
