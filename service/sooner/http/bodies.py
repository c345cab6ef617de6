"""Reading a request's body within the limits, and working on a large one away from the event loop."""

import asyncio
import io
import math
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar, TypeVarTuple

from starlette.requests import ClientDisconnect, Request

from sooner.errors import SoonerError, out_of_memory
from sooner.http.call import SMALL_BYTES, Call, call_of

_Result = TypeVar("_Result")
_Arguments = TypeVarTuple("_Arguments")

_UNPACK_STEP = 1 << 20

# A thread for each range of sizes, each 8 times the last: a body waits only for others of about its size, and only
# one of the largest is being decoded at a time.
_codec_threads = [ThreadPoolExecutor(1, thread_name_prefix="sooner-codec") for _ in range(3)]


async def off_loop_if_large(size: int, work: Callable[[*_Arguments], _Result], *arguments: *_Arguments) -> _Result:
    if size <= SMALL_BYTES:
        return work(*arguments)
    thread = _codec_threads[min(int(math.log(size / SMALL_BYTES, 8)), len(_codec_threads) - 1)]
    outcome = await asyncio.get_running_loop().run_in_executor(thread, outcome_of, work, *arguments)
    if isinstance(outcome, SoonerError):
        try:
            raise outcome
        finally:
            del outcome  # or the error, its traceback and this frame would hold the body until the next collection
    return outcome


def outcome_of(work: Callable[[*_Arguments], _Result], *arguments: *_Arguments) -> _Result | SoonerError:
    """For another thread to call: a refusal is returned, not raised."""
    try:
        return work(*arguments)
    except SoonerError as error:
        # Its frames hold all that was parsed, and would keep it while the next body is parsed.
        error.__context__ = error.__cause__ = None
        return error.with_traceback(None)
    except MemoryError:
        return out_of_memory()


def _too_large(what: str, limit: int) -> SoonerError:
    return SoonerError(
        f"{what} is larger than {limit:,} bytes (--max-body-bytes); send fewer rows at a time", "too_large"
    )


async def read_body(request: Request) -> bytes:
    """The whole body, unpacked. A large one counts against max_buffered_bytes until the request ends."""
    call = call_of(request)
    limit = call.backend.settings.max_body_bytes
    if call.announced_bytes > limit:
        raise _too_large("the body", limit)
    body = io.BytesIO()  # unlike a bytearray, it gives up its bytes without a copy
    while True:
        message = await request.receive()
        if message["type"] == "http.disconnect":
            raise ClientDisconnect
        _append(call, body, message.get("body", b""), "the body")
        if not message.get("more_body"):
            break
    return await _unpacked(call, body.getvalue()) if b"content-encoding" in call.headers else body.getvalue()


def _append(call: Call, body: io.BytesIO, chunk: bytes, what: str) -> None:
    size = body.tell() + len(chunk)
    if size > call.backend.settings.max_body_bytes:
        raise _too_large(what, call.backend.settings.max_body_bytes)
    call.memory.grow_to(size)
    body.write(chunk)


async def _unpacked(call: Call, packed: bytes) -> bytes:
    encoding = call.headers[b"content-encoding"].decode("latin-1").lower()
    if encoding in ("", "identity"):
        return packed
    if encoding not in ("gzip", "x-gzip", "deflate"):
        raise SoonerError(
            f"Content-Encoding {encoding[:40]!r} is not read; use gzip or deflate", "unsupported_encoding"
        )
    unpacker = zlib.decompressobj(zlib.MAX_WBITS | 32)  # either header
    body, rest = io.BytesIO(), packed
    try:
        while not unpacker.eof:
            step = _UNPACK_STEP if body.tell() else SMALL_BYTES
            chunk = await off_loop_if_large(step, unpacker.decompress, rest, step)
            rest = unpacker.unconsumed_tail
            if not chunk and not unpacker.eof:
                raise zlib.error("it is cut short")
            _append(call, body, chunk, "the unpacked body")
        if unpacker.unused_data:
            raise zlib.error("more data follows its end")
    except zlib.error as error:
        raise SoonerError(f"the body is not valid {encoding}: {error}", "bad_encoding") from None
    return body.getvalue()
