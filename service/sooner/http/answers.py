"""A request's time with the runner: counted while it lasts, recorded at its end, and cancelled if nobody listens."""

from collections.abc import AsyncGenerator, Callable
from typing import NamedTuple

from starlette.requests import Request

from sooner.errors import SoonerError
from sooner.http.bodies import off_loop_if_large, read_body
from sooner.http.decoding import Prediction
from sooner.http.encoding import output_bytes
from sooner.http.errors import RequestError, shutting_down
from sooner.http.replies import Reply
from sooner.http.service import Call, Service, call_of
from sooner.http.settings import Settings
from sooner.predict.events import Event
from sooner.predict.model import Model
from sooner.serving.registry import Served
from sooner.serving.runner import EventStream


class Exchange(NamedTuple):
    model: Model
    asked: Prediction
    reply: Callable[[Event], Reply]  # to the last event, in the form that was asked for


# What a route makes of a request's headers, query and body.
Reader = Callable[[Served, Settings, dict[bytes, bytes], bytes, bytes], Exchange]


async def read_exchange(request: Request, name: str, read: Reader) -> Exchange:
    call = call_of(request)
    service = call.service
    served = service.registry.find(name)
    service.check_intake()
    body, query = await read_body(request), request.scope["query_string"]
    # A small .npz may unpack to a large array.
    size = service.settings.max_body_bytes if body.startswith(b"PK") else len(body)
    exchange = await off_loop_if_large(size, read, served, service.settings, call.headers, query, body)
    call.hold_at_least(exchange.asked.size)
    return exchange


async def answer_once(request: Request, name: str, read: Reader) -> Reply:
    model, asked, reply = await read_exchange(request, name, read)
    event = await _last_event(call_of(request), model, asked)
    return await off_loop_if_large(output_bytes(event), reply, event)


def submit(service: Service, model: Model, asked: Prediction, arrived: float, *, last_only: bool) -> EventStream:
    try:
        if service.stopping:
            raise shutting_down()
        return service.runner.submit(
            model, asked.inputs, asked.options, id=asked.id, arrived=arrived, last_only=last_only
        )
    except SoonerError as error:
        raise RequestError(error, asked.id) from None


async def _last_event(call: Call, model: Model, asked: Prediction) -> Event:
    service = call.service
    stream = submit(service, model, asked, call.arrived, last_only=True)
    call.when_client_leaves(stream.cancel)
    service.open_predictions += 1
    try:
        event = await stream.last()
    except SoonerError as error:
        raise RequestError(error, asked.id) from None
    finally:
        service.open_predictions -= 1
        stream.cancel()
    service.recorder.answer(event, event.elapsed_ms)
    return event


async def every_event(service: Service, stream: EventStream) -> AsyncGenerator[Event, None]:
    first_ms = None
    service.open_predictions += 1
    try:
        async for event in stream:
            if first_ms is None:
                first_ms = event.elapsed_ms
            if event.final:
                service.recorder.answer(event, first_ms)
            yield event
    finally:
        service.open_predictions -= 1
        stream.cancel()
