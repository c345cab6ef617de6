"""Tests that need something optional. Without it they skip, but in CI they fail, so that a broken install shows."""

import importlib
import importlib.util
import os

import pytest


def need(present, what):
    if present:
        return
    if os.environ.get("CI"):
        pytest.fail(f"needs {what}")
    pytest.skip(f"needs {what}")


def need_package(name):
    """Imports it. Call this in a test or a fixture, since `make test` also imports the files of the slow tests."""
    package = name.partition(".")[0]
    need(importlib.util.find_spec(package), f"the package {package}, which `make test-slow` installs")
    return importlib.import_module(name)
