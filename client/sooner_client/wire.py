"""Requests and events as bytes. No I/O."""

from collections.abc import Mapping, Sequence
from typing import Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray

from sooner_client.errors import BadRequest, SoonerError, error_from
from sooner_client.events import Event

Inputs = ArrayLike | Mapping[str, ArrayLike]

MSGPACK = "application/msgpack"


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise BadRequest(f"an option cannot be of type {type(value).__name__}", "bad_option")


pack = msgspec.msgpack.Encoder(enc_hook=_plain).encode
unpack = msgspec.msgpack.Decoder().decode


def encode_request(x: Inputs, options: Mapping[str, Any]) -> bytes:
    inputs = {name: _packed(value) for name, value in x.items()} if isinstance(x, Mapping) else _packed(x)
    return pack({**options, "inputs": inputs})


def _packed(value: ArrayLike) -> dict[str, Any]:
    try:
        array = np.asarray(value)
    except ValueError:
        raise BadRequest("the rows of the input differ in length; they must all have one shape", "bad_shape") from None
    if array.dtype.kind == "O":
        array = np.array(array.tolist())
    if array.dtype.kind in "UST":
        return {"dtype": "str", "shape": array.shape, "data": array.astype(str).ravel().tolist()}
    if array.dtype.kind not in "biuf":
        raise BadRequest("the input must hold only real numbers or only strings, and no None", "bad_value")
    data = array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()
    return {"dtype": array.dtype.name, "shape": array.shape, "data": data}


def binary_event(fields: dict[str, Any]) -> Event:
    outputs = {name: _unpacked(**tensor) for name, tensor in fields["outputs"].items()}
    return _event(fields, outputs)


def _unpacked(dtype: str, shape: list[int], data: Any) -> NDArray[Any]:
    if dtype == "str":
        return np.array(data, object).reshape(shape)
    return np.frombuffer(bytearray(data), np.dtype(dtype).newbyteorder("<")).reshape(shape)


def json_event(fields: dict[str, Any], dtypes: Sequence[str]) -> Event:
    """`dtypes` are those of the outputs, in order, which JSON does not carry."""
    known = dict(zip(fields["outputs"], dtypes, strict=False))
    return _event(fields, {name: np.array(value, known.get(name) or None) for name, value in fields["outputs"].items()})


def _event(fields: dict[str, Any], outputs: dict[str, NDArray[Any]]) -> Event:
    values = {name: fields[name] for name in Event.__slots__}  # a later server may send more
    values["outputs"] = outputs
    values["row_resolutions"] = np.array(fields["row_resolutions"], np.int64)
    if fields["decisions"] is not None:
        values["decisions"] = np.array(fields["decisions"])
    return Event(**values)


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
