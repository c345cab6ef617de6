"""The interface of the job queue. Calls block and are thread-safe; `follow` is for an event loop."""

import asyncio
import logging
import secrets
import threading
import time
from collections import Counter
from collections.abc import AsyncGenerator, Callable, Collection, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from sooner.errors import SoonerError
from sooner.jobs.coding import Code
from sooner.jobs.dispatcher import Dispatcher, WorkerStatus
from sooner.jobs.events import JobStatus, JobUpdate
from sooner.jobs.journal import ROW_BYTES, Journal
from sooner.jobs.live import JournalWriter, LiveJob, numbers_after
from sooner.jobs.plan import JobPlan, make_plan
from sooner.jobs.planes import CHOSEN_FOR_MATRIX, CHOSEN_FOR_VECTOR, CodedMatrix, StoredPlanes, choose_code, scheme_for
from sooner.jobs.request import JobRequest, given_partition
from sooner.jobs.settings import MAX_WORKERS, JobSettings
from sooner.jobs.workers import TaskWorker, thread_workers
from sooner.kernels.cpu import available_threads
from sooner.matrices.store import MatrixStore, StoredMatrix, Use

logger = logging.getLogger(__name__)


class JobService:
    """Runs the jobs in the store's folder. `workers` overrides the settings.

    A folder that holds data is opened at once, and its unfinished jobs resume. Otherwise the folder waits for the first
    upload or job, and so do the thread workers.
    """

    def __init__(self, matrices: MatrixStore, settings: JobSettings, workers: Sequence[TaskWorker] = ()) -> None:
        self.settings = settings
        self.endings: Counter[str] = Counter()
        self._live: dict[str, LiveJob] = {}
        self._intake = threading.Lock()  # keeps the journal in queue order
        self.matrices, self._journal = matrices, Journal(matrices.database)
        self._planes = StoredPlanes(settings.max_stored_bytes, self._code_for)
        self._writer = JournalWriter(self._journal, self._on_recorded, self._clean_up)
        self._dispatcher = Dispatcher(settings.stall_ms / 1000)
        matrices.after_open, matrices.before_put = self._resume_jobs, self._make_planes
        with ExitStack() as stack:
            stack.callback(self._writer.close)
            stack.callback(self._dispatcher.close)
            if settings.ray and not workers:
                from sooner.jobs.workers.ray_cluster import RayCluster

                cluster = RayCluster(settings.ray, settings.workers, self._dispatcher.add)
                stack.callback(cluster.close)
                stack.callback(self._dispatcher.close)  # first, since the workers need Ray to end
                matrices.shard_hosts = cluster.shard_hosts
            if settings.ray or workers:
                self._dispatcher.start(workers)
            if matrices.database.may_hold_data():
                matrices.open()
            self._resources = stack.pop_all()

    def close(self) -> None:
        self._resources.close()

    @property
    def queue_depth(self) -> int:
        return self._dispatcher.waiting

    @property
    def stored_bytes(self) -> int:
        return self.matrices.database.stored_bytes

    def workers(self) -> list[WorkerStatus]:
        return self._dispatcher.workers()

    def submit(self, request: JobRequest, key: str | None = None, created: float | None = None) -> JobStatus:
        """When this returns, the job is on the disk. A key that is known gives the job that it was first used for."""
        name = request.matrix if isinstance(request.matrix, str) else None
        job = JobStatus(secrets.token_hex(12), "queued", name, created or time.time(), None)
        self.matrices.open()
        job = self._after_preparing(job, self._start_workers)
        while True:
            with self._intake:  # a request with the same key may be journalled but not yet queued
                if earlier := self._admit(request, key):
                    return earlier
            stored = self.matrices.get(name) if name else None
            try:
                if stored and stored not in self._planes and request.options.matrix_partition is None:
                    request.check_sizes(*stored.shape)
                    job = self._after_preparing(job, partial(self._planes.get, stored, stored.partition))
                plan = self._plan(request, stored)
            except SoonerError:
                if name and self.matrices.get(name) is not stored:
                    continue  # replaced in the meantime, and its file removed
                raise
            with self._intake, self.matrices.names_lock:
                if name and self.matrices.get(name) is not stored:
                    continue  # replaced in the meantime
                if earlier := self._admit(request, key):
                    return earlier
                size = _stored_size(request, plan)
                if self._writer.fault:
                    raise SoonerError(self._writer.fault, "storage_full")
                self.matrices.database.check_room(size)
                self._journal.accept(job, request, stored.file.path.name if stored else None, size, key)
                self._enqueue(job, request, plan, [])
                return job

    def status(self, id: str) -> JobStatus:
        job = self._live.get(id)
        if status := job.status() if job else self._journal.finished(id):
            return status
        retention = self.settings.job_retention_seconds
        raise SoonerError(f"there is no job {id[:80]!r}; a finished one is kept for {retention:g} s", "job_not_found")

    def jobs(self, count: int) -> list[JobStatus]:
        """The running job, then the queue in order, then the latest that have ended."""
        live = [job.status() for job in list(self._live.values())[:count]]
        known = {job.id for job in live}
        return live + [job for job in self._journal.latest_finished(count - len(live)) if job.id not in known]

    def cancel(self, id: str) -> JobStatus:
        """A job that has ended stays as it is."""
        with self._intake:
            job = self._live.get(id)
        if job:
            self._dispatcher.cancel(id)
        return self.wait(id, 30)

    def wait(self, id: str, seconds: float | None = None) -> JobStatus:
        if job := self._live.get(id):
            job.ended.wait(seconds)
            return job.status()
        return self.status(id)

    async def follow(self, id: str, after: int = 0) -> AsyncGenerator[tuple[int, JobUpdate], None]:
        """All events past the first `after`, with their numbers, to the final one."""
        if job := self._live.get(id):
            return job.follow(after)
        if not (count := await asyncio.to_thread(self._journal.event_count, id)):
            self.status(id)
        return self._replay(id, numbers_after(after, count, over=True))

    async def _replay(self, id: str, numbers: range) -> AsyncGenerator[tuple[int, JobUpdate], None]:
        for start in range(0, len(numbers), 8):
            page = numbers[start : start + 8]
            if not (events := await asyncio.to_thread(self._journal.events, id, page)):
                self.status(id)  # it has expired
            for numbered in zip(page, events, strict=True):
                yield numbered

    def _start_workers(self) -> None:
        if not self._dispatcher.started:
            self._dispatcher.start(thread_workers(self.settings.workers or min(available_threads(), MAX_WORKERS)))

    def _code_for(self, shape: tuple[int, ...]) -> Code:
        self._start_workers()
        return choose_code(shape, self._dispatcher.worker_count, self.settings.redundancy)

    def _admit(self, request: JobRequest, key: str | None) -> JobStatus | None:
        if key is not None and (id := self._journal.job_with_key(key, request)):
            return self.status(id)
        if self.queue_depth >= (limit := self.settings.job_queue_limit):
            raise SoonerError(f"{limit} jobs are waiting already (--job-queue-limit); try again shortly", "queue_full")
        return None

    def _make_planes(self, matrix: StoredMatrix, replaced: StoredMatrix | None, uses: Collection[Use]) -> None:
        if "jobs" in uses or matrix.partition or replaced in self._planes:
            self._dispatcher.share(self._planes.get(matrix, matrix.partition).planes)

    def _after_preparing(self, job: JobStatus, prepare: Callable[[], object]) -> JobStatus:
        """What is done once for all jobs, such as making a matrix's planes, does not count against a deadline."""
        started = time.monotonic()
        prepare()
        return replace(job, created=job.created + time.monotonic() - started)

    def _plan(self, request: JobRequest, stored: StoredMatrix | None) -> JobPlan:
        options = request.options
        partition = given_partition(options.matrix_partition, "matrix_partition")
        of_vector = given_partition(options.vector_partition, "vector_partition")
        scheme = scheme_for(request.vector[None], of_vector, CHOSEN_FOR_VECTOR, "the vector")
        if stored:
            request.check_sizes(*stored.shape)
            matrix = self._planes.get(stored, partition or stored.partition)
            self._dispatcher.share(matrix.planes)
        else:
            values = np.asarray(request.matrix)
            request.check_sizes(*values.shape)
            of_matrix = scheme_for(values, partition, CHOSEN_FOR_MATRIX, "the matrix")
            matrix = CodedMatrix(lambda: values, of_matrix, self._code_for(values.shape))
        return make_plan(matrix, request.vector, scheme, request.bias, options.tolerance)

    def _enqueue(self, job: JobStatus, request: JobRequest, plan: JobPlan, events: list[JobUpdate]) -> None:
        live = self._live[job.id] = LiveJob(job, plan.resolutions, events, self._writer.record)
        self._dispatcher.submit(live, plan, request.options.deadline_ms, request.options.busy_deadline_ms)

    def _resume_jobs(self) -> None:
        self._writer.start()
        for job, file in self._journal.unfinished():
            self._resume(job, file)

    def _resume(self, job: JobStatus, file: str | None) -> None:
        events = self._journal.events(job.id, range(1, 2**31))
        try:
            request = self._journal.request(job)
            self._enqueue(job, request, self._plan(request, self.matrices.by_file[file] if file else None), events)
        except Exception as error:
            logger.error("job %s cannot be resumed: %s", job.id, error)
            resolutions = events[-1].resolutions if events else 0
            live = self._live[job.id] = LiveJob(job, resolutions, events, self._writer.record)
            live.end("failed")

    def _on_recorded(self, final: JobUpdate) -> None:
        self.endings[str(final.reason)] += 1
        del self._live[final.id]

    def _clean_up(self) -> None:
        self.matrices.remove_unused()
        self._journal.expire(time.time() - self.settings.job_retention_seconds)


def _stored_size(request: JobRequest, plan: JobPlan) -> int:
    arrays = [array for array in (request.matrix, request.vector, request.bias) if isinstance(array, np.ndarray)]
    event_bytes = ROW_BYTES + plan.mini_jobs[0].plane.norms.nbytes
    return ROW_BYTES + sum(array.nbytes for array in arrays) + (len(plan.mini_jobs) + 1) * event_bytes
