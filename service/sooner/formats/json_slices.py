"""Large JSON, parsed and written a slice at a time, so that the GIL is never held for long and memory stays small.

A long list or object is cut at its own commas into slices of up to SLICE_BYTES, and each slice is parsed whole. An
item that is longer than a slice is cut up in the same way. A long list of numbers, or of equal lists of numbers,
becomes one array, in which null is NaN. All else comes out as `parse_json` gives it.
"""

import io
import re
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
import orjson
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.formats.decoding import decode
from sooner.formats.json_text import DEPTH_CHANGES, check_depth, dump_json, parse_json
from sooner.formats.table import EXACT_FLOATS, Input

SLICE_BYTES = 1 << 15

# What a long list or object holds: numbers, lists of numbers, named values, or anything else.
Items = Literal["numbers", "rows", "keys", "other"]

_SPACE = re.compile(rb"[ \t\r\n]*")
_PLACE = re.compile(r"line (\d+), column (\d+)")
_FLOAT32_MAX = float(np.finfo(np.float32).max)
# A Python list or dict takes 64 bytes or more, however short its text. No real request comes near this many.
_MIN_BYTES_PER_CONTAINER, _FREE_CONTAINERS = 16, 1 << 18


def parse_in_slices(
    body: bytes,
    *,
    max_depth: int = 32,
    float32: bool = False,
    inputs: Sequence[Input] = (),
    check_length: Callable[[Items, int], None] = lambda items, length: None,
) -> Any:
    """`check_length` is called as each long list or object grows, and may raise. `float32` lets floats be rounded."""
    if len(body) <= 2 * SLICE_BYTES:
        return parse_json(body, max_depth=max_depth, inputs=inputs)
    if 0 in body[:4] or body[0] >= 0xFE:  # UTF-16 or UTF-32
        body = decode(body).encode()
    parser = _Parser(body, max_depth, float32, inputs, check_length)
    value, end = parser.value(parser.skip_space(3 if body.startswith(b"\xef\xbb\xbf") else 0), depth=0)
    if (end := parser.skip_space(end)) < len(body):
        raise parser.broken(end, "unexpected content after document")
    return value


def dumped_in_slices(array: NDArray[Any]) -> Any:
    """What to give `dump_json` in place of an array that may be large."""
    if array.nbytes <= SLICE_BYTES:
        return array
    if rows := SLICE_BYTES * len(array) // array.nbytes:
        text = io.BytesIO()  # joining the slices would hold them all twice
        for at in range(0, len(array), rows):
            text.writelines([b"," if at else b"[", dump_json(array[at : at + rows])[1:-1]])
        text.write(b"]")
        return orjson.Fragment(text.getvalue())
    return [dumped_in_slices(row) for row in array]


