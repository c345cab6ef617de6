"""Any model, given its graph's own inputs: arrays, or tables of them, such as data frames and records."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from sooner.errors import SoonerError
from sooner.formats.json_tables import is_split_frame, table_of
from sooner.formats.selection import Selection
from sooner.formats.table import Input, Table
from sooner.runtime.inputs import prepare_inputs
from sooner.runtime.program import Program
from sooner.runtime.signature import Signature, Tensors
from sooner.stopping.decisions.values import Decision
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


def selection_for(signature: Signature, columns: Sequence[str]) -> Selection:
    """`columns` name the values in a row of the model's only input."""
    specs = signature.inputs
    inputs = [Input(spec.name, spec.dtype, spec.non_finite) for spec in specs]
    inputs += [Input(spec.name, spec.dtype, spec.non_finite, optional=True) for spec in signature.optional_inputs]
    has_rows = len(specs) == 1 and len(specs[0].shape) > 1
    width = (math.prod(size or 0 for size in specs[0].shape[1:]) or None) if has_rows else None
    if columns and len(specs) != 1:
        fault = f"this model has {len(specs)} inputs, and columns are matched to their names"
        raise SoonerError(f"columns: {fault}; leave it out", "bad_option")
    if columns and (len(set(columns)) < len(columns) or width not in (None, len(columns))):
        fault = f"{len(set(columns))} different names are given for {width or len(columns)} values in a row"
        raise SoonerError(f"columns: {fault}; give one name for each", "bad_option")
    return Selection((), tuple(inputs), width, tuple(columns))


def is_table(x: Any, selection: Selection) -> bool:
    """Whether `x` has named columns: a data frame, or one of the forms that pandas' `to_dict` gives."""
    if isinstance(x, list):
        return bool(x) and isinstance(x[0], dict)
    if not isinstance(x, dict):
        return hasattr(x, "columns") and hasattr(x, "to_numpy")
    if x and (is_split_frame(x) or all(isinstance(column, dict) for column in x.values())):
        return True
    several = len(x) > 1 or any(name in x for name in selection.columns)
    return several and len(selection.required) == 1 and not any(each.name in x for each in selection.inputs)


def table_rows(x: Any, selection: Selection) -> Any:
    if not isinstance(x, list | Mapping):
        names = {str(name): name for name in x.columns}
        if len(names) < len(x.columns) and not selection.columns:
            return x.to_numpy()
        titles = list(map(str, x.columns))
        return next(selection.take([Table(titles, lambda at: np.asarray(x[names[titles[at]]]))]))
    return next(selection.take([table_of(x, selection)]))
