"""Events as JSON and as MessagePack."""

from typing import Any

from sooner.formats import dump_json
from sooner.http.binary import pack, packed_tensor
from sooner.http.bodies import off_loop_if_large
from sooner.http.replies import MSGPACK, Reply
from sooner.predict.events import Event


async def encode_event(event: Event, *, binary: bool) -> bytes:
    return await off_loop_if_large(output_bytes(event), _as_msgpack if binary else _as_json, event)


def json_reply(event: Event) -> Reply:
    return Reply(_as_json(event))


def msgpack_reply(event: Event) -> Reply:
    return Reply(_as_msgpack(event), MSGPACK)


def output_bytes(event: Event) -> int:
    return sum([output.nbytes for output in event.outputs.values()])


def _as_json(event: Event) -> bytes:
    return dump_json(_fields(event, event.outputs))


def _as_msgpack(event: Event) -> bytes:
    return pack(_fields(event, {name: packed_tensor(output) for name, output in event.outputs.items()}))


def _fields(event: Event, outputs: dict[str, Any]) -> dict[str, Any]:
    return {
        "id": event.id,
        "model": event.model,
        "resolution": event.resolution,
        "resolutions": event.resolutions,
        "outputs": outputs,
        "decisions": None if event.decisions is None else event.decisions.tolist(),
        "row_resolutions": event.row_resolutions.tolist(),
        "error_bar": event.error_bar,
        "exact": event.exact,
        "final": event.final,
        "reason": event.reason,
        "elapsed_ms": event.elapsed_ms,
    }
