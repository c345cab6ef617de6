"""Any model, given its graph's own inputs: arrays, or tables of them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sooner.errors import SoonerError
from sooner.formats.selection import Selection
from sooner.runtime.inputs import prepare_inputs
from sooner.runtime.program import Program
from sooner.runtime.signature import Signature, Tensors
from sooner.stopping.decisions.values import Decision
from sooner.tasks.tables import is_table, table_rows
from sooner.tasks.task import Task


class TensorTask(Task):
    name = "tensors"
    needs_finite_scores = False  # it answers whatever onnxruntime does

    def __init__(
        self,
        decision: Decision,
        signature: Signature,
        selection: Selection,
        explain: Callable[[SoonerError, Any], SoonerError],
        *,
        teaches: bool,
    ) -> None:
        """`explain` adds to the error of an input that may have been meant as something other than tensors.

        An embedder's tensors do not teach: its texts' errors are measured after a pooling that tensors do not get.
        """
        super().__init__(decision)
        self._signature, self._selection, self._explain = signature, selection, explain
        self.teaches = teaches

    def accepts(self, x: Any) -> bool:
        return True

    def prepare(self, x: Any) -> Tensors:
        if type(x) is not np.ndarray and is_table(x, self._selection):
            x = table_rows(x, self._selection)
        try:
            return prepare_inputs(self._signature, x)
        except SoonerError as error:
            raise self._explain(error, x) from None

    def signature_of(self, program: Program) -> Signature:
        return self._signature
