"""The /metrics route: the tally, and what is read from the running server at each scrape."""

import asyncio
from collections.abc import Iterator
from dataclasses import dataclass

from fastapi import APIRouter, Request, Response
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from starlette.concurrency import run_in_threadpool

from sooner.http.jobs.gauges import job_families
from sooner.http.service import Service, call_of
from sooner.predict.model import Model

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
    service = call_of(request).service
    on_the_loop = list(_service_families(service))

    def render() -> bytes:
        others = [*_audit_families(service.registry.models), *job_families(request.app.state.jobs)]
        registry = CollectorRegistry()
        registry.register(_Snapshot(on_the_loop + others))
        ProcessCollector(registry=registry)
        return generate_latest(registry)

    return Response(await run_in_threadpool(render), media_type="text/plain; version=0.0.4; charset=utf-8")


def _service_families(service: Service) -> Iterator[Metric]:
    service.recorder.flush()
    if service.recorder.tally:
        yield from service.recorder.tally.families()
    for name, help, value in [
        ("ready", "1 once the models are loaded, until shutdown.", service.ready),
        ("queue_depth", "Predictions in the scheduler's queue.", service.runner.queue_depth),
        ("in_flight", "Predictions that have not had their final event.", service.runner.in_flight),
        ("open_streams", "Open SSE streams and WebSockets.", service.open_streams),
        ("buffered_bytes", "Memory held by large requests.", service.buffered_bytes),
        ("loop_tasks", "Tasks on the event loop.", len(asyncio.all_tasks())),
    ]:
        yield GaugeMetricFamily(f"sooner_{name}", help, value)


def _audit_families(models: list[Model]) -> Iterator[Metric]:
    audits = {model.name: model.describe()["calibration"]["audit"] for model in models}
    for key, (name, help) in _AUDIT_GAUGES.items():
        family = GaugeMetricFamily(name, help, labels=["model"])
        for model, audit in audits.items():
            if audit[key] is not None:
                family.add_metric([model], audit[key])
        yield family
