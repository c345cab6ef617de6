"""The operations that are compiled to machine code. docs/architecture.md says how one is written."""

from sooner.kernels.cpu import available_threads, kernel_name
from sooner.kernels.pool import limit_threads

__all__ = ["available_threads", "kernel_name", "limit_threads"]
