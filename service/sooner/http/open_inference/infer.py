"""The Open Inference Protocol's `infer`, with Triton's extensions."""

import difflib
from collections.abc import Callable, Iterable
from dataclasses import fields
from functools import partial
from typing import Annotated, Any, NamedTuple, get_args, get_origin

import numpy as np
from fastapi import APIRouter
from numpy.typing import NDArray
from pydantic import BaseModel, Field, SkipValidation, StrictInt, ValidationError

from sooner.errors import SoonerError
from sooner.formats import dump_json
from sooner.formats.json_slices import dumped_in_slices
from sooner.http.exchange import CurrentCall, Exchange, PredictionRequest, Reply, stop_options
from sooner.http.fields import MAX_ID_LENGTH, option_from_text, parse_rows_json, task_inputs
from sooner.http.open_inference.metadata import TensorMetadata, is_batched, model_paths, served_by_path
from sooner.http.open_inference.tensors import array_as_bytes, array_from_bytes, array_from_json, datatype_of
from sooner.http.routing import BINARY, DirectRoute, json_body, route
from sooner.predict.model import Model
from sooner.predict.prediction import Prediction
from sooner.runtime.signature import Tensors
from sooner.serving.registry import Served
from sooner.stopping.options import ASK_FOR_EARLY_STOP, StopOptions
from sooner.tasks.events import Event
from sooner.tasks.task import Task
from sooner.text.rows import TEXT

router = APIRouter(prefix="/v2", tags=["Open Inference Protocol"], route_class=DirectRoute)

_HEADER_LENGTH = b"inference-header-content-length"
_MAX_TENSORS = 1024

Parameters = Annotated[dict[str, Any] | None, Field(max_length=256)]


class RequestInput(BaseModel):
    name: str = Field(max_length=1024)
    shape: list[StrictInt] = Field(max_length=32)
    datatype: str = Field(max_length=32, examples=["FP32"])
    parameters: Parameters = None
    data: SkipValidation[list[Any] | None] = Field(None, description="Flat or nested; absent if it follows in binary.")


class RequestOutput(BaseModel):
    name: str = Field(max_length=1024)
    parameters: Parameters = None


class InferenceRequest(BaseModel):
    id: str | None = Field(None, max_length=MAX_ID_LENGTH)
    parameters: Parameters = Field(None, description="The stop options of /v1. With none, the answer is exact.")
    inputs: list[RequestInput] = Field(max_length=_MAX_TENSORS)
    outputs: list[RequestOutput] | None = Field(None, max_length=_MAX_TENSORS)


class ResponseOutput(TensorMetadata):
    parameters: Parameters = None
    data: list[Any] | None = None


class InferenceResponse(BaseModel):
    model_name: str
    model_version: str
    id: str | None = None
    parameters: dict[str, Any] = Field(description="resolution, resolutions, exact, reason and, if known, error_bar.")
    outputs: list[ResponseOutput]


def _is_list(annotation: Any) -> bool:
    python_type, doc = get_args(annotation)
    return doc.json_type is not None or get_origin(get_args(python_type)[0]) is list


_PARAMETERS = ("resolution", "resolutions", "exact", "reason", "error_bar")
# The event's fields that hold an array or a list. They are outputs, and its other optional fields are parameters.
_TASK_OUTPUTS = [field.name for field in fields(Event) if field.default is None and _is_list(field.type)]


class _Wanted(NamedTuple):
    """How to send an output."""

    binary: bool
    convert: Callable[[NDArray[Any]], NDArray[Any]] | None = None


@route(
    router,
    *model_paths("/infer"),
    response_model=InferenceResponse,
    responses={200: {"content": {"application/octet-stream": BINARY}}},
    openapi_extra=json_body(InferenceRequest, "application/octet-stream"),
)
async def infer(call: CurrentCall) -> None:
    """Exact, unless `parameters` or the model's settings ask for an early stop or a deadline."""
    await Exchange(call).run(partial(_Inference, served_by_path(call)))


class _Inference(PredictionRequest):
    def __init__(self, served: Served, exchange: Exchange, body: bytes) -> None:
        model, header_length = served.model, exchange.call.headers.get(_HEADER_LENGTH)
        split = len(body) if header_length is None else _json_length(header_length, len(body))
        document = parse_rows_json(exchange, model, body[:split], flat=True)
        id = document.get("id") if isinstance(document, dict) else None
        exchange.id = id if isinstance(id, str) and len(id) <= MAX_ID_LENGTH else None
        request = _validated(document)
        given, parameters = _inputs(request.inputs, body, split, model.task.takes_images), request.parameters or {}
        super().__init__(model, task_inputs(model, _named_for(model, given)), _options(model, parameters))
        self._version, self._all_binary = served.version, bool(parameters.get("binary_data_output"))
        self._wanted = {output.name: _wanted(model, output, self._all_binary) for output in request.outputs or ()}
        if all(output.binary for output in self._wanted.values()) if self._wanted else self._all_binary:
            self.growth = 1

    def prepare(self, exchange: Exchange) -> Prediction:
        prediction = super().prepare(exchange)
        self._task, by_token = prediction.task, prediction.task.token_outputs
        if not by_token.isdisjoint(by_token if prediction.options.outputs is None else prediction.options.outputs):
            tokens = self._task.tokens_of(prediction.inputs)
            assert tokens is not None
            self.growth *= len(tokens) * int(tokens.max()) / int(tokens.sum())  # each row is filled up to the longest
        return prediction

    def encode(self, event: Event) -> Reply:
        self.require_settled(event)
        # The graph's own tensors get the graph's outputs alone, unless the request names others.
        has_more = self._wanted or self._task.takes_text or self._task.takes_images
        arrays = _dense_outputs(self._task, event) if has_more else event.outputs
        wanted = self._wanted or dict.fromkeys(arrays, _Wanted(self._all_binary))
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
            "model_version": self._version,
            "id": event.id,
            "parameters": _parameters_of(event),
            "outputs": outputs,
        }
        header = dump_json({name: value for name, value in response.items() if value is not None})
        if not blobs:
            return Reply(header)
        length = (_HEADER_LENGTH, b"%d" % len(header))
        return Reply(b"".join([header, *blobs]), b"application/octet-stream", headers=[length])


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


