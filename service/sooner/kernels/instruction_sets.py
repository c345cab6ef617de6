"""All that differs between CPUs: the size of the registers, and how whole numbers are multiplied and added up."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sooner.kernels.vectors.operators import Vector, assembly, call, full


@dataclass(frozen=True)
class Dot:
    """`add(sums, digits, factors)` multiplies two registers and adds the products in each 32-bit lane to its sum."""

    digits: type[np.integer[Any]]
    factors: type[np.integer[Any]]
    sums: type[np.integer[Any]]
    add: Callable[[Vector, Vector, Vector], Vector]
    top_digit: int = 255  # of a byte

    @property
    def narrow(self) -> bool:
        """Each half of a lane has its own sum, modulo 2^16. Two neighbouring products together must fit in 16 bits."""
        return self.sums is np.int16


@dataclass(frozen=True)
class InstructionSet:
    name: str
    features: tuple[str, ...]  # as LLVM names them
    lanes: int  # of 32 bits, in a register
    tile_registers: int  # a tile of sums is TILE_ROWS high and so many registers wide
    bytes: Dot  # of four digits below 128 and four signed bytes
    words: Dot  # of two pairs of signed 16-bit numbers
    # Of four digits of any size, less an offset that is the same for all, and four signed bytes.
    full_bytes: Dot | None
    # Multiplications a cycle, as a multiple of float32's.
    byte_speed: float
    word_speed: float

    def multiplies_bytes(self, bits: int) -> bool:
        """Whether digits of so many bits can be multiplied as bytes. If not, they are multiplied as words."""
        return bits < 8 or (bits == 8 and self.full_bytes is not None)

    def zeros(self, dot: Dot) -> Vector:
        return full(self.lanes, 0, np.int32).view(dot.sums)

    def widen(self, sums: Vector) -> Vector:
        """Each lane's sum in 32 bits."""
        if sums.dtype == np.int32:
            return sums
        return self.words.add(self.zeros(self.words), sums, full(len(sums), 1, np.int16))


TILE_ROWS = 6


def _byte_dot(add: Callable[[Vector, Vector, Vector], Vector], sums: type[np.integer[Any]] = np.int32) -> Dot:
    return Dot(np.uint8, np.int8, sums, add)


def _word_dot(add: Callable[[Vector, Vector, Vector], Vector]) -> Dot:
    return Dot(np.int16, np.int16, np.int32, add)


# On x86 these are written out, since LLVM would reorder the additions and run out of registers.
def _vnni(instruction: str, register: str) -> Callable[[Vector, Vector, Vector], Vector]:
    return lambda *operands: assembly(f"{instruction} $3, $2, $0", f"={register},0,{register},{register}", *operands)


def _avx2(multiply: str, add: str) -> Callable[[Vector, Vector, Vector], Vector]:
    return lambda *operands: assembly(f"{multiply} $4, $3, $1\n{add} $1, $2, $0", "=x,=&x,0,x,x", *operands)


def _neon_bytes(sums: Vector, digits: Vector, factors: Vector) -> Vector:
    return call("llvm.aarch64.neon.sdot.v4i32.v16i8", sums, digits, factors, returns=np.int32, length=4)


def _plain_bytes(sums: Vector, digits: Vector, factors: Vector) -> Vector:
    digits, factors = digits.view(np.uint16), factors.view(np.int16)
    low = (digits & 255).view(np.int16) * (factors << 8 >> 8)
    high = (digits >> 8).view(np.int16) * (factors >> 8)
    return sums + (low + high)


def _plain_words(sums: Vector, digits: Vector, factors: Vector) -> Vector:
    products = digits.astype(np.int32) * factors.astype(np.int32)
    return sums + (products[0::2] + products[1::2])


# The fastest come first.
_ALL = (
    InstructionSet(
        "avx512-vnni",
        ("avx2", "fma", "avx512f", "avx512bw", "avx512dq", "avx512vl", "avx512vnni"),
        lanes=16,
        tile_registers=4,
        bytes=_byte_dot(_vnni("vpdpbusd", "v")),
        words=_word_dot(_vnni("vpdpwssd", "v")),
        full_bytes=_byte_dot(_vnni("vpdpbusd", "v")),
        byte_speed=4,
        word_speed=2,
    ),
    InstructionSet(
        "avx-vnni",
        ("avx2", "fma", "avxvnni"),
        lanes=8,
        tile_registers=2,
        bytes=_byte_dot(_vnni("{vex} vpdpbusd", "x")),
        words=_word_dot(_vnni("{vex} vpdpwssd", "x")),
        full_bytes=_byte_dot(_vnni("{vex} vpdpbusd", "x")),
        byte_speed=4,
        word_speed=2,
    ),
    InstructionSet(
        "avx2",
        ("avx2", "fma"),
        lanes=8,
        tile_registers=2,
        bytes=_byte_dot(_avx2("vpmaddubsw", "vpaddw"), np.int16),
        words=_word_dot(_avx2("vpmaddwd", "vpaddd")),
        full_bytes=None,
        byte_speed=2.6,
        word_speed=1.4,
    ),
    InstructionSet(
        "neon-dot",
        ("neon", "dotprod"),
        lanes=4,
        tile_registers=4,
        bytes=Dot(np.uint8, np.int8, np.int32, _neon_bytes, top_digit=127),
        words=_word_dot(_plain_words),
        full_bytes=_byte_dot(lambda sums, digits, factors: _neon_bytes(sums, digits ^ 128, factors)),
        byte_speed=4,
        word_speed=0.7,
    ),
    InstructionSet(
        "portable",
        (),
        lanes=4,
        tile_registers=2,
        bytes=_byte_dot(_plain_bytes, np.int16),
        words=_word_dot(_plain_words),
        full_bytes=None,
        byte_speed=0.4,
        word_speed=0.4,
    ),
)
BY_NAME = {each.name: each for each in _ALL}

# Kernels are compiled in a process of their own, for one instruction set, so to their source that set is a constant.
TARGET = BY_NAME[os.environ.get("SOONER_COMPILING_FOR", "portable")]
