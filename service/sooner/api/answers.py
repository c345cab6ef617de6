"""A request's time with the runner: counted while it lasts, recorded at its end, and cancelled if nobody listens."""

from collections.abc import AsyncGenerator

from sooner.api.decoding import Prediction
from sooner.api.errors import RequestError, shutting_down
from sooner.api.service import Call, Service
from sooner.engine.events import Event
from sooner.engine.model import Model
from sooner.errors import SoonerError
from sooner.serving.runner import EventStream


def submit(service: Service, model: Model, asked: Prediction, arrived: float, *, last_only: bool) -> EventStream:
    try:
        if service.stopping:
            raise shutting_down()
        return service.runner.submit(
            model, asked.inputs, asked.options, id=asked.id, arrived=arrived, last_only=last_only
        )
    except SoonerError as error:
        raise RequestError(error, asked.id) from None


async def last_event(call: Call, model: Model, asked: Prediction) -> Event:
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
