"""Requests and events as bytes. No I/O."""

import base64
import contextlib
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray

from sooner_client.errors import BadRequest, SoonerError, Unavailable, error_from
from sooner_client.events import Event, SparseVector

Photograph = bytes | bytearray | os.PathLike[str]
Inputs = ArrayLike | Mapping[str, ArrayLike] | Sequence[Mapping[str, Any]] | Photograph | Sequence[Photograph]

MSGPACK = "application/msgpack"

_IMAGE_START = re.compile(rb"\x89PNG|\xff\xd8\xff|RIFF....WEBP", re.DOTALL)
_LIST_OPTIONS = ("outputs", "labels", "ignore_labels")
# The fields of an event that travel as lists.
_ARRAY_FIELDS = {
    "row_resolutions": np.int64,
    "truncated": np.bool_,
    "probabilities": np.float32,
    "ranking": np.int64,
    "scores": np.float32,
    "error_bars": np.float32,
    "probability_errors": np.float32,
    "score_errors": np.float32,
    "unsettled": np.int64,
}


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise BadRequest(f"an option cannot be of type {type(value).__name__}", "bad_option")


pack = msgspec.msgpack.Encoder(enc_hook=_plain).encode
unpack = msgspec.msgpack.Decoder().decode


def encode_request(x: Inputs, options: Mapping[str, Any]) -> bytes:
    options = dict(options)
    for name in _LIST_OPTIONS:
        if isinstance(names := options.get(name), str):
            options[name] = [each.strip() for each in names.split(",") if each.strip()]
    if isinstance(x, Mapping) and _is_query(x, options):
        _check_query(x.get("query"), x["documents"])
    if (photographs := _photographs_in(x)) is not None:
        x = [_in_base64(photograph) for photograph in photographs]
        options.setdefault("task", "image-classification")  # a text model would take base64 for a text
    if (columns := getattr(x, "columns", None)) is not None and all(isinstance(name, str) for name in columns):
        frame: Any = x  # its columns keep their names and types
        x = {name: np.asarray(frame[name]) for name in columns} if len(set(columns)) == len(columns) > 1 else x
    if isinstance(x, list | tuple) and x and isinstance(x[0], Mapping):
        x = _columns_of(x)
    inputs = {name: _packed(value) for name, value in x.items()} if isinstance(x, Mapping) else _packed(x)
    return pack({**options, "inputs": inputs})


def query_with(query: str, documents: Sequence[str]) -> dict[str, Any]:
    """A reranker's inputs."""
    return {"query": query, "documents": documents}


def _is_query(x: Mapping[str, Any], options: Mapping[str, Any]) -> bool:
    """Otherwise these may be the names of a graph's own inputs."""
    return "documents" in x and (isinstance(x.get("query"), str) or options.get("task") == "reranking")


def _check_query(query: Any, documents: Any) -> None:
    """As tensors of strings, a number would become a text, and one text a list of them."""
    if not isinstance(query, str):
        raise BadRequest(f"the query is of type {type(query).__name__}; give one text", "bad_value")
    if not isinstance(documents, list | tuple) and getattr(documents, "ndim", 0) != 1:
        raise BadRequest(f"the documents are of type {type(documents).__name__}; give a list of texts", "bad_shape")
    for index, document in enumerate(documents):
        if not isinstance(document, str):
            raise BadRequest(f"the document at [{index}] is of type {type(document).__name__}, not a text", "bad_value")


def _photographs_in(x: Any) -> Sequence[Any] | None:
    if isinstance(x, Mapping) and len(x) == 1:
        (x,) = x.values()
    if isinstance(x, np.ndarray) and x.dtype.hasobject:
        x = x.ravel().tolist()
    items = x if isinstance(x, list | tuple) else [x]
    may_be_photographs = bool(items) and isinstance(items[0], bytes | bytearray | os.PathLike | str)
    return items if may_be_photographs and any(map(_is_photograph, items)) else None


def _is_photograph(item: Any) -> bool:
    """Bytes may also be a text. Any that are not go to the server as a photograph, which says what is wrong."""
    if not isinstance(item, bytes | bytearray):
        return isinstance(item, os.PathLike)
    try:
        item.decode()
    except UnicodeDecodeError:
        return True
    return _IMAGE_START.match(item) is not None


