"""Vectors and pointers with NumPy's operators. Using one emits an instruction into the function that is being traced.

Python's own `for` and `if` run while tracing, so they unroll and specialise; `loop` and `when` run when compiled.
A vector may have any length: LLVM splits it into the CPU's registers. Float operations are never reordered or fused
unasked, so a result's bits do not depend on the loop that computed it.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeAlias, TypeVar

import numpy as np
from llvmlite import ir
from numpy.typing import ArrayLike, DTypeLike

Operand: TypeAlias = "Vector | float"
Index: TypeAlias = "Vector | int"
_Operator: TypeAlias = Callable[["Vector", Operand], "Vector"]
_Case = TypeVar("_Case", bound=int)

_builders: list[ir.IRBuilder] = []
_INT32, _BYTE_POINTER = ir.IntType(32), ir.IntType(8).as_pointer()


@contextmanager
def emitting_into(builder: ir.IRBuilder) -> Iterator[None]:
    _builders.append(builder)
    try:
        yield
    finally:
        _builders.pop()


def _emit() -> ir.IRBuilder:
    return _builders[-1]


def _type(dtype: np.dtype[Any], length: int | None = None) -> ir.Type:
    if dtype.kind == "f":
        element = ir.FloatType() if dtype.itemsize == 4 else ir.DoubleType()
    else:
        element = ir.IntType(1 if dtype.kind == "b" else 8 * dtype.itemsize)
    return element if length is None else ir.VectorType(element, length)


def _operator(for_floats: str, for_signed: str, for_unsigned: str = "", *, swap: bool = False) -> _Operator:
    def method(self: "Vector", other: Operand) -> "Vector":
        left, right = _alike(other, self) if swap else _alike(self, other)
        name = {"f": for_floats, "i": for_signed}.get(left.dtype.kind, for_unsigned or for_signed)
        return Vector(getattr(_emit(), name)(left.code, right.code), left.dtype)

    return method


def _comparison(relation: str) -> _Operator:
    def method(self: "Vector", other: Operand) -> "Vector":
        left, right = _alike(self, other)
        for_floats = "fcmp_unordered" if relation == "!=" else "fcmp_ordered"
        name = {"f": for_floats, "i": "icmp_signed"}.get(left.dtype.kind, "icmp_unsigned")
        return Vector(getattr(_emit(), name)(relation, left.code, right.code), bool)

    return method


class Vector:
    """Several numbers in registers, or one. A Python number or a single one is repeated to fit the other operand."""

    __array_ufunc__ = None  # so that NumPy's numbers leave their operators to ours

    def __init__(self, code: ir.Value, dtype: DTypeLike) -> None:
        self.code, self.dtype = code, np.dtype(dtype)
        self.length: int | None = code.type.count if isinstance(code.type, ir.VectorType) else None

    __add__ = __radd__ = _operator("fadd", "add")
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", swap=True)
    __truediv__, __rtruediv__ = _operator("fdiv", ""), _operator("fdiv", "", swap=True)
    __floordiv__, __mod__ = _operator("", "sdiv", "udiv"), _operator("", "srem", "urem")  # they round toward zero
    __and__, __or__, __xor__ = _operator("", "and_"), _operator("", "or_"), _operator("", "xor")
    __lshift__, __rshift__ = _operator("", "shl"), _operator("", "ashr", "lshr")
    __lt__, __le__, __gt__, __ge__ = _comparison("<"), _comparison("<="), _comparison(">"), _comparison(">=")
    __eq__, __ne__ = _comparison("=="), _comparison("!=")  # type: ignore[assignment]

    def __neg__(self) -> "Vector":
        return Vector((_emit().fneg if self.dtype.kind == "f" else _emit().neg)(self.code), self.dtype)

    def __invert__(self) -> "Vector":
        return self ^ (True if self.dtype.kind == "b" else -1)

    def __abs__(self) -> "Vector":
        return _math("fabs", self) if self.dtype.kind == "f" else maximum(self, -self)

    def __bool__(self) -> bool:
        raise TypeError("a traced value is known only at run time; use `when` or `where`")

    def __len__(self) -> int:
        return self.length or 1

    def __getitem__(self, which: int | slice | Iterable[int]) -> "Vector":
        """One element, or those at any list of places."""
        if isinstance(which, int):
            return Vector(_emit().extract_element(self.code, _INT32(range(len(self))[which])), self.dtype)
        places = range(len(self))[which] if isinstance(which, slice) else which
        return _shuffle(self, self, places)

    def astype(self, dtype: DTypeLike) -> "Vector":
        """Whole numbers wrap around, and floats are cut toward zero."""
        old, new = self.dtype, np.dtype(dtype)
        if old.kind == "f" and new.kind == "f":
            name = "fpext" if new.itemsize > old.itemsize else "fptrunc"
        elif "f" in (old.kind, new.kind):
            name = "fptosi" if old.kind == "f" else "sitofp" if old.kind == "i" else "uitofp"
        elif old.kind == "b" or new.itemsize > old.itemsize:
            name = "sext" if old.kind == "i" else "zext"
        else:
            name = "trunc"
        return Vector(getattr(_emit(), name)(self.code, _type(new, self.length)), new)

    def view(self, dtype: DTypeLike) -> "Vector":
        """The same bits as numbers of another type."""
        new = np.dtype(dtype)
        length = len(self) * self.dtype.itemsize // new.itemsize
        return Vector(_emit().bitcast(self.code, _type(new, length if self.length or length > 1 else None)), new)

    def split(self, length: int) -> list["Vector"]:
        return [self[start : start + length] for start in range(0, len(self), length)]

    def fold(self, combine: Callable[["Vector", "Vector"], "Vector"], length: int) -> "Vector":
        """Combines the two halves, again and again, until `length` elements are left."""
        return self if len(self) <= length else combine(*self.split(len(self) // 2)).fold(combine, length)

    def sum(self, length: int | None = None) -> "Vector":
        """Of all elements, or of each set of elements that lie `length` apart."""
        sums = self.fold(Vector.__add__, length or 1)
        return sums if length else sums[0]

    def max(self) -> "Vector":
        return self.fold(maximum, 1)[0]

    def bit_count(self) -> "Vector":
        return _math("ctpop", self)

    def bits(self) -> "Vector":
        """Up to 64 booleans as one number, with the first in its lowest bit."""
        packed = _emit().bitcast(self.code, ir.IntType(len(self)))
        return Vector(_emit().zext(packed, ir.IntType(64)), np.int64)


class Pointer:
    """An array in C order, or a bare address. `p[i, j]` is an element, and `p[i]` a row; `p + n` is n elements on."""

    def __init__(self, code: ir.Value, dtype: DTypeLike, shape: Sequence[Index] = ()) -> None:
        self.dtype, self.shape = np.dtype(dtype), tuple(shape)
        self._stored = np.dtype(np.uint8) if self.dtype.kind == "b" else self.dtype
        self.code = _emit().bitcast(code, _type(self._stored).as_pointer())

    def __add__(self, offset: Index) -> "Pointer":
        return Pointer(_emit().gep(self.code, [scalar(offset, np.int64).code]), self.dtype)

    def __getitem__(self, index: "Index | tuple[Index, ...]") -> Any:
        place = self.at(*index) if isinstance(index, tuple) else self.at(index)
        return place if place.shape else place.load()

    def __setitem__(self, index: "Index | tuple[Index, ...]", value: Operand) -> None:
        (self.at(*index) if isinstance(index, tuple) else self.at(index)).store(value)

    def at(self, *indices: Index) -> "Pointer":
        """The address of an element or a row."""
        offset = sum(index * math.prod(self.shape[axis + 1 :]) for axis, index in enumerate(indices))
        return Pointer((self + offset).code, self.dtype, self.shape[len(indices) :])

    @property
    def address(self) -> Vector:
        return Vector(_emit().ptrtoint(self.code, ir.IntType(64)), np.int64)

    @classmethod
    def to(cls, address: Vector, dtype: DTypeLike) -> "Pointer":
        return cls(_emit().inttoptr(address.code, _BYTE_POINTER), dtype)

    def view(self, dtype: DTypeLike, *shape: Index) -> "Pointer":
        return Pointer(self.code, dtype, shape)

    def load(self, length: int | None = None, first: "Index | None" = None, rest: float = 0) -> Vector:
        """With `first`, only so many elements are read, and the others are `rest`."""
        kind = _type(self._stored, length)
        if first is None or length is None:
            code = _emit().load(_emit().bitcast(self.code, kind.as_pointer()), align=1)
        else:
            others = full(length, rest, self._stored)
            arguments = self._untyped, _INT32(1), below(first, length).code, others.code
            code = _call(f"llvm.masked.load.{_suffix(others)}.p0", kind, arguments)
        return Vector(code, self._stored).astype(self.dtype)

    def store(self, value: Operand, first: "Index | None" = None) -> None:
        """With `first`, only so many elements are written."""
        value = value if isinstance(value, Vector) else scalar(value, self.dtype)
        if value.dtype != self.dtype:
            raise TypeError(f"cannot store {value.dtype} in an array of {self.dtype}")
        value = value.astype(self._stored)
        if first is None:
            _emit().store(value.code, _emit().bitcast(self.code, value.code.type.as_pointer()), align=1)
        else:
            arguments = value.code, self._untyped, _INT32(1), below(first, len(value)).code
            _call(f"llvm.masked.store.{_suffix(value)}.p0", ir.VoidType(), arguments)

    def prefetch(self, level: int = 2) -> None:
        """Into that level of the cache. Any address is harmless."""
        _call("llvm.prefetch.p0", ir.VoidType(), (self._untyped, _INT32(0), _INT32(4 - level), _INT32(1)))

    def atomic_load(self) -> Vector:
        return Vector(_emit().load_atomic(self.code, "seq_cst", self.dtype.itemsize), self.dtype)

    def atomic_add(self, amount: Index) -> Vector:
        """Returns the value before."""
        return Vector(_emit().atomic_rmw("add", self.code, scalar(amount, self.dtype).code, "seq_cst"), self.dtype)

    def compare_and_swap(self, old: Vector, new: Vector) -> Vector:
        return Vector(_emit().extract_value(_emit().cmpxchg(self.code, old.code, new.code, "seq_cst"), 1), bool)

    @property
    def _untyped(self) -> ir.Value:
        return _emit().bitcast(self.code, _BYTE_POINTER)


class Variable:
    """A `value` that a `loop` or a `when` can change. It stays in a register."""

    def __init__(self, initial: Vector) -> None:
        with _emit().goto_entry_block():
            self._place = _emit().alloca(initial.code.type)
        self._dtype = initial.dtype
        self.value = initial

    @property
    def value(self) -> Vector:
        return Vector(_emit().load(self._place), self._dtype)

    @value.setter
    def value(self, new: Vector) -> None:
        _emit().store(new.code, self._place)


def stack_array(dtype: DTypeLike, *shape: int) -> Pointer:
    """Memory that lasts until the traced function returns."""
    with _emit().goto_entry_block():
        place = _emit().alloca(ir.ArrayType(ir.IntType(8), math.prod(shape) * np.dtype(dtype).itemsize))
        place.align = 64
    return Pointer(place, dtype, shape)


def loop(*bounds: Index) -> Iterator[Vector]:
    """As `range`, with a positive step, but at run time. Python passes through the body once, and may not leave it."""
    start, stop, step = (0, *bounds, 1) if len(bounds) == 1 else (*bounds, 1)[:3]
    index = Variable(scalar(start, np.int64))
    test, body, end = (_emit().append_basic_block() for _ in range(3))
    _emit().branch(test)
    _emit().position_at_end(test)
    _emit().cbranch((index.value < stop).code, body, end)
    _emit().position_at_end(body)
    yield index.value
    index.value = Vector(_emit().add(index.value.code, scalar(step, np.int64).code, flags=["nsw"]), np.int64)
    _emit().branch(test)
    _emit().position_at_end(end)


def when(condition: Any) -> AbstractContextManager[Any]:
    return _emit().if_then(condition.code)


def cases(value: Index, choices: Iterable[_Case]) -> Iterator[_Case]:
    """The body is compiled for each choice as a constant, and runs for the one that `value` equals."""
    for choice in choices:
        with when(value == int(choice)):
            yield choice


def scalar(value: Operand, dtype: DTypeLike) -> Vector:
    if isinstance(value, Vector):
        return value.astype(dtype)
    if isinstance(value, float) and np.dtype(dtype).kind != "f":
        raise TypeError(f"{value} is no {np.dtype(dtype)}")
    return Vector(_type(np.dtype(dtype))(np.array(value).astype(dtype).item()), dtype)


def vector(values: ArrayLike, dtype: DTypeLike) -> Vector:
    """Of constants."""
    numbers = np.asarray(values).astype(dtype)
    return Vector(_type(numbers.dtype, len(numbers))(numbers.tolist()), dtype)


def full(length: int, value: Operand, dtype: DTypeLike | None = None) -> Vector:
    """Of float32, unless `dtype` or the value says otherwise."""
    one = scalar(value, dtype or getattr(value, "dtype", np.float32))
    return concatenate([one])[[0] * length]


def below(count: Index, length: int) -> Vector:
    """True in the first `count` places."""
    return vector(range(length), np.int32) < minimum(scalar(count, np.int64), length).astype(np.int32)


def concatenate(parts: Sequence[Vector]) -> Vector:
    """Of vectors of one length, or of single numbers; as many as a power of two."""
    if len(parts) > 1:
        first, second = concatenate(parts[: len(parts) // 2]), concatenate(parts[len(parts) // 2 :])
        return _shuffle(first, second, range(2 * len(first)))
    (part,) = parts
    return part if part.length else Vector(_emit().bitcast(part.code, _type(part.dtype, 1)), part.dtype)


def where(condition: Vector, chosen: Operand, otherwise: Operand) -> Vector:
    first, second = _alike(chosen, otherwise, length=condition.length)
    return Vector(_emit().select(condition.code, first.code, second.code), first.dtype)


def maximum(first: Operand, second: Operand) -> Vector:
    """The second, if either is NaN."""
    first, second = _alike(first, second)
    return where(first > second, first, second)


def minimum(first: Operand, second: Operand) -> Vector:
    """The second, if either is NaN."""
    first, second = _alike(first, second)
    return where(first < second, first, second)


def multiply_add(first: Operand, second: Operand, addend: Operand) -> Vector:
    """Rounded once, on a CPU that can."""
    return _math("fmuladd", *_alike(first, second, addend))


def sqrt(x: Vector) -> Vector:
    return _math("sqrt", x)


def call(name: str, *arguments: Vector | Pointer, returns: DTypeLike | None = None, length: int | None = None) -> Any:
    """A function of the C library, or one of LLVM's intrinsics."""
    kind = ir.VoidType() if returns is None else _type(np.dtype(returns), length)
    code = _call(name, kind, [argument.code for argument in arguments])
    return None if returns is None else Vector(code, returns)


