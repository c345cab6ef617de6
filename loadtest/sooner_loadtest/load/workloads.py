"""What is sent, encoded before the clock starts, and the exact answers to hold the replies against."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol
from urllib.parse import quote

import msgspec
import numpy as np
from numpy.typing import NDArray

from sooner.formats import dump_json
from sooner_client.wire import MSGPACK, encode_request
from sooner_loadtest.load.address import Address
from sooner_loadtest.load.http import Pool
from sooner_loadtest.load.sockets import BLANK_ID, Sockets
from sooner_loadtest.load.tally import CountedEvent, Request, Tally

JSON = "application/json"


class Sender(Protocol):
    async def open(self, connections: int) -> None: ...
    def send(self, request: Request) -> None: ...
    def close(self) -> None: ...


class Workload(Protocol):
    address: Address

    @property
    def samples(self) -> int:
        """How many different requests there are. They are sent in turn."""

    def sender(self, options: Mapping[str, Any], tally: Tally, connections: int) -> Sender: ...
    def judge(self, sample: int, event: CountedEvent) -> bool | None: ...


@dataclass
class Predictions:
    address: Address
    model: str
    inputs: list[Any]  # of each request: an array, or a dict of them
    exact: list[Any] | None = None  # each request's decisions
    via: Literal["http", "sse", "ws"] = "http"
    binary: bool = True
    options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def samples(self) -> int:
        return len(self.inputs)

    @property
    def path(self) -> str:
        route = {"http": "predict", "sse": "stream", "ws": "ws"}[self.via]
        return f"/v1/models/{quote(self.model, safe='')}/{route}"

    def body(self, x: Any, options: Mapping[str, Any]) -> bytes:
        options = {**self.options, **options}
        return encode_request(x, options) if self.binary else dump_json({**options, "inputs": x})

    def sender(self, options: Mapping[str, Any], tally: Tally, connections: int) -> Sender:
        if self.via == "ws":
            messages = [self.body(x, {**options, "id": BLANK_ID}) for x in self.inputs]
            return Sockets(self.address, self.path, messages, self.binary, tally, connections)
        media_type = MSGPACK if self.binary else JSON
        requests = [self.address.request("POST", self.path, self.body(x, options), media_type) for x in self.inputs]
        return Pool(self.address, requests, tally, connections)

    def judge(self, sample: int, event: CountedEvent) -> bool | None:
        return None if self.exact is None else bool(event.decisions == self.exact[sample])


@dataclass
class Jobs:
    address: Address
    matrix: str  # its name on the server
    vectors: NDArray[np.float64]
    exact: NDArray[np.float64]  # the product with each vector
    options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def samples(self) -> int:
        return len(self.vectors)

    def body(self, vector: NDArray[np.float64], options: Mapping[str, Any]) -> bytes:
        return dump_json({**self.options, **options, "matrix": self.matrix, "vector": vector})

    def sender(self, options: Mapping[str, Any], tally: Tally, connections: int) -> Sender:
        requests = [self.address.request("POST", "/v1/jobs", self.body(row, options), JSON) for row in self.vectors]
        return Pool(self.address, requests, tally, connections)

    def judge(self, sample: int, event: CountedEvent) -> bool | None:
        """Whether the result is within its own bound of the product, but for the rounding of ours."""
        exact = self.exact[sample]
        error = np.abs(np.array(msgspec.json.decode(event.result), np.float64) - exact).max()
        return bool(error <= (event.bound or 0) + 1e-9 * np.abs(exact).max())
