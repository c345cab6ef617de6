"""The routes that describe the served models."""

import time
from typing import Any

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, ConfigDict, Field
from starlette.convertors import StringConvertor, register_url_convertor

from sooner.formats import dump_json
from sooner.http.call import Reply, backend_of
from sooner.http.routing import DirectRoute
from sooner.predict.model import Model

router = APIRouter(prefix="/v1/models", tags=["predictions"], route_class=DirectRoute)

_STARTED = int(time.time())


class _HubId(StringConvertor):
    regex = "[^/]+/(?!(?:predict|stream|ws)$)[^/]+"


register_url_convertor("hub_id", _HubId())


class ModelDescription(BaseModel):
    """What `sooner inspect` shows, with the state of calibration."""

    model_config = ConfigDict(extra="allow")

    name: str


class ModelList(BaseModel):
    models: list[ModelDescription]
    object: str
    data: list[dict[str, Any]] = Field(description="The models as OpenAI lists them.")


@router.get("", response_model=ModelList)
async def list_models(request: Request) -> Response:
    """`object` and `data` are for OpenAI's clients."""
    backend = backend_of(request)
    models = backend.registry.models
    described = await backend.pool.wait_for(lambda: list(map(_described, models)))
    return Reply(dump_json({"models": described, "object": "list", "data": list(map(_for_openai, models))}))


@router.get("/{name:hub_id}", include_in_schema=False)
@router.get("/{name}", response_model=ModelDescription)
async def describe_model(request: Request, name: str) -> Response:
    backend = backend_of(request)
    return Reply(dump_json(await backend.pool.wait_for(_described, backend.registry.get(name))))


def _described(model: Model) -> dict[str, Any]:
    return model.describe() | _for_openai(model)


def _for_openai(model: Model) -> dict[str, Any]:
    return {"id": model.name, "object": "model", "created": _STARTED, "owned_by": "sooner"}
