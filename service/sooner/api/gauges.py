"""The /metrics route: the tally, and what is read from the running server at each scrape."""

import asyncio
from collections.abc import Iterator

from fastapi import APIRouter, Request, Response
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from sooner.api.service import Service, call_of

router = APIRouter(tags=["operation"])


class _Snapshot(Collector):
    def __init__(self, service: Service) -> None:
        self._service = service

    def collect(self) -> Iterator[Metric]:
        service = self._service
        service.recorder.flush()
        if service.recorder.tally:
            yield from service.recorder.tally.families()
        for name, help, value in [
            ("ready", "1 once the models are loaded, until shutdown.", service.ready),
            ("queue_depth", "Predictions that wait for their next resolution.", service.runner.queue_depth),
            ("in_flight", "Predictions that are waiting or being computed.", service.runner.in_flight),
            ("open_streams", "Open SSE streams and WebSockets.", service.open_streams),
            ("buffered_bytes", "Memory held by large requests.", service.buffered_bytes),
            ("loop_tasks", "Tasks on the event loop.", len(asyncio.all_tasks())),
        ]:
            yield GaugeMetricFamily(f"sooner_{name}", help, value)


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
async def metrics(request: Request) -> Response:
    """Prometheus's text format."""
    registry = CollectorRegistry()
    registry.register(_Snapshot(call_of(request).service))
    ProcessCollector(registry=registry)
    return Response(generate_latest(registry), media_type="text/plain; version=0.0.4; charset=utf-8")
