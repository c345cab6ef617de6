"""A model's graph, indexed by tensor name. It is never changed; `dataclasses.replace` makes a new one."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from graphlib import TopologicalSorter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnx import ModelProto, NodeProto, TensorProto, ValueInfoProto, helper, numpy_helper

from sooner.convert.reading.model_file import LARGE_BYTES, TensorOnDisk, subgraphs
from sooner.kernels.layers import Link
from sooner.runtime.sessions import Session
from sooner.runtime.signature import Labels

LINKS: dict[str, Link] = {"Softmax": "softmax", "LogSoftmax": "log_softmax", "Sigmoid": "sigmoid"}
SHAPE_READERS = {"Shape", "Size"}
RESHAPES = {"Reshape", "Flatten", "Squeeze", "Unsqueeze"}
_RANDOM = {"RandomNormal", "RandomUniform", "RandomNormalLike", "RandomUniformLike", "Bernoulli", "Multinomial"}
_FIRST_IR_WITH_PLAIN_INITIALIZERS = 4
_new_names = map("sooner/{}".format, itertools.count())


def operator(node: NodeProto | None) -> str:
    """The operator's name, with its domain unless that is one of ONNX's own."""
    if node is None:
        return ""
    return str(node.op_type) if node.domain in ("", "ai.onnx", "ai.onnx.ml") else f"{node.domain}.{node.op_type}"


def attributes(node: NodeProto) -> dict[str, Any]:
    return {field.name: helper.get_attribute_value(field) for field in node.attribute}


def listed(node: NodeProto, *prefixes: str) -> Labels:
    """The integers or strings of the node's attribute whose name starts like this."""
    found = next((value for key, value in attributes(node).items() if key.startswith(prefixes) and value), ())
    return tuple(each.decode() if isinstance(each, bytes) else each for each in found)


def reads(node: NodeProto) -> list[str]:
    """The node's inputs, and what the bodies of an If, Loop or Scan take from outside."""
    names = [name for name in node.input if name]
    for body in subgraphs(node):
        own = {value.name for value in body.input} | {tensor.name for tensor in body.initializer}
        own.update(name for inner in body.node for name in inner.output)
        used = [*(name for inner in body.node for name in reads(inner)), *(value.name for value in body.output)]
        names += [name for name in used if name not in own]
    return names


def renamed(node: NodeProto, names: Mapping[str, str]) -> NodeProto:
    """With these of its inputs and outputs under other names."""
    if names.keys().isdisjoint([*node.input, *node.output]):
        return node
    copy = NodeProto()
    copy.CopyFrom(node)
    copy.input[:] = [names.get(name, name) for name in node.input]
    copy.output[:] = [names.get(name, name) for name in node.output]
    return copy


