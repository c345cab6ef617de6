"""Schemathesis makes requests from the OpenAPI document, valid and not, and holds each response against it."""

import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from schemathesis.specs.openapi.checks import (
    content_type_conformance,
    response_schema_conformance,
    status_code_conformance,
)

from servers import serve

CHECKS = [status_code_conformance, content_type_conformance, response_schema_conformance]


@pytest.fixture(scope="module")
def document(zoo):
    with serve(zoo / "small.onnx") as server:
        yield schemathesis.openapi.from_url(f"{server.url}/openapi.json")
        server.assert_no_traceback()


def aim_at_the_model(case):
    """Left to chance, no request would get past the model's name or the shape of its input."""
    if "/models/" not in case.path:
        return False
    case.path_parameters |= {"name": "small", "version": "1"} if "{version}" in case.path else {"name": "small"}
    if isinstance(case.body, dict):
        tensor = {"name": "x", "datatype": "FP32", "shape": [1, 4], "data": [1, 2, 3, 4]}
        case.body = case.body | {"inputs": [tensor] if case.path.startswith("/v2") else tensor["data"]}
    return True


def check(case):
    response = case.call()
    case.validate_response(response, checks=CHECKS)
    assert response.status_code < 500 or response.json()["code"] == "deadline_exceeded"  # which it asked for


@pytest.mark.parametrize("mode", schemathesis.GenerationMode)
def test_no_request_is_a_fault_or_breaks_the_schema(document, mode):
    operations = [result.ok() for result in document.get_all_operations()]
    assert len(operations) > 20
    for operation in operations:
        if mode.is_negative and not (operation.body or operation.query):
            continue

        @given(operation.as_strategy(generation_mode=mode))
        @settings(max_examples=10, phases=[Phase.generate], suppress_health_check=list(HealthCheck))
        def try_one(case):
            check(case)
            if aim_at_the_model(case):
                check(case)

        try_one()
