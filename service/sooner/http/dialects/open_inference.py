"""The Open Inference Protocol's `infer`, with Triton's extensions."""

import difflib
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

from fastapi import APIRouter, Request, Response
from numpy.typing import NDArray
from pydantic import ValidationError

from sooner.errors import SoonerError
from sooner.formats import dump_json
from sooner.formats.json_slices import dumped_in_slices
from sooner.http.call import Call, call_of
from sooner.http.codecs.envelope import id_in_text, option_from_text
from sooner.http.codecs.events import json_size, msgpack_size
from sooner.http.codecs.requests import (
    parse_rows_json,
    stop_options,
    takes_images,
    task_inputs,
)
from sooner.http.codecs.v2_outputs import TASK_OUTPUTS, dense_outputs, parameters_of, top_classes_of
from sooner.http.codecs.v2_tensors import array_as_bytes, array_from_bytes, array_from_json, datatype_of
from sooner.http.dialects.dialect import Dialect
from sooner.http.responses import Reply, RequestError, error_reply
from sooner.http.routes.direct import DirectRoute
from sooner.http.schemas.common import BINARY, MAX_ID_LENGTH, json_body
from sooner.http.schemas.v2 import InferenceRequest, InferenceResponse, RequestInput, RequestOutput
from sooner.http.submissions import PredictionRequest, answer
from sooner.predict.model import Model
from sooner.predict.policy import options_of
from sooner.predict.prediction import Prediction
from sooner.runtime.signature import Tensors
from sooner.serving.registry import Served
from sooner.stopping.options import ASK_FOR_EARLY_STOP, StopOptions
from sooner.tasks.events import Event
from sooner.tasks.task import Task
from sooner.text.rows import TEXT

router = APIRouter(prefix="/v2/models", tags=["Open Inference Protocol"], route_class=DirectRoute)
DIALECT = Dialect(router, error_reply)

_DOCUMENT: dict[str, Any] = {
    "response_model": InferenceResponse,
    "responses": {200: {"content": {"application/octet-stream": BINARY}}},
    "openapi_extra": json_body(InferenceRequest, "application/octet-stream"),
}
_HEADER_LENGTH = b"inference-header-content-length"


class _Wanted(NamedTuple):
    """How to send an output."""

    binary: bool
    convert: Callable[[NDArray[Any]], NDArray[Any]] | None = None


@router.post("/{name}/infer", **_DOCUMENT)
async def infer(request: Request, name: str) -> Response:
    """Exact, unless `parameters` or the model's settings ask for an early stop or a deadline."""
    return await _answer(request, name, None)


@router.post("/{name}/versions/{version}/infer", **_DOCUMENT)
async def version_infer(request: Request, name: str, version: str) -> Response:
    return await _answer(request, name, version)


async def _answer(request: Request, name: str, version: str | None) -> Response:
    call = call_of(request)
    served = call.backend.registry.find(name, version)
    return await answer(request, partial(_decode, served, call), served.model)


def _decode(served: Served, call: Call, body: bytes) -> PredictionRequest:
    model, settings, header_length = served.model, call.backend.settings, call.headers.get(_HEADER_LENGTH)
    split = len(body) if header_length is None else _json_length(header_length, len(body))
    document = None
    try:
        document = parse_rows_json(model, settings, body[:split], flat=True)
        request = _validated(document)
        given = _inputs(request.inputs, body, split, are_files=takes_images(model))
        inputs = task_inputs(model, _named_for(model, given))
        options = _options(model, request.parameters or {})
        binary = bool((request.parameters or {}).get("binary_data_output"))
        wanted = {output.name: _wanted(model, output, binary) for output in request.outputs or ()}
        policy = model.policy_for(inputs)
        has_more_outputs = wanted or policy is not model.tensor_policy
        encode = partial(_reply, served.version, policy.task if has_more_outputs else None, wanted, binary)
    except SoonerError as error:
        id = document.get("id") if isinstance(document, dict) else id_in_text(body)
        raise RequestError(error, id if isinstance(id, str) and len(id) <= MAX_ID_LENGTH else None) from None
    is_binary = all(output.binary for output in wanted.values()) if wanted else binary
    return PredictionRequest(model, inputs, options, encode, request.id, partial(_answer_size, is_binary, options))


def _answer_size(is_binary: bool, options: StopOptions, prediction: Prediction) -> int:
    size = msgpack_size(prediction) if is_binary else json_size(prediction)
    by_token = prediction.task.token_outputs
    tokens = prediction.task.tokens_of(prediction.inputs)
    if tokens is None or by_token.isdisjoint(by_token if options.outputs is None else options.outputs):
        return size
    return size * len(tokens) * int(tokens.max()) // int(tokens.sum())  # each row is filled up to the longest


def _json_length(header: bytes, most: int) -> int:
    if header.isdigit() and len(header) < 20 and 0 < int(header) <= most:
        return int(header)
    raise SoonerError(f"Inference-Header-Content-Length must be the JSON's length, from 1 to {most}", "bad_request")


