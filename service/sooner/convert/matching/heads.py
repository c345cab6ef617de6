"""Reading a model's decision, scores and class labels from the end of its graph."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sooner.convert.matching.elementwise import link_of
from sooner.convert.probing.trace import Shape
from sooner.convert.reading.graph import RESHAPES, Graph, attributes, listed, operator
from sooner.errors import SoonerError
from sooner.runtime.signature import Head, Labels, Tensors

_COPIES = {"Identity", "Cast", "ZipMap"}
_CLASSIFIERS = {"LinearClassifier", "TreeEnsembleClassifier", "SVMClassifier"}


@dataclass(frozen=True)
class FoundHead:
    head: Head
    scores: tuple[str, ...]
    scores_are_labels: bool = False
    note: str | None = None
    is_argmax: bool = False  # the head's output is the index or the label of the highest score

    def with_labels(self, columns: Mapping[str, Labels]) -> "FoundHead":
        """ZipMap names the classes even where no output is a label."""
        labels = columns.get(self.head.outputs[0]) if self.head.decision != "value" else None
        return replace(self, head=replace(self.head, labels=labels)) if labels else self

    def from_outputs(self, outputs: Tensors) -> "FoundHead":
        """The same decision, for a graph that onnxruntime runs in one piece."""
        head, (first, *_) = self.head, self.head.outputs or ("",)
        if set(self.scores) <= outputs.keys() and head.link == "identity":
            return self
        if self.is_argmax:
            return self  # nothing is fused into an ArgMax, so its scores cost nothing to take out
        if outputs[first].dtype.kind != "f":
            return FoundHead(replace(head, link="identity"), (first,), scores_are_labels=True)
        two_columns = head.decision == "threshold" and head.labels and outputs[first].shape[-1:] == (2,)
        return FoundHead(replace(head, link="identity", decision="argmax" if two_columns else head.decision), (first,))


def read_head(graph: Graph, shapes: Mapping[str, Shape], outputs: Tensors, chosen: str | None) -> FoundHead:
    """`outputs` are the model's on a probe."""
    if chosen is not None and chosen not in outputs:
        names = ", ".join(map(repr, outputs))
        raise SoonerError(f"output: the model has no output {chosen!r}; it has {names}", "bad_option")
    floats = [name for name, value in outputs.items() if value.dtype.kind == "f"]
    choices = {name: choice for name in outputs if (choice := _choice(graph, shapes, name, outputs))}
    linked = {name: reading for name in floats if (reading := _linked(graph, shapes, name))}

    readings: dict[str, FoundHead] = {}
    for name, choice in choices.items():
        source = graph.origin(choice.scores[0], _COPIES)
        same_values = next((other for other in floats if graph.origin(other, _COPIES) == source), None)
        if same_values is None and (base := _linked(graph, shapes, source)) and base.head.link != "sigmoid":
            choice = replace(choice, head=replace(choice.head, link=base.head.link), scores=base.scores)
        elif same_values is not None:
            base = linked.get(same_values) or FoundHead(Head((same_values,), "argmax"), (same_values,))
            if base.head.decision == "threshold" and base.head.labels is None:  # the highest of several sigmoids
                base = replace(base, head=replace(base.head, decision="argmax"))
            choice = readings[same_values] = replace(base, head=replace(base.head, labels=choice.head.labels))
        readings[name] = choice
    readings = linked | readings

    if chosen is not None:
        numeric = outputs[chosen].dtype.kind != "O"
        return readings.get(chosen) or FoundHead(Head((chosen,), "value"), (chosen,) if numeric else ())
    if len({reading.scores for reading in readings.values()}) == 1:
        return max(
            readings.values(), key=lambda reading: (bool(reading.head.labels), reading.head.outputs[0] in floats)
        )
    bare = tuple(floats or (name for name, value in outputs.items() if value.dtype.kind != "O"))
    note = f'several outputs hold a decision ({", ".join(readings)}); pick one with output = "NAME"'
    return FoundHead(Head(bare, "value"), bare, note=note if readings else None)


def _linked(graph: Graph, shapes: Mapping[str, Shape], name: str) -> FoundHead | None:
    """An output that is a softmax, a log-softmax, a sigmoid, or the two columns 1 − sigmoid and sigmoid."""
    node = graph.maker(name, _COPIES | RESHAPES)
    if node is None or node.output[0] not in graph.variable:
        return None
    shape = shapes.get(node.output[0])
    if operator(node) == "Concat" and len(node.input) == 2 and (shapes.get(name) or ())[1:] == (2,):
        negative, positive = (graph.origin(part, _COPIES | RESHAPES) for part in node.input)
        sub, sigmoid = graph.producers.get(negative), graph.producers.get(positive)
        if sub and sigmoid and (operator(sub), operator(sigmoid)) == ("Sub", "Sigmoid"):
            one, other = sub.input
            complement = graph.origin(other, _COPIES | RESHAPES) == positive and one not in graph.variable
            if complement and np.all(graph.constant(one) == 1):
                return FoundHead(Head((name,), "threshold", "sigmoid", (0, 1)), (sigmoid.input[0],))
    if shape is None and graph.origin(name, _COPIES) == node.output[0]:
        shape = shapes.get(name)
    link = link_of(graph, node, shape)
    if link is None or (link != "sigmoid" and shape != shapes.get(name)):
        return None
    return FoundHead(Head((name,), "threshold" if link == "sigmoid" else "argmax", link), (node.input[0],))


def _choice(graph: Graph, shapes: Mapping[str, Shape], name: str, outputs: Tensors) -> FoundHead | None:
    """An output that is a class: an ArgMax, perhaps looked up in a list of labels, or a classifier's own label."""
    labels: Labels | None = None
    origin = graph.origin(name, _COPIES | RESHAPES)
    node = graph.producers.get(origin)
    if node and operator(node) in _CLASSIFIERS and origin == node.output[0]:
        labels = listed(node, "classlabels_")
        for other, scores in outputs.items():
            # An SVM votes, so its label need not be the class with the highest score.
            fits = operator(node) != "SVMClassifier" and scores.dtype.kind == "f" and scores.shape[1:] == (len(labels),)
            ours = fits and other in graph.downstream(node.output[1:])
            if ours and [labels[best] for best in scores.argmax(axis=1)] == outputs[name].ravel().tolist():
                return FoundHead(Head((other,), "argmax", labels=labels), (other,))
        return FoundHead(Head((name,), "argmax", labels=labels), (name,), scores_are_labels=True)

    if node and operator(node) in ("ArrayFeatureExtractor", "Gather") and node.input[0] not in graph.variable:
        table: Any = graph.constant(node.input[0])
        if table.ndim != 1 or table.dtype.kind == "f":
            return None
        labels = tuple(table.tolist() if table.dtype.kind == "O" else map(int, table.astype(outputs[name].dtype)))
        node = graph.maker(node.input[1], _COPIES | RESHAPES)
    if node is None or operator(node) != "ArgMax" or not (shape := shapes.get(node.input[0])):
        return None
    if attributes(node).get("axis", 0) % len(shape) != len(shape) - 1 or (labels and len(labels) != shape[-1]):
        return None
    return FoundHead(Head((name,), "argmax", labels=labels), (node.input[0],), is_argmax=True)
