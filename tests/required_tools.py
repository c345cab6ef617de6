import os

import pytest


def need(present, what):
    """Skips the test if a tool is missing. In CI it fails instead, so that a broken install cannot pass."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")
