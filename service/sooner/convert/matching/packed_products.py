"""Taking apart a product that computes several at once: queries, keys and values, or both halves of a gated layer.

Exporters cut such a result in many ways, so the cutting is not read. It is run on the numbers 0, 1, 2, ... instead,
which shows the columns that each part holds.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnx import NodeProto

from sooner.convert.matching.products import Product
from sooner.convert.probing.trace import Sizes, type_of
from sooner.convert.reading.graph import RESHAPES, Evaluator, Graph, NodeWriter, operator, renamed
from sooner.runtime.signature import Tensors

_CUTS = {"Split", "Slice", "Gather"}
_LAYOUTS = RESHAPES | {"Transpose", "Identity"}
# Fewer columns than this are a head's, such as the start and the end of an answer.
_MIN_COLUMNS = 32
_EXACT_IN_FLOAT32 = 1 << 24


@dataclass(frozen=True)
class _Part:
    """A tensor that is packed[:, :, columns], as (sequences, tokens, *inner) with its axes in `order`."""

    name: str
    columns: NDArray[np.int64]
    inner: tuple[int, ...]
    order: tuple[int, ...]


def with_products_unpacked(
    graph: Graph, products: Mapping[str, Product], sizes: Sizes, runs: Sequence[Tensors]
) -> tuple[Graph, dict[str, Product]]:
    """The graph, and its products with one more for each part. `sizes` gains the shapes of the new tensors."""
    found, parts = dict(products), dict[str, tuple[_Part, str, str]]()
    for product in products.values():
        packed, bias = _with_bias(graph, product)
        for part in _parts(graph, packed, sizes, runs):
            # The part as (sequences, tokens, columns). Fitted planes are stored under this name.
            flat, width = part.name if part.order == (0, 1, 2) else f"{part.name}/sooner/flat", len(part.columns)
            parts[part.name], sizes[flat] = (part, packed, flat), [(*shape[:2], width) for shape in sizes[packed]]
            found[flat] = replace(
                product, output=flat, shape=(product.shape[0], width), bias=bias[part.columns], columns=part.columns
            )

    def rewrite(write: NodeWriter, node: NodeProto) -> None:
        if names := [name for name in node.output if name in parts]:
            # The node stays for the other outputs of a Split.
            write.nodes.append(renamed(node, {name: f"{name}/sooner/unused" for name in names}))
        for part, packed, flat in (parts[name] for name in names):
            write.add("Gather", packed, part.columns, output=flat, axis=2)
            if flat != part.name:
                split = write.add("Reshape", flat, [0, 0, *part.inner])
                sizes[split] = [(*shape[:2], *part.inner) for shape in sizes[packed]]
                write.add("Transpose", split, output=part.name, perm=part.order)

    return graph.rewritten(rewrite), found


def _with_bias(graph: Graph, product: Product) -> tuple[str, NDArray[np.float32]]:
    """The tensor after the product's bias, and that bias."""
    users = graph.consumers[product.output]
    if len(users) == 1 and operator(users[0]) == "Add":
        constants = [graph.constant(name) for name in users[0].input if name not in graph.variable]
        if [each.shape for each in constants] == [product.bias.shape]:
            return users[0].output[0], product.bias + constants[0]
    return product.output, product.bias


def _parts(graph: Graph, packed: str, sizes: Sizes, runs: Sequence[Tensors]) -> list[_Part]:
    """There are none unless every use of `packed` is through a part."""
    names = list(_ends_of_cuts(graph, packed, sizes, is_cut=False)) if len(sizes[packed][0]) == 3 else []
    if not names or None in names:
        return []
    wanted = list(filter(None, names))
    numbers = [np.arange(math.prod(shape), dtype=np.float32).reshape(shape) for shape in sizes[packed]]
    if any(each.size > _EXACT_IN_FLOAT32 for each in numbers):
        return []
    evaluator = Evaluator(graph, wanted, graph.inputs | {packed: type_of(packed, numbers[0])})
    seen = [evaluator.run(run | {packed: each}) for run, each in zip(runs, numbers, strict=True)]
    parts = [_read_part(name, [each[name].astype(np.int64) for each in seen], sizes[packed]) for name in wanted]
    return list(filter(None, parts)) if all(parts) else []


def _ends_of_cuts(graph: Graph, name: str, sizes: Sizes, is_cut: bool) -> Iterator[str | None]:
    """The first tensors of at most four axes after each cut. None stands for any other use."""
    if is_cut and len(sizes[name][0]) <= 4:
        yield name
        return
    if name in graph.outputs:
        yield None
    for node in graph.consumers[name]:
        for output in node.output:
            is_data = node.input[0] == name and graph.value_dependent.isdisjoint(node.input[1:]) and output in sizes
            # A slice that takes all of a probe might still cut a longer input.
            cuts = is_data and operator(node) in _CUTS and math.prod(sizes[output][0]) < math.prod(sizes[name][0])
            if cuts or (is_data and operator(node) in _LAYOUTS):
                yield from _ends_of_cuts(graph, output, sizes, is_cut or cuts)
            elif operator(node) != "Shape":
                yield None


def _read_part(name: str, seen: Sequence[NDArray[Any]], shapes: Sequence[tuple[int, ...]]) -> _Part | None:
    """`seen` holds, for each run, the place in the packed tensor of each of the part's values."""
    for order in itertools.permutations(range(seen[0].ndim)) if seen[0].ndim > 2 else ():
        by_token = [places.transpose(np.argsort(order)) for places in seen]
        columns = by_token[0][0, 0]
        if columns.size >= _MIN_COLUMNS and all(
            np.array_equal(places, np.arange(math.prod(shape)).reshape(shape).take(columns, axis=2, mode="clip"))
            for places, shape in zip(by_token, shapes, strict=True)
        ):
            return _Part(name, columns.flatten(), columns.shape, order)
    return None
