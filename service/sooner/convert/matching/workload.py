"""Where a model's multiplications are, and from that which planes suit it and where its exact resolution is fastest."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from sooner.convert.matching.products import Product
from sooner.convert.matching.regions import fits_a_region
from sooner.convert.probing.trace import Trace
from sooner.convert.reading.graph import RESHAPES, Graph, operator

# With fewer multiplications than this for each row, the number of calls sets the time, and not the kernel.
_LARGE = 1 << 20
_USUAL_TOKENS = 32
_CONVOLUTIONS = {"Conv", "ConvTranspose", "com.microsoft.FusedConv"}
_RECURRENT = {"LSTM", "GRU", "RNN"}


@dataclass(frozen=True)
class MultiplicationCounts:
    """Multiplications by constant weights, for one row."""

    by_product: dict[str, int]
    dense: int  # in products with few zeros in their inputs, which a region can run
    sparse: int  # in a ReLU network's products, whose zeros a chain skips
    other: int  # in convolutions and recurrent layers
    other_weights: int

    @property
    def suits_rotation(self) -> bool:
        """Rotation fills in zeros. It also needs the other weights twice: in a stage, and in the exact graph."""
        return self.dense >= _LARGE and self.dense > self.sparse + self.other

    @property
    def suits_exact_in_stages(self) -> bool:
        """A chain's float kernel is faster than onnxruntime only by skipping zeros. Large convolutions stay in their
        stage too, so that their weights are held once."""
        return self.sparse >= max(self.dense, _LARGE) or self.other_weights >= _LARGE

    def share_of(self, products: Iterable[Product]) -> float:
        total = sum(self.by_product.values()) + self.other
        return sum(self.by_product[product.output] for product in products if product.layered) / (total or 1)


def workload_of(graph: Graph, trace: Trace, products: Mapping[str, Product]) -> MultiplicationCounts:
    def uses(name: str, first: int, last: int | None) -> int:
        return math.prod(size or _USUAL_TOKENS for size in trace.shapes.get(name, ())[first:last])

    rectified = any(_follows_relu(graph, product.input) for product in products.values())
    by_product, dense, sparse = {}, 0, 0
    for name, product in products.items():
        tokens = uses(product.input, 1, -1)
        by_product[name] = work = tokens * math.prod(product.shape)
        # A ReLU network's own input is often mostly zeros too. Many tokens together have few zeros in common.
        if rectified and tokens == 1:
            sparse += work
        elif fits_a_region(product, trace):
            dense += work if tokens == 1 else work * max(1, _USUAL_TOKENS // tokens)  # a probe has few tokens

    other = other_weights = 0
    for node in graph.nodes:
        if operator(node) in _CONVOLUTIONS | _RECURRENT:
            weights = sum(math.prod(graph.initializers[name].dims) for name in node.input if name in graph.initializers)
            other_weights += weights
            other += weights * (_USUAL_TOKENS if operator(node) in _RECURRENT else uses(node.output[0], 2, None))
    return MultiplicationCounts(by_product, dense, sparse, other, other_weights)


def _follows_relu(graph: Graph, name: str) -> bool:
    while operator(node := graph.producers.get(name)) in RESHAPES | {"Identity", "Dropout", "Cast"} and node:
        name = node.input[0]
    return operator(node) in ("Relu", "Clip")
