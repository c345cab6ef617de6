"""The routes of the job stream. They read the JobService from `app.state.jobs`."""

from fastapi import APIRouter

from sooner.http.jobs import matrices, routes

router = APIRouter(prefix="/v1", tags=["jobs"])
router.include_router(matrices.router)
router.include_router(routes.router)
