"""Small transformers, spelt in the ways that exporters spell them."""

import numpy as np
from onnx import TensorProto

from onnx_graphs import GraphBuilder

WIDTH, HEADS, WORDS, CLASSES = 64, 4, 66, 3


def transformer(
    folder, *, layers=2, mask="added", norm="operator", scale="scores", head="first", pre_norm=False, twist=None
):
    """`twist` makes attention that is not plain: "heads" mixes up the heads; "positions" scales the queries."""
    g = GraphBuilder()
    ids, kept = (g.input("n", "tokens", name=name, dtype=np.int64) for name in ("input_ids", "attention_mask"))
    x = g.Gather(g.weights(WORDS, WIDTH) * 8, ids)

    def size(tensor, axis):
        return g.Unsqueeze(g.Gather(g.Shape(tensor), axis), [0])

    def places(tensor):
        return g.Range(0, g.Gather(g.Shape(tensor), 1), 1)

    def normalized(h):
        gain, bias = 1 + g.weights(WIDTH), g.weights(WIDTH)
        if norm == "operator":
            return g.LayerNormalization(h, gain, bias)
        centred = g.Sub(h, g.ReduceMean(h, axes=[-1]))
        return g.Add(
            g.Mul(g.Div(centred, g.Sqrt(g.Add(g.ReduceMean(g.Pow(centred, 2.0), axes=[-1]), 1e-5))), gain), bias
        )

    def masked(scores, h):
        if mask == "added":
            return g.Add(scores, g.Mul(g.Sub(1.0, g.Cast(g.Unsqueeze(kept, [1, 2]), to=TensorProto.FLOAT)), -1e4))
        if mask == "filled":
            padding = g.Reshape(g.Equal(kept, 0), g.Concat(size(h, 0), [1, 1], size(h, 1), axis=0))
            return g.Where(g.Cast(g.Expand(padding, g.Shape(scores)), to=TensorProto.BOOL), -3e38, scores)
        if mask in ("square", "from the third query"):  # the first is how transformers 5 spells padding
            queries = g.GreaterOrEqual(g.Unsqueeze(places(ids), [0, 1, 3]), 0 if mask == "square" else 2)
            allowed = g.And(g.And(True, queries), g.Cast(g.Unsqueeze(kept, [1, 2]), to=TensorProto.BOOL))
            square = g.Expand(allowed, g.Concat(size(ids, 0), [1], size(ids, 1), size(ids, 1), axis=0))
            return g.Add(scores, g.Where(square, 0.0, -3e38))
        if mask == "window":  # wider than any probe
            near = g.Less(g.Abs(g.Sub(g.Unsqueeze(places(h), [1]), places(h))), 20)
            return g.Where(near, scores, -1e9)
        return scores

    def attention(h):
        split = g.Concat(size(h, 0), size(h, 1), [HEADS, -1], axis=0)
        q, k, v = (g.Reshape(g.dense(h, WIDTH, WIDTH), split) for _ in range(3))
        if twist == "positions":
            q = g.Mul(q, g.Cos(g.Cast(g.Unsqueeze(places(h), [1, 2]), to=TensorProto.FLOAT)))
        q, k, v = (
            g.Transpose(q, perm=[0, 2, 1, 3]),
            g.Transpose(k, perm=[0, 2, 3, 1]),
            g.Transpose(v, perm=[0, 2, 1, 3]),
        )
        if scale == "scores":
            scores = g.Div(g.MatMul(q, k), 4.0)
        else:
            root = g.Sqrt(g.Div(1.0, g.Sqrt(g.Cast(size(q, -1), to=TensorProto.FLOAT))))
            scores = g.MatMul(g.Mul(q, root), g.Mul(k, root))
        mixed = g.Transpose(
            g.MatMul(g.Softmax(masked(scores, h)), v), perm=[0, 2, 3, 1] if twist == "heads" else [0, 2, 1, 3]
        )
        return g.dense(g.Reshape(mixed, g.Concat(size(mixed, 0), size(mixed, 1), [WIDTH], axis=0)), WIDTH, WIDTH)

    def feed_forward(h):
        h = g.dense(h, WIDTH, 2 * WIDTH)
        return g.dense(g.Mul(g.Mul(h, g.Add(g.Erf(g.Div(h, 2**0.5)), 1.0)), 0.5), 2 * WIDTH, WIDTH)

    for part in [attention, feed_forward] * layers:
        x = g.Add(part(normalized(x)), x) if pre_norm else normalized(g.Add(part(x), x))
    if head == "first":
        x = g.Tanh(g.dense(g.Gather(x, 0, axis=1), WIDTH, WIDTH))
    logits = g.Identity(g.MatMul(x, g.weights(WIDTH, CLASSES) * 8))
    return g.save(folder, logits)


def token_rows(count, tokens=12, seed=0):
    random = np.random.default_rng(seed)
    kept = np.arange(tokens) < random.integers(tokens // 2, tokens + 1, (count, 1))
    return {"input_ids": random.integers(4, WORDS, (count, tokens)) * kept, "attention_mask": kept.astype(np.int64)}
