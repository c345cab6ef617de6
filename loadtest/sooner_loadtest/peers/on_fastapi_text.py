"""A text classifier on onnxruntime behind a batching FastAPI server: `python -m … MODEL FOLDER PORT THREADS WORKERS`.

Each worker has THREADS / WORKERS threads, and takes its share of the waiting texts. There is no batching delay.
"""

import asyncio
import json
import queue
import sys
import threading
from pathlib import Path

import orjson
import uvicorn
from fastapi import FastAPI, Request, Response

from sooner_loadtest.peers.runtimes import on_onnxruntime
from sooner_loadtest.peers.text import TextPeer

_LARGEST_BATCH = 32

_Waiting = tuple[str, asyncio.Future[list[float]]]


def make_app(peer: TextPeer, labels: dict[str, str], workers: int) -> FastAPI:
    app = FastAPI()
    waiting: queue.SimpleQueue[_Waiting] = queue.SimpleQueue()
    taking = threading.Lock()

    def work() -> None:
        while True:
            with taking:
                batch = [waiting.get()]
                batch += [waiting.get() for _ in range(min(waiting.qsize(), _LARGEST_BATCH // workers - 1))]
            for (_, answer), logits in zip(batch, peer([text for text, _ in batch]), strict=True):
                answer.get_loop().call_soon_threadsafe(answer.set_result, logits.tolist())

    for _ in range(workers):
        threading.Thread(target=work, daemon=True).start()

    @app.post("/v1/models/{name}/predict")
    async def predict(request: Request) -> Response:
        (text,) = orjson.loads(await request.body())["inputs"]
        waiting.put((text, answer := asyncio.get_running_loop().create_future()))
        logits = await answer
        reply = {"outputs": {"logits": [logits]}, "decisions": [labels[str(logits.index(max(logits)))]]}
        return Response(orjson.dumps(reply), media_type="application/json")

    @app.get("/health")
    async def health() -> bool:
        return True

    return app


if __name__ == "__main__":
    model, folder = map(Path, sys.argv[1:3])
    port, threads, workers = map(int, sys.argv[3:])
    names = json.loads((folder / "config.json").read_bytes())["id2label"]
    served = make_app(TextPeer(folder, on_onnxruntime(model, threads // workers)), names, workers)
    uvicorn.run(served, host="127.0.0.1", port=port, log_level="warning", timeout_keep_alive=600)
