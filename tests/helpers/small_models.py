"""Seeded models that are large enough for early resolutions to pay, and rows for them."""

import numpy as np

from onnx_graphs import GraphBuilder

WIDTH = 24


def saved(folder, last="Softmax", outputs=5, seed=0):
    graph = GraphBuilder(seed)
    scores = graph.Mul(graph.mlp(graph.input("rows", WIDTH), WIDTH, 512, 512, outputs), 300.0)
    return graph.save(folder, getattr(graph, last)(scores))


def rows(count, seed=0):
    return np.random.default_rng(seed).normal(size=(count, WIDTH)).astype(np.float32)


def only_output(event):
    (output,) = event.outputs.values()
    return output