@dataclass(frozen=True)
class Graph:
    model: ModelProto  # for its versions, functions and sparse initializers
    nodes: list[NodeProto]  # each after those that it reads
    initializers: dict[str, TensorProto]
    large: Mapping[str, TensorOnDisk]  # the initializers that stay on disk
    inputs: dict[str, ValueInfoProto]  # without those that have a default
    outputs: dict[str, ValueInfoProto]
    _folded: dict[str, NDArray[Any]] = field(default_factory=dict)

    @classmethod
    def of(cls, model: ModelProto, large: Mapping[str, TensorOnDisk]) -> "Graph":
        graph = model.graph
        made_by = {name: index for index, node in enumerate(graph.node) for name in node.output}
        needs = {at: [made_by[name] for name in reads(node) if name in made_by] for at, node in enumerate(graph.node)}
        initializers = {tensor.name: tensor for tensor in graph.initializer}
        return cls(
            model,
            [graph.node[index] for index in TopologicalSorter(needs).static_order()],
            initializers,
            large,
            {value.name: value for value in graph.input if value.name not in initializers},
            {value.name: value for value in graph.output},
        )

    @cached_property
    def opset(self) -> int:
        return max((entry.version for entry in self.model.opset_import if entry.domain in ("", "ai.onnx")), default=1)

    @cached_property
    def optional_inputs(self) -> dict[str, ValueInfoProto]:
        """Inputs with an initializer as their default. In older files, every constant had to be written that way."""
        if self.model.ir_version < _FIRST_IR_WITH_PLAIN_INITIALIZERS:
            return {}
        return {value.name: value for value in self.model.graph.input if value.name in self.initializers}

    def without_defaults(self, names: Collection[str]) -> "Graph":
        """With these optional inputs as required ones."""
        return replace(
            self,
            inputs=self.inputs | {name: self.optional_inputs[name] for name in names},
            initializers={name: tensor for name, tensor in self.initializers.items() if name not in names},
            large={name: tensor for name, tensor in self.large.items() if name not in names},
            _folded={},
        )

    @cached_property
    def producers(self) -> dict[str, NodeProto]:
        return {name: node for node in self.nodes for name in node.output if name}

    @cached_property
    def consumers(self) -> Mapping[str, list[NodeProto]]:
        consumers = defaultdict(list)
        for node in self.nodes:
            for name in dict.fromkeys(reads(node)):
                consumers[name].append(node)
        return consumers

    @cached_property
    def variable(self) -> set[str]:
        """Every tensor that is not a constant."""
        return self.downstream([*self.inputs, *(node.output[0] for node in self.nodes if node.op_type in _RANDOM)])

    @cached_property
    def value_dependent(self) -> set[str]:
        """The tensors that depend on the inputs' values, and not only on their shapes."""
        return self.downstream(self.inputs, stop_at=SHAPE_READERS)

    @cached_property
    def columns(self) -> dict[str, Labels]:
        """The class labels of each output that a ZipMap has made."""
        nodes = {name: self.maker(name, through={"Identity"}) for name in self.outputs}
        return {name: listed(at, "classlabels_") for name, at in nodes.items() if at and operator(at) == "ZipMap"}

    @cached_property
    def _links(self) -> list[tuple[list[str], list[str]]]:
        """What each node reads and writes. Protobuf is slow to give that again and again."""
        return [(reads(node), list(filter(None, node.output))) for node in self.nodes]

    @cached_property
    def _places(self) -> dict[str, int]:
        """Of each tensor's node."""
        return {name: place for place, (_, outputs) in enumerate(self._links) for name in outputs}

    def origin(self, name: str, through: Collection[str]) -> str:
        """The tensor from which `name` was made by these operators alone."""
        while operator(node := self.producers.get(name)) in through and node:
            name = node.input[0]
        return name

    def maker(self, name: str, through: Collection[str] = ()) -> NodeProto | None:
        return self.producers.get(self.origin(name, through))

    def only_user(self, name: str, ignored: Collection[str] = ()) -> NodeProto | None:
        users = [node for node in self.consumers[name] if operator(node) not in ignored]
        return users[0] if len(users) == 1 and name not in self.outputs else None

    def downstream(self, names: Iterable[str], stop_at: Collection[str] = ()) -> set[str]:
        reached = set(names)
        for node, (inputs, outputs) in zip(self.nodes, self._links, strict=True):
            if not reached.isdisjoint(inputs) and operator(node) not in stop_at:
                reached.update(outputs)
        return reached

    def upstream(self, names: Iterable[str], given: Collection[str] = ()) -> list[NodeProto]:
        """The nodes that it takes to compute `names` from `given`, in order."""
        waiting, places = list(names), set[int]()
        while waiting:
            name = waiting.pop()
            if name not in given and (place := self._places.get(name)) is not None and place not in places:
                places.add(place)
                waiting += self._links[place][0]
        return [self.nodes[place] for place in sorted(places)]

    def rebuilt(self, nodes: list[NodeProto], constants: Mapping[str, NDArray[Any]] | None = None) -> "Graph":
        """With other nodes, and the further constants that they read."""
        added = {name: numpy_helper.from_array(value, name) for name, value in (constants or {}).items()}
        return replace(self, nodes=nodes, initializers=self.initializers | added)

    def rewritten(self, rewrite: Callable[["NodeWriter", NodeProto], object]) -> "Graph":
        """Each node gives way to those that `rewrite` writes for it, if it writes any."""
        writer = NodeWriter(self)
        for node in self.nodes:
            count = len(writer.nodes)
            rewrite(writer, node)
            if len(writer.nodes) == count:
                writer.nodes.append(node)
        return self.rebuilt(writer.nodes, writer.constants)

    def pruned(self) -> "Graph":
        """Without the nodes that no output needs."""
        return replace(self, nodes=self.upstream(self.outputs))

    def constant(self, name: str) -> NDArray[Any]:
        """Large values are read again each time, so that no more than one needs to be in memory."""
        if name in self.large:
            return self.large[name].read()
        if name in self.initializers:
            return numpy_helper.to_array(self.initializers[name])
        if (value := self._folded.get(name)) is None:
            value = Evaluator(self, [name], {}).run({})[name]
            if value.nbytes < LARGE_BYTES:
                self._folded[name] = value
        return value

    def extract(
        self,
        outputs: Sequence[str],
        given: Mapping[str, ValueInfoProto],
        *,
        large_as_inputs: bool = False,
        all_inputs: bool = False,
    ) -> ModelProto:
        """The part that computes `outputs` from those of `given` that it needs, or from all of them."""
        nodes = self.upstream(outputs, given)
        used = dict.fromkeys([*(name for node in nodes for name in reads(node)), *outputs])
        inputs = [given[name] for name in (given if all_inputs else used) if name in given]
        tensors = [self.initializers[name] for name in used if name in self.initializers]
        if large_as_inputs:
            inputs += [
                helper.make_tensor_value_info(tensor.name, tensor.data_type, list(tensor.dims))
                for tensor in tensors
                if tensor.name in self.large
            ]
            tensors = [tensor for tensor in tensors if tensor.name not in self.large]
        sparse = [tensor for tensor in self.model.graph.sparse_initializer if tensor.values.name in used]
        results = [helper.make_empty_tensor_value_info(name) for name in outputs]
        return helper.make_model(
            helper.make_graph(nodes, "stage", inputs, results, tensors, sparse_initializer=sparse),
            ir_version=max(self.model.ir_version, _FIRST_IR_WITH_PLAIN_INITIALIZERS),
            opset_imports=self.model.opset_import,
            functions=self.model.functions,
        )


