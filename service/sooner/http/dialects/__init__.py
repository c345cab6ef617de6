"""The protocols that ask for predictions, a file for each. A new one is added to `DIALECTS`."""

from sooner.errors import SoonerError
from sooner.http.dialects import native, open_inference
from sooner.http.responses import Reply

DIALECTS = [native.DIALECT, open_inference.DIALECT]


def encode_error(path: str, error: SoonerError) -> Reply:
    """In the shape that the callers of `path` expect."""
    dialect = next((each for each in DIALECTS if each.has_path(path)), native.DIALECT)
    return dialect.encode_error(error)
