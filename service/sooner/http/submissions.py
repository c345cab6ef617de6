"""A decoded prediction or search, and submitting it over plain HTTP. SSE and WebSocket build on this."""

from collections.abc import Callable
from typing import Any, NamedTuple

from starlette.requests import Request

from sooner.errors import SoonerError
from sooner.http.bodies import off_loop_if_large, read_body
from sooner.http.call import SMALL_BYTES, Backend, Call, call_of
from sooner.http.codecs.envelope import read_envelope
from sooner.http.codecs.events import output_bytes
from sooner.http.codecs.requests import check_rows, checked_inputs, decoding_cost
from sooner.http.responses import Reply, RequestError, RequestId
from sooner.predict.predictor import Predictor
from sooner.serving.queues import queue_too_long
from sooner.serving.stream import EventStream
from sooner.stopping.options import StopOptions
from sooner.tasks.events import Event
from sooner.work import Work


class Submission(NamedTuple):
    id: RequestId
    work: Work
    encode: Callable[[Any], Reply]  # an event, in the form that was asked for
    event_bytes: Callable[[Any], int]  # about how large that will be

    async def encoded(self, event: Any) -> Reply:
        return await off_loop_if_large(self.event_bytes(event), self.encode, event)


class PredictionRequest(NamedTuple):
    """What a dialect decodes from a body."""

    model: Predictor
    inputs: Any
    options: StopOptions
    encode: Callable[[Event], Reply]
    id: RequestId = None


def begin_prediction(backend: Backend, asked: PredictionRequest, arrived: float, *, last_only: bool) -> Submission:
    """Every prediction starts here, whatever its dialect."""
    model = asked.model
    try:
        inputs = checked_inputs(model, backend.settings, asked.inputs)
        work = model.begin(inputs, asked.options, request_id=asked.id, arrived=arrived, last_only=last_only)
        if not work.task.takes_text:
            check_rows(
                backend.settings, max([len(tensor) for tensor in work.inputs.values() if tensor.ndim], default=0)
            )
    except SoonerError as error:
        raise RequestError(error, asked.id) from None
    return Submission(asked.id, work, asked.encode, output_bytes)


async def answer(
    request: Request, decode: Callable[[bytes], PredictionRequest], model: Predictor | None = None
) -> Reply:
    """A prediction's last event. `model` is None where the body names it."""
    call = call_of(request)

    def begin(body: bytes) -> Submission:
        return begin_prediction(call.backend, decode(body), call.arrived, last_only=True)

    return await last_event(request, begin, decoding_cost(model), queue=model.name if model else "")


async def read_submission(
    request: Request, decode: Callable[[bytes], Submission], cost: int = 1, queue: str = ""
) -> Submission:
    """`decode` gets the body, on another thread if its size times `cost` is large.

    `queue` is the name that the work will have, if that is not the `name` in the path.
    """
    call = call_of(request)
    service = call.backend.service
    service.check_intake()
    body = await read_body(request)
    name, query = queue or request.path_params.get("name", ""), request.scope["query_string"]
    if len(body) <= SMALL_BYTES and service.is_overloaded(name):
        id, milliseconds = read_envelope(body, call.headers.get(b"content-type", b""), query)
        if not service.has_time(name, call.arrived + milliseconds / 1000):
            raise RequestError(queue_too_long(), id)
    # A small .npz may unpack to a large array.
    size = call.backend.settings.max_body_bytes if body.startswith(b"PK") else len(body) * cost
    try:
        submission = await off_loop_if_large(size, decode, body)
    except SoonerError as error:
        id = error.id if isinstance(error, RequestError) else None
        raise RequestError(error, read_envelope(b"", b"", query)[0] if id is None else id) from None
    try:
        call.hold_at_least(submission.work.input_bytes)
    except SoonerError as error:
        raise RequestError(error, submission.id) from None
    return submission


def submit(call: Call, submission: Submission, *, last_only: bool) -> EventStream:
    try:
        return call.backend.service.submit(submission.work, last_only=last_only)
    except SoonerError as error:
        raise RequestError(error, submission.id) from None


async def last_event(request: Request, decode: Callable[[bytes], Submission], cost: int = 1, queue: str = "") -> Reply:
    call, submission = call_of(request), await read_submission(request, decode, cost, queue)
    with submit(call, submission, last_only=True) as stream:
        call.on_disconnect(stream.cancel)
        try:
            return await submission.encoded(await stream.last())
        except SoonerError as error:
            raise RequestError(error, submission.id) from None
        finally:
            call.on_disconnect(None)
