"""The routes, put together behind the gate."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from fastapi import FastAPI, Response
from fastapi.exceptions import RequestValidationError
from fastapi.middleware.cors import CORSMiddleware
from fastapi.staticfiles import StaticFiles
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, HTTPConnection
from starlette.types import ASGIApp

from sooner.errors import SoonerError
from sooner.http import gauges, jobs, page, predictions
from sooner.http.errors import CLIENT_LEFT, error_reply, internal_error
from sooner.http.gate import Gate
from sooner.http.schemas import ERRORS
from sooner.http.service import Service, call_of
from sooner.http.v2 import routes as v2
from sooner.jobs.service import JobService

_DIRECT = {
    "/v1/models/{name}/predict": predictions.predict,
    "/v1/models/{name}/stream": predictions.stream,
    "/v2/models/{name}/infer": v2.infer,
}


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    service: Service = app.state.service
    async with AsyncExitStack() as stack:
        stack.callback(service.recorder.flush)
        app.state.jobs = JobService(service.settings.data_dir, service.settings)
        stack.callback(app.state.jobs.close)
        stack.callback(service.registry.close)
        service.runner.start()
        stack.push_async_callback(service.runner.close)
        yield


def create_app(service: Service) -> FastAPI:
    app = FastAPI(
        title="Sooner",
        summary="An inference server that answers in steps.",
        version=v2.VERSION,
        responses=ERRORS,
        redoc_url=None,
        redirect_slashes=False,
        exception_handlers={
            SoonerError: _refuse,
            HTTPException: _refuse,
            RequestValidationError: _refuse,
            Exception: _refuse,
            ClientDisconnect: _note_leaving,
        },
    )
    app.state.service = service
    app.state.settings = service.settings
    app.include_router(predictions.router)
    app.include_router(jobs.router)
    app.include_router(v2.router)
    app.include_router(page.router)
    if service.settings.metrics:
        app.include_router(gauges.router)
    app.mount("/static", StaticFiles(directory=page.STATIC))
    return app


def guarded(app: FastAPI, service: Service) -> ASGIApp:
    gate = Gate(app, service, _DIRECT)
    if not service.settings.allow_origins:
        return gate
    return CORSMiddleware(
        gate,
        allow_origins=service.settings.allow_origins,
        allow_methods=["*"],
        allow_headers=["*"],
        expose_headers=["*"],
    )


async def _refuse(request: HTTPConnection, error: Exception) -> Response:
    """Every error has one form, FastAPI's own included."""
    call, headers = call_of(request), {}
    if isinstance(error, RequestValidationError):
        fault = error.errors()[0]
        refusal = SoonerError(f"{'.'.join(map(str, fault['loc']))[:200]}: {fault['msg']}", "bad_option")
    elif isinstance(error, HTTPException):
        code = {404: "not_found", 405: "method_not_allowed", 413: "too_large"}.get(error.status_code, "bad_request")
        route = f"{request.scope.get('method')} {request.scope['path'][:200]}"
        refusal = SoonerError(f"{route}: {error.detail.lower()}; /docs lists the routes", code)
        headers = dict(error.headers or {})
    else:
        refusal = error if isinstance(error, SoonerError) else internal_error(call.id)
    call.code = refusal.code
    reply = error_reply(refusal)
    reply.headers.update(headers)
    return reply


async def _note_leaving(request: HTTPConnection, error: Exception) -> Response:
    return Response(status_code=CLIENT_LEFT)
