"""The routes, put together behind the middleware."""

from fastapi import Response
from fastapi.exceptions import RequestValidationError
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection

from sooner.errors import SoonerError
from sooner.http.exchange import Backend, call_of
from sooner.http.middleware import Middleware
from sooner.http.native import jobs, matrices, metrics, page, predictions, searches
from sooner.http.open_inference import infer, metadata
from sooner.http.other_servers import cohere, huggingface, openai, tei
from sooner.http.routing import ERRORS, Dialect

# The first whose path matches answers, and Hugging Face's takes any path under /models.
DIALECTS = [
    *[Dialect(module.router) for module in (predictions, infer)],
    *[module.DIALECT for module in (openai, cohere, tei, huggingface)],
    *[Dialect(module.router) for module in (metadata, searches, matrices, jobs, page)],
]


def create_app(backend: Backend) -> Middleware:
    settings = backend.settings
    api = FastAPIOffline(  # serves the scripts of /docs itself
        title="Sooner",
        summary="An inference server that answers in steps.",
        version=metadata.VERSION,
        responses=ERRORS,
        redoc_url=None,
        static_url="/static/docs",
        redirect_slashes=False,
        exception_handlers=dict.fromkeys([HTTPException, RequestValidationError, Exception], _leave_to_middleware),
    )
    for dialect in DIALECTS:
        api.include_router(dialect.router)
    if settings.metrics:
        api.include_router(metrics.router)
    api.mount("/static", page.PageFiles(directory=page.STATIC))
    return Middleware(backend, DIALECTS, api)


async def _leave_to_middleware(request: HTTPConnection, error: Exception) -> Response:
    """FastAPI's own errors become ours. Without this, Starlette would answer by itself."""
    if isinstance(error, RequestValidationError):
        fault = error.errors()[0]
        raise SoonerError(f"{'.'.join(map(str, fault['loc']))[:200]}: {fault['msg']}", "bad_option")
    if isinstance(error, HTTPException):
        call_of(request).reply_headers += Response(headers=error.headers, status_code=204).raw_headers
        code = {404: "not_found", 405: "method_not_allowed", 413: "too_large"}.get(error.status_code, "bad_request")
        route = f"{request.scope.get('method')} {request.scope['path'][:200]}"
        raise SoonerError(f"{route}: {error.detail.lower()}; /docs lists the routes", code)
    raise error
