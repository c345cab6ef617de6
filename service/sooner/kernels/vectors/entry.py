"""The function that Python calls. It checks its arguments against a kernel's annotations, and drops the GIL.

Numba's own would need Numba in the calling process. An annotation is `int`, `float` (32 bits), `bool`, an array as in
`kernels/arrays.py`, a `NamedTuple` of these, or a `tuple[X, ...]`, which the kernel can index and loop over.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any, get_args, get_origin, get_type_hints

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.np.arrayobj import populate_array

from sooner.kernels.vectors.machine_code import ENTRY
from sooner.kernels.vectors.operators import Pointer, Vector, emitting_into, loop, when
from sooner.kernels.vectors.tracing import Constant, compile_kernel, context, numba_code, traced_code

# Where Python's and NumPy's structures keep these, in bytes. They are part of their stable binary interfaces.
_OBJECT_TYPE = 8
_ARRAY_DATA, _ARRAY_AXES, _ARRAY_SHAPE, _ARRAY_DTYPE, _ARRAY_FLAGS = 16, 24, 32, 56, 64
_DTYPE_KIND, _DTYPE_BYTE_ORDER, _DTYPE_SIZE = 24, 26, 40
_CONTIGUOUS_AND_ALIGNED = 0x101
_MAX_ITEMS = 8192  # of a tuple, which is copied to the stack
_INT64 = ir.IntType(64)


def code_for(function: Callable[..., Any], constants: Mapping[str, Any], holds_gil: bool) -> list[str]:
    """The kernel, all that it calls and its entry, as modules in LLVM's language."""
    module = ir.Module()
    entry = ir.Function(module, ir.FunctionType(cgutils.voidptr_t, [cgutils.voidptr_t] * 2), ENTRY)
    start, body = entry.append_basic_block(), entry.append_basic_block()
    ir.IRBuilder(start).branch(body)
    builder, (ndarray, arguments) = ir.IRBuilder(body), entry.args
    unboxer, annotations = _Unboxer(builder, ndarray), get_type_hints(function, include_extras=True)
    parameters = list(inspect.signature(function).parameters)
    given = {name: annotations[name] for name in parameters if name not in constants}
    with emitting_into(builder):
        unboxed = dict(zip(given, unboxer.fields(arguments, given, function.__name__), strict=True))
    for name, value in constants.items():
        unboxed[name] = numba.typeof(Constant(value)), context.get_dummy_value()
    kinds, values = zip(*(unboxed[name] for name in parameters), strict=True)

    kernel = compile_kernel(function, kinds)
    state = None if holds_gil else unboxer.python.save_thread()
    status, result = context.call_internal_no_propagate(builder, kernel.fndesc, kernel.signature, values)
    if state is not None:
        unboxer.python.restore_thread(state)
    with emitting_into(builder):
        unboxer.refuse_if(Vector(status.is_error, bool), f"the kernel {function.__name__} failed")
    returned = kernel.signature.return_type
    number = _INT64(0) if returned == types.none else context.cast(builder, result, returned, types.int64)
    builder.ret(unboxer.python.long_from_longlong(number))
    return [str(module), str(traced_code), *numba_code]


