"""Events as JSON and as MessagePack."""

from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from sooner.formats import dump_json
from sooner.formats.json_slices import dumped_in_slices
from sooner.http.codecs.msgpack import pack, packed_tensor
from sooner.http.responses import MSGPACK, Reply
from sooner.predict.prediction import Prediction
from sooner.tasks.events import Event


def json_reply(event: Event) -> Reply:
    outputs = {name: _json_output(output) for name, output in event.outputs.items()}
    fields = event.as_dict() | {"outputs": outputs}
    if infinities := {name: found for name, output in event.outputs.items() if (found := _infinities(output))}:
        fields["infinities"] = infinities
    return Reply(dump_json(fields))


def msgpack_reply(event: Event) -> Reply:
    outputs = {name: _packed_output(output) for name, output in event.outputs.items()}
    return Reply(pack(event.as_dict() | {"outputs": outputs}), MSGPACK)


def json_size(prediction: Prediction) -> int:
    """About how large an event will be. A float32's four bytes become twelve characters."""
    return 3 * prediction.answer_bytes


def msgpack_size(prediction: Prediction) -> int:
    return prediction.answer_bytes


def output_bytes(event: Event) -> int:
    return sum([sum(row.nbytes for row in at) if _is_ragged(at) else at.nbytes for at in event.outputs.values()])


def _json_output(output: NDArray[Any]) -> Any:
    """Rows of different lengths are written one by one. All at once, they would hold the GIL for long."""
    if not _is_ragged(output):
        return dumped_in_slices(output)
    return [orjson.Fragment(dump_json(dumped_in_slices(row))) for row in output]


def _infinities(output: NDArray[Any]) -> dict[str, Any] | None:
    """JSON has only null for NaN and both infinities. These flat indices tell them apart."""
    if _is_ragged(output):
        output = np.concatenate([row.ravel() for row in output])
    if output.dtype.kind != "f" or not np.count_nonzero(np.isinf(output)):
        return None
    return {"positive": np.flatnonzero(output == np.inf), "negative": np.flatnonzero(output == -np.inf)}


def _is_ragged(output: NDArray[Any]) -> bool:
    """Texts of different lengths give an array for each row."""
    return output.dtype.hasobject and output.size > 0 and isinstance(output.flat[0], np.ndarray)


def _packed_output(output: NDArray[Any]) -> Any:
    return list(map(packed_tensor, output)) if _is_ragged(output) else packed_tensor(output)
