"""An embedder behind a batching FastAPI server. Each worker takes its share of the waiting texts, with no delay."""

import asyncio
import base64
import queue
import threading
from pathlib import Path
from typing import Any

import msgspec
import typer
import uvicorn
from fastapi import FastAPI, Request, Response
from numpy.typing import NDArray

from sooner_loadtest.peers.checkpoints import Checkpoint
from sooner_loadtest.peers.encoders import Peer, Tokenizing, on_graph
from sooner_loadtest.peers.runtimes import on_onnxruntime, on_openvino

_LARGEST_BATCH = 32

_Waiting = tuple[str, asyncio.Future[NDArray[Any]]]


def make_app(peers: list[Peer], group: int) -> FastAPI:
    """There is a worker for each of `peers`."""
    app = FastAPI()
    waiting: queue.SimpleQueue[_Waiting] = queue.SimpleQueue()
    taking = threading.Lock()

    def work(peer: Peer) -> None:
        while True:
            with taking:
                batch = [waiting.get()]
                batch += [waiting.get() for _ in range(min(waiting.qsize(), _LARGEST_BATCH // len(peers) - 1))]
            for (_, answer), output in zip(batch, peer([text for text, _ in batch], group), strict=True):
                answer.get_loop().call_soon_threadsafe(answer.set_result, output)

    for peer in peers:
        threading.Thread(target=work, args=[peer], daemon=True).start()

    @app.post("/v1/embeddings")
    async def embeddings(request: Request) -> Response:
        """In base64, which the openai client asks for."""
        body = msgspec.json.decode(await request.body())
        answer: asyncio.Future[NDArray[Any]] = asyncio.get_running_loop().create_future()
        waiting.put((body["input"], answer))
        data = [{"object": "embedding", "index": 0, "embedding": base64.b64encode((await answer).tobytes()).decode()}]
        reply = {"object": "list", "model": body["model"], "data": data}
        return Response(msgspec.json.encode(reply), media_type="application/json")

    @app.get("/v2/health/ready")
    async def ready() -> bool:
        return True

    return app


def main(graph: Path, peer: str, max_tokens: int, workers: int, group: int, port: int = 8000) -> None:
    """Each worker has one thread, so that none waits for another."""
    tokenizing = Tokenizing(Checkpoint(graph.stem, str(graph.parent), "mean", max_tokens), graph.parent)
    runtime = on_openvino if "OpenVINO" in peer else on_onnxruntime
    app = make_app([on_graph(tokenizing, runtime(graph, 1)) for _ in range(workers)], group)
    uvicorn.run(app, host="127.0.0.1", port=port, log_level="warning", timeout_keep_alive=600)


if __name__ == "__main__":
    typer.run(main)
