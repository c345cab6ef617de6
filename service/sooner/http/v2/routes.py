"""The /v2 routes."""

from collections.abc import Sequence
from importlib.metadata import version as installed_version
from typing import Any

import numpy as np
from fastapi import APIRouter, Request, Response

from sooner.errors import SoonerError
from sooner.graph.signature import TensorSpec
from sooner.http.answers import answer_once
from sooner.http.errors import shutting_down
from sooner.http.schemas import BINARY, json_body
from sooner.http.service import call_of
from sooner.http.v2 import schemas
from sooner.http.v2.messages import read_inference
from sooner.http.v2.tensors import datatype_of

router = APIRouter(prefix="/v2", tags=["Open Inference Protocol"])

VERSION = installed_version("sooner")

_INFER: dict[str, Any] = {
    "response_model": schemas.InferenceResponse,
    "responses": {200: {"content": {"application/octet-stream": BINARY}}},
    "openapi_extra": json_body(schemas.InferenceRequest, "application/octet-stream"),
}


@router.get("/health/live")
async def live() -> schemas.Live:
    return schemas.Live(live=True)


@router.get("/health/ready")
async def ready(request: Request) -> schemas.Ready:
    """503 until the models are loaded, and once shutdown has begun."""
    service = call_of(request).service
    if not service.ready:
        raise shutting_down() if service.stopping else SoonerError("the models are still loading", "not_ready")
    return schemas.Ready(ready=True)


@router.get("")
async def server_metadata() -> schemas.ServerMetadata:
    return schemas.ServerMetadata(name="sooner", version=VERSION, extensions=["binary_tensor_data"])


@router.get("/models/{name}")
async def model_metadata(request: Request, name: str) -> schemas.ModelMetadata:
    registry = call_of(request).service.registry
    model = registry.get(name)
    return schemas.ModelMetadata(
        name=name,
        versions=[registry.version(name)],
        platform="onnx_onnxv1",
        inputs=_described(model.signature.inputs),
        outputs=_described(model.signature.outputs),
    )


@router.get("/models/{name}/ready")
async def model_ready(request: Request, name: str) -> schemas.ModelReady:
    call_of(request).service.registry.get(name)
    return schemas.ModelReady(name=name, ready=True)


@router.post("/models/{name}/infer", **_INFER)
async def infer(request: Request, name: str) -> Response:
    """Exact, unless `parameters` or the model's settings ask for an early stop or a deadline."""
    return await answer_once(request, name, read_inference)


@router.get("/models/{name}/versions/{version}")
async def version_metadata(request: Request, name: str, version: str) -> schemas.ModelMetadata:
    _check_version(request, name, version)
    return await model_metadata(request, name)


@router.get("/models/{name}/versions/{version}/ready")
async def version_ready(request: Request, name: str, version: str) -> schemas.ModelReady:
    _check_version(request, name, version)
    return await model_ready(request, name)


@router.post("/models/{name}/versions/{version}/infer", **_INFER)
async def version_infer(request: Request, name: str, version: str) -> Response:
    _check_version(request, name, version)
    return await infer(request, name)


def _check_version(request: Request, name: str, version: str) -> None:
    served = call_of(request).service.registry.version(name)
    if version != served:
        raise SoonerError(f"model {name!r} is served in version {served}, not {version[:40]!r}", "unknown_version")


def _described(specs: Sequence[TensorSpec]) -> list[schemas.TensorMetadata]:
    return [
        schemas.TensorMetadata(
            name=spec.name,
            datatype=datatype_of(np.dtype(spec.dtype)),
            shape=[-1 if size is None else size for size in spec.shape],
        )
        for spec in specs
    ]
