"""The job calls, sync and async."""

import asyncio
import time
from collections.abc import AsyncGenerator, AsyncIterator, Generator, Iterator, Sequence
from contextlib import aclosing, closing
from typing import Any, Unpack

from numpy.typing import ArrayLike

from sooner_client.errors import Unavailable
from sooner_client.job_wire import (
    PAST_EVERY_EVENT,
    Job,
    JobEvent,
    JobOptions,
    JobSummary,
    Matrix,
    MatrixSource,
    Prepare,
    StreamPosition,
    Worker,
    job_arguments,
    matrix_chunks,
    record,
    socket_fields,
    upload_arguments,
)
from sooner_client.transport import AsyncTransport, SyncTransport, segment, translated_errors


def _matrix_path(name: str) -> str:
    return f"/v1/matrices/{segment(name)}"


def _job_path(id: str) -> str:
    return f"/v1/jobs/{segment(id)}"


class JobCalls(SyncTransport):
    def put_matrix(
        self, name: str, matrix: MatrixSource, *, partition: Sequence[int] | None = None, prepare: Prepare = None
    ) -> Matrix:
        """Store an array, or the .npy, CSV or JSON file at a `Path`, in place of any matrix of that name.

        `prepare` makes the planes for "jobs" or "search" now, so that the first use need not wait for them.
        """
        chunks = matrix_chunks(matrix)
        response = self._request("PUT", _matrix_path(name), content=chunks, **upload_arguments(partition, prepare))
        return record(Matrix, response.json())

    def matrix(self, name: str) -> Matrix:
        return record(Matrix, self._request("GET", _matrix_path(name)).json())

    def matrices(self) -> list[Matrix]:
        return [record(Matrix, matrix) for matrix in self._request("GET", "/v1/matrices").json()["matrices"]]

    def delete_matrix(self, name: str) -> None:
        self._request("DELETE", _matrix_path(name))

    def submit_job(
        self,
        matrix: str | ArrayLike,
        vector: ArrayLike,
        *,
        idempotency_key: str | None = None,
        **options: Unpack[JobOptions],
    ) -> str:
        """The job's id, once the job is on the server's disk. `matrix` is a stored one's name, or an array."""
        arguments = job_arguments(matrix, vector, idempotency_key, options)
        return str(self._request("POST", "/v1/jobs", **arguments).json()["id"])

    def job(self, id: str) -> Job:
        return record(Job, self._request("GET", _job_path(id)).json())

    def jobs(self, limit: int = 100) -> list[JobSummary]:
        """The running job, the queue in order, then the latest that have ended."""
        return [record(JobSummary, job) for job in self._request("GET", f"/v1/jobs?limit={limit}").json()["jobs"]]

    def cancel_job(self, id: str) -> Job:
        return record(Job, self._request("DELETE", _job_path(id)).json())

    def job_events(
        self, id: str, *, after: int = 0, websocket: bool = False, reconnect_seconds: float = 30
    ) -> Generator[JobEvent, None, None]:
        """Every event past the first `after`, across a restart of the server. Leaving does not cancel the job."""
        position = StreamPosition(after, reconnect_seconds)
        while True:
            try:
                with closing(self._job_stream(_job_path(id), position.after, websocket)) as stream:
                    for fields in stream:
                        if event := position.new_event(fields):
                            yield event
                        if fields["final"]:
                            return
                position.check_end()
                return
            except Unavailable as error:
                time.sleep(position.pause_after(error))

    def wait_for_job(self, id: str, *, reconnect_seconds: float = 30) -> JobEvent:
        """The final event."""
        return list(self.job_events(id, after=PAST_EVERY_EVENT, reconnect_seconds=reconnect_seconds))[-1]

    def workers(self) -> list[Worker]:
        return [record(Worker, worker) for worker in self._request("GET", "/v1/workers").json()["workers"]]

    def _job_stream(self, path: str, after: int, websocket: bool) -> Generator[dict[str, Any], None, None]:
        if websocket:
            with self._open_socket(f"{path}/ws?after={after}") as socket, translated_errors(self.url):
                yield from map(socket_fields, socket)
        else:
            yield from self._sse("GET", f"{path}/events?after={after}")


