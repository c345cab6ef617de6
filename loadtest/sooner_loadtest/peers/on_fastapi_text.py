"""A classifier or embedder behind a batching FastAPI server.

    python -m … MODEL FOLDER PORT THREADS WORKERS GROUP PEER

Each worker has THREADS / WORKERS threads, and takes its share of the waiting texts. There is no batching delay.
"""

import asyncio
import base64
import json
import queue
import sys
import threading
from pathlib import Path
from typing import Any

import orjson
import uvicorn
from fastapi import FastAPI, Request, Response
from numpy.typing import NDArray

from sooner_loadtest.peers.encoders import Peer, open_peer

_LARGEST_BATCH = 32

_Waiting = tuple[str, asyncio.Future[NDArray[Any]]]


def make_app(peers: list[Peer], labels: dict[str, str]) -> FastAPI:
    """There is a worker for each of `peers`."""
    app = FastAPI()
    waiting: queue.SimpleQueue[_Waiting] = queue.SimpleQueue()
    taking = threading.Lock()

    def work(peer: Peer) -> None:
        while True:
            with taking:
                batch = [waiting.get()]
                batch += [waiting.get() for _ in range(min(waiting.qsize(), _LARGEST_BATCH // len(peers) - 1))]
            for (_, answer), output in zip(batch, peer([text for text, _ in batch]), strict=True):
                answer.get_loop().call_soon_threadsafe(answer.set_result, output)

    for peer in peers:
        threading.Thread(target=work, args=[peer], daemon=True).start()

    async def output_for(text: str) -> NDArray[Any]:
        answer: asyncio.Future[NDArray[Any]] = asyncio.get_running_loop().create_future()
        waiting.put((text, answer))
        return await answer

    @app.post("/v1/models/{name}/predict")
    async def predict(request: Request) -> Response:
        (text,) = orjson.loads(await request.body())["inputs"]
        logits = (await output_for(text)).tolist()
        reply = {"outputs": {"logits": [logits]}, "decisions": [labels[str(logits.index(max(logits)))]]}
        return Response(orjson.dumps(reply), media_type="application/json")

    @app.post("/v1/embeddings")
    async def embeddings(request: Request) -> Response:
        """In base64, which the openai client asks for."""
        body = orjson.loads(await request.body())
        vector = base64.b64encode((await output_for(body["input"])).tobytes()).decode()
        data = [{"object": "embedding", "index": 0, "embedding": vector}]
        reply = {"object": "list", "model": body["model"], "data": data}
        return Response(orjson.dumps(reply), media_type="application/json")

    @app.get("/health")
    async def health() -> bool:
        return True

    return app


if __name__ == "__main__":
    model, folder = map(Path, sys.argv[1:3])
    port, threads, workers, group = map(int, sys.argv[3:7])
    runtimes = [open_peer(sys.argv[7], model, folder, threads // workers) for _ in range(workers)]
    for runtime in runtimes:
        runtime.group = group
    served = make_app(runtimes, json.loads((folder / "config.json").read_bytes()).get("id2label", {}))
    uvicorn.run(served, host="127.0.0.1", port=port, log_level="warning", timeout_keep_alive=600)
