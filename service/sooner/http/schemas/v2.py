"""The messages of the Open Inference Protocol."""

from typing import Annotated, Any

from pydantic import BaseModel, Field, SkipValidation, StrictInt

from sooner.http.schemas.common import MAX_ID_LENGTH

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


class TensorMetadata(BaseModel):
    name: str
    datatype: str
    shape: list[int]


class ResponseOutput(TensorMetadata):
    parameters: Parameters = None
    data: list[Any] | None = None


class InferenceResponse(BaseModel):
    model_name: str
    model_version: str
    id: str | None = None
    parameters: dict[str, Any] = Field(description="resolution, resolutions, exact, reason and, if known, error_bar.")
    outputs: list[ResponseOutput]


class ServerMetadata(BaseModel):
    name: str
    version: str
    extensions: list[str]


class ModelMetadata(BaseModel):
    name: str
    versions: list[str]
    platform: str
    inputs: list[TensorMetadata]
    outputs: list[TensorMetadata]
    text_inputs: list[TensorMetadata] | None = Field(None, description="What a text model takes in place of `inputs`.")
    text_outputs: list[TensorMetadata] | None = Field(None, description="What it then gives beside `outputs`.")


class TensorConfig(BaseModel):
    name: str
    data_type: str = Field(examples=["TYPE_FP32"])
    format: str = "FORMAT_NONE"
    dims: list[int] = Field(description="Without the batch axis, unless max_batch_size is 0.")


class ModelConfig(BaseModel):
    """The part of Triton's model configuration that applies."""

    name: str
    platform: str = "onnxruntime_onnx"
    backend: str = "onnxruntime"
    max_batch_size: int
    input: list[TensorConfig]
    output: list[TensorConfig]


class Live(BaseModel):
    live: bool


class Ready(BaseModel):
    ready: bool


class ModelReady(Ready):
    name: str