class AsyncJobCalls(AsyncTransport):
    async def put_matrix(
        self, name: str, matrix: MatrixSource, *, partition: Sequence[int] | None = None, prepare: Prepare = None
    ) -> Matrix:
        """Store an array, or the .npy, CSV or JSON file at a `Path`, in place of any matrix of that name.

        `prepare` makes the planes for "jobs" or "search" now, so that the first use need not wait for them.
        """
        chunks = _off_loop(matrix_chunks(matrix))
        response = await self._request(
            "PUT", _matrix_path(name), content=chunks, **upload_arguments(partition, prepare)
        )
        return record(Matrix, response.json())

    async def matrix(self, name: str) -> Matrix:
        return record(Matrix, (await self._request("GET", _matrix_path(name))).json())

    async def matrices(self) -> list[Matrix]:
        return [record(Matrix, matrix) for matrix in (await self._request("GET", "/v1/matrices")).json()["matrices"]]

    async def delete_matrix(self, name: str) -> None:
        await self._request("DELETE", _matrix_path(name))

    async def submit_job(
        self,
        matrix: str | ArrayLike,
        vector: ArrayLike,
        *,
        idempotency_key: str | None = None,
        **options: Unpack[JobOptions],
    ) -> str:
        """The job's id, once the job is on the server's disk. `matrix` is a stored one's name, or an array."""
        arguments = job_arguments(matrix, vector, idempotency_key, options)
        return str((await self._request("POST", "/v1/jobs", **arguments)).json()["id"])

    async def job(self, id: str) -> Job:
        return record(Job, (await self._request("GET", _job_path(id))).json())

    async def jobs(self, limit: int = 100) -> list[JobSummary]:
        """The running job, the queue in order, then the latest that have ended."""
        response = await self._request("GET", f"/v1/jobs?limit={limit}")
        return [record(JobSummary, job) for job in response.json()["jobs"]]

    async def cancel_job(self, id: str) -> Job:
        return record(Job, (await self._request("DELETE", _job_path(id))).json())

    async def job_events(
        self, id: str, *, after: int = 0, websocket: bool = False, reconnect_seconds: float = 30
    ) -> AsyncGenerator[JobEvent, None]:
        """Every event past the first `after`, across a restart of the server. Leaving does not cancel the job."""
        position = StreamPosition(after, reconnect_seconds)
        while True:
            try:
                async with aclosing(self._job_stream(_job_path(id), position.after, websocket)) as stream:
                    async for fields in stream:
                        if event := position.new_event(fields):
                            yield event
                        if fields["final"]:
                            return
                position.check_end()
                return
            except Unavailable as error:
                await asyncio.sleep(position.pause_after(error))

    async def wait_for_job(self, id: str, *, reconnect_seconds: float = 30) -> JobEvent:
        """The final event."""
        events = self.job_events(id, after=PAST_EVERY_EVENT, reconnect_seconds=reconnect_seconds)
        return [event async for event in events][-1]

    async def workers(self) -> list[Worker]:
        return [record(Worker, worker) for worker in (await self._request("GET", "/v1/workers")).json()["workers"]]

    async def _job_stream(self, path: str, after: int, websocket: bool) -> AsyncGenerator[dict[str, Any], None]:
        if websocket:
            async with self._open_socket(f"{path}/ws?after={after}") as socket:
                with translated_errors(self.url):
                    async for frame in socket:
                        yield socket_fields(frame)
        else:
            async with aclosing(self._sse("GET", f"{path}/events?after={after}")) as stream:
                async for fields in stream:
                    yield fields


async def _off_loop(chunks: Iterator[bytes]) -> AsyncIterator[bytes]:
    while (chunk := await asyncio.to_thread(next, chunks, None)) is not None:
        yield chunk
