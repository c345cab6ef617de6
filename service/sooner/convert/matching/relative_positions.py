"""DeBERTa's attention, whose scores also multiply each query and each key by an embedding of their distance.

The buckets and lookups that choose those embeddings are not read. Queries that are unit vectors, with keys of zero,
make the graph show the embedding for each distance; and likewise keys. Random ones then prove the form.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnx import helper

from sooner.convert.probing.reference import agree
from sooner.convert.probing.trace import Sizes, type_of
from sooner.convert.reading.graph import Evaluator, Graph
from sooner.kernels.region import Attention, RelativePositions
from sooner.runtime.sessions import INPUT_ERRORS

# The distances that are probed in turn. Buckets widen with the distance, so the last one must fill half of the probe.
_DISTANCES = (1024, 2048)


def split_into_heads(x: NDArray[Any], width: int) -> NDArray[Any]:
    """From (sequences, tokens, heads · width) to (sequences, heads, tokens, width)."""
    return x.reshape(*x.shape[:2], -1, width).swapaxes(1, 2)


def head_scores(layer: Attention, queries: NDArray[Any], keys: NDArray[Any]) -> NDArray[Any]:
    """Before the mask, for queries and keys that are split into heads."""
    scores: NDArray[Any] = queries @ keys.swapaxes(2, 3)
    if layer.relative:
        scores += _by_distance(queries, layer.relative.keys)
        scores += _by_distance(keys, layer.relative.queries).swapaxes(2, 3)
    scores *= np.float32(layer.scale)
    return scores


def _by_distance(heads: NDArray[Any], table: NDArray[Any]) -> NDArray[Any]:
    """[..., i, j] is heads[..., i, :] · table[:, reach + j − i]."""
    reach, places = table.shape[1] // 2, np.arange(heads.shape[2])
    products = heads @ table.reshape(-1, heads.shape[3], table.shape[1])
    columns = (places - places[:, np.newaxis]).clip(-reach, reach) + reach
    return np.asarray(products.reshape(*heads.shape[:2], -1).take(columns + table.shape[1] * places[:, np.newaxis], 2))


def read_relative_positions(
    graph: Graph, sizes: Sizes, scores: str, by_token: Sequence[str], layer: Attention
) -> RelativePositions | None:
    """`by_token` are the queries, the keys, and other tensors of tokens whose shapes the `scores` may depend on."""
    given = graph.inputs | {name: type_of(name, np.zeros(0, np.float32)) for name in by_token}
    evaluator, (sequences, probed, width) = Evaluator(graph, [scores], given), sizes[by_token[0]][1]
    head_width = width // layer.heads

    def scores_of(queries: NDArray[Any], keys: NDArray[Any]) -> NDArray[Any]:
        """(heads, tokens, tokens), for one sequence's queries and keys."""
        tokens, inputs = len(queries), {}
        for name in evaluator.inputs:
            axes = zip(*sizes[name], strict=True)
            shape = [tokens if one != other == probed else other for one, other in axes]
            inputs[name] = np.zeros(shape, helper.tensor_dtype_to_np_dtype(given[name].type.tensor_type.elem_type))
        inputs |= {name: np.stack([x] * sequences) for name, x in zip(by_token, (queries, keys), strict=False)}
        return np.asarray(evaluator.run(inputs)[scores].reshape(-1, layer.heads, tokens, tokens)[0])

    for distance in _DISTANCES:
        tokens = head_width * (distance // head_width + 2)
        units = np.tile(np.eye(head_width, dtype=np.float32), (tokens // head_width, layer.heads))
        try:
            shown = [scores_of(units, 0 * units), scores_of(0 * units, units).swapaxes(1, 2)]
        except (*INPUT_ERRORS, ValueError):  # the graph takes no such length
            return None
        tables = np.stack([_table(each, head_width, distance) for each in shown]) / np.float32(layer.scale)
        changes = np.flatnonzero((tables[..., 1:] != tables[..., :-1]).any(axis=(0, 1)))
        reach = int(max(distance - changes.min(initial=distance), changes.max(initial=0) + 1 - distance, 1))
        if 2 * reach <= distance:
            relative = RelativePositions(*np.ascontiguousarray(tables[..., distance - reach : distance + reach + 1]))
            queries, keys = np.random.default_rng(0).standard_normal((2, 1, tokens, width), np.float32)
            heads = (split_into_heads(each, head_width) for each in (queries, keys))
            is_proven = agree(head_scores(replace(layer, relative=relative), *heads)[0], scores_of(queries[0], keys[0]))
            return relative if is_proven else None
    return None


def _table(scores: NDArray[Any], head_width: int, distance: int) -> NDArray[Any]:
    """(width, 2 · distance + 1). Token i was unit vector i % head_width: the first ones see ahead, the last behind."""
    first = np.arange(head_width)[:, np.newaxis]
    last = scores.shape[1] - head_width + first
    behind, ahead = scores[:, last, last + np.arange(-distance, 0)], scores[:, first, first + np.arange(distance + 1)]
    return np.concatenate([behind, ahead], axis=2).reshape(-1, 2 * distance + 1)
