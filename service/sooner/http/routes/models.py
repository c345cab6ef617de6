"""The routes that describe the served models."""

from fastapi import APIRouter, Request, Response
from starlette.concurrency import run_in_threadpool

from sooner.formats import dump_json
from sooner.http.call import backend_of
from sooner.http.responses import Reply
from sooner.http.routes.direct import DirectRoute
from sooner.http.schemas import predictions as schemas

router = APIRouter(prefix="/v1/models", tags=["predictions"], route_class=DirectRoute)


@router.get("", response_model=schemas.ModelList)
async def list_models(request: Request) -> Response:
    models = backend_of(request).registry.models
    return Reply(dump_json({"models": await run_in_threadpool(lambda: [model.describe() for model in models])}))


@router.get("/{name}", response_model=schemas.ModelDescription)
async def describe_model(request: Request, name: str) -> Response:
    return Reply(dump_json(await run_in_threadpool(backend_of(request).registry.get(name).describe)))
