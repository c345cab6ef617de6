"""The wrappers of the C kernels."""

from sooner.kernels.chain import Chain, ChainResult
from sooner.kernels.cpu import available_threads, kernel_name, limit_threads

__all__ = ["Chain", "ChainResult", "available_threads", "kernel_name", "limit_threads"]
