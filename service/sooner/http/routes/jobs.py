"""Submitting, reading, following and cancelling jobs."""

import time
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Header, Query, Request, Response, WebSocket
from starlette.concurrency import run_in_threadpool
from starlette.requests import HTTPConnection

from sooner.errors import SoonerError
from sooner.formats import dump_json
from sooner.formats.json_slices import parse_in_slices
from sooner.http.bodies import off_loop_if_large, read_body
from sooner.http.call import backend_of
from sooner.http.responses import Reply
from sooner.http.schemas import jobs as schemas
from sooner.http.schemas.common import EVENT_STREAM, json_body
from sooner.http.sse import Message, SseResponse
from sooner.http.websocket import relay
from sooner.jobs.events import JobStatus, JobUpdate
from sooner.jobs.request import JobRequest, JobRequestOptions
from sooner.jobs.service import JobService
from sooner.stopping.options import validated

router = APIRouter(prefix="/v1", tags=["jobs"])

_ARRAYS = ("matrix", "vector", "bias")
_LAST_NUMBER = 2**31
_NO_MORE_EVENTS: dict[int | str, dict[str, Any]] = {204: {"description": "Last-Event-ID is that of the final event"}}


async def _jobs_of(connection: HTTPConnection) -> JobService:
    return backend_of(connection).jobs


Jobs = Annotated[JobService, Depends(_jobs_of)]
_After = Annotated[int, Query(ge=0, le=_LAST_NUMBER, description="Leave out this many events.")]


@router.post("/jobs", status_code=202, response_model=schemas.AcceptedJob, openapi_extra=json_body(schemas.NewJob))
async def submit_job(
    request: Request,
    jobs: Jobs,
    idempotency_key: Annotated[str, Header(max_length=256, description="Sent again, it gives the same job.")] = "",
) -> Response:
    """Answers once the job is on disk."""
    created = time.time()
    body = await read_body(request)
    asked = await off_loop_if_large(len(body), _read_job, body, backend_of(request).settings.max_depth)
    job = await run_in_threadpool(jobs.submit, asked, idempotency_key or None, created)
    reply = Reply(dump_json({"id": job.id, "state": job.state}), status=202)
    reply.headers["location"] = f"{request.scope['root_path']}/v1/jobs/{job.id}"
    return reply


@router.get("/jobs", response_model=schemas.JobList)
def list_jobs(jobs: Jobs, limit: Annotated[int, Query(ge=1, le=10_000)] = 100) -> Response:
    """The queue, and the latest jobs that have ended, without their results."""
    listed = [_summary(job) for job in jobs.jobs(limit)]
    return Reply(dump_json({"jobs": listed, "queued": jobs.queue_depth, "stored_bytes": jobs.stored_bytes}))


@router.get("/jobs/{id}", response_model=schemas.Job)
def describe_job(id: str, jobs: Jobs) -> Response:
    return Reply(dump_json(jobs.status(id)))


@router.delete("/jobs/{id}", response_model=schemas.Job)
def cancel_job(id: str, jobs: Jobs) -> Response:
    """Its last resolution stands. A job that has ended stays as it is."""
    return Reply(dump_json(jobs.cancel(id)))


@router.get("/jobs/{id}/events", response_class=Response, responses=EVENT_STREAM | _NO_MORE_EVENTS)
async def job_events(
    id: str, jobs: Jobs, after: _After = 0, last_event_id: Annotated[int, Header(ge=0, le=_LAST_NUMBER)] = 0
) -> Response:
    """All events so far, then each as it comes, to the final one. They are numbered from 1."""
    if last_event_id and await _is_final(jobs, id, last_event_id):
        return Response(status_code=204)  # the only way to stop an EventSource from connecting again
    return SseResponse(_messages(await jobs.follow(id, last_event_id or after)), id=id)


@router.websocket("/jobs/{id}/ws")
async def job_socket(websocket: WebSocket, id: str, jobs: Jobs, after: _After = 0) -> None:
    await relay(websocket, _messages(await jobs.follow(id, after)), id=id)


@router.get("/workers", response_model=schemas.WorkerList)
def list_workers(jobs: Jobs) -> Response:
    return Reply(dump_json({"workers": jobs.workers()}))


async def _is_final(jobs: JobService, id: str, number: int) -> bool:
    last = (await run_in_threadpool(jobs.status, id)).last
    if last is None or not last.final:
        return False
    async with aclosing(await jobs.follow(id, number)) as later:
        return await anext(later, None) is None


def _read_job(body: bytes, max_depth: int) -> JobRequest:
    fields = parse_in_slices(body, max_depth=max_depth)
    if not isinstance(fields, dict) or fields.get("matrix") is None or fields.get("vector") is None:
        raise SoonerError('a job is {"matrix": NAME or a list of rows, "vector": [numbers]}', "bad_request")
    options = validated(JobRequestOptions, {name: value for name, value in fields.items() if name not in _ARRAYS})
    return JobRequest.of(fields["matrix"], fields["vector"], fields.get("bias"), options)


def _summary(job: JobStatus) -> dict[str, Any]:
    known = {"id": job.id, "state": job.state, "matrix": job.matrix, "created": job.created}
    if last := job.last:
        return known | {"resolution": last.resolution, "resolutions": last.resolutions, "bound": last.bound}
    return known | {"resolution": 0, "resolutions": None, "bound": None}


async def _messages(events: AsyncGenerator[tuple[int, JobUpdate], None]) -> AsyncGenerator[Message, None]:
    async with aclosing(events):
        async for number, event in events:
            size = 0 if event.result is None else event.result.nbytes
            yield Message(await off_loop_if_large(size, dump_json, event), str(number))
