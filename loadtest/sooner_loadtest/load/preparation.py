"""Making a workload for a running server: choosing the inputs, and asking it for their exact answers."""

import io
import itertools
import logging
import math
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from json import JSONDecodeError
from pathlib import Path
from typing import Any, Literal
from urllib.parse import quote

import httpx
import numpy as np

from sooner import SoonerError
from sooner.cli.flags import Reading
from sooner.cli.inputs import Texts, file_texts
from sooner.formats import Input, Selection, read_array, read_batches
from sooner.storage import SHIPPED
from sooner.tasks.embedding import DEFAULT_MIN_COSINE
from sooner_client.wire import MSGPACK, encode_request, refusal
from sooner_loadtest.load.address import Address
from sooner_loadtest.load.workloads import JSON, Embeddings, Jobs, Predictions, Rankings

_MAX_SAMPLES = 1024
_MAX_NUMBERS = 1 << 23
_VECTORS = 32
_FREE_SIZE = 16
_PREPARE_SECONDS = 300
_DOCUMENTS = 20  # of a random query
_WORDS = "how many people live in the old city by a river that flows north to sea and when was its bridge built".split()  # noqa: SIM905
_RANDOM_INPUTS = "the inputs are random; real ones (--inputs) may stop at other resolutions"
# These change the exact answer. The others only say when to stop.
_OPTIONS_OF_THE_QUESTION = {"task", "threshold", "top_n", "prompt_name", "labels", "multi_label", "hypothesis_template"}
_OPTIONS_OF_THE_QUESTION |= {"dimensions", "normalize", "truncation_direction"}
_RANKING_TASKS = ("reranking", "scoring")  # the server refuses a query if a scorer has several outputs


class _ServerProbe:
    def __init__(self, address: Address) -> None:
        self._address = address
        self._http = httpx.Client(timeout=_PREPARE_SECONDS, trust_env=False)

    def ask(self, method: str, path: str, body: bytes | None = None, media_type: str = JSON) -> Any:
        url = self._address.url
        headers = {**self._address.headers, "content-type": media_type, "accept": JSON}
        try:
            response = self._http.request(method, url + path, content=body, headers=headers)
            if response.is_error:
                refused = refusal(response.status_code, response.content, None)
                raise SoonerError(f"the server refused {method} {path}: {refused}", refused.code)
            return response.json() if response.content else None
        except httpx.HTTPError as error:
            problem = f"cannot reach {url} ({error}); start `sooner serve`, or give its --url"
            raise SoonerError(problem, "connection_failed") from None
        except (UnicodeDecodeError, JSONDecodeError):
            raise SoonerError(f"{url} does not answer as Sooner does; check --url", "bad_response") from None

    def close(self) -> None:
        self._http.close()


def predictions(
    address: Address,
    model: str | None,
    *,
    via: Literal["http", "sse", "ws"],
    binary: bool,
    options: Mapping[str, Any],
    file: Path | None,
    drop: Sequence[str],
    reading: Reading,
    rows: int,
    seed: int,
) -> Predictions:
    with closing(_ServerProbe(address)) as server:
        model = model or _default_model(server)
        specs = server.ask("GET", f"/v2/models/{quote(model, safe='')}")["inputs"]
        described = server.ask("GET", f"/v1/models/{quote(model, safe='')}")
        if described["independent_rows"] and len({spec["shape"][0] for spec in specs}) == 1:
            specs = [spec | {"shape": [-1, *spec["shape"][1:]]} for spec in specs]  # whatever batch the file declares
        task = described.get("task", "")
        texts = _texts(task, file, specs, reading, "top_n" in options, seed) if described.get("text") else None
        if texts is None and (reading.text or reading.query is not None):
            raise SoonerError("--text and --query are for a text model, with a file of texts as --inputs", "bad_option")
        if reading.query is not None and task not in _RANKING_TASKS:
            raise SoonerError(f"--query is for a reranker, and {model} is none; leave it out", "bad_option")

        common: dict[str, Any] = {"address": address, "model": model, "via": via, "binary": binary}
        workload: Predictions
        if texts is None:
            inputs = _from_file(file, described, specs, drop, rows) if file else _default_inputs(specs, rows, seed)
            workload = Predictions(inputs=inputs, options=options, **common)
        elif texts.are_ranked:
            workload = Rankings(
                inputs=_queries(texts), options=_with_default("exact_top", options, described), **common
            )
        elif task == "embedding":
            least = _with_default("min_cosine", options, described).get("min_cosine", DEFAULT_MIN_COSINE)
            as_embed = {"task": task, **options}
            workload = Embeddings(inputs=_requests(texts, rows), options=as_embed, min_cosine=least, **common)
        else:
            workload = Predictions(inputs=_requests(texts, rows), options=options, **common)
        _fetch_exact(server, workload)
        return workload


