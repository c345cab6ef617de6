"""The health probes and metadata of the Open Inference Protocol, with Triton's extensions."""

from collections.abc import Sequence
from importlib.metadata import version as installed_version
from typing import Any

import numpy as np
from fastapi import APIRouter, Response
from pydantic import BaseModel, Field

from sooner.http.exchange import Call, CurrentCall, Reply
from sooner.http.open_inference.tensors import datatype_of
from sooner.http.routing import route
from sooner.predict.model import Model
from sooner.runtime.signature import Signature, TensorSpec
from sooner.serving.registry import Served
from sooner.text.rows import TEXT, TEXT_PAIR

router = APIRouter(prefix="/v2", tags=["Open Inference Protocol"])

VERSION = installed_version("sooner")

_EXTENSIONS = ["binary_tensor_data", "classification", "model_configuration"]


class TensorMetadata(BaseModel):
    name: str
    datatype: str
    shape: list[int]


class ModelMetadata(BaseModel):
    name: str
    versions: list[str]
    platform: str
    inputs: list[TensorMetadata]
    outputs: list[TensorMetadata]
    text_inputs: list[TensorMetadata] | None = Field(None, description="What a text model takes in place of `inputs`.")
    text_outputs: list[TensorMetadata] | None = Field(None, description="What it then gives beside `outputs`.")


def model_paths(ending: str) -> tuple[str, str]:
    return "/models/{name}" + ending, "/models/{name}/versions/{version}" + ending


def served_by_path(call: Call) -> Served:
    return call.backend.registry.find(call.path_parameters["name"], call.path_parameters.get("version"))


@router.get("/health/live")
async def live() -> dict[str, bool]:
    return {"live": True}


@router.get("/health/ready", response_model=dict[str, bool])
async def ready(call: CurrentCall) -> Response:
    """503 until the models are loaded, and once shutdown has begun."""
    if fault := call.backend.why_not_ready():
        raise fault
    return Reply(b'{"ready":true}')


@router.get("")
@router.get("/", include_in_schema=False)
async def server_metadata() -> dict[str, str | list[str]]:
    return {"name": "sooner", "version": VERSION, "extensions": _EXTENSIONS}


@route(router, *model_paths(""), response_model=ModelMetadata, response_model_exclude_none=True)
async def model_metadata(call: CurrentCall) -> ModelMetadata:
    model, name, version = served_by_path(call).model, call.path_parameters["name"], call.path_parameters.get("version")
    versions = [served.version for served in reversed(call.backend.registry.versions(name))]
    return ModelMetadata(
        name=name,
        versions=[version] if version else versions,
        platform="onnx_onnxv1",
        inputs=_described(model.signature.inputs),
        outputs=_described(model.signature.outputs),
        text_inputs=_described(_text_inputs(model)) if model.task.takes_text else None,
        text_outputs=_described(_text_outputs(model)) if model.task.takes_text else None,
    )


@route(router, *model_paths("/config"), response_model=dict[str, Any])
async def model_config(call: CurrentCall) -> dict[str, Any]:
    """The part of Triton's model configuration that applies. `dims` lack the batch axis, if there is one."""
    signature = served_by_path(call).model.signature
    batched = is_batched(signature)

    def configured(tensor: TensorMetadata) -> dict[str, Any]:
        data_type = f"TYPE_{tensor.datatype.replace('BYTES', 'STRING')}"
        dims = tensor.shape[1:] if batched else tensor.shape
        return {"name": tensor.name, "data_type": data_type, "format": "FORMAT_NONE", "dims": dims}

    return {
        "name": call.path_parameters["name"],
        "platform": "onnxruntime_onnx",
        "backend": "onnxruntime",
        "max_batch_size": call.backend.settings.max_rows if batched else 0,
        "input": list(map(configured, _described(signature.inputs))),
        "output": list(map(configured, _described(signature.outputs))),
    }


@route(router, *model_paths("/ready"), response_model=dict[str, str | bool])
async def model_ready(call: CurrentCall) -> dict[str, str | bool]:
    served_by_path(call)
    return {"ready": True, "name": call.path_parameters["name"]}


def is_batched(signature: Signature) -> bool:
    """In Triton's sense: the first axis of every input and output counts the rows, and is free."""
    specs = (*signature.inputs, *signature.outputs)
    return signature.independent_rows and all(
        not spec.any_rank and spec.declared_shape[:1] == (None,) for spec in specs
    )


def _text_inputs(model: Model) -> list[TensorSpec]:
    names = (TEXT, TEXT_PAIR, "query", "documents") if model.task.ranks else (TEXT, TEXT_PAIR)
    return [TensorSpec(name, "object", (None,)) for name in names]


def _text_outputs(model: Model) -> list[TensorSpec]:
    """Those that every answer to text has beside the graph's."""
    task, specs = model.task, [TensorSpec("truncated", "bool", (None,))]
    if task.decision.kind != "value":
        shape = (None, None) if task.decision.decides_lists else (None,)
        specs.insert(0, TensorSpec("decisions", "object" if task.decision.labels else "int64", shape))
    if task.decides_each_token:
        specs.append(TensorSpec("offsets", "int32", (None, None, 2)))
    of_the_graph = {spec.name for spec in model.signature.outputs}
    return specs + [spec for spec in model.policy.program.signature.outputs if spec.name not in of_the_graph]


def _described(specs: Sequence[TensorSpec]) -> list[TensorMetadata]:
    return [
        TensorMetadata(
            name=spec.name,
            datatype=datatype_of(np.dtype(spec.dtype)),
            shape=[-1 if size is None else size for size in spec.declared_shape],
        )
        for spec in specs
    ]
