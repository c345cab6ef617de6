"""What the tests of the job stream share."""

import asyncio
import os
import threading

import numpy as np

from sooner.jobs.request import JobRequest, JobRequestOptions
from sooner.jobs.service import JobService
from sooner.jobs.settings import JobSettings
from sooner.jobs.workers import ThreadWorker, WorkerLost
from sooner.matrices.store import MatrixStore

BITWISE = list(range(8, -1, -1))  # 64 resolutions with both partitions: a job that lasts


def problem(rows=512, columns=1024, seed=0):
    """A matrix large enough for several tasks, and a vector; whole numbers, so that their product is known exactly."""
    random = np.random.default_rng(seed)
    return random.integers(-255, 256, (rows, columns)), random.integers(-255, 256, columns)


class DataFolder(JobService):
    """A job service with a matrix store of its own."""

    def __init__(self, folder, workers=(), /, **settings):
        settings = JobSettings(**settings)
        super().__init__(MatrixStore(folder, settings), settings, workers)

    def close(self):
        super().close()
        self.matrices.close()


def store(service, name, matrix, partition=None):
    with service.matrices.upload() as path:
        np.save(path, matrix)
        return service.matrices.put(name, path, partition=partition)


def flip_a_bit(path, offset=-2):
    """In place, and as a disk would: without a new modification time."""
    before = path.stat()
    with path.open("r+b") as file:
        place = file.seek(offset, os.SEEK_END if offset < 0 else os.SEEK_SET)
        (byte,) = file.read(1)
        file.seek(place)
        file.write(bytes([byte ^ 0x10]))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def submit(service, matrix, vector, bias=None, key=None, **options):
    return service.submit(JobRequest.of(matrix, vector, bias, JobRequestOptions(**options)), key).id


def events(service, id, after=0):
    async def gather():
        return [event async for _, event in await service.follow(id, after)]

    return asyncio.run(asyncio.wait_for(gather(), 60))


class Puppet(ThreadWorker):
    """A thread worker that can be held before its next round, or made to raise there."""

    def __init__(self, name, rounds=10**9):
        super().__init__(name)
        self.rounds = threading.Semaphore(rounds)
        self.fault = None
        self.connections = 0
        self.held = set()

    def go(self):
        self.rounds.release(10**4)

    def connect(self):
        self.connections += 1
        self.held = set()

    def hold(self, plane, tasks):
        self.held |= {(plane.key, task) for task in tasks}

    def run(self, assignment):
        self.rounds.acquire()
        if fault := self.fault:
            self.fault = None
            raise fault
        yield from super().run(assignment)

    def die(self):
        self.fault = WorkerLost("killed by the test")

    def close(self):
        self.go()