class NodeWriter:
    """New nodes for a graph, and the constants that they read."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.nodes, self.constants = graph, list[NodeProto](), dict[str, NDArray[Any]]()

    def add(self, op_type: str, *inputs: Any, output: str = "", **settings: Any) -> str:
        """Each input is a tensor's name or a constant's value. Returns the output's name."""
        names = [each if isinstance(each, str) else self.constant(each) for each in inputs]
        self.nodes.append(helper.make_node(op_type, names, [output := output or next(_new_names)], **settings))
        return output

    def constant(self, value: Any) -> str:
        self.constants[name := next(_new_names)] = np.asarray(value)
        return name


class Evaluator:
    """Computes any tensors of a graph in onnxruntime, without optimisations and with one copy of the weights."""

    def __init__(self, graph: Graph, outputs: Sequence[str], given: Mapping[str, ValueInfoProto]) -> None:
        model = graph.extract(outputs, given, large_as_inputs=True)
        self._outputs = list(outputs)
        self.inputs = [value.name for value in model.graph.input if value.name in given]
        self._weights = {value.name: graph.constant(value.name) for value in model.graph.input[len(self.inputs) :]}
        self._session = Session(model.SerializeToString(), columns=graph.columns, short_lived=True, optimise=False)

    def run(self, inputs: Mapping[str, Any]) -> dict[str, Any]:
        return self._session.run(self._outputs, self._weights | {name: inputs[name] for name in self.inputs})
