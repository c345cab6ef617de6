"""A prediction's or a search's way from its body to the queue, and answering it over plain HTTP.

SSE and WebSocket build on this. A body is decoded, its texts are tokenized, and its answer's size is checked.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from starlette.requests import Request

from sooner.errors import SoonerError
from sooner.http.bodies import off_loop_if_large, read_body
from sooner.http.call import SMALL_BYTES, Backend, Call, Reservation, call_of
from sooner.http.codecs.envelope import read_envelope
from sooner.http.codecs.events import json_size, output_bytes
from sooner.http.codecs.requests import check_rows, checked_inputs
from sooner.http.responses import Reply, RequestError, RequestId, WorkLimitError
from sooner.http.tokenizing import Tokenizing
from sooner.predict.model import Model
from sooner.predict.prediction import Prediction
from sooner.serving.queues import queue_too_long
from sooner.serving.stream import EventStream
from sooner.stopping.options import StopOptions
from sooner.tasks.events import Event
from sooner.tasks.task import OnTokens
from sooner.work import Work

_QUEUE_TOO_LONG = queue_too_long()  # only ever copied, so that a refusal makes one error and not two


class Submission(NamedTuple):
    """A request that is ready for the queue."""

    id: RequestId
    work: Work
    encode: Callable[[Any], Reply]  # an event, in the form that was asked for
    event_bytes: Callable[[Any], int]  # about how large that will be
    answer_bytes: int  # about how large the encoded answer will be, known before computing
    max_event_bytes: float = math.inf  # for a graph whose outputs are larger than their declared shapes say

    async def encoded(self, event: Any) -> Reply:
        size = self.event_bytes(event)
        if size > self.max_event_bytes:
            fault = f"the outputs take {size:,} bytes, too many for an answer (--max-answer-bytes)"
            raise WorkLimitError(fault)
        return await off_loop_if_large(size, self.encode, event)


class PredictionRequest(NamedTuple):
    """What a dialect decodes from a body."""

    model: Model
    inputs: Any
    options: StopOptions
    encode: Callable[[Event], Reply]
    id: RequestId = None
    answer_size: Callable[[Prediction], int] = json_size  # of what `encode` will give
    edit_inputs: Callable[[Any, OnTokens], Any] | None = None  # what must tokenize them first, and so be stoppable


Decoded = Submission | PredictionRequest


class Intake:
    """Takes one decoded request to where it can be submitted. Every prediction starts here, whatever its dialect."""

    def __init__(self, backend: Backend, memory: Reservation, *, arrived: float, size: int, last_only: bool) -> None:
        """`size` is that of the body or message. `memory` grows by what the request will keep until it is answered."""
        self._backend, self._memory, self._arrived, self._last_only = backend, memory, arrived, last_only
        self._tokenizing = Tokenizing(backend, memory, size)

    def begin_if_tensors(self, asked: Decoded) -> Decoded:
        """Call this on the thread that decoded the request, so that what was parsed is freed before the next is."""
        if isinstance(asked, Submission) or asked.model.policy_for(asked.inputs) is not asked.model.tensor_policy:
            return asked
        try:
            return self._begin(asked)
        except SoonerError as error:
            raise RequestError(error, asked.id) from None

    async def admit(self, asked: Decoded) -> Submission:
        try:
            self._tokenizing.raise_if_stopped()
            submission = asked if isinstance(asked, Submission) else await self._begin_in_steps(asked)
            if submission.answer_bytes > self._backend.settings.max_answer_bytes:
                raise _answer_too_large(submission, self._backend.settings.max_answer_bytes)
            self._memory.grow_to(submission.work.input_bytes + submission.answer_bytes)
        except SoonerError as error:
            raise RequestError(error, asked.id) from None
        return submission

    def cancel(self) -> None:
        self._tokenizing.cancel()

    async def _begin_in_steps(self, asked: PredictionRequest) -> Submission:
        model, service = asked.model, self._backend.service
        deadline_ms = model.policy.options_for(asked.options).deadline_ms
        deadline = None if deadline_ms is None else self._arrived + deadline_ms / 1000
        if deadline is not None and service.is_overloaded(model.name) and not service.has_time(model.name, deadline):
            raise queue_too_long()
        begin = partial(self._begin, asked)
        return await self._tokenizing.run(begin, task=model.task, deadline=deadline)

    def _begin(self, asked: PredictionRequest, on_tokens: OnTokens | None = None) -> Submission:
        settings = self._backend.settings
        inputs = checked_inputs(asked.model, settings, asked.inputs)
        if asked.edit_inputs and on_tokens:
            inputs = asked.edit_inputs(inputs, on_tokens)
        prediction = asked.model.prepare(
            inputs,
            asked.options,
            request_id=asked.id,
            arrived=self._arrived,
            last_only=self._last_only,
            on_tokens=on_tokens,
        )
        if not prediction.task.takes_text:
            check_rows(settings, max([len(tensor) for tensor in prediction.inputs.values() if tensor.ndim], default=0))
        answer_bytes = asked.answer_size(prediction)
        growth = max(1, answer_bytes / max(1, prediction.answer_bytes))  # of the outputs, when they are encoded
        return Submission(
            id=asked.id,
            work=prediction,
            encode=asked.encode,
            event_bytes=output_bytes,
            answer_bytes=answer_bytes,
            max_event_bytes=settings.max_answer_bytes / growth,
        )


def _answer_too_large(submission: Submission, limit: int) -> SoonerError:
    fault = f"the answer would take about {submission.answer_bytes:,} bytes, over {limit:,} (--max-answer-bytes)"
    remedy = "send fewer rows at a time"
    if isinstance(submission.work, Prediction) and len(submission.work.program.signature.outputs) > 1:
        remedy += ", or name only the outputs that you need in `outputs`"
    return WorkLimitError(fault, remedy)


async def read_submission(
    request: Request, decode: Callable[[bytes], Decoded], *, queue: str, last_only: bool
) -> Submission:
    """`decode` gets the body, on another thread if that is large. `queue` is the work's name, if known already."""
    call, query = call_of(request), request.scope["query_string"]
    service = call.backend.service
    service.check_intake()
    body = await read_body(request)
    if len(body) <= SMALL_BYTES and service.is_overloaded(queue):
        id, milliseconds = read_envelope(body, call.headers.get(b"content-type", b""), query)
        if not service.has_time(queue, call.arrived + milliseconds / 1000):
            raise RequestError(_QUEUE_TOO_LONG, id)
    intake = Intake(call.backend, call.memory, arrived=call.arrived, size=len(body), last_only=last_only)
    # A small .npz may unpack to a large array.
    size = call.backend.settings.max_body_bytes if body.startswith(b"PK") else len(body)
    try:
        asked = await off_loop_if_large(size, lambda: intake.begin_if_tensors(decode(body)))
    except SoonerError as error:
        id = error.id if isinstance(error, RequestError) else None
        raise RequestError(error, read_envelope(b"", b"", query)[0] if id is None else id) from None
    if isinstance(asked, Submission):
        return await intake.admit(asked)
    with call.if_client_leaves(intake.cancel):
        return await intake.admit(asked)


def submit(call: Call, submission: Submission, *, last_only: bool) -> EventStream:
    try:
        return call.backend.service.submit(submission.work, last_only=last_only)
    except SoonerError as error:
        raise RequestError(error, submission.id) from None


async def last_event(request: Request, decode: Callable[[bytes], Decoded], *, queue: str) -> Reply:
    call, submission = call_of(request), await read_submission(request, decode, queue=queue, last_only=True)
    with submit(call, submission, last_only=True) as stream, call.if_client_leaves(stream.cancel):
        try:
            return await submission.encoded(await stream.last())
        except SoonerError as error:
            raise RequestError(error, submission.id) from None


async def answer(request: Request, decode: Callable[[bytes], PredictionRequest], model: Model | None = None) -> Reply:
    """A prediction's last event. `model` is None where the body names it."""
    return await last_event(request, decode, queue=model.name if model else "")
