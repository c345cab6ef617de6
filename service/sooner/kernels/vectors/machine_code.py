"""From LLVM's language to an object file, and from an object file to a function in this process."""

import ctypes
import threading
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from llvmlite import binding
from numpy import ndarray
from numpy._core._multiarray_umath import __cpu_features__  # type: ignore[import-not-found]

ENTRY = "sooner_kernel"
_NAME, _TAKES_A_TUPLE = ctypes.c_char_p(ENTRY.encode()), 1

_linking = threading.Lock()
_linked: list[Any] = []  # each engine owns its code, which helper threads run until the process ends


@cache
def cpu_features() -> frozenset[str]:
    features = {name for name, present in binding.get_host_cpu_features().items() if present}
    if __cpu_features__.get("ASIMDDP"):  # LLVM does not report Arm's dot product
        features |= {"neon", "dotprod"}
    return frozenset(features)


def object_code(modules: Sequence[str], features: Sequence[str], *, as_text: bool = False) -> bytes:
    """For any CPU of this architecture that has these features."""
    binding.initialize_native_asmparser()
    machine = _target_machine(features)
    whole, *others = (binding.parse_assembly(text) for text in modules)
    for module in whole, *others:
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
    for module in others:
        whole.link_in(module)
    for symbol in *whole.functions, *whole.global_variables:
        if not symbol.is_declaration and symbol.name != ENTRY:
            symbol.linkage = "internal"
    whole.verify()

    options = binding.create_pipeline_tuning_options(speed_level=2)
    options.loop_unrolling = False  # traced code unrolls where that pays
    passes = binding.create_pass_builder(machine, options)
    passes.getModulePassManager().run(whole, passes)
    if needed := [each.name for each in whole.functions if each.name.startswith(("numba_", "NRT_"))]:
        raise TypeError(f"a kernel cannot use Numba's runtime, but this one needs {needed}")
    return machine.emit_assembly(whole).encode() if as_text else machine.emit_object(whole)


def link(code: bytes) -> Callable[..., int]:
    """As a built-in function, which is quicker to call than one of ctypes. Its `self` is NumPy's array type."""
    with _linking:
        # The code finds its constants by 32-bit offsets, and only llvmlite's own memory manager keeps the two together.
        engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _target_machine(()), use_lmm=True)
        engine.add_object_file(binding.ObjectFileRef.from_data(code))
        engine.finalize_object()
        name, address = ctypes.cast(_NAME, ctypes.c_void_p), engine.get_function_address(ENTRY)
        method = (ctypes.c_void_p * 4)(name, address, _TAKES_A_TUPLE, None)  # a PyMethodDef
        _linked.append((engine, method))
    signature = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)
    return signature(("PyCFunction_NewEx", ctypes.pythonapi))(method, ndarray, None)


def _target_machine(features: Sequence[str]) -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(
        features=",".join(f"+{name}" for name in features), opt=3, reloc="pic", codemodel="small", jit=True
    )
