"""onnxruntime behind LitServe: `python -m … MODEL PORT THREADS plain|batched`. Rows come as base64 in JSON."""

import base64
import sys
from pathlib import Path
from typing import Any

import litserve
import numpy as np
from numpy.typing import NDArray

from sooner_loadtest.peers.runtimes import on_onnxruntime

_LARGEST_BATCH = 8  # a larger one takes longer than the benchmark's deadline
_BATCH_WAIT_SECONDS = 0.001  # with none, its worker polls without pause and takes a core


class _DigitsApi(litserve.LitAPI):  # type: ignore[misc]
    def __init__(self, path: Path, threads: int, batched: bool) -> None:
        batching = {"max_batch_size": _LARGEST_BATCH, "batch_timeout": _BATCH_WAIT_SECONDS} if batched else {}
        super().__init__(api_path=f"/v1/models/{path.stem}/predict", **batching)
        self._path, self._threads = path, threads

    def setup(self, device: str) -> None:
        self._run = on_onnxruntime(self._path, self._threads)

    def decode_request(self, request):  # type: ignore[no-untyped-def]  # LitServe would read an annotation as a schema
        return np.frombuffer(base64.b64decode(request["inputs"]), np.float32)

    def predict(self, x: NDArray[Any]) -> NDArray[Any]:
        return self._run(np.atleast_2d(x))

    def encode_response(self, output):  # type: ignore[no-untyped-def]
        return {"outputs": output.tolist(), "decisions": [int(output.argmax())]}


if __name__ == "__main__":
    model, port, threads, kind = sys.argv[1:]
    api = _DigitsApi(Path(model), int(threads), kind == "batched")
    server = litserve.LitServer(api, accelerator="cpu", devices=1, fast_queue=True, timeout=1)
    server.run(host="127.0.0.1", port=int(port), log_level="error", generate_client_file=False)