def _inputs(given: list[RequestInput], body: bytes, at: int, are_files: bool) -> Tensors:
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
            raise error.within(f"input {tensor.name[:80]!r}") from None
    if at < len(body):
        raise SoonerError(f"{len(body) - at} bytes follow those that binary_data_size accounts for", "bad_shape")
    return inputs


def _named_for(model: Model, inputs: Tensors) -> Tensors | NDArray[Any]:
    """A lone BYTES input is the text or the image whatever its name, since each client has its own habit."""
    lone = next(iter(inputs.values())) if len(inputs) == 1 else None
    if lone is None or not lone.dtype.hasobject:
        return inputs
    if model.task.vector_output or model.task.gives_sparse:
        return {TEXT: lone.ravel()}  # Triton's clients add a batch axis, and (1, 2) must not become a pair
    return {TEXT: lone} if model.task.takes_text else lone if model.task.takes_images else inputs


def _supported(parameters: dict[str, Any] | None) -> dict[str, Any]:
    if parameters and parameters.get("shared_memory_region"):
        raise SoonerError("shared memory is an extension that this server lacks; send the data itself", "bad_option")
    return parameters or {}


def _options(model: Model, parameters: dict[str, Any]) -> StopOptions:
    """Clients send parameters meant for other servers, so only what looks like a misspelling of ours is refused."""
    ours, suited = StopOptions.model_fields, model.policy.known_options - {"outputs"}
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
    if output.name not in (*names, "decisions", *_TASK_OUTPUTS):
        raise _no_output(output.name, names)
    parameters = _supported(output.parameters)
    count = parameters.get("classification")
    convert = _top_classes_of(model, output.name, count) if count else None
    return _Wanted(bool(parameters.get("binary_data", binary)), convert)


def _no_output(name: str, names: Iterable[str]) -> SoonerError:
    return SoonerError(f"there is no output {name[:80]!r}; the outputs are {list(dict.fromkeys(names))}", "bad_option")


def _parameters_of(event: Event) -> dict[str, Any]:
    values = {name: getattr(event, name) for name in _PARAMETERS} | event.task_fields()
    return {name: value for name, value in values.items() if value is not None and name not in _TASK_OUTPUTS}


def _dense_outputs(task: Task, event: Event) -> Tensors:
    """The graph's outputs, and then the event's other arrays. A row's entities are one text, of JSON.

    Shorter rows are filled with 0, with "" among labels, and with -1 among offsets and indices.
    """
    added = {name: getattr(event, name) for name in ("decisions", *_TASK_OUTPUTS) if name not in event.outputs}
    if event.entities is not None:
        added["entities"] = [dump_json(row).decode() for row in event.entities]
    fillers: dict[str, int | str] = dict.fromkeys(task.token_outputs, 0)
    if task.takes_text and "offsets" in added:
        fillers["offsets"] = -1
    if task.gives_sparse:
        fillers |= {"indices": -1, "values": 0}
    if event.decisions is not None and event.decisions.size and isinstance(event.decisions.flat[0], list):
        fillers["decisions"] = ""
    return {
        name: _filled(rows, fillers[name]) if name in fillers else np.asarray(rows)
        for name, rows in (event.outputs | added).items()
        if rows is not None
    }


def _filled(rows: NDArray[Any], filler: int | str) -> NDArray[Any]:
    first = np.asarray(rows[0], object if filler == "" else None)
    dense = np.full((len(rows), max(map(len, rows)), *first.shape[1:]), filler, first.dtype)
    for target, row in zip(dense, rows, strict=True):
        target[: len(row)] = row
    return dense


def _top_classes_of(model: Model, name: str, count: object) -> Callable[[NDArray[Any]], NDArray[Any]]:
    """A function from the output to its highest values, as Triton writes them: "VALUE:INDEX" or "VALUE:INDEX:LABEL".

    They are (rows, count) for a batched model, else (count,).
    """
    signature = model.signature
    if type(count) is not int or count < 1:
        raise SoonerError("classification must be the number of classes to return, 1 or more", "bad_option")
    if not any(spec.name == name and spec.dtype != "object" for spec in signature.outputs):
        raise SoonerError(f"classification needs an output of numbers, which {name!r} is not", "bad_option")
    batched, labels = is_batched(signature), model.task.labels or signature.head.labels or ()

    def top_classes(output: NDArray[Any]) -> NDArray[Any]:
        rows = output.reshape(len(output) if batched else 1, -1)  # (rows, classes)
        best = np.argsort(-rows.astype(np.float64), axis=1, kind="stable")[:, :count]
        endings = [f":{label}" for label in labels] if len(labels) == rows.shape[1] else [""] * rows.shape[1]
        texts = [[f"{row[at]!s}:{at}{endings[at]}" for at in order] for row, order in zip(rows, best, strict=True)]
        return np.array(texts if batched else texts[0], object)

    return top_classes