def _fetch_exact(server: _ServerProbe, workload: Predictions) -> None:
    def answer(x: Any, options: Mapping[str, Any]) -> Any:
        path = f"/v1/models/{quote(workload.model, safe='')}/predict"
        return server.ask("POST", path, encode_request(x, options), MSGPACK)

    answer(workload.inputs[0], workload.options)  # bad options end here, not in the table
    question = {name: value for name, value in workload.options.items() if name in _OPTIONS_OF_THE_QUESTION}
    exact = (workload.exact_in(answer(x, {**question, "early_stop": False, "learn": False})) for x in workload.inputs)
    if (first := next(exact)) is not None:
        workload.exact = [first, *exact]


def _with_default(name: str, options: Mapping[str, Any], model: Mapping[str, Any]) -> Mapping[str, Any]:
    """The options, with the model's own setting of that name if they give none."""
    return {name: model["defaults"][name], **options} if name in model["defaults"] else options


@contextmanager
def jobs(
    address: Address, matrix: str, *, options: Mapping[str, Any], file: Path | None, drop: Sequence[str], seed: int
) -> Iterator[Jobs]:
    """`matrix` is a file or ROWSxCOLUMNS. It is stored on the server for the length of the block."""
    random = np.random.default_rng(seed)
    sizes = matrix.lower().split("x")
    if len(sizes) == 2 and all(size.isdecimal() and int(size) for size in sizes):
        values: Any = random.standard_normal([int(size) for size in sizes], np.float32)
    else:
        values = read_array(Path(matrix))
    if isinstance(values, dict) or values.ndim != 2 or values.dtype.kind not in "biuf":
        raise SoonerError(f"{matrix} must hold one table of numbers", "bad_shape")
    width = values.shape[1]
    vectors: Any = random.standard_normal((_VECTORS, width))
    if file:
        vectors = next(read_batches(file, Selection(drop, width=width), rows=_VECTORS))
    if isinstance(vectors, dict) or vectors.shape[-1:] != (width,) or vectors.dtype.kind not in "biuf":
        raise SoonerError(f"{file} must hold rows of {width} numbers, one for each column of the matrix", "bad_shape")
    vectors = vectors.reshape(-1, width).astype(np.float64)
    exact = np.hstack([vectors @ values[at : at + 1024].T for at in range(0, len(values), 1024)])
    workload = Jobs(address, f"sooner-load-{secrets.token_hex(4)}", vectors, exact, options)
    np.save(upload := io.BytesIO(), values)
    with closing(_ServerProbe(address)) as server:
        server.ask("PUT", f"/v1/matrices/{workload.matrix}", upload.getvalue(), "application/x-npy")
        try:
            trial = server.ask("POST", "/v1/jobs", workload.body(vectors[0], {}))
            with suppress(SoonerError):  # it may be over already
                server.ask("DELETE", f"/v1/jobs/{trial['id']}")
            yield workload
        finally:
            try:
                server.ask("DELETE", f"/v1/matrices/{workload.matrix}")
            except SoonerError as error:
                logging.getLogger(__name__).warning("the test's matrix is still on the server: %s", error)


def _default_model(server: _ServerProbe) -> str:
    listing = server.ask("GET", "/v1/models")
    names: list[str] = [model["name"] for model in (listing["models"] if isinstance(listing, dict) else listing)]
    if len(names) != 1 and "digits" not in names:
        raise SoonerError(f"name the model to load; the server has {', '.join(names) or 'none'}", "bad_option")
    return names[0] if len(names) == 1 else "digits"


