"""The two kinds of function in a kernel, `@kernel` and `@traced`. Only the compiling process imports this.

Numba turns each `@kernel` into LLVM's language, and tracing does the same for each `@traced`. Neither is run here: all
the pieces are joined, optimised together and turned into machine code by `machine_code.py`.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, overload, register_model, typeof_impl
from numba.np.numpy_support import as_dtype

from sooner.kernels.vectors.operators import Pointer, Vector, emitting_into

_Function = TypeVar("_Function", bound=Callable[..., Any])

context = cpu_target.target_context.subtarget(enable_nrt=False)
context.refresh()
traced_code = ir.Module()
numba_code: list[str] = []
_TASK = ir.FunctionType(ir.VoidType(), [ir.IntType(64)] * 2)
_tasks: dict[types.Type, Callable[..., Any]] = {}


@dataclass(frozen=True)
class Constant:
    """Any Python value, which kernels can only pass on. A traced function gets the value itself."""

    value: Any


class _ConstantType(types.Opaque):  # type: ignore[misc]
    def __init__(self, value: Any) -> None:
        self.value = value
        super().__init__(f"Constant({value!r})")


register_model(_ConstantType)(models.OpaqueModel)
typeof_impl.register(Constant)(lambda constant, _: _ConstantType(constant.value))


def kernel(function: _Function) -> _Function:
    """Python that Numba compiles. It cannot allocate memory, and it checks no index."""

    def define(arguments: tuple[types.Type, ...]) -> tuple[types.Type, Callable[..., Any]]:
        result = compile_kernel(function, arguments)
        return result.signature.return_type, lambda builder, values: context.call_internal(
            builder, result.fndesc, result.signature, values
        )

    _tasks[_teach_numba(function, define)] = function
    return function


def traced(function: Callable[..., Any]) -> Callable[..., Any]:
    """Code on vectors that a kernel can call. Its arrays arrive as `Pointer`s, and its numbers as `Vector`s.

    It may return a number, a `Pointer`, or a tuple of those. From other traced code it is an ordinary Python function.
    """
    _teach_numba(function, lambda arguments: _trace(function, arguments))
    return function


@cache
def compile_kernel(function: Callable[..., Any], arguments: tuple[types.Type, ...]) -> Any:
    compiler = numba.njit(_nrt=False, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)
    compiler.compile(arguments)
    result = compiler.overloads[arguments]
    numba_code.append(result.library.get_llvm_str())
    return result


def _teach_numba(
    function: Callable[..., Any], define: Callable[[tuple[types.Type, ...]], tuple[types.Type, Callable[..., Any]]]
) -> types.Type:
    """`define` gives the result's type for the arguments' types, and a function that emits a call."""
    define = cache(define)

    class Typing(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, arguments: Sequence[types.Type], _: object) -> Any:
            plain = tuple(map(types.unliteral, arguments))
            return define(plain)[0](*plain)

    @lower_builtin(function, types.VarArg(types.Any))  # type: ignore[untyped-decorator]
    def lower(_: object, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> Any:
        return define(signature.args)[1](builder, values)

    kind = types.Function(Typing)
    infer_global(function, kind)
    return kind


def _trace(function: Callable[..., Any], arguments: tuple[types.Type, ...]) -> tuple[types.Type, Callable[..., Any]]:
    packer = context.get_arg_packer(arguments)
    signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *packer.argument_types])
    builder = _new_function(function.__name__, signature)
    result_place, *packed = builder.function.args
    with emitting_into(builder):
        values = zip(arguments, packer.from_arguments(builder, packed), strict=True)
        kind, result = _for_numba(builder, function(*(_for_tracing(builder, *each) for each in values)))
    builder.store(result, builder.bitcast(result_place, result.type.as_pointer()))
    builder.ret_void()

    def emit_call(caller: ir.IRBuilder, values: Sequence[ir.Value]) -> ir.Value:
        place = cgutils.alloca_once(caller, result.type)
        callee = cgutils.get_or_insert_function(caller.module, signature, builder.function.name)
        caller.call(callee, [caller.bitcast(place, cgutils.voidptr_t), *packer.as_arguments(caller, values)])
        return caller.load(place)

    return kind, emit_call


def _new_function(name: str, signature: ir.FunctionType) -> ir.IRBuilder:
    function = ir.Function(traced_code, signature, traced_code.get_unique_name(f"traced_{name}"))
    function.attributes.add("nounwind")
    function.attributes.alignstack = 64  # or a register that LLVM spills straddles two cache lines
    binding.add_symbol(function.name, 1)  # Numba links its own copy of each kernel, which never runs
    entry, body = function.append_basic_block(), function.append_basic_block()
    ir.IRBuilder(entry).branch(body)
    return ir.IRBuilder(body)


def _for_tracing(builder: ir.IRBuilder, kind: types.Type, value: ir.Value) -> Any:
    match kind:
        case types.Number() | types.Boolean():
            return Vector(value, as_dtype(kind))
        case types.CPointer():
            return Pointer(value, as_dtype(kind.dtype))
        case types.Array(dtype=types.Number() | types.Boolean(), layout="C"):
            array = context.make_array(kind)(context, builder, value)
            shape = [Vector(size, np.int64) for size in cgutils.unpack_tuple(builder, array.shape)]
            return Pointer(array.data, as_dtype(kind.dtype), shape)
        case types.Array(dtype=types.Record()):  # the address of each field of the first record
            start, fields = Pointer(context.make_array(kind)(context, builder, value).data, np.uint8), kind.dtype.fields
            return SimpleNamespace(**{name: (start + at.offset).view(as_dtype(at.type)) for name, at in fields.items()})
        case types.BaseTuple():
            members = zip(kind, cgutils.unpack_tuple(builder, value, len(kind)), strict=True)
            items = [_for_tracing(builder, *member) for member in members]
            return kind.instance_class(*items) if isinstance(kind, types.BaseNamedTuple) else tuple(items)
        case _ConstantType():
            return kind.value
    return None


def _for_numba(builder: ir.IRBuilder, value: Any) -> tuple[types.Type, ir.Value]:
    match value:
        case Vector(length=None):
            return numba.from_dtype(value.dtype), value.code
        case Pointer():
            return types.CPointer(numba.from_dtype(value.dtype)), value.code
        case tuple():
            kinds, members = zip(*(_for_numba(builder, item) for item in value), strict=True)
            kind = types.BaseTuple.from_types(kinds)
            return kind, context.make_tuple(builder, kind, members)
        case None:
            return types.none, context.get_dummy_value()
    raise TypeError(f"a traced function cannot return {value!r} to a kernel")


@traced
def pointer(array: Pointer) -> Pointer:
    """An array's address. A kernel can index it, add to it, and make an array of it again with `numba.carray`."""
    return array


