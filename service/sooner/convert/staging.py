"""Cutting a graph into stages around its chains or regions, and storing their weights."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnx import NodeProto, TensorProto, ValueInfoProto, helper

from sooner.convert.matching.chains import FoundChain
from sooner.convert.matching.products import Product
from sooner.convert.matching.regions import FoundRegion
from sooner.convert.reading.graph import SHAPE_READERS, Graph, operator, reads
from sooner.kernels.layers import Dense
from sooner.runtime.plan import ChainPlan, LookupPlan, Rotated, StagePlan, SubgraphPlan
from sooner.weights.archive import ArchiveWriter
from sooner.weights.planes import split_into_planes
from sooner.weights.rotation import rotated_planes

# A smaller embedding table stays a constant, which lets onnxruntime fuse its lookup.
_TABLE_MIN_BYTES = 4 << 20


@dataclass(frozen=True)
class StageWriter:
    """A copy with another graph of the same model shares the weights that have been stored."""

    graph: Graph
    archive: ArchiveWriter
    bits: Sequence[int] = ()
    progress: Callable[[int], None] = lambda _: None
    _stored: dict[object, Any] = field(default_factory=dict)  # layers may share their weights

    def stages(
        self,
        parts: Sequence[FoundChain | FoundRegion],
        results: Sequence[str],
        types: Mapping[str, ValueInfoProto],
        apart: Collection[str] = (),
        lookup: NodeProto | None = None,
    ) -> tuple[StagePlan, ...]:
        """Each node runs as early as it can, so that the first stage holds all that depends only on the input.

        The results in `apart` get a last stage of their own, which a caller can do without.
        """
        graph = self.graph
        by_part = {name: part for part in parts for name in part.outputs}
        wanted = [name for name in results if name not in apart]
        wanted += [name for part in parts for name in part.inputs]
        nodes = graph.upstream([*wanted, *apart], by_part)

        depth, before = dict[str, int](), None  # the most native parts on any way to a tensor
        while depth != before:  # a region's last input may come after its first output
            before = dict(depth)
            for node in graph.nodes:
                for name in node.output:
                    sources = by_part[name].inputs if name in by_part else reads(node)
                    depth[name] = max((depth.get(at, 0) for at in sources), default=0) + (name in by_part)
            if max(depth.values(), default=0) > len(parts):
                raise ValueError("its stages depend on each other")
        for node in nodes:
            wanted += [at for at in reads(node) if at in graph.variable and depth.get(at, 0) < depth[node.output[0]]]

        stages: list[StagePlan] = []
        known = dict(graph.inputs)
        if lookup:
            stages.append(LookupPlan(self.constant(lookup.input[0]), (lookup.input[1],), (lookup.output[0],)))
            known[lookup.output[0]] = types[lookup.output[0]]
        for level in range(max(depth.values(), default=0) + 1):
            if outputs := [name for name in dict.fromkeys(wanted) if name not in known and depth.get(name, 0) == level]:
                stage = self.subgraph(outputs, known)
                if stages and not level and set(outputs).isdisjoint(results):
                    stage = replace(stage, remembered_by=self._read_by_value(stage, known))
                stages.append(stage)
                known |= {name: types[name] for name in outputs if name in graph.variable}
            for part in parts:
                if depth[part.outputs[0]] == level + 1:
                    stages.append(self._chain(part) if isinstance(part, ChainPlan) else self._region(part))
                    known |= {name: types[name] for name in part.outputs}
        if outputs := [name for name in apart if name not in known]:
            stages.append(self.subgraph(outputs, known))
        return tuple(stages)

    def constant(self, name: str) -> Any:
        if name not in self._stored:
            self._stored[name] = self._written(self.graph.constant(name))
        return self._stored[name]

    def _written(self, array: NDArray[Any]) -> Any:
        """Large arrays go to the archive at once. Until the plan is read back, it holds their `Stored` instead."""
        return self.archive.add(array)

    def subgraph(self, outputs: Sequence[str], given: Mapping[str, ValueInfoProto]) -> SubgraphPlan:
        model = self.graph.extract(outputs, given)
        inputs = tuple(value.name for value in model.graph.input)
        large = {
            tensor.name: self.constant(tensor.name)
            for tensor in model.graph.initializer
            if tensor.name in self.graph.large
        }
        tables = tuple(
            name for name, stored in large.items() if stored.nbytes >= _TABLE_MIN_BYTES and self._is_table(name)
        )
        for tensor in [tensor for tensor in model.graph.initializer if tensor.name in tables]:
            model.graph.input.append(helper.make_tensor_value_info(tensor.name, tensor.data_type, list(tensor.dims)))
            model.graph.initializer.remove(tensor)
        return SubgraphPlan(
            model=self._written(np.frombuffer(model.SerializeToString(), np.uint8)),
            weights=large,
            inputs=inputs,
            outputs=tuple(outputs),
            operators=dict(Counter(node.op_type for node in model.graph.node)),
            columns=self.graph.columns,
            tables=tables,
        )

    def _read_by_value(self, stage: SubgraphPlan, known: Mapping[str, ValueInfoProto]) -> tuple[str, ...] | None:
        if any(known[name].type.tensor_type.elem_type == TensorProto.STRING for name in stage.inputs):
            return None  # the bytes of such an array are only addresses
        nodes = [node for node in self.graph.upstream(stage.outputs, known) if operator(node) not in SHAPE_READERS]
        return tuple(name for name in stage.inputs if any(name in reads(node) for node in nodes))

    def _is_table(self, name: str) -> bool:
        users = self.graph.consumers[name]
        return all(operator(node) == "Gather" and node.input[1] in self.graph.variable for node in users)

    def _chain(self, chain: FoundChain) -> Any:
        layers = (self._dense(layer) if isinstance(layer, Product) else layer for layer in chain.layers)
        return replace(chain, layers=tuple(layers))

    def _region(self, region: FoundRegion) -> Any:
        sharing = defaultdict(list)
        for each in region.operations:
            if isinstance(each.layer, Product):
                sharing[each.inputs].append(each.layer)
        rotated = {each.name: each for products in sharing.values() for each in self._rotated(products)}
        operations: list[Any] = list(region.operations)
        for index, each in enumerate(operations):
            if isinstance(each.layer, Product):
                operations[index] = replace(each, layer=rotated[each.layer.output])
        return replace(region, operations=tuple(operations))

    def _rotated(self, products: Sequence[Product]) -> Iterator[Rotated]:
        """For products of one input."""
        key = tuple(
            (each.weights, each.transposed, each.columns is not None and each.columns.tobytes()) for each in products
        )
        if key not in self._stored:
            made = rotated_planes([product.matrix(self.graph) for product in products], self.bits)
            self._stored[key] = [tuple(replace(at, digits=self._written(at.digits)) for at in each) for each in made]
        for product, planes in zip(products, self._stored[key], strict=True):
            self.progress(product.size)
            weights = self.constant(product.weights)
            yield Rotated(product.output, planes, product.bias, weights, product.transposed, product.columns)

    def _dense(self, product: Product) -> Any:
        key = (product.weights, product.transposed, product.layered)
        if key in self._stored or not product.layered:
            self.progress(product.size)
        if key not in self._stored:
            matrix, planes = product.matrix(self.graph), None
            if product.layered:
                planes = split_into_planes(matrix, self.bits[-1] // 4, self.progress)
                planes = replace(planes, packed=self._written(planes.packed))
            self._stored[key] = self._written(matrix), planes
        weights, planes = self._stored[key]
        return Dense(weights, product.bias, planes)
