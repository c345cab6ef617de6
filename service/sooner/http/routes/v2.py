"""The health probes and metadata of the Open Inference Protocol, with Triton's extensions."""

from collections.abc import Sequence
from importlib.metadata import version as installed_version

import numpy as np
from fastapi import APIRouter, Request

from sooner.http.call import backend_of
from sooner.http.codecs.v2_outputs import is_batched, text_inputs, text_outputs
from sooner.http.codecs.v2_tensors import datatype_of
from sooner.http.schemas import v2 as schemas
from sooner.runtime.signature import TensorSpec

router = APIRouter(prefix="/v2", tags=["Open Inference Protocol"])

VERSION = installed_version("sooner")

_EXTENSIONS = ["binary_tensor_data", "classification", "model_configuration"]


@router.get("/health/live")
async def live() -> schemas.Live:
    return schemas.Live(live=True)


@router.get("/health/ready")
async def ready(request: Request) -> schemas.Ready:
    """503 until the models are loaded, and once shutdown has begun."""
    if fault := backend_of(request).why_not_ready():
        raise fault
    return schemas.Ready(ready=True)


@router.get("")
@router.get("/", include_in_schema=False)
async def server_metadata() -> schemas.ServerMetadata:
    return schemas.ServerMetadata(name="sooner", version=VERSION, extensions=_EXTENSIONS)


@router.get("/models/{name}", response_model_exclude_none=True)
async def model_metadata(request: Request, name: str) -> schemas.ModelMetadata:
    return _metadata(request, name, None)


@router.get("/models/{name}/config")
async def model_config(request: Request, name: str) -> schemas.ModelConfig:
    return _config(request, name, None)


@router.get("/models/{name}/ready")
async def model_ready(request: Request, name: str) -> schemas.ModelReady:
    backend_of(request).registry.get(name)
    return schemas.ModelReady(name=name, ready=True)


@router.get("/models/{name}/versions/{version}", response_model_exclude_none=True)
async def version_metadata(request: Request, name: str, version: str) -> schemas.ModelMetadata:
    return _metadata(request, name, version)


@router.get("/models/{name}/versions/{version}/config")
async def version_config(request: Request, name: str, version: str) -> schemas.ModelConfig:
    return _config(request, name, version)


@router.get("/models/{name}/versions/{version}/ready")
async def version_ready(request: Request, name: str, version: str) -> schemas.ModelReady:
    backend_of(request).registry.find(name, version)
    return schemas.ModelReady(name=name, ready=True)


def _metadata(request: Request, name: str, version: str | None) -> schemas.ModelMetadata:
    registry = backend_of(request).registry
    model = registry.find(name, version).model
    return schemas.ModelMetadata(
        name=name,
        versions=[version] if version else [served.version for served in reversed(registry.versions(name))],
        platform="onnx_onnxv1",
        inputs=_described(model.signature.inputs),
        outputs=_described(model.signature.outputs),
        text_inputs=_described(text_inputs(model.task)) if model.task.takes_text else None,
        text_outputs=_described(text_outputs(model)) if model.task.takes_text else None,
    )


def _config(request: Request, name: str, version: str | None) -> schemas.ModelConfig:
    backend = backend_of(request)
    signature = backend.registry.find(name, version).model.signature
    batched = is_batched(signature)
    inputs, outputs = (
        [
            schemas.TensorConfig(
                name=tensor.name,
                data_type=f"TYPE_{tensor.datatype.replace('BYTES', 'STRING')}",
                dims=tensor.shape[1:] if batched else tensor.shape,
            )
            for tensor in _described(specs)
        ]
        for specs in (signature.inputs, signature.outputs)
    )
    max_rows = backend.settings.max_rows if batched else 0
    return schemas.ModelConfig(name=name, max_batch_size=max_rows, input=inputs, output=outputs)


def _described(specs: Sequence[TensorSpec]) -> list[schemas.TensorMetadata]:
    return [
        schemas.TensorMetadata(
            name=spec.name,
            datatype=datatype_of(np.dtype(spec.dtype)),
            shape=[-1 if size is None else size for size in spec.declared_shape],
        )
        for spec in specs
    ]
