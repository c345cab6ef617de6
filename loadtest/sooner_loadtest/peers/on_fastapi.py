"""onnxruntime behind FastAPI, with Sooner's binary requests: `python -m … MODEL PORT THREADS plain|batched`."""

import asyncio
import math
import sys
import threading
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple

import numpy as np
import uvicorn
from fastapi import FastAPI, Request, Response
from numpy.typing import NDArray

from sooner_client.wire import MSGPACK, pack, unpack
from sooner_loadtest.peers.runtimes import Run, on_onnxruntime

_LARGEST_BATCH = 64
_RESERVE_SECONDS = 0.002  # of a deadline, for the way there and back
_MEASURED_BATCHES = [1, 2, 4, 8, 16, 32, 64]


class _Waiting(NamedTuple):
    x: NDArray[Any]
    deadline: float
    answer: asyncio.Future[NDArray[Any] | None]


class _Batcher:
    """Never waits for a batch to fill, and spends no time on a request that would be late."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._waiting: list[_Waiting] = []
        self._arrived = threading.Condition()
        costs = [min(self._seconds(rows) for _ in range(3)) for rows in _MEASURED_BATCHES]
        self._cost = np.interp(range(_LARGEST_BATCH + 1), _MEASURED_BATCHES, costs)
        threading.Thread(target=self._work, daemon=True).start()

    async def answer(self, x: NDArray[Any], deadline: float) -> NDArray[Any] | None:
        waiting = _Waiting(x, deadline, asyncio.get_running_loop().create_future())
        with self._arrived:
            self._waiting.append(waiting)
            self._arrived.notify()
        return await waiting.answer

    def _seconds(self, rows: int) -> float:
        start = monotonic()
        self._run(np.ones((rows, 784), np.float32))
        return monotonic() - start

    def _work(self) -> None:
        while True:
            with self._arrived:
                self._arrived.wait_for(lambda: self._waiting)
                loop = self._waiting[0].answer.get_loop()
                batch, late = self._next_batch(monotonic())
            loop.call_soon_threadsafe(_release, late, [None] * len(late))
            if batch:
                outputs = self._run(np.concatenate([waiting.x for waiting in batch]))
                loop.call_soon_threadsafe(_release, batch, outputs[:, None])

    def _next_batch(self, now: float) -> tuple[list[_Waiting], list[_Waiting]]:
        """The largest batch whose members will all be in time, and those for whom it is too late."""
        ordered = sorted(self._waiting, key=lambda waiting: -waiting.deadline)
        sizes = range(1, min(len(ordered), _LARGEST_BATCH) + 1)
        size = max((size for size in sizes if now + self._cost[size] <= ordered[size - 1].deadline), default=0)
        next_done = now + self._cost[size] + self._cost[1]
        self._waiting = [waiting for waiting in ordered[size:] if waiting.deadline >= next_done]
        return ordered[:size], [waiting for waiting in ordered[size:] if waiting.deadline < next_done]


def _release(batch: list[_Waiting], outputs: Any) -> None:
    for waiting, output in zip(batch, outputs, strict=True):
        if not waiting.answer.done():
            waiting.answer.set_result(output)


def _arrays(packed: dict[str, Any]) -> Any:
    """One tensor, or several by name."""
    if "data" in packed:
        return np.frombuffer(packed["data"], packed["dtype"]).reshape(packed["shape"])
    return {name: _arrays(tensor) for name, tensor in packed.items()}


def make_app(run: Run, *, batched: bool) -> FastAPI:
    app = FastAPI()
    batcher = _Batcher(run) if batched else None

    @app.post("/v1/models/{name}/predict")
    async def predict(request: Request) -> Response:
        arrived = monotonic()
        fields = unpack(await request.body())
        x = _arrays(fields["inputs"])
        deadline = arrived + fields.get("deadline_ms", math.inf) / 1000 - _RESERVE_SECONDS
        # The plain server computes on the event loop: for one client nothing is faster.
        output = await batcher.answer(x, deadline) if batcher else run(x)
        if output is None:
            return Response(pack({"error": "too late", "code": "deadline_exceeded"}), 504, media_type=MSGPACK)
        answer = {"outputs": output.tobytes(), "decisions": output.argmax(axis=1).tolist()}
        return Response(pack(answer), media_type=MSGPACK)

    @app.get("/health")
    async def health() -> bool:
        return True

    return app


if __name__ == "__main__":
    model, port, threads, kind = sys.argv[1:]
    served = make_app(on_onnxruntime(Path(model), int(threads)), batched=kind == "batched")
    uvicorn.run(served, host="127.0.0.1", port=int(port), log_level="warning", timeout_keep_alive=600)