def assembly(text: str, constraints: str, sums: Vector, *others: Vector) -> Vector:
    """Instructions that update `sums`. Any further output in `constraints` is a spare register."""
    outputs = constraints.count("=")
    kind = sums.code.type if outputs == 1 else ir.LiteralStructType([sums.code.type] * outputs)
    arguments = [each.code for each in (sums, *others)]
    code = _emit().asm(ir.FunctionType(kind, [each.type for each in arguments]), text, constraints, arguments, False)
    return Vector(code if outputs == 1 else _emit().extract_value(code, 0), sums.dtype)


def _alike(*operands: Operand, length: int | None = None) -> list[Vector]:
    traced = [each for each in operands if isinstance(each, Vector)]
    dtypes = {each.dtype for each in traced} or {np.dtype(np.float32 if isinstance(operands[0], float) else np.int64)}
    if len(dtypes) > 1:
        raise TypeError(f"the operands are {' and '.join(map(str, dtypes))}; convert one with `astype`")
    (dtype,) = dtypes
    length = next((each.length for each in traced if each.length), length)
    values = [scalar(each, dtype) for each in operands]
    return [full(length, each) if length and not each.length else each for each in values]


def _shuffle(first: Vector, second: Vector, places: Iterable[int]) -> Vector:
    return Vector(_emit().shuffle_vector(first.code, second.code, vector(list(places), np.int32).code), first.dtype)


def _suffix(x: Vector) -> str:
    """How an intrinsic's name spells a type."""
    return f"{f'v{x.length}' if x.length else ''}{'f' if x.dtype.kind == 'f' else 'i'}{8 * x.dtype.itemsize}"


def _math(name: str, *operands: Vector) -> Vector:
    x = operands[0]
    return Vector(_call(f"llvm.{name}.{_suffix(x)}", x.code.type, [each.code for each in operands]), x.dtype)


def _call(name: str, kind: ir.Type, arguments: Sequence[ir.Value]) -> ir.Value:
    module = _emit().module
    if name not in module.globals:
        ir.Function(module, ir.FunctionType(kind, [argument.type for argument in arguments]), name)
    return _emit().call(module.globals[name], arguments)
