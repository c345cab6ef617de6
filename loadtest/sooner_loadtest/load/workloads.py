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
from sooner_loadtest.load.tally import Cosines, CountedEvent, Request, Summary, Tally

JSON = "application/json"
_EMBEDDING = "sentence_embedding"
_ROUNDING = 1e-5  # of a cosine between two float32 answers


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
    def judge(self, sample: int, event: CountedEvent) -> bool | Cosines | None: ...
    def outcome(self, run: Summary) -> str:
        """What the run's answers in time came to, in the terms of the task."""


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

    def judge(self, sample: int, event: CountedEvent) -> bool | Cosines | None:
        return None if self.exact is None else bool(event.decisions == self.exact[sample])

    def exact_in(self, event: Mapping[str, Any]) -> Any:
        """What `exact` holds of an exact event in JSON; None if there is nothing to compare."""
        return event["decisions"]

    def outcome(self, run: Summary) -> str:
        agreement = "" if run.agreement is None else f", {run.agreement:.2%} of them with float32's decisions"
        return f"{run.in_time_per_second:,.0f} answers a second{agreement}"


@dataclass
class Embeddings(Predictions):
    """Each of `inputs` is a list of texts, and each of `exact` their vectors."""

    min_cosine: float = 1

    def judge(self, sample: int, event: CountedEvent) -> Cosines:
        assert self.exact is not None
        exact = self.exact[sample]
        if bytes(event.outputs).startswith(b"{"):
            vectors = np.array(msgspec.json.decode(event.outputs)[_EMBEDDING], np.float32)
        else:
            vectors = np.frombuffer(msgspec.msgpack.decode(event.outputs)[_EMBEDDING]["data"], "<f4")
        vectors = vectors.reshape(exact.shape)
        cosines = np.vecdot(vectors, exact) / np.sqrt(np.vecdot(vectors, vectors) * np.vecdot(exact, exact))
        least = float(cosines.min())
        return Cosines(float(cosines.mean()), least, agrees=least >= self.min_cosine - _ROUNDING)

    def exact_in(self, event: Mapping[str, Any]) -> Any:
        return np.array(event["outputs"][_EMBEDDING], np.float32)

    def outcome(self, run: Summary) -> str:
        assert run.cosine is not None
        texts = run.in_time_per_second * np.mean([len(texts) for texts in self.inputs])
        cosine = f"{run.cosine['mean']:.4f} on average and {run.cosine['least']:.4f} at least"
        return f"{texts:,.0f} texts embedded a second, with a cosine to float32 of {cosine}"


@dataclass
class Rankings(Predictions):
    """Each of `inputs` is a query with its documents, and each of `exact` the places of its ranking that are sure."""

    def judge(self, sample: int, event: CountedEvent) -> bool:
        assert self.exact is not None
        exact = self.exact[sample]
        return bool((event.ranking or [])[: len(exact)] == exact)

    def exact_in(self, event: Mapping[str, Any]) -> Any:
        ranking = event["ranking"]
        ranks_all = len(ranking) == len(event["scores"])
        return ranking[: self.options.get("exact_top")] if ranks_all else ranking

    def outcome(self, run: Summary) -> str:
        assert self.exact is not None
        documents = np.mean([len(query["documents"]) for query in self.inputs])
        changed = round((1 - (run.agreement or 0)) * run.in_time)
        return (
            f"{run.in_time_per_second:,.1f} queries ranked a second, of {documents:.0f} documents each; "
            f"the top {max(map(len, self.exact))} differed from float32's in {changed:,} of {run.in_time:,}"
        )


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

    def outcome(self, run: Summary) -> str:
        return f"{run.in_time_per_second:,.0f} jobs a second, {run.agreement or 0:.2%} of them within their bounds"