@traced
def _advance(address: Pointer, offset: Vector) -> Pointer:
    return address + offset


@overload(operator.add, jit_options={"_nrt": False})
def _add_to_pointer(address, offset):  # type: ignore[no-untyped-def]  # Numba wants the lambda's own signature
    if isinstance(address, types.CPointer):
        return lambda address, offset: _advance(address, offset)
    return None


@intrinsic  # type: ignore[untyped-decorator]
def closure(_: object, task: types.Type, arguments: types.Type) -> Any:
    """Two numbers with which any thread can `invoke` task(index, *arguments), until the caller returns."""
    result = compile_kernel(_tasks[task], (types.int64, *arguments))
    stored = context.get_value_type(arguments)

    def emit(_: object, caller: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        builder = _new_function("task", _TASK)
        address, index = builder.function.args
        members = cgutils.unpack_tuple(builder, builder.load(builder.inttoptr(address, stored.as_pointer())))
        context.call_internal_no_propagate(builder, result.fndesc, result.signature, [index, *members])
        builder.ret_void()
        function = cgutils.get_or_insert_function(caller.module, _TASK, builder.function.name)
        addresses = function, cgutils.alloca_once_value(caller, values[1])
        return cgutils.pack_array(caller, [caller.ptrtoint(each, ir.IntType(64)) for each in addresses])

    return types.UniTuple(types.int64, 2)(task, arguments), emit


@intrinsic  # type: ignore[untyped-decorator]
def invoke(_: object, function: types.Type, arguments: types.Type, index: types.Type) -> Any:
    def emit(_: object, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> None:
        builder.call(builder.inttoptr(values[0], _TASK.as_pointer()), values[1:])

    return types.none(types.int64, types.int64, types.int64), emit
