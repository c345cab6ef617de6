"""The page, its files, and the sample digits that it offers."""

from functools import cache
from pathlib import Path
from typing import Annotated

import numpy as np
from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles
from numpy.typing import NDArray
from pydantic import BaseModel, Field
from starlette.types import Scope

from sooner.formats import dump_json
from sooner.http.call import Reply, backend_of
from sooner.storage import SHIPPED

STATIC = Path(__file__).parents[1] / "static"

_PAGE_HEADERS = {
    "content-security-policy": "default-src 'self'; img-src 'self' data: blob:; frame-ancestors 'none'",
    "x-content-type-options": "nosniff",
    "cache-control": "no-cache",
}

router = APIRouter()


class PageFiles(StaticFiles):
    """A browser must ask before it uses its copy, or after an upgrade it would mix the scripts of two releases."""

    async def get_response(self, path: str, scope: Scope) -> Response:
        response = await super().get_response(path, scope)
        response.headers["cache-control"] = "no-cache"
        return response


class Samples(BaseModel):
    total: int
    pixels: list[list[float]] = Field(description="784 values for each digit, from 0 (paper) to 1 (ink).")
    labels: list[int]
    credit: str


@cache
def sample_digits() -> tuple[NDArray[np.float32], list[int]]:
    with np.load(SHIPPED / "samples.npz") as archive:
        return archive["pixels"], [int(label) for label in (SHIPPED / "sample-labels.txt").read_text().split()]


@router.get("/", include_in_schema=False)
async def page() -> Response:
    return FileResponse(STATIC / "index.html", headers=_PAGE_HEADERS)


@router.get("/v1/samples", response_model=Samples, tags=["predictions"])
async def samples(
    request: Request, start: Annotated[int, Query(ge=0)] = 0, count: Annotated[int, Query(ge=1, le=1500)] = 24
) -> Response:
    """Real digits for the shipped models."""
    pixels, labels = await backend_of(request).pool.wait_for(sample_digits)
    chosen = slice(start, start + count)
    credit = "MNIST, by Yann LeCun, Corinna Cortes and Christopher J. C. Burges; CC BY-SA 3.0"
    return Reply(
        dump_json({"total": len(labels), "pixels": pixels[chosen], "labels": labels[chosen], "credit": credit})
    )
