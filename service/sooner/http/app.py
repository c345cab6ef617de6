"""The routes, put together behind the middleware."""

from fastapi import Response
from fastapi.exceptions import RequestValidationError
from fastapi.middleware.cors import CORSMiddleware
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection
from starlette.types import ASGIApp

from sooner.errors import SoonerError
from sooner.http.call import Backend, call_of
from sooner.http.dialects import DIALECTS, encode_error
from sooner.http.logs import AccessLog
from sooner.http.middleware import Middleware
from sooner.http.routes import jobs, matrices, metrics, models, page, page_reading, searches, v2
from sooner.http.routes.direct import DirectRouter
from sooner.http.schemas.common import ERRORS


def create_app(backend: Backend, access_log: AccessLog) -> ASGIApp:
    settings = backend.settings
    api = FastAPIOffline(  # serves the scripts of /docs itself
        title="Sooner",
        summary="An inference server that answers in steps.",
        version=v2.VERSION,
        responses=ERRORS,
        redoc_url=None,
        static_url="/static/docs",
        redirect_slashes=False,
        exception_handlers={HTTPException: _refuse, RequestValidationError: _refuse, Exception: _leave_to_middleware},
    )
    routers = [dialect.router for dialect in DIALECTS]
    routers += [module.router for module in (models, v2, searches, matrices, jobs, page, page_reading)]
    if settings.metrics:
        routers.append(metrics.router)
    for router in routers:
        api.include_router(router)
    api.mount("/static", page.PageFiles(directory=page.STATIC))
    app = Middleware(DirectRouter(routers, api), backend, access_log, encode_error)
    if not settings.allow_origins:
        return app
    return CORSMiddleware(
        app, allow_origins=settings.allow_origins, allow_methods=["*"], allow_headers=["*"], expose_headers=["*"]
    )


async def _refuse(request: HTTPConnection, error: Exception) -> Response:
    """FastAPI's own errors, in the form of ours."""
    headers = {}
    if isinstance(error, RequestValidationError):
        fault = error.errors()[0]
        refusal = SoonerError(f"{'.'.join(map(str, fault['loc']))[:200]}: {fault['msg']}", "bad_option")
    else:
        assert isinstance(error, HTTPException)
        code = {404: "not_found", 405: "method_not_allowed", 413: "too_large"}.get(error.status_code, "bad_request")
        route = f"{request.scope.get('method')} {request.scope['path'][:200]}"
        refusal = SoonerError(f"{route}: {error.detail.lower()}; /docs lists the routes", code)
        headers = dict(error.headers or {})
    call_of(request).code = refusal.code
    reply = encode_error(request.scope["path"].removeprefix(request.scope["root_path"]), refusal)
    reply.headers.update(headers)
    return reply


async def _leave_to_middleware(request: HTTPConnection, error: Exception) -> Response:
    """Without this, Starlette would answer with a 500 of its own."""
    raise error
