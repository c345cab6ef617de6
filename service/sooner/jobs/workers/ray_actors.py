"""A worker that is a Ray actor: `WorkerActor` runs on a node, and `RayWorker` is its proxy in the server."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from sooner.jobs.planes import Plane
from sooner.jobs.workers import Assignment, WorkerLost
from sooner.kernels.digits import Packed, multiplier
from sooner.method.digits import Integers
from sooner.search.shards import HostLost, ShardStore

_SEARCH_THREADS = {"search": 2}  # apart from the jobs' threads, so that neither waits for the other
_PING_AFTER_SECONDS, _PING_TIMEOUT_SECONDS = 1, 5


class WorkerActor:
    """Holds blocks and multiplies them. `ray.cancel` does not interrupt an actor's running call, so `purge` is a call
    of its own, on a second thread, which sets the flag that the kernel watches. It also holds search shards."""

    def __init__(self) -> None:
        self._blocks: dict[str, dict[int, Packed]] = {}
        self._purged_up_to = 0
        self._running = 0, bytearray(1)
        self._multiply, self._shards = multiplier(), ShardStore()

    def host(self) -> str:
        import ray

        return f"{ray.util.get_node_ip_address()}/{ray.get_runtime_context().get_node_id()[:8]}"

    def hold(self, plane: str, task: int, block: Packed) -> None:
        self._blocks.setdefault(plane, {})[task] = block.copy()  # or it would pin Ray's small object store

    def forget(self, planes: list[str]) -> None:
        for plane in planes:
            self._blocks.pop(plane, None)

    def run(self, round_number: int, plane: str, tasks: list[int], vector: Packed) -> dict[int, Integers | None]:
        purged = bytearray(1)
        self._running = round_number, purged
        if round_number <= self._purged_up_to:  # the purge overtook this call
            purged[0] = 1
        vector = vector.copy()  # Ray promises no alignment
        return {task: self._multiply(self._blocks[plane][task], vector, purged) for task in tasks}

    def purge(self, round_number: int) -> None:
        self._purged_up_to = max(self._purged_up_to, round_number)
        running, purged = self._running
        if running <= round_number:
            purged[0] = 1

    def on_shards(self, method: str, *arguments: Any) -> Any:
        return getattr(self._shards, method)(*arguments)


class ActorShards:
    """Implements `ShardHost`, for one life of an actor."""

    def __init__(self, name: str, ray: Any, actor: Any) -> None:
        self.name, self.lost = name, False
        self.unused: list[str] = []
        self._ray, self._actor = ray, actor
        self._on_shards = actor.on_shards.options(concurrency_group="search")

    def call(self, method: str, *arguments: Any) -> Callable[[], Any]:
        self.forget_unused()
        return partial(self._result, self._on_shards.remote(method, *arguments))

    def forget_unused(self) -> None:
        if keys := self.unused[:]:
            del self.unused[: len(keys)]
            self._on_shards.remote("forget", keys)

    def _result(self, call: Any) -> Any:
        """A call may take any time, as long as the actor still answers a ping."""
        try:
            with _lost_on_failure(self._ray):
                while True:
                    with suppress(self._ray.exceptions.GetTimeoutError):
                        return self._ray.get(call, timeout=_PING_AFTER_SECONDS)
                    self._ray.get(self._actor.host.remote(), timeout=_PING_TIMEOUT_SECONDS)
        except WorkerLost as error:
            self.lost = True
            raise HostLost(error) from None


class RayWorker:
    def __init__(self, name: str, ray: Any, cpus: float) -> None:
        self.name = name
        self.host: str | None = None
        self.shard_host: ActorShards | None = None
        self._ray = ray
        self._actor_class = ray.remote(
            num_cpus=cpus, max_concurrency=2, concurrency_groups=_SEARCH_THREADS, scheduling_strategy="SPREAD"
        )(WorkerActor)
        self._actor: Any = None
        self._held: dict[str, tuple[weakref.ref[Plane], set[int]]] = {}

    def connect(self) -> None:
        self.close()
        self.host, self._held = None, {}
        with _lost_on_failure(self._ray):
            self._actor = self._actor_class.remote()
            self.host = self._ray.get(self._actor.host.remote())
        self.shard_host = ActorShards(self.name, self._ray, self._actor)

    def check(self) -> None:
        gone = [key for key, (plane, _) in self._held.items() if plane() is None]
        for key in gone:
            del self._held[key]
        with _lost_on_failure(self._ray):
            self._ray.get(self._actor.forget.remote(gone))
        if host := self.shard_host:
            host.lost = False  # it may only have been frozen for a while
            host.forget_unused()

    def hold(self, plane: Plane, tasks: Sequence[int]) -> None:
        if plane.key not in self._held:
            if any(earlier() is None for earlier, _ in self._held.values()):
                self.check()  # `check` is otherwise called only while idle
            self._held[plane.key] = weakref.ref(plane), set()
        held = self._held[plane.key][1]
        for task in set(tasks) - held:
            with _lost_on_failure(self._ray):
                self._ray.get(self._actor.hold.remote(plane.key, task, plane.blocks[task]))
            held.add(task)

    def run(self, assignment: Assignment) -> Iterator[dict[int, Integers | None]]:
        # A call costs a millisecond or more, so there are two: the redundant tasks must not hold up the others.
        needed = assignment.plane.code.needed
        for tasks in [t for t in assignment.tasks if t < needed], [t for t in assignment.tasks if t >= needed]:
            if tasks and not assignment.purged[0]:
                with _lost_on_failure(self._ray):
                    call = self._actor.run.remote(assignment.round, assignment.plane.key, tasks, assignment.vector)
                    outcomes = self._ray.get(call)
                yield outcomes

    def purge(self, round_number: int) -> None:
        with suppress(Exception):  # `run` meets the same fault, and reports it
            self._actor.purge.remote(round_number)

    def close(self) -> None:
        if host := self.shard_host:
            self.shard_host, host.lost = None, True
        if self._actor is not None:
            with suppress(Exception):
                self._ray.kill(self._actor)


@contextmanager
def _lost_on_failure(ray: Any) -> Iterator[None]:
    try:
        yield
    except ray.exceptions.RayTaskError:  # the call itself raised
        raise
    except ray.exceptions.RayError as error:
        raise WorkerLost(" ".join(str(error).split())[:300]) from None
