"""The client of the Sooner inference server. The names exported here are its whole public interface."""

from sooner_client.client import AsyncClient, Client
from sooner_client.errors import (
    BadRequest,
    Cancelled,
    DeadlineExceeded,
    NotFound,
    Overloaded,
    SoonerError,
    Unauthorized,
    Unavailable,
)
from sooner_client.events import Event
from sooner_client.job_wire import Job, JobEvent, JobSummary, Matrix, Worker
from sooner_client.search import SearchEvent
from sooner_client.sockets import AsyncSocket, Socket

__all__ = [
    "AsyncClient",
    "AsyncSocket",
    "BadRequest",
    "Cancelled",
    "Client",
    "DeadlineExceeded",
    "Event",
    "Job",
    "JobEvent",
    "JobSummary",
    "Matrix",
    "NotFound",
    "Overloaded",
    "SearchEvent",
    "Socket",
    "SoonerError",
    "Unauthorized",
    "Unavailable",
    "Worker",
]
