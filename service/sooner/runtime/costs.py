"""What a row costs at each resolution. It follows from shapes and the instruction set, so no load can change it.

The unit is the time of one float32 multiply-add in a large product.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from sooner.kernels.rotated import product_cost

FLOAT_BITS = 32
# What Python spends on one resolution, whatever the model.
_CALL = 500_000

# An amount for each row, for each of its tokens, and for each pair of its tokens.
Growth = tuple[float, float, float]


def at_length(growth: Growth, tokens: int) -> float:
    return growth[0] + growth[1] * tokens + growth[2] * tokens**2


@dataclass(frozen=True)
class Workload:
    """One row's work."""

    # The layered weights, by the number of vectors that each of them multiplies; 0 stands for the row's tokens.
    weights: dict[int, int] = field(default_factory=dict)
    early: Growth = (0, 0, 0)  # the cost of all else, at an early resolution
    exact: Growth = (0, 0, 0)  # and at the exact one

    def on_rotated_planes(self, bits: Sequence[int], tokens: int) -> tuple[float, ...]:
        """Each resolution is a pass of its own."""
        passes = [(vectors or tokens, weights) for vectors, weights in self.weights.items()]
        products = [
            sum(weights * vectors * product_cost(count, vectors) for vectors, weights in passes)
            for count in (*bits, FLOAT_BITS)
        ]
        return self._with_the_rest(products, tokens)

    def on_plain_planes(self, bytes_read: Sequence[int], tokens: int) -> tuple[float, ...]:
        """Chains take few rows at a time, so they take as long as reading their weights does."""
        return self._with_the_rest([count / 4 * product_cost(FLOAT_BITS, 1) for count in bytes_read], tokens)

    def _with_the_rest(self, products: Sequence[float], tokens: int) -> tuple[float, ...]:
        rests = [self.early] * (len(products) - 1) + [self.exact]
        return tuple(_CALL + cost + at_length(rest, tokens) for cost, rest in zip(products, rests, strict=True))