def _validated(document: Any) -> InferenceRequest:
    try:
        return InferenceRequest.model_validate(document)
    except ValidationError as error:
        fault = error.errors(include_url=False, include_input=False)[0]
    place = ".".join(map(str, fault["loc"]))[:200]
    problem = f"{place}: {fault['msg']}" if place else "the body is not an object"
    raise SoonerError(f'{problem}; expected {{"inputs": [{{"name", "shape", "datatype", "data"}}]}}', "bad_request")


def _inputs(given: list[RequestInput], body: bytes, at: int, *, are_files: bool) -> Tensors:
    inputs: Tensors = {}
    for tensor in given:
        try:
            if tensor.name in inputs:
                raise SoonerError("it is given twice", "bad_request")
            size = _supported(tensor.parameters).get("binary_data_size")
            if size is None:
                inputs[tensor.name] = array_from_json(tensor.data, tensor.datatype, tensor.shape)
                continue
            if type(size) is not int or not 0 <= size <= len(body) - at:
                raise SoonerError(f"binary_data_size must count bytes, of which {len(body) - at} are left", "bad_shape")
            inputs[tensor.name] = array_from_bytes(
                body[at : at + size], tensor.datatype, tensor.shape, are_files=are_files
            )
            at += size
        except SoonerError as error:
            raise SoonerError(f"input {tensor.name[:80]!r}: {error}", error.code) from None
    if at < len(body):
        raise SoonerError(f"{len(body) - at} bytes follow those that binary_data_size accounts for", "bad_shape")
    return inputs


def _named_for(model: Model, inputs: Tensors) -> Tensors | NDArray[Any]:
    """A lone BYTES input is the text or the image whatever its name, since each client has its own habit."""
    lone = next(iter(inputs.values())) if len(inputs) == 1 else None
    if lone is None or not lone.dtype.hasobject:
        return inputs
    return {TEXT: lone} if model.task.takes_text else lone if takes_images(model) else inputs


def _supported(parameters: dict[str, Any] | None) -> dict[str, Any]:
    if parameters and parameters.get("shared_memory_region"):
        raise SoonerError("shared memory is an extension that this server lacks; send the data itself", "bad_option")
    return parameters or {}


def _options(model: Model, parameters: dict[str, Any]) -> StopOptions:
    """Clients send parameters meant for other servers, so only what looks like a misspelling of ours is refused."""
    ours, suited = StopOptions.model_fields, options_of(model.task) - {"outputs"}
    fields = {
        name: option_from_text(name, value) if isinstance(value, str) else value
        for name, value in parameters.items()
        if name in ours or (name != "binary_data_output" and difflib.get_close_matches(name[:80], suited, 1, 0.8))
    }
    if model.exact_by_default and all(fields.get(name) is None for name in ASK_FOR_EARLY_STOP):
        fields["early_stop"] = False
    return stop_options(fields)


def _wanted(model: Model, output: RequestOutput, binary: bool) -> _Wanted:
    names = [spec.name for spec in (*model.signature.outputs, *model.policy.program.signature.outputs)]
    if output.name not in (*names, "decisions", *TASK_OUTPUTS):
        raise _no_output(output.name, names)
    parameters = _supported(output.parameters)
    count = parameters.get("classification")
    convert = top_classes_of(model, output.name, count) if count else None
    return _Wanted(bool(parameters.get("binary_data", binary)), convert)


def _no_output(name: str, names: Iterable[str]) -> SoonerError:
    return SoonerError(f"there is no output {name[:80]!r}; the outputs are {list(dict.fromkeys(names))}", "bad_option")


def _reply(version: str, task: Task | None, wanted: dict[str, _Wanted], all_binary: bool, event: Event) -> Reply:
    """Without a `task`, the graph's outputs alone are sent."""
    arrays = dense_outputs(task, event) if task else event.outputs
    wanted = wanted or dict.fromkeys(arrays, _Wanted(all_binary))
    if missing := wanted.keys() - arrays.keys():
        raise _no_output(min(missing), arrays)
    outputs, blobs = [], []
    for name, (binary, convert) in wanted.items():
        array = convert(arrays[name]) if convert else arrays[name]
        output: dict[str, Any] = {"name": name, "datatype": datatype_of(array.dtype), "shape": array.shape}
        if binary:
            blobs.append(array_as_bytes(array))
            output["parameters"] = {"binary_data_size": len(blobs[-1])}
        else:
            output["data"] = dumped_in_slices(array.ravel())
        outputs.append(output)
    response = {
        "model_name": event.model,
        "model_version": version,
        "id": event.id,
        "parameters": parameters_of(event),
        "outputs": outputs,
    }
    header = dump_json({name: value for name, value in response.items() if value is not None})
    if not blobs:
        return Reply(header)
    reply = Reply(b"".join([header, *blobs]), b"application/octet-stream")
    reply.raw_headers.append((_HEADER_LENGTH, b"%d" % len(header)))
    return reply
