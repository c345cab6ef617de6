"""Cutting a graph into stages around its chains, and storing their weights."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields

import numpy as np
from onnx import ValueInfoProto

from sooner.graph.chains import FoundChain
from sooner.graph.graph import Graph, reads
from sooner.graph.plan import ChainPlan, DensePlan, ElementwisePlan, SubgraphPlan
from sooner.graph.products import Product
from sooner.weights.archive import ArchiveWriter, Stored
from sooner.weights.planes import split_into_planes


class StageWriter:
    def __init__(self, graph: Graph, archive: ArchiveWriter, planes: int, progress: Callable[[int], None]) -> None:
        self._graph, self._archive, self._planes, self._progress = graph, archive, planes, progress
        self._matrices: dict[tuple[str, bool, bool], tuple[Stored, dict[str, Stored] | None]] = {}
        self._large: dict[str, Stored] = {}

    def stages(
        self, chains: Sequence[FoundChain], results: Sequence[str], types: Mapping[str, ValueInfoProto]
    ) -> tuple[ChainPlan | SubgraphPlan, ...]:
        """Each node runs as early as it can, so that the first stage holds all that depends only on the input."""
        graph = self._graph
        by_chain = {name: chain for chain in chains for name in (chain.ends.scores, chain.ends.output)}
        wanted = [*results, *(chain.ends.input for chain in chains)]
        nodes = graph.upstream(wanted, by_chain)

        depth = dict[str, int]()  # the most chains on any way to a tensor
        for node in graph.nodes:
            before = max((depth.get(name, 0) for name in reads(node)), default=0)
            for name in node.output:
                depth[name] = depth.get(by_chain[name].ends.input, 0) + 1 if name in by_chain else before
        for node in nodes:
            wanted += [at for at in reads(node) if at in graph.variable and depth.get(at, 0) < depth[node.output[0]]]

        stages: list[ChainPlan | SubgraphPlan] = []
        known = dict(graph.inputs)
        for level in range(max(depth.values(), default=0) + 1):
            if outputs := [name for name in dict.fromkeys(wanted) if name not in known and depth.get(name, 0) == level]:
                stages.append(self.subgraph(outputs, known))
                known |= {name: types[name] for name in outputs if name in graph.variable}
            for chain in chains:
                if depth.get(chain.ends.input, 0) == level:
                    stages.append(self._chain(chain))
                    known |= {name: types[name] for name in (chain.ends.scores, chain.ends.output)}
        return tuple(stages)

    def for_graph(self, graph: Graph) -> "StageWriter":
        """A writer for another form of the same model, which shares the weights that have been stored."""
        writer = StageWriter(graph, self._archive, self._planes, lambda _: None)
        writer._matrices, writer._large = self._matrices, self._large
        return writer

    def constant(self, name: str) -> Stored:
        if name not in self._large:
            self._large[name] = self._archive.add(self._graph.constant(name))
        return self._large[name]

    def subgraph(self, outputs: Sequence[str], given: Mapping[str, ValueInfoProto]) -> SubgraphPlan:
        model = self._graph.extract(outputs, given)
        large = [tensor.name for tensor in model.graph.initializer if tensor.name in self._graph.large]
        return SubgraphPlan(
            self._archive.add(np.frombuffer(model.SerializeToString(), np.uint8)),
            {name: self.constant(name) for name in large},
            tuple(value.name for value in model.graph.input),
            tuple(outputs),
            dict(Counter(node.op_type for node in model.graph.node)),
            self._graph.columns,
        )

    def _chain(self, chain: FoundChain) -> ChainPlan:
        layers = [
            self._dense(layer)
            if isinstance(layer, Product)
            else ElementwisePlan(layer.function, None if layer.operand is None else self._archive.add(layer.operand))
            for layer in chain.layers
        ]
        return ChainPlan(chain.ends, tuple(layers), chain.link)

    def _dense(self, product: Product) -> DensePlan:
        key = (product.weights, product.transposed, product.layered)
        if key in self._matrices or not product.layered:
            self._progress(product.shape[0] * product.shape[1])
        if key not in self._matrices:
            matrix, stored = product.matrix(self._graph), None
            if product.layered:
                planes = split_into_planes(matrix, self._planes, self._progress)
                stored = {part.name: self._archive.add(getattr(planes, part.name)) for part in fields(planes)}
            self._matrices[key] = self._archive.add(matrix), stored
        weights, stored = self._matrices[key]
        return DensePlan(weights, self._archive.add(product.bias), stored)
