"""The protocols that ask for predictions, a file for each. A new one is added to `DIALECTS`."""

from functools import lru_cache

from sooner.errors import SoonerError
from sooner.http.dialects import cohere, huggingface, native, open_inference, openai, tei
from sooner.http.dialects.dialect import Dialect
from sooner.http.responses import Reply

# The first whose path matches answers, and Hugging Face's takes any path under /models.
DIALECTS = [module.DIALECT for module in (native, open_inference, openai, cohere, tei, huggingface)]


def encode_error(path: str, error: SoonerError) -> Reply:
    """In the shape that the callers of `path` expect."""
    return _dialect_of(path).encode_error(error)


@lru_cache(maxsize=64)  # under a flood, most requests end here
def _dialect_of(path: str) -> Dialect:
    return next((each for each in DIALECTS if each.has_path(path)), native.DIALECT)