def _row_shape(spec: Mapping[str, Any]) -> list[int]:
    return [size if size >= 0 else _FREE_SIZE for size in spec["shape"][1:]]


def _count(specs: Sequence[Mapping[str, Any]], rows: int) -> int:
    numbers = rows * sum(math.prod(_row_shape(spec)) for spec in specs)
    return max(2, min(_MAX_SAMPLES, _MAX_NUMBERS // numbers))


def _texts(
    task: str, file: Path | None, specs: Sequence[Mapping[str, Any]], reading: Reading, must_rank: bool, seed: int
) -> Texts | None:
    """None if tensors are to be sent."""
    if file:
        names = [spec["name"] for spec in specs]
        ranks = task == "reranking" or (task in _RANKING_TASKS and (must_rank or reading.query is not None))
        return file_texts(file.read_bytes(), file.suffix, reading, tensors=names, ranks=ranks, must_rank=must_rank)
    if task not in ("embedding", "reranking") or reading.text or reading.query is not None:
        return None
    logging.getLogger(__name__).warning(_RANDOM_INPUTS)
    random = np.random.default_rng(seed)
    texts = [" ".join(random.choice(_WORDS, random.integers(8, 40))) for _ in range(_MAX_SAMPLES)]
    if task == "embedding":
        return Texts(texts, {})
    return Texts([(texts[at // _DOCUMENTS], text) for at, text in enumerate(texts)], {}, are_ranked=True)


def _requests(texts: Texts, rows: int) -> list[Any]:
    return [texts.rows[start : start + rows] for start in range(0, len(texts.rows), rows)][:_MAX_SAMPLES]


def _queries(texts: Texts) -> list[Any]:
    """Whole queries, until they have enough documents: each must be scored exactly before the run."""
    queries, documents = [], 0
    for rows in texts.by_query():
        queries.append(texts.as_query(rows))
        documents += len(rows)
        if documents >= _MAX_SAMPLES:
            break
    return queries


def _from_file(
    file: Path, model: Mapping[str, Any], specs: Sequence[Mapping[str, Any]], drop: Sequence[str], rows: int
) -> list[Any]:
    width = math.prod(_row_shape(specs[0])) if len(specs) == 1 and -1 not in specs[0]["shape"][1:] else None
    inputs = [Input(each["name"], each["dtype"], ("nan", "inf", "-inf")) for each in model["inputs"]]
    batches = read_batches(file, Selection(drop, inputs, width, tuple(model.get("columns") or ())), rows=rows)
    single = all(spec["datatype"] != "FP64" and spec["datatype"].startswith("FP") for spec in specs)

    def narrowed(array: Any) -> Any:
        return array.astype(np.float32) if single and array.dtype == np.float64 else array

    return [
        {name: narrowed(array) for name, array in batch.items()} if isinstance(batch, dict) else narrowed(batch)
        for batch in itertools.islice(batches, _count(specs, rows))
    ]


def _default_inputs(specs: Sequence[Mapping[str, Any]], rows: int, seed: int) -> list[Any]:
    """The shipped digits where they fit; else floats in [0, 1), and 0 or 1 for other types."""
    if len(specs) == 1 and math.prod(_row_shape(specs[0])) == 28 * 28:
        digits: Any = read_array(SHIPPED / "samples.npz")
        return [digits.take(range(at * rows, (at + 1) * rows), 0, mode="wrap") for at in range(_count(specs, rows))]
    logging.getLogger(__name__).warning(_RANDOM_INPUTS)
    random = np.random.default_rng(seed)

    def tensor(spec: Mapping[str, Any]) -> Any:
        batch = [size if size >= 0 else rows for size in spec["shape"][:1]]
        values = np.asarray(random.random(batch + _row_shape(spec), np.float32))
        whole = values.round().astype(np.int64)
        return (
            values if spec["datatype"].startswith("FP") else whole.astype(str) if spec["datatype"] == "BYTES" else whole
        )

    return [{spec["name"]: tensor(spec) for spec in specs} for _ in range(_count(specs, rows))]
