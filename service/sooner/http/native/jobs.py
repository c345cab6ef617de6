"""Submitting, reading, following and cancelling jobs."""

import time
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing
from functools import partial
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Header, Query, Response, WebSocket
from pydantic import ConfigDict, Field
from starlette.types import Receive, Scope, Send

from sooner.errors import SoonerError
from sooner.formats import dump_json
from sooner.http.exchange import Backend, Call, CurrentCall, Exchange, Messages, Reply, call_of
from sooner.http.native.matrices import Numbers, Rows
from sooner.http.routing import EVENT_STREAM, Closed, Responses, documented, json_body
from sooner.http.streams import relay, send_sse
from sooner.jobs.dispatcher import WorkerStatus
from sooner.jobs.events import JobStatus, JobUpdate, State
from sooner.jobs.request import JobRequest, JobRequestOptions
from sooner.matrices.store import NAME_PATTERN
from sooner.stopping.options import validated

router = APIRouter(prefix="/v1", tags=["jobs"])

_ARRAYS = ("matrix", "vector", "bias")
_LAST_NUMBER = 2**31
_NO_MORE_EVENTS: Responses = {204: {"description": "Last-Event-ID is that of the final event"}}
_JOB = documented(JobStatus, last=documented(JobUpdate, result=list[float] | None) | None)
_After = Annotated[int, Query(ge=0, le=_LAST_NUMBER, description="Leave out this many events.")]


class NewJob(JobRequestOptions):
    model_config = ConfigDict(json_schema_extra={"examples": [{"matrix": [[1.5, 2], [3, -4]], "vector": [0.1, 7]}]})

    matrix: Annotated[str, Field(pattern=NAME_PATTERN)] | Rows = Field(description="A stored matrix's name, or rows.")
    vector: Numbers
    bias: Numbers | None = Field(None, description="Added to the product: one number a row.")


class AcceptedJob(Closed):
    id: str
    state: State


class JobSummary(AcceptedJob):
    matrix: str | None = Field(description="null if the matrix came with the job.")
    created: float = Field(description="Unix time.")
    resolution: int
    resolutions: int | None
    bound: float | None


class JobList(Closed):
    jobs: list[JobSummary] = Field(description="The running job, the queue in order, then the latest that ended.")
    queued: int = Field(description="How many jobs wait, listed or not.")
    stored_bytes: int


@router.post("/jobs", status_code=202, response_model=AcceptedJob, openapi_extra=json_body(NewJob))
async def submit_job(
    call: CurrentCall,
    idempotency_key: Annotated[str, Header(max_length=256, description="Sent again, it gives the same job.")] = "",
) -> Response:
    """Answers once the job is on disk."""
    created, backend = time.time(), call.backend
    asked = await Exchange(call).read(_read_job)
    job = await backend.pool.wait_for(backend.jobs.submit, asked, idempotency_key or None, created)
    reply = Reply(dump_json({"id": job.id, "state": job.state}), status=202)
    reply.headers["location"] = f"{call.scope['root_path']}/v1/jobs/{job.id}"
    return reply


@router.get("/jobs", response_model=JobList)
async def list_jobs(call: CurrentCall, limit: Annotated[int, Query(ge=1, le=10_000)] = 100) -> Response:
    """The queue, and the latest jobs that have ended, without their results."""
    jobs = call.backend.jobs

    def listed() -> dict[str, Any]:
        summaries = list(map(_summary, jobs.jobs(limit)))
        return {"jobs": summaries, "queued": jobs.queue_depth, "stored_bytes": jobs.stored_bytes}

    return await _reply_with(call, listed)


@router.get("/jobs/{id}", response_model=_JOB)
async def describe_job(call: CurrentCall, id: str) -> Response:
    return await _reply_with(call, lambda: call.backend.jobs.status(id))


@router.delete("/jobs/{id}", response_model=_JOB)
async def cancel_job(call: CurrentCall, id: str) -> Response:
    """Its last resolution stands. A job that has ended stays as it is."""
    return await _reply_with(call, lambda: call.backend.jobs.cancel(id))


@router.get("/jobs/{id}/events", response_class=Response, responses=EVENT_STREAM | _NO_MORE_EVENTS)
async def job_events(
    call: CurrentCall, id: str, after: _After = 0, last_event_id: Annotated[int, Header(ge=0, le=_LAST_NUMBER)] = 0
) -> Response:
    """All events so far, then each as it comes, to the final one. They are numbered from 1."""
    if last_event_id and await _is_final(call.backend, id, last_event_id):
        return Response(status_code=204)  # the only way to stop an EventSource from connecting again
    events = _encoded(call.backend, await call.backend.jobs.follow(id, last_event_id or after))
    return _EventStream(call, events, id)


class _EventStream(Response):
    def __init__(self, call: Call, events: Messages, id: str) -> None:
        super().__init__()
        self._send_all = partial(send_sse, call, events, id, starts_at_once=True)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._send_all()


@router.websocket("/jobs/{id}/ws")
async def job_socket(websocket: WebSocket, id: str, after: _After = 0) -> None:
    backend = call_of(websocket).backend
    await relay(websocket, _encoded(backend, await backend.jobs.follow(id, after)), id)


@router.get("/workers", response_model=dict[Literal["workers"], list[WorkerStatus]])
async def list_workers(call: CurrentCall) -> Response:
    return await _reply_with(call, lambda: {"workers": call.backend.jobs.workers()})


async def _reply_with(call: Call, read: Callable[[], Any]) -> Reply:
    return Reply(await call.backend.pool.wait_for(lambda: dump_json(read())))


async def _is_final(backend: Backend, id: str, number: int) -> bool:
    last = (await backend.pool.wait_for(backend.jobs.status, id)).last
    if last is None or not last.final:
        return False
    async with aclosing(await backend.jobs.follow(id, number)) as later:
        return await anext(later, None) is None


def _read_job(exchange: Exchange, body: bytes) -> JobRequest:
    fields = exchange.parse_json(body)
    if not isinstance(fields, dict) or fields.get("matrix") is None or fields.get("vector") is None:
        raise SoonerError('a job is {"matrix": NAME or a list of rows, "vector": [numbers]}', "bad_request")
    options = validated(JobRequestOptions, {name: value for name, value in fields.items() if name not in _ARRAYS})
    return JobRequest.of(fields["matrix"], fields["vector"], fields.get("bias"), options)


def _summary(job: JobStatus) -> dict[str, Any]:
    known = {"id": job.id, "state": job.state, "matrix": job.matrix, "created": job.created}
    if last := job.last:
        return known | {"resolution": last.resolution, "resolutions": last.resolutions, "bound": last.bound}
    return known | {"resolution": 0, "resolutions": None, "bound": None}


async def _encoded(backend: Backend, events: AsyncGenerator[tuple[int, JobUpdate], None]) -> Messages:
    async with aclosing(events):
        async for number, event in events:
            size = 0 if event.result is None else event.result.nbytes
            yield await backend.pool.compute(size, dump_json, event), number
