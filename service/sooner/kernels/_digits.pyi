from typing import Any

from numpy.typing import NDArray

def multiply(
    block: NDArray[Any],
    bits: int,
    vector: NDArray[Any],
    vector_bits: int,
    out: NDArray[Any],
    stop: bytes | bytearray,
    simd: bool,
    /,
) -> bool: ...
def has_avx2() -> bool: ...