def _in_base64(photograph: Any) -> str:
    if isinstance(photograph, str):
        return photograph
    if isinstance(photograph, os.PathLike):
        try:
            photograph = Path(photograph).read_bytes()
        except OSError as error:
            raise BadRequest(f"cannot read {os.fspath(photograph)}: {error.strerror}", "bad_file") from None
    if not isinstance(photograph, bytes | bytearray):
        raise BadRequest(f"a photograph is of type {type(photograph).__name__}; give bytes or a Path", "bad_value")
    return base64.b64encode(photograph).decode()


def _columns_of(records: Sequence[Any]) -> dict[str, list[Any]]:
    """Of records with a text, only that and its pair are sent."""
    names = [name for name in ("text", "text_pair") if name in records[0]] if "text" in records[0] else list(records[0])
    for number, record in enumerate(records, 1):
        if not isinstance(record, Mapping) or any(name not in record for name in names):
            raise BadRequest(f"record {number} lacks a key of record 1; give all the same keys", "bad_shape")
        if "text" in names and ("text_pair" in record) != ("text_pair" in names):
            raise BadRequest(f"record {number} has a 'text_pair', and record 1 has none; give all one", "bad_shape")
        if "text" in names and not all(isinstance(record[name], str) for name in names):
            raise BadRequest(f"record {number} holds a text that is not a string", "bad_value")
    return {name: [record[name] for record in records] for name in names}


def _packed(value: Any) -> dict[str, Any]:
    if (texts := _texts(value)) is not None:
        return {"dtype": "str", "shape": texts.shape, "data": list(map(str, texts.flat))}
    try:
        array = np.asarray(value)
    except ValueError:
        raise BadRequest("the rows of the input differ in length; they must all have one shape", "bad_shape") from None
    if array.dtype.kind == "O" and not array.size:
        array = array.astype(str)
    elif array.dtype.kind == "O":
        if len({isinstance(cell, str) for cell in array.flat}) > 1:
            raise BadRequest("the input must hold only real numbers or only strings", "bad_value")
        missing = np.array([cell is None for cell in array.flat], bool).reshape(array.shape)
        array = np.array(np.where(missing, np.nan, array).tolist())
    if array.dtype == np.float64 and isinstance(value, list | tuple) and (np.abs(array) >= 2**53).any():
        array = _exact_integers(value, array)
    if array.dtype.kind in "UST":
        return {"dtype": "str", "shape": array.shape, "data": array.astype(str).ravel().tolist()}
    if array.dtype.kind not in "biuf":
        raise BadRequest("the input must hold only real numbers or only strings", "bad_value")
    data = array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()
    return {"dtype": array.dtype.name, "shape": array.shape, "data": data}


def _exact_integers(value: Any, rounded: NDArray[Any]) -> NDArray[Any]:
    """NumPy takes a list with 3.0 in it for float64, which rounds the large integers beside that."""
    cells = np.array(value, object).ravel()
    if np.isfinite(rounded).all() and (rounded % 1 == 0).all() and any(isinstance(cell, int) for cell in cells):
        for dtype in (np.int64, np.uint64):
            with contextlib.suppress(OverflowError):
                return np.array([int(cell) for cell in cells], dtype).reshape(rounded.shape)
    return rounded


def _texts(value: Any) -> NDArray[Any] | None:
    """Texts or pairs as objects. Left to itself, NumPy would give each the room of the longest."""
    first = value
    while isinstance(first, list | tuple) and first:
        first = first[0]
    if not isinstance(first, str):
        return None
    texts = np.array(value, object)
    return texts if all(isinstance(text, str) for text in texts.flat) else None


def binary_event(fields: dict[str, Any]) -> Event:
    outputs = {
        name: _by_row([_unpacked(**row) for row in tensor]) if isinstance(tensor, list) else _unpacked(**tensor)
        for name, tensor in fields["outputs"].items()
    }
    return _event(fields, outputs)


def _unpacked(dtype: str, shape: list[int], data: Any) -> NDArray[Any]:
    if dtype == "str":
        return np.array(data, object).reshape(shape)
    return np.frombuffer(bytearray(data), np.dtype(dtype).newbyteorder("<")).reshape(shape)


def json_event(fields: dict[str, Any], dtypes: Sequence[str]) -> Event:
    """`dtypes` are those of the outputs, in order, which JSON does not carry."""
    known = dict(zip(fields["outputs"], dtypes, strict=False))
    outputs = {name: _array(value, known.get(name) or None) for name, value in fields["outputs"].items()}
    for name, places in fields.get("infinities", {}).items():
        _restore_infinities(outputs[name], places)
    return _event(fields, outputs)


