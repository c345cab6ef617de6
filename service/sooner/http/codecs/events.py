"""Events as JSON and as MessagePack."""

from typing import Any

from sooner.formats import dump_json
from sooner.formats.json_slices import dumped_in_slices
from sooner.http.codecs.msgpack import pack, packed_tensor
from sooner.http.responses import MSGPACK, Reply
from sooner.predict.events import Event


def json_reply(event: Event) -> Reply:
    outputs = {name: dumped_in_slices(output) for name, output in event.outputs.items()}
    return Reply(dump_json(_fields(event, outputs)))


def msgpack_reply(event: Event) -> Reply:
    outputs = {name: packed_tensor(output) for name, output in event.outputs.items()}
    return Reply(pack(_fields(event, outputs)), MSGPACK)


def output_bytes(event: Event) -> int:
    return sum([output.nbytes for output in event.outputs.values()])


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