class _Parser:
    """`at` is always a position in the body, and `depth` the number of lists and objects around it."""

    def __init__(
        self,
        body: bytes,
        max_depth: int,
        float32: bool,
        inputs: Sequence[Input],
        check_length: Callable[[Items, int], None],
    ) -> None:
        self._body, self._max_depth, self._float32, self._check_length = body, max_depth, float32, check_length
        self._inputs = inputs
        self._containers_left = _FREE_CONTAINERS + len(body) // _MIN_BYTES_PER_CONTAINER

    def value(self, at: int, depth: int) -> tuple[Any, int]:
        """The value that starts here, and its end."""
        first = self._body[at : at + 1]
        if first in (b"[", b"{"):
            check_depth(depth + 1, self._max_depth)
            return self._container(at + 1, depth + 1, is_object=first == b"{")
        if first == b'"':
            end = self._string_end(at)
        else:
            end = at + len(re.split(rb"[\s,\]}]", self._body[at : at + SLICE_BYTES], maxsplit=1)[0])
            if end == at:
                raise self.broken(at, "expected a value")
        try:
            return orjson.loads(memoryview(self._body)[at:end]), end
        except orjson.JSONDecodeError:
            return self._parse(self._body[at:end], at), end

    def skip_space(self, at: int) -> int:
        while (found := _SPACE.match(self._body, at, at + SLICE_BYTES)) and found.end() > at:
            at = found.end()
        return at

    def broken(self, at: int, problem: str) -> SoonerError:
        problem = problem if at < len(self._body) else "unexpected end of data"
        return SoonerError(f"the JSON is broken at {self._place(at)}: {problem}", "bad_json")

    def _container(self, at: int, depth: int, *, is_object: bool) -> tuple[Any, int]:
        opening, closing = (b"{", b"}") if is_object else (b"[", b"]")
        fields: dict[str, Any] = {}
        parts: list[Any] = []  # of a list: arrays, or lists where the items are not numbers
        length, at = 0, self.skip_space(at)
        if self._body[at : at + 1] == closing:
            return fields if is_object else parts, at + 1
        while True:
            if (end := self._slice_end(at, depth)) > at:
                text = opening + self._body[at:end] + closing
                part = self._parse(text, at, added=1)
                is_numeric = not is_object and b'"' not in text and b"{" not in text
            elif is_object:
                key, value, end = self._field(at, depth)
                part, is_numeric = {key: value}, False
            else:
                value, end = self.value(at, depth)
                part = value[np.newaxis] if isinstance(value, np.ndarray) else [value]
                is_numeric = value is None or isinstance(value, int | float)
            if is_object:
                fields.update(part)
                self._check_length("keys", len(fields))
            else:
                parts.append(part := self._as_array(part) if is_numeric else part)
                items: Items = "other" if isinstance(part, list) else "numbers" if part.ndim == 1 else "rows"
                self._check_length(items, length := length + len(part))
            end = self.skip_space(end)
            if (separator := self._body[end : end + 1]) == closing:
                return fields if is_object else _joined(parts, self._float32), end + 1
            if separator != b",":
                raise self.broken(end, f"expected ',' or '{closing.decode()}'")
            at = self.skip_space(end + 1)

    def _field(self, at: int, depth: int) -> tuple[str, Any, int]:
        if self._body[at : at + 1] != b'"':
            raise self.broken(at, "expected a string key")
        key, end = self.value(at, depth)
        if self._body[(end := self.skip_space(end)) : end + 1] != b":":
            raise self.broken(end, "expected ':' after the key")
        return key, *self.value(self.skip_space(end + 1), depth)

    def _slice_end(self, at: int, depth: int) -> int:
        """The end of the last whole item within SLICE_BYTES, or `at` if the first is longer."""
        text = self._window(at)
        codes = np.frombuffer(text, np.uint8)
        changes, is_comma = np.frombuffer(text.translate(DEPTH_CHANGES), np.int8), codes == ord(",")
        if has_strings := b'"' in text:
            outside_strings = ~np.logical_xor.accumulate(codes == ord('"'))
            changes, is_comma = changes * outside_strings, is_comma & outside_strings
        depths = changes.cumsum(dtype=np.int32)
        if (end := (depths < 0).tobytes().find(1)) < 0:
            end = max(0, (is_comma & (depths == 0)).tobytes().rfind(1))
        check_depth(depth + int(depths[:end].max(initial=0)), self._max_depth)
        if has_strings or b"{" in text:
            self._containers_left -= int(np.count_nonzero(changes[:end] > 0))
            if self._containers_left < 0:
                raise SoonerError("the JSON has too many small lists and objects; give rows of numbers", "too_large")
        return at + end

    def _string_end(self, start: int) -> int:
        at = start + 1
        while text := self._window(at):
            if (quote := text.find(b'"')) >= 0:
                return at + quote + 1
            at += len(text) + text.endswith(b"\\")
        raise self.broken(at, "")

    def _window(self, at: int) -> bytes:
        """The next SLICE_BYTES, with escaped quotes and backslashes masked."""
        text = self._body[at : at + SLICE_BYTES]
        return text.replace(b"\\\\", b"__").replace(b'\\"', b"__") if b"\\" in text else text

    def _parse(self, text: bytes, at: int, added: int = 0) -> Any:
        """`text` is the body from `at` on, with `added` characters before it."""
        try:
            return parse_json(text, max_depth=self._max_depth, inputs=self._inputs)
        except SoonerError as error:

            def in_body(found: re.Match[str]) -> str:
                return self._place(at, int(found[1]), int(found[2]) - (added if found[1] == "1" else 0))

            raise SoonerError(_PLACE.sub(in_body, error.message, count=1), error.code) from None

    def _place(self, at: int, line: int = 1, column: int = 1) -> str:
        """Of a line and column that are counted from `at`."""
        column += at - self._body.rfind(b"\n", 0, at) - 1 if line == 1 else 0
        line += sum(self._body.count(b"\n", i, min(at, i + SLICE_BYTES)) for i in range(0, at, SLICE_BYTES))
        return f"line {line}, column {column}"

    def _as_array(self, items: list[Any]) -> NDArray[Any] | list[Any]:
        """In the smallest type that holds them. They stay a list where an array could round a large integer."""
        try:
            array = np.array(items)
            array = array.astype(np.float64) if array.dtype.hasobject else array
        except ValueError:
            raise _ragged() from None
        if array.dtype.kind == "b" or not array.size:
            return array
        low, high = np.fmin.reduce(array, axis=None), np.fmax.reduce(array, axis=None)
        if array.dtype.kind in "iu":
            return array.astype(np.min_scalar_type(high if low >= 0 else min(int(low), -int(high) - 1)))
        if self._float32:
            return array if max(-low, high) > _FLOAT32_MAX else array.astype(np.float32)
        return items if max(-low, high) >= EXACT_FLOATS else array


def _joined(parts: list[Any], float32: bool) -> Any:
    if all(isinstance(part, np.ndarray) for part in parts):
        if len({part.shape[1:] for part in parts}) > 1:
            raise _ragged()
        dtypes = {part.dtype for part in parts}
        dtype = np.result_type(*dtypes)
        if float32 and dtype.kind == "f" and np.dtype(np.float64) not in dtypes:
            dtype = np.dtype(np.float32)
        if float32 or dtype.kind != "f" or not any(each.kind in "iu" and each.itemsize == 8 for each in dtypes):
            return np.concatenate(parts, dtype=dtype)
    if any(isinstance(part, list) and _holds_text_or_object(part) for part in parts) and any(
        isinstance(part, np.ndarray) and part.size > SLICE_BYTES // 32 for part in parts
    ):
        raise SoonerError("a list of numbers also holds text or an object; give only numbers", "bad_value")
    return [item for part in parts for item in (part if isinstance(part, list) else part.tolist())]


def _holds_text_or_object(value: Any) -> bool:
    return any(map(_holds_text_or_object, value)) if isinstance(value, list) else isinstance(value, str | dict)


def _ragged() -> SoonerError:
    return SoonerError("a list of numbers is ragged: its rows differ in length or depth", "bad_shape")
