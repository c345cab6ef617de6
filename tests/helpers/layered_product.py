"""The layered product: Ω_r is the sum of the first r mini-jobs W_i·x_j·2^(P_i+Q_j), in the order Γ.

This is the paper's own statement, which jobs are tested against.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sooner.errors import SoonerError
from sooner.method import bounds
from sooner.method.digits import Reals, gamma, split, sum_bits, weighted, widths


class Resolution(NamedTuple):
    result: Reals
    bound: float  # no entry of `result` is further than this from the true product


def layered_product(
    matrix: ArrayLike,
    vector: ArrayLike,
    matrix_partition: Sequence[int],
    vector_partition: Sequence[int],
    bias: ArrayLike | None = None,
) -> Iterator[Resolution]:
    """Every resolution of matrix @ vector + bias. The bias is one more column, against a 1 in the vector."""
    w, x = np.asarray(matrix, dtype=np.float64), np.asarray(vector, dtype=np.float64)
    if w.ndim != 2 or x.shape != w.shape[1:] or not w.size or (bias is not None and np.shape(bias) != w.shape[:1]):
        raise SoonerError("give a matrix (rows, columns), a vector (columns,) and a bias (rows,) or none", "bad_shape")
    if bias is not None:
        w, x = np.column_stack([w, np.asarray(bias)]), np.append(x, 1.0)
    p, q = tuple(matrix_partition), tuple(vector_partition)
    w_digits, w_rest = split(w, p, "the matrix")
    x_digits, x_rest = split(x, q, "the vector")
    sum_bits(max(widths(p)), max(widths(q)), len(x))

    order = gamma(p, q)
    row_norms = np.array([bounds.norms(part) for part in [*weighted(w_digits, p), w_rest]])
    vector_norms = np.array([bounds.norms(part) for part in [*weighted(x_digits, q), x_rest]])
    remaining = bounds.remaining(row_norms, vector_norms, order)
    rounding = bounds.rounding(remaining[0], p[-1] + q[-1], row_norms.shape[0] * len(vector_norms))

    total = np.zeros(len(w))
    for (i, j), left in zip(order, remaining[1:], strict=True):
        total = total + np.ldexp((w_digits[i - 1] @ x_digits[j - 1]).astype(np.float64), p[i] + q[j])
        yield Resolution(total, float((left + rounding).max()))
