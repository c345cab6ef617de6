"""Sooner answers in steps. The names exported here are the whole public Python interface."""

from sooner.errors import SoonerError

__all__ = ["SoonerError"]