def _restore_infinities(output: NDArray[Any], places: dict[str, list[int]]) -> None:
    """In JSON they are null, like NaN. `places` has their flat indices."""
    start = 0
    for part in output if output.dtype.hasobject else [output]:
        for sign, value in ("positive", np.inf), ("negative", -np.inf):
            at = np.array(places[sign], np.intp) - start
            part.flat[at[(at >= 0) & (at < part.size)]] = value
        start += part.size


def _array(value: Any, dtype: str | None) -> NDArray[Any]:
    if isinstance(value, list) and len({len(row) for row in value if isinstance(row, list)}) > 1:
        return _by_row([np.array(row, dtype) for row in value])
    return np.array(value, dtype)


def _by_row(rows: list[Any]) -> NDArray[Any]:
    """For rows that differ in length, as texts do."""
    return np.fromiter(rows, object, len(rows))


def _event(fields: dict[str, Any], outputs: dict[str, NDArray[Any]]) -> Event:
    values = {name: fields[name] for name in Event.__slots__ if name in fields}  # a later server may send more
    values["outputs"] = outputs
    for name in _ARRAY_FIELDS.keys() & fields.keys():
        values[name] = np.array(fields[name], _ARRAY_FIELDS[name])
    if (bars := values.get("score_errors")) is not None:
        bars[np.isnan(bars)] = np.inf  # null in JSON
    if (decisions := fields["decisions"]) is not None:
        values["decisions"] = _by_row(decisions) if _decides_lists(fields) else np.array(decisions)
    if "indices" in fields:
        values["indices"] = _by_row([np.array(row, np.int64) for row in fields["indices"]])
        values["values"] = _by_row([np.array(row, np.float32) for row in fields["values"]])
    elif "values" in fields:
        values["values"] = np.array(fields["values"], np.float32)
    if "offsets" in fields:
        values["offsets"] = _by_row([np.array(row, np.int32).reshape(-1, 2) for row in fields["offsets"]])
    return Event(**values)


def _decides_lists(fields: dict[str, Any]) -> bool:
    """Whether each row has a list of labels, of its own length. Otherwise the decisions are one array."""
    decisions = fields["decisions"]
    if not isinstance(decisions, list) or not decisions or not isinstance(decisions[0], list):
        return False
    is_text = "truncated" in fields
    holds_names = all(isinstance(label, str) for row in decisions for label in row)
    return is_text or (holds_names and "probabilities" in fields)


def vectors_in(event: Event, options: Mapping[str, Any]) -> NDArray[np.float32]:
    return _settled(event, options).outputs["sentence_embedding"]


def sparse_vectors_in(event: Event, options: Mapping[str, Any]) -> list[SparseVector]:
    indices, values = _settled(event, options).indices, event.values
    assert indices is not None
    assert values is not None
    return [{"indices": at, "values": weights} for at, weights in zip(indices, values, strict=True)]


def _settled(event: Event, options: Mapping[str, Any]) -> Event:
    """Vectors come without their `reason`, so only a limit that the caller has set may leave them rough."""
    if event.reason == "cancelled":
        raise Unavailable("the server stopped before the vectors were settled; try again", "shutting_down")
    limit = {"deadline": "deadline_ms", "max_resolution": "max_resolution"}.get(event.reason or "")
    if limit and options.get(limit) is None:
        fault = f"the model's setting {limit} ended this request before the vectors were settled"
        raise Unavailable(f"{fault}; try again, or give {limit} yourself to get the best so far", "unsettled")
    return event


def socket_message(frame: str | bytes) -> Event | SoonerError:
    fields = unpack(frame) if isinstance(frame, bytes) else msgspec.json.decode(frame)
    return error_from(fields) if "error" in fields else binary_event(fields)


def refusal(status: int, body: bytes | bytearray, retry_after: str | None) -> SoonerError:
    """The error in a response, be it Sooner's or a proxy's."""
    seconds = float(retry_after) if retry_after and retry_after.isdigit() else None
    try:
        return error_from(msgspec.json.decode(body), status, seconds)
    except (msgspec.DecodeError, AttributeError, KeyError, TypeError):
        code = {401: "unauthorized", 404: "not_found", 413: "too_large", 429: "queue_full"}.get(status, "http_error")
        text = body[:200].decode(errors="replace")
        return error_from({"error": f"HTTP {status}: {text}", "code": code}, status, seconds)
