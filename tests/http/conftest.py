import pytest

import api_models
from servers import serve


@pytest.fixture(scope="session")
def zoo(tmp_path_factory):
    return api_models.zoo(tmp_path_factory.mktemp("zoo"))


@pytest.fixture(scope="session")
def server(zoo, models):
    """Default settings, but it does not learn: no test's answer depends on the tests before it."""
    with serve(zoo, models / "digits.onnx", "--no-learn") as server:
        yield server
        server.assert_no_traceback()
