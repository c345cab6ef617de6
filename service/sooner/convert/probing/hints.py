"""Probes for graphs that refuse random inputs, from what the graph itself says of those that it takes."""

import math
from collections.abc import Iterator
from dataclasses import replace

from sooner.convert.reading.graph import Graph, operator
from sooner.runtime.signature import TensorSpec

Specs = tuple[TensorSpec, ...]

_CACHE_INPUTS = "past"  # how exporters begin the names of a decoder's cached keys and values
_USUAL_IMAGE_SIDES = (224, 256, 384, 192, 512)


def with_token_hints(graph: Graph, specs: Specs) -> Specs:
    """Rows end in the token that the graph searches for, and a cache of earlier tokens is empty."""
    hinted = []
    for spec in specs:
        if spec.name.startswith(_CACHE_INPUTS) and None in spec.shape[1:]:
            spec = replace(spec, probe_shape=(spec.shape[0], *(size or 0 for size in spec.shape[1:])))
        hinted.append(replace(spec, end_token=_searched_token(graph, spec)))
    return tuple(hinted)


def with_image_hints(graph: Graph, specs: Specs) -> Iterator[Specs]:
    """Likely shapes of an image whose channels and size are declared free, though the weights fix them."""
    if len(specs) != 1 or len(specs[0].shape) != 4 or None not in specs[0].shape[1:]:
        return
    convolution = next((node for node in graph.nodes if operator(node) == "Conv"), None)
    if convolution is None or (weights := graph.initializers.get(convolution.input[1])) is None:
        return
    width, channels, *_, patch = weights.dims
    # A vision transformer has a position for each patch of a square, and for a few other tokens.
    shapes = (tuple(tensor.dims) for tensor in graph.initializers.values())
    sides = [math.isqrt(shape[1]) * patch for shape in shapes if len(shape) == 3 and shape[2] == width and shape[1] > 1]
    for side in dict.fromkeys([*sides, *_USUAL_IMAGE_SIDES]):
        sizes = zip(specs[0].shape, (None, channels, side, side), strict=True)
        yield (replace(specs[0], probe_shape=tuple(declared or likely for declared, likely in sizes)),)


def _searched_token(graph: Graph, spec: TensorSpec) -> int | None:
    """The constant of `NonZero(Equal(input, constant))`, unless it is 0 or 1, which probes have anyway."""
    if "int" not in spec.dtype or len(spec.shape) != 2:
        return None
    for node in graph.nodes:
        if operator(node) != "NonZero":
            continue
        test = graph.producers.get(node.input[0])
        while test and operator(test) == "Cast":
            test = graph.producers.get(test.input[0])
        if test and operator(test) == "Equal" and test.input[0] == spec.name and test.input[1] not in graph.variable:
            token = int(graph.constant(test.input[1]).max())
            return token if token > 1 else None
    return None
