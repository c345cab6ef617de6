"""The compiling process: `python -m sooner.kernels.compiler REQUEST` writes one kernel's object file to stdout."""

import ast
import gc
import pkgutil
import sys

from sooner.kernels.instruction_sets import TARGET
from sooner.kernels.vectors.entry import code_for
from sooner.kernels.vectors.machine_code import object_code

if __name__ == "__main__":
    gc.disable()  # it would take a tenth of the time
    name, constants, holds_gil = ast.literal_eval(sys.argv[1])
    modules = code_for(pkgutil.resolve_name(name), constants, holds_gil)
    sys.stdout.buffer.write(object_code(modules, TARGET.features, as_text="--assembly" in sys.argv))
