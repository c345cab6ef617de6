"""Jobs and their events on disk."""

import dataclasses
import io
import time
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.jobs.events import STATE_AFTER, JobStatus, JobUpdate
from sooner.jobs.request import JobRequest, JobRequestOptions
from sooner.matrices.database import Database

ROW_BYTES = 512  # about what a job or an event takes besides its arrays
_FIELDS = [field.name for field in dataclasses.fields(JobUpdate) if field.name != "result"]
_FINISHED = """
    SELECT id, matrix_name, created, fields, {result} FROM jobs JOIN events ON job = id
    WHERE ended IS NOT NULL AND number = (SELECT max(number) FROM events WHERE job = id)"""


class Journal:
    def __init__(self, database: Database) -> None:
        self._database = database

    def accept(self, job: JobStatus, request: JobRequest, matrix_file: str | None, size: int, key: str | None) -> None:
        fingerprint = None if key is None else request.fingerprint()
        inline = None if isinstance(request.matrix, str) else request.matrix
        arrays = [_blob(array) for array in (request.vector, request.bias, inline)]
        with self._database.transaction() as sql:
            row = job.id, key, fingerprint, job.matrix, job.created, size
            sql.execute("INSERT INTO jobs VALUES (NULL, ?, ?, ?, ?, ?, NULL, ?)", row)
            options = request.options.model_dump_json(exclude_none=True)
            sql.execute("INSERT INTO requests VALUES (?, ?, ?, ?, ?, ?)", (job.id, matrix_file, options, *arrays))

    def job_with_key(self, key: str, request: JobRequest) -> str | None:
        for id, fingerprint in self._database.read("SELECT id, fingerprint FROM jobs WHERE idempotency_key = ?", key):
            if fingerprint != request.fingerprint():
                problem = f"this Idempotency-Key belongs to job {id}, which asked for something else; use a new key"
                raise SoonerError(problem, "idempotency_conflict")
            return str(id)
        return None

    def record(self, events: Iterable[tuple[int, JobUpdate]]) -> None:
        with self._database.transaction() as sql:
            for number, event in events:
                fields = orjson.dumps({name: getattr(event, name) for name in _FIELDS}).decode()
                result = None if event.result is None else event.result.astype("<f8", copy=False).tobytes()
                sql.execute("INSERT OR REPLACE INTO events VALUES (?, ?, ?, ?)", (event.id, number, fields, result))
                if event.final:
                    size = ROW_BYTES + number * (ROW_BYTES + len(result or b""))
                    sql.execute("UPDATE jobs SET ended = ?, bytes = ? WHERE id = ?", (time.time(), size, event.id))
                    sql.execute("DELETE FROM requests WHERE job = ?", (event.id,))

    def unfinished(self) -> list[tuple[JobStatus, str | None]]:
        """In the order of the queue, each with its matrix's file."""
        query = "SELECT id, matrix_name, created, matrix_file FROM requests JOIN jobs ON id = job ORDER BY position"
        rows = self._database.read(query)
        return [(JobStatus(id, "queued", name, created, None), file) for id, name, created, file in rows]

    def request(self, job: JobStatus) -> JobRequest:
        ((options, *blobs),) = self._database.read(
            "SELECT options, vector, bias, matrix FROM requests WHERE job = ?", job.id
        )
        vector, bias, matrix = (blob and np.load(io.BytesIO(blob), allow_pickle=False) for blob in blobs)
        return JobRequest(job.matrix or matrix, vector, bias, JobRequestOptions.model_validate_json(options))

    def finished(self, id: str) -> JobStatus | None:
        return next(_statuses(self._database.read(_FINISHED.format(result="result") + " AND id = ?", id)), None)

    def latest_finished(self, count: int) -> list[JobStatus]:
        """Without their results."""
        query = _FINISHED.format(result="NULL") + " ORDER BY ended DESC LIMIT ?"
        return list(_statuses(self._database.read(query, count)))

    def event_count(self, id: str) -> int:
        return sum(count for (count,) in self._database.read("SELECT count(*) FROM events WHERE job = ?", id))

    def events(self, id: str, numbers: range) -> list[JobUpdate]:
        query = "SELECT fields, result FROM events WHERE job = ? AND number >= ? AND number < ? ORDER BY number"
        return [_event(*row) for row in self._database.read(query, id, numbers.start, numbers.stop)]

    def expire(self, ended_before: float) -> None:
        # A few at a time, so that new jobs get their turn and the log needs little room.
        oldest = "SELECT position FROM jobs WHERE ended < ? LIMIT 32"
        while self._database.read(oldest, ended_before):
            with self._database.transaction() as sql:
                sql.execute(f"DELETE FROM jobs WHERE position IN ({oldest})", (ended_before,))
                sql.executescript("PRAGMA incremental_vacuum")


def _blob(array: NDArray[Any] | None) -> bytes | None:
    if array is None:
        return None
    file = io.BytesIO()
    np.save(file, array, allow_pickle=False)
    return file.getvalue()


def _event(fields: str, result: bytes | None) -> JobUpdate:
    return JobUpdate(**orjson.loads(fields), result=None if result is None else np.frombuffer(result, "<f8"))


def _statuses(rows: list[Any]) -> Iterator[JobStatus]:
    for id, matrix, created, fields, result in rows:
        last = _event(fields, result)
        yield JobStatus(id, STATE_AFTER[last.reason or "failed"], matrix, created, last)
