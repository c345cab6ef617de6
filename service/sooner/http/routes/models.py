"""The routes that describe the served models."""

import time
from typing import Any

from fastapi import APIRouter, Request, Response
from starlette.concurrency import run_in_threadpool
from starlette.convertors import StringConvertor, register_url_convertor

from sooner.formats import dump_json
from sooner.http.call import backend_of
from sooner.http.responses import Reply
from sooner.http.routes.direct import DirectRoute
from sooner.http.schemas import predictions as schemas
from sooner.predict.model import Model

router = APIRouter(prefix="/v1/models", tags=["predictions"], route_class=DirectRoute)

_STARTED = int(time.time())


class _HubId(StringConvertor):
    regex = "[^/]+/(?!(?:predict|stream|ws)$)[^/]+"


register_url_convertor("hub_id", _HubId())


@router.get("", response_model=schemas.ModelList)
async def list_models(request: Request) -> Response:
    """`object` and `data` are for OpenAI's clients."""
    models = backend_of(request).registry.models
    described = await run_in_threadpool(lambda: list(map(_described, models)))
    return Reply(dump_json({"models": described, "object": "list", "data": list(map(_for_openai, models))}))


@router.get("/{name:hub_id}", include_in_schema=False)
@router.get("/{name}", response_model=schemas.ModelDescription)
async def describe_model(request: Request, name: str) -> Response:
    return Reply(dump_json(await run_in_threadpool(_described, backend_of(request).registry.get(name))))


def _described(model: Model) -> dict[str, Any]:
    return model.describe() | _for_openai(model)


def _for_openai(model: Model) -> dict[str, Any]:
    return {"id": model.name, "object": "model", "created": _STARTED, "owned_by": "sooner"}