class _Unboxer:
    """Each method emits the code that turns a Python object into a value of Numba's, and returns its type too."""

    def __init__(self, builder: ir.IRBuilder, ndarray: ir.Value) -> None:
        self._builder, self._ndarray = builder, ndarray
        self.python = context.get_python_api(builder)

    def refuse_if(self, condition: Vector, message: str) -> None:
        with when(condition):
            type_error = context.get_c_value(self._builder, cgutils.voidptr_t, "PyExc_TypeError")
            self.python.err_set_string(self._builder.load(type_error), message)
            self._builder.ret(cgutils.voidptr_t(None))

    def fields(self, boxed: ir.Value, annotations: Mapping[str, Any], name: str) -> list[tuple[types.Type, ir.Value]]:
        size = Vector(self.python.tuple_size(boxed), np.int64)
        self.refuse_if(size != len(annotations), f"{name} takes {len(annotations)} values")
        return [
            self._value(self.python.tuple_getitem(boxed, index), annotation, f"{name}.{field}")
            for index, (field, annotation) in enumerate(annotations.items())
        ]

    def _value(self, boxed: ir.Value, annotation: Any, name: str) -> tuple[types.Type, ir.Value]:
        if annotation in (int, bool, float):
            return self._number(boxed, annotation, name)
        if get_origin(annotation) is Annotated:
            _, dtype, axes = get_args(annotation)
            return self._array(boxed, np.dtype(dtype), axes, name)
        if get_origin(annotation) is tuple:
            return self._items(boxed, get_args(annotation)[0], name)
        kinds, values = zip(*self.fields(boxed, get_type_hints(annotation, include_extras=True), name), strict=True)
        kind = types.BaseTuple.from_types(kinds, annotation)
        return kind, context.make_tuple(self._builder, kind, values)

    def _number(self, boxed: ir.Value, annotation: type, name: str) -> tuple[types.Type, ir.Value]:
        if annotation is float:
            number = Vector(self.python.float_as_double(boxed), np.float64).astype(np.float32)
        else:
            number = Vector(self.python.long_as_longlong(boxed), np.int64)
        with when(number == -1):
            failed = cgutils.is_not_null(self._builder, self.python.err_occurred())
            self.refuse_if(Vector(failed, bool), f"{name} must be {annotation.__name__}")
        number = number != 0 if annotation is bool else number
        return numba.from_dtype(number.dtype), number.code

    def _array(self, boxed: ir.Value, dtype: np.dtype[Any], axes: int, name: str) -> tuple[types.Type, ir.Value]:
        builder = self._builder

        def field(structure: ir.Value, offset: int, dtype: type) -> Vector:
            return (Pointer(structure, np.uint8) + offset).view(dtype).load()

        def address(offset: int) -> ir.Value:
            return builder.inttoptr(field(boxed, offset, np.int64).code, cgutils.voidptr_t)

        fault = f"{name} must be an aligned array of {dtype} in C order, with {axes} axes"
        signature = ir.FunctionType(ir.IntType(32), [cgutils.voidptr_t] * 2)
        is_subtype = cgutils.get_or_insert_function(builder.module, signature, "PyType_IsSubtype")
        self.refuse_if(Vector(builder.call(is_subtype, [address(_OBJECT_TYPE), self._ndarray]), np.int32) == 0, fault)
        self.refuse_if(
            (field(boxed, _ARRAY_AXES, np.int32) != axes)
            | (field(boxed, _ARRAY_FLAGS, np.int32) & _CONTIGUOUS_AND_ALIGNED != _CONTIGUOUS_AND_ALIGNED)
            | (field(address(_ARRAY_DTYPE), _DTYPE_KIND, np.uint8) != ord(dtype.kind))
            | (field(address(_ARRAY_DTYPE), _DTYPE_BYTE_ORDER, np.uint8) == ord(">"))
            | (field(address(_ARRAY_DTYPE), _DTYPE_SIZE, np.int64) != dtype.itemsize),
            fault,
        )
        shape = [Pointer(address(_ARRAY_SHAPE), np.int64)[axis].code for axis in range(axes)]
        return self._numba_array(numba.from_dtype(dtype), address(_ARRAY_DATA), shape)

    def _items(self, boxed: ir.Value, annotation: Any, name: str) -> tuple[types.Type, ir.Value]:
        builder, count = self._builder, Vector(self.python.tuple_size(boxed), np.int64)
        self.refuse_if(count.view(np.uint64) > _MAX_ITEMS, f"{name} must be a tuple of at most {_MAX_ITEMS} items")
        before = builder.block
        for index in loop(count):
            signature = ir.FunctionType(cgutils.voidptr_t, [cgutils.voidptr_t, _INT64])
            get_item = cgutils.get_or_insert_function(builder.module, signature, "PyTuple_GetItem")
            kind, item = self._value(builder.call(get_item, [boxed, index.code]), annotation, name)
            with builder.goto_block(before):
                items = builder.alloca(context.get_data_type(kind), count.code)
            context.pack_value(builder, kind, item, builder.gep(items, [index.code]))
        return self._numba_array(kind, items, [count.code])

    def _numba_array(self, item: types.Type, data: ir.Value, shape: list[ir.Value]) -> tuple[types.Type, ir.Value]:
        builder, kind = self._builder, types.Array(item, len(shape), "C")
        array = context.make_array(kind)(context, builder)
        strides = [_INT64(context.get_abi_sizeof(context.get_data_type(item)))]
        for size in reversed(shape[1:]):
            strides.insert(0, builder.mul(strides[0], size))
        populate_array(array, builder.bitcast(data, array.data.type), shape, strides, strides[-1], meminfo=None)
        return kind, array._getvalue()
