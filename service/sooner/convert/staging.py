"""Cutting a graph into stages around its chains or regions, and storing their weights."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from onnx import ValueInfoProto, helper

from sooner.convert.matching.chains import FoundChain
from sooner.convert.matching.products import Product
from sooner.convert.matching.regions import FoundRegion
from sooner.convert.reading.graph import SHAPE_READERS, Graph, operator, reads
from sooner.kernels.layers import Elementwise
from sooner.kernels.region import Attention, LayerNorm, RegionLayer
from sooner.runtime.plan import (
    PLAIN_LAYERS,
    AttentionPlan,
    ChainPlan,
    DensePlan,
    ElementwisePlan,
    LayerNormPlan,
    LookupPlan,
    OperationPlan,
    PlainLayer,
    RegionPlan,
    RotatedPlan,
    StagePlan,
    SubgraphPlan,
)
from sooner.weights.archive import ArchiveWriter, Stored
from sooner.weights.planes import split_into_planes
from sooner.weights.rotation import rotated_planes

# A smaller embedding table stays a constant, which lets onnxruntime fuse its lookup.
_TABLE_MIN_BYTES = 4 << 20


class StageWriter:
    def __init__(
        self, graph: Graph, archive: ArchiveWriter, bits: Sequence[int], progress: Callable[[int], None]
    ) -> None:
        self._graph, self._archive, self._bits, self._progress = graph, archive, bits, progress
        self._matrices: dict[tuple[str, bool, bool], tuple[Stored, dict[str, Stored] | None]] = {}
        self._large: dict[str, Stored] = {}
        self._rotations: dict[object, list[tuple[dict[str, Stored], ...]]] = {}

    def stages(
        self,
        parts: Sequence[FoundChain | FoundRegion],
        results: Sequence[str],
        types: Mapping[str, ValueInfoProto],
        apart: Collection[str] = (),
    ) -> tuple[StagePlan, ...]:
        """Each node runs as early as it can, so that the first stage holds all that depends only on the input.

        The results in `apart` get a last stage of their own, which a caller can do without.
        """
        graph = self._graph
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
        for lookup in (part.lookup for part in parts if isinstance(part, FoundRegion) and part.lookup):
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
                    stages.append(self._chain(part) if isinstance(part, FoundChain) else self._region(part))
                    known |= {name: types[name] for name in part.outputs}
        if outputs := [name for name in apart if name not in known]:
            stages.append(self.subgraph(outputs, known))
        return tuple(stages)

    def for_graph(self, graph: Graph) -> "StageWriter":
        """A writer for another form of the same model, which shares the weights that have been stored."""
        writer = StageWriter(graph, self._archive, self._bits, lambda _: None)
        writer._matrices, writer._large = self._matrices, self._large
        return writer

    def constant(self, name: str) -> Stored:
        if name not in self._large:
            self._large[name] = self._archive.add(self._graph.constant(name))
        return self._large[name]

    def subgraph(self, outputs: Sequence[str], given: Mapping[str, ValueInfoProto]) -> SubgraphPlan:
        model = self._graph.extract(outputs, given)
        inputs = tuple(value.name for value in model.graph.input)
        large = {
            tensor.name: self.constant(tensor.name)
            for tensor in model.graph.initializer
            if tensor.name in self._graph.large
        }
        tables = tuple(
            name for name, stored in large.items() if stored.nbytes >= _TABLE_MIN_BYTES and self._is_table(name)
        )
        for tensor in [tensor for tensor in model.graph.initializer if tensor.name in tables]:
            model.graph.input.append(helper.make_tensor_value_info(tensor.name, tensor.data_type, list(tensor.dims)))
            model.graph.initializer.remove(tensor)
        return SubgraphPlan(
            model=self._archive.add(np.frombuffer(model.SerializeToString(), np.uint8)),
            weights=large,
            inputs=inputs,
            outputs=tuple(outputs),
            operators=dict(Counter(node.op_type for node in model.graph.node)),
            columns=self._graph.columns,
            tables=tables,
        )

    def _read_by_value(self, stage: SubgraphPlan, known: Collection[str]) -> tuple[str, ...]:
        nodes = [node for node in self._graph.upstream(stage.outputs, known) if operator(node) not in SHAPE_READERS]
        return tuple(name for name in stage.inputs if any(name in reads(node) for node in nodes))

    def _is_table(self, name: str) -> bool:
        users = self._graph.consumers[name]
        return all(operator(node) == "Gather" and node.input[1] in self._graph.variable for node in users)

    def _chain(self, chain: FoundChain) -> ChainPlan:
        layers = [
            self._dense(layer) if isinstance(layer, Product) else self._elementwise(layer) for layer in chain.layers
        ]
        return ChainPlan(chain.ends, tuple(layers), chain.link)

    def _elementwise(self, layer: Elementwise) -> ElementwisePlan:
        return ElementwisePlan(layer.function, None if layer.operand is None else self._archive.add(layer.operand))

    def _region(self, region: FoundRegion) -> RegionPlan:
        sharing = defaultdict(list)
        for each in region.operations:
            if isinstance(each.layer, Product):
                sharing[each.inputs].append(each.layer)
        rotated = {plan.name: plan for products in sharing.values() for plan in self._rotated(products)}
        operations = []
        for each in region.operations:
            layer = rotated[each.layer.output] if isinstance(each.layer, Product) else self._layer(each.layer)
            operations.append(OperationPlan(layer, each.inputs, each.output))
        widths, pooled = region.widths, region.pooled
        return RegionPlan(tuple(operations), region.inputs, region.outputs, widths, pooled, region.reading)

    def _layer(self, layer: RegionLayer) -> ElementwisePlan | LayerNormPlan | AttentionPlan | PlainLayer:
        match layer:
            case Elementwise():
                return self._elementwise(layer)
            case LayerNorm(gain, bias, epsilon, centred):
                return LayerNormPlan(self._archive.add(gain), self._archive.add(bias), epsilon, centred)
            case Attention(heads, scale, mask, relative):
                return AttentionPlan(heads, scale, mask, self._archive.add_fields(relative) if relative else None)
        return next(name for name, plain in PLAIN_LAYERS.items() if plain == layer)

    def _rotated(self, products: Sequence[Product]) -> Iterator[RotatedPlan]:
        """For products of one input."""
        key = tuple(
            (each.weights, each.transposed, each.columns is not None and each.columns.tobytes()) for each in products
        )
        if key not in self._rotations:  # layers may share their weights
            made = rotated_planes([product.matrix(self._graph) for product in products], self._bits)
            self._rotations[key] = [tuple(map(self._archive.add_fields, planes)) for planes in made]
        for product, planes in zip(products, self._rotations[key], strict=True):
            self._progress(product.shape[0] * product.shape[1])
            yield RotatedPlan(
                name=product.output,
                weights=self.constant(product.weights),
                transposed=product.transposed,
                bias=self._archive.add(product.bias),
                planes=planes,
                columns=None if product.columns is None else self._archive.add(product.columns),
            )

    def _dense(self, product: Product) -> DensePlan:
        key = (product.weights, product.transposed, product.layered)
        if key in self._matrices or not product.layered:
            self._progress(product.shape[0] * product.shape[1])
        if key not in self._matrices:
            matrix, stored = product.matrix(self._graph), None
            if product.layered:
                stored = self._archive.add_fields(split_into_planes(matrix, self._bits[-1] // 4, self._progress))
            self._matrices[key] = self._archive.add(matrix), stored
        weights, stored = self._matrices[key]
        return DensePlan(weights, self._archive.add(product.bias), stored)
