"""The routes that search a matrix."""

from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt

from sooner.http.schemas.common import MAX_ID_LENGTH
from sooner.http.schemas.jobs import Numbers, Rows
from sooner.search.request import Reason, SearchRequestOptions


class SearchRequest(SearchRequestOptions):
    model_config = ConfigDict(json_schema_extra={"examples": [{"query": [0.1, 7], "k": 1}]})

    query: Numbers | Rows = Field(description="One vector, or several.")
    among: list[NonNegativeInt] | None = Field(None, description="Search only these rows, numbered from 0.")
    exclude: list[NonNegativeInt] | None = Field(None, description="Leave out these rows.")
    id: str | int | None = Field(None, description=f"Echoed in every event; at most {MAX_ID_LENGTH} characters.")


class SearchResult(BaseModel):
    model_config = ConfigDict(extra="forbid")

    id: str | int | None
    resolution: int
    resolutions: int
    rows: list[list[int]] = Field(description="For each query the best rows so far, best first.")
    scores: list[list[float]] = Field(description="Their exact scores; for l2, distances.")
    bound: list[float] = Field(description="No row left out scores better than the k-th by more than this.")
    candidates: list[int] = Field(description="For each query, the rows that are not yet ruled out.")
    exact: bool = Field(description="The rows are those of a float64 brute-force search.")
    final: bool
    reason: Reason | None = Field(description="Why the search ended; only the final event has one.")
    elapsed_ms: float
