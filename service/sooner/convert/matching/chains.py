"""Growing each dense product into the longest run of layers that the kernel can do in one call."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from sooner.convert.matching.elementwise import Segment, link_of, segment_from, segment_through
from sooner.convert.matching.products import Product
from sooner.convert.probing.trace import Trace
from sooner.convert.reading.graph import Graph
from sooner.kernels.layers import Elementwise
from sooner.runtime.plan import ChainPlan

FoundChain = ChainPlan[Product]


def find_chains(graph: Graph, trace: Trace, products: Mapping[str, Product], kept: Collection[str]) -> list[FoundChain]:
    """The tensors in `kept` are needed outside, so they can only be a chain's input, scores or output."""
    chains: list[FoundChain] = []
    taken: set[str] = set()
    for product in products.values():
        if product.output not in taken:
            chain, made = _ChainBuilder(graph, trace, products, kept).around(product, taken)
            if any(product.layered for product in chain.dense):
                chains.append(chain)
                taken |= made
    return chains


class _ChainBuilder:
    def __init__(self, graph: Graph, trace: Trace, products: Mapping[str, Product], kept: Collection[str]) -> None:
        self._graph, self._trace, self._products, self._kept = graph, trace, products, kept
        self._layers: list[Product | Elementwise] = []
        self._made: set[str] = set()

    def around(self, first: Product, taken: Collection[str]) -> tuple[FoundChain, set[str]]:
        """The chain, and the tensors that it stands for."""
        graph, trace = self._graph, self._trace
        start = first.input if first.swap_input else self._grow_back(first.input, first.shape[0], taken)
        scores, last = self._grow_forward(first)
        output, link = scores, None
        if len(graph.consumers[scores]) == 1 and not last.swap_output:
            node, shape = graph.consumers[scores][0], trace.shapes.get(scores)
            link = link_of(graph, node, shape)
            spans_the_outputs = bool(shape and shape[-1] == last.shape[1])
            if link == "sigmoid" or (link and spans_the_outputs):
                output = node.output[0]
                any_shape = link == "sigmoid" and scores not in graph.outputs  # the scores take the output's shape
                while (segment := self._segment(output, last.shape[1])) and not segment.layers:
                    if not any_shape and trace.shapes[segment.end] != shape:
                        break
                    self._made.add(output)
                    output = segment.end
            else:
                link = None
        target = None if last.swap_output else trace.reshape_target(output)
        chain = ChainPlan(
            tuple(self._layers),
            link or "identity",
            input=start,
            output=output,
            scores=scores,
            dtype=trace.dtypes[output].name,
            shape=target,
            swap_input=first.swap_input,
            swap_output=last.swap_output,
            drops_axis=last.drops_axis,
        )
        return chain, self._made | {output}

    def _grow_back(self, start: str, width: int, taken: Collection[str]) -> str:
        graph = self._graph
        while (node := graph.producers.get(start)) and start not in taken and self._is_private(start):
            segment = segment_through(graph, self._trace, node, width)
            if segment is None or segment.start not in self._trace.static_shaped:
                break
            self._layers[:0] = segment.layers
            self._made.add(start)
            start = segment.start
        return start

    def _grow_forward(self, product: Product) -> tuple[str, Product]:
        while True:
            self._add_product(product)
            end, width = product.output, product.shape[1]
            self._made.add(end)
            if product.swap_output or product.drops_axis:
                return end, product
            while segment := self._segment(end, width):
                for layer in segment.layers:
                    self._add_elementwise(layer)
                end = segment.end
                self._made.update(name for node in self._graph.upstream([end], [segment.start]) for name in node.output)
            following = self._products.get(self._graph.consumers[end][0].output[0]) if self._is_private(end) else None
            if following is None or following.swap_input or following.swap_output or following.shape[0] != width:
                return end, product
            product = following

    def _segment(self, start: str, width: int) -> Segment | None:
        return None if start in self._kept else segment_from(self._graph, self._trace, start, width)

    def _is_private(self, name: str) -> bool:
        return name not in self._kept and name not in self._graph.outputs and len(self._graph.consumers[name]) == 1

    def _add_product(self, product: Product) -> None:
        if product.alpha == 1:
            self._layers.append(product)
        else:  # kept out of the weights, which another product may share
            scale = Elementwise("multiply", np.full_like(product.bias, product.alpha))
            self._layers += [
                replace(product, bias=np.zeros_like(product.bias)),
                scale,
                Elementwise("add", product.bias),
            ]

    def _add_elementwise(self, layer: Elementwise) -> None:
        last = self._layers[-1]
        if layer.function == "add" and layer.operand is not None and isinstance(last, Product) and not last.bias.any():
            self._layers[-1] = replace(last, bias=layer.operand)
        else:
            self._layers.append(layer)
