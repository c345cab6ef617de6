"""Stands in for `python -m sooner.kernels.compiler` in .ci/check-arm, since emulated compiling is ten times slower."""

import ast
import pkgutil
import platform
import sys

from llvmlite import binding

from sooner.kernels.instruction_sets import TARGET
from sooner.kernels.vectors.entry import code_for
from sooner.kernels.vectors.machine_code import object_code

name, constants, holds_gil = ast.literal_eval(sys.argv[-1])
platform.machine = lambda: "aarch64"
modules = code_for(pkgutil.resolve_name(name), constants, holds_gil)

binding.initialize_all_targets()
binding.initialize_all_asmprinters()
binding.get_process_triple = lambda: "aarch64-unknown-linux-gnu"
sys.stdout.buffer.write(object_code(modules, TARGET.features))
