"""The wrappers of the C kernels."""

from sooner.kernels._native import limit_threads
from sooner.kernels.chain import Chain, ChainResult
from sooner.kernels.cpu import available_threads, kernel_name

__all__ = ["Chain", "ChainResult", "available_threads", "kernel_name", "limit_threads"]
