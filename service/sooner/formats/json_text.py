"""JSON to Python values and back, quickly and with errors that a user can act on."""

import dataclasses
import json
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import orjson

from sooner.errors import SoonerError
from sooner.formats.decoding import decode
from sooner.formats.table import Input

DEPTH_CHANGES = bytes(1 if byte in b"[{" else 255 if byte in b"]}" else 0 for byte in range(256))
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_NOT_FINITE = re.compile(r"-?(NaN|Infinity|nan|inf)")


def parse_json(body: bytes, *, max_depth: int = 32, inputs: Sequence[Input] = ()) -> Any:
    """The value of a JSON text in UTF-8, -16 or -32, or an error.

    NaN and Infinity, as Python writes them, are read if one of a model's `inputs` takes such values.
    """
    try:
        value = orjson.loads(body)
    except orjson.JSONDecodeError as error:
        if "memory" in error.msg:
            raise MemoryError from None
        text = decode(bytes(body))
        if any(each.non_finite for each in inputs):
            return parse_as_python(text, max_depth)
        body = text.encode()
        try:
            value = orjson.loads(body)
        except orjson.JSONDecodeError as error:
            _check_nesting(body, max_depth)
            raise SoonerError(_explain(error, max((each.remedy for each in inputs), default="")), "bad_json") from None
    _check_nesting(body, max_depth)
    return value


def parse_as_python(text: str, max_depth: int = 32) -> Any:
    """Slower, but it takes NaN and keeps every digit of an integer."""
    _check_nesting(text.encode(), max_depth)
    try:
        return json.loads(text)
    except ValueError as error:
        fault = _explain(error, "") if isinstance(error, json.JSONDecodeError) else "the JSON has a number too long"
        raise SoonerError(fault, "bad_json") from None


def dump_json(value: Any) -> bytes:
    """Always valid JSON: NumPy values become lists and numbers, and a number that is not finite becomes null."""
    try:
        return orjson.dumps(value, _from_numpy, orjson.OPT_SERIALIZE_NUMPY)
    except orjson.JSONEncodeError:
        return orjson.dumps(_plain(value))


def _check_nesting(body: bytes, max_depth: int) -> None:
    marks = bytes(body)
    if marks.count(b"[") + marks.count(b"{") <= max_depth:
        return
    marks = marks.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _NOT_STRUCTURE)
    brackets = b"".join(marks.split(b'"')[::2])
    depths = np.frombuffer(brackets.translate(DEPTH_CHANGES), np.int8).cumsum(dtype=np.int32)
    check_depth(depths.max(initial=0), max_depth)


def check_depth(depth: int, max_depth: int) -> None:
    if depth > max_depth:
        raise SoonerError(f"the JSON is nested more than {max_depth} levels deep; give rows of numbers", "bad_json")


def _explain(error: json.JSONDecodeError, remedy: str) -> str:
    if not error.doc.strip():
        return "expected JSON, but there is nothing to read"
    place = f"at line {error.lineno}, column {error.colno}"
    if word := _NOT_FINITE.search(error.doc, max(error.pos - 1, 0), error.pos + len("-Infinity")):
        return f"the JSON has {word[0]} {place}; every number must be finite{remedy}"
    return f"the JSON is broken {place}: {error.msg}"


def _from_numpy(value: Any) -> Any:
    if isinstance(value, np.ndarray) and not value.flags.c_contiguous:
        return np.ascontiguousarray(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    raise TypeError(f"{type(value).__name__} has no form in JSON")


def _plain(value: Any) -> Any:
    """Without what orjson refuses: foreign byte order, keys that are not text, half a surrogate pair, huge ints."""
    if dataclasses.is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {_plain(str(key)): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, str):
        return value.encode(errors="replace").decode()
    if isinstance(value, int) and value.bit_length() >= 64:
        return orjson.Fragment(str(value))
    if isinstance(value, np.ndarray | np.generic | bytes):
        return _plain(_from_numpy(value))
    return value
