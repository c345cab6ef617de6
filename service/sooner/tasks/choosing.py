"""Which task a model has, and which decision, from its graph, its settings and the files beside it."""

import logging
import math
from pathlib import Path
from typing import Any, NamedTuple

from sooner.errors import SoonerError
from sooner.formats.images import images_in
from sooner.formats.selection import Selection
from sooner.runtime.program import Program
from sooner.runtime.signature import Head, Signature
from sooner.sources import folder as names
from sooner.sources.folder import ModelFolder, present_files, read_folder
from sooner.sources.location import Location
from sooner.stopping.decisions.classes import DEFAULT_THRESHOLD, Argmax, LabelsAboveThreshold, Threshold, TokenLabels
from sooner.stopping.decisions.values import Decision
from sooner.tasks.embedding import Embedding, SparseEmbedding
from sooner.tasks.images import ImageClassification, ImageScoring, images_refused, takes_pixels
from sooner.tasks.reranking import Reranking
from sooner.tasks.settings import ModelSettings
from sooner.tasks.tagging import Tagging, TokenDecisions
from sooner.tasks.task import Task
from sooner.tasks.tensors import TensorTask
from sooner.tasks.texts import Classification, Scoring, TextTask
from sooner.tasks.zero_shot import ZeroShot, entailment_class
from sooner.text.loading import TextModel, load_text, takes_tokens, text_refused
from sooner.text.pooling import EMBEDDING, SPARSE
from sooner.text.rows import is_text

_IMAGE_FILES = {names.IMAGE_CONFIG, names.PROCESSOR_CONFIG}

_log = logging.getLogger("sooner")


class Tasks(NamedTuple):
    """Every model takes its graph's tensors. One with a task of its own takes that task's inputs as well."""

    own: Task | None
    tensor_decision: Decision
    graph_path: Path
    text_fault: SoonerError | None = None  # why a model with a tokenizer takes no text, or one of images no files

    def for_tensors(self, signature: Signature, selection: Selection) -> TensorTask:
        def explain(error: SoonerError, x: Any) -> SoonerError:
            if takes_pixels(signature) and images_in(x):
                return images_refused(self.text_fault)
            if is_text(x):
                return text_refused(error, signature, self.graph_path, self.text_fault)
            if self.own and self.own.note:
                return SoonerError(f"{error}. Of this model: {self.own.note}", error.code)
            if self.own and self.own.takes_text and isinstance(x, list):
                return SoonerError(f"{error}. For text, give one string or more, and only strings", error.code)
            return error

        teaches = self.own is None or self.own.has_graph_scores
        task = TensorTask(self.tensor_decision, signature, selection, explain, teaches=teaches)
        if self.text_fault:
            task.note = f"it takes only tensors: {self.text_fault}"
        elif takes_pixels(signature):
            task.note = "it is a model of images, and `predict` gives its graph's outputs for a tensor of pixels"
        return task


def choose_tasks(location: Location, graph: Program, settings: ModelSettings) -> Tasks:
    stated = _stated_decision(location.name, graph.signature.head, settings)
    classes, place = _classes_of_a_row(graph.signature), location.graph.parent
    if location.from_hub and classes and not takes_tokens(graph.signature):
        stated = _labelled(stated, read_folder(place), classes, settings)
    task: Task | None = None
    try:
        if takes_tokens(graph.signature):
            task = _task_with_tokenizer(location, graph, stated, settings)
        elif classes and takes_pixels(graph.signature) and present_files(place).keys() & _IMAGE_FILES:
            task = _image_task(read_folder(place), graph.signature, stated, classes, settings)
    except SoonerError as fault:
        inputs = "text" if takes_tokens(graph.signature) else "image files"
        _log.warning("%s takes no %s, only tensors: %s", location.name, inputs, fault)
        return Tasks(None, stated, location.graph, fault)
    return Tasks(task, stated, location.graph)


def _image_task(
    folder: ModelFolder, signature: Signature, stated: Decision, classes: int, settings: ModelSettings
) -> Task | None:
    if not folder.image_config:
        return None
    decision = _labelled(stated, folder, classes, settings)
    task = ImageScoring if decision.kind == "value" and decision.labels else ImageClassification
    return _with_labels(task(decision, folder, signature.inputs[0]), folder, classes)


def _with_labels(task: Task, folder: ModelFolder, classes: int) -> Task:
    """A threshold decides 0 or 1, but its scores still have their names."""
    if task.decision.kind == "threshold":
        task.labels = task.labels or folder.labels(classes)
    return task


def _task_with_tokenizer(location: Location, graph: Program, stated: Decision, settings: ModelSettings) -> Task | None:
    text = load_text(
        location.graph,
        graph,
        max_tokens=settings.max_tokens,
        prompts=settings.prompts,
        pooling_mode=settings.pooling,
        default_pooling=settings.default_pooling,
        normalize=settings.normalize,
        may_embed=stated.kind == "value",
    )
    if text is None:
        return None
    task = _text_task(text, graph.signature.head, stated, settings)
    if note := _note(text):
        task.note = note
        _log.warning("%s: %s", location.name, note)
    return task


def _text_task(text: TextModel, head: Head, stated: Decision, settings: ModelSettings) -> Task:
    if text.pooling and text.pooling.gives == EMBEDDING:
        return Embedding(text, head)
    if text.pooling and text.pooling.gives == SPARSE:
        return SparseEmbedding(text)
    if text.pooling:
        decided, by_token = text.pooling.gives, False
    elif len(head.outputs) == 1 and not text.lacks_pooling:
        decided, by_token = head.outputs[0], head.outputs[0] in text.padding.token_outputs
    else:
        return TextTask(stated, text)
    decision = _labelled(stated, text.folder, text.classes, settings, by_token=by_token)
    if decision.kind == "value" and not by_token:
        if text.classes == 1 and decision.link == "identity":
            return Reranking(text, str(decision.labels[0]) if decision.labels else "LABEL_0")
        if decision.labels and text.folder.is_regression:
            return Scoring(decision, text)
    if decision.kind == "value":
        return TextTask(decision, text)
    if by_token:
        names_each_token = decision.decides_lists and decision.kind == "argmax"
        return Tagging(decision, text, decided) if names_each_token else TokenDecisions(decision, text)
    entails = entailment_class(decision.labels) if decision.kind == "argmax" else None
    if entails is not None:
        return ZeroShot(decision, text, entails)
    return _with_labels(Classification(decision, text), text.folder, text.classes)


def _note(text: TextModel) -> str | None:
    """Of a model that gives less than its users may expect: what kind it is, and what works."""
    folder, architecture = text.folder, text.folder.architecture
    how = "with --pooling, or `pooling` in its settings"
    if names.SETFIT_CONFIG in folder.files or (folder.path / names.SETFIT_HEAD).exists():
        return (
            "it is a SetFit model, whose head is a pickle and is never loaded, so it gives its body's vectors and no "
            "labels; export it whole with SetFit's ONNX exporter"
        )
    if architecture.endswith("ForQuestionAnswering"):
        return (
            "it is a question-answering model, and Sooner picks no answer; `predict` gives the start_logits and "
            "end_logits of a pair [question, context]"
        )
    if text.pooling:
        return None
    if folder.is_masked_language_model:
        return f"it is a masked language model, so it gives no vectors until you name one of splade, cls or mean {how}"
    if folder.is_language_model and not folder.answer_tokens:
        reranks = "to rerank, save it with sentence-transformers' CrossEncoder"
        return f"it is a language model, and Sooner writes no text; for vectors, name lasttoken {how}; {reranks}"
    if text.lacks_pooling:
        return f"its files name no pooling, so it gives token states only; for vectors, name cls or mean {how}"
    return None


def _stated_decision(name: str, head: Head, settings: ModelSettings) -> Decision:
    """The one that the settings or the graph state. Tensors get this, whatever config.json says."""
    kind = settings.decision or head.decision
    if kind == "value":
        return Decision(head.link, head.labels)
    if len(head.outputs) != 1:
        has = ", ".join(head.outputs) or "none that is float"
        raise SoonerError(f'a decision is read from one output, and {name} has {has}; set output = "…"', "bad_option")
    if kind == "argmax":
        return Argmax(head.link, head.labels)
    usual = math.log(DEFAULT_THRESHOLD) if head.link == "log_softmax" else DEFAULT_THRESHOLD
    return Threshold(head.link, head.labels, threshold=usual if settings.threshold is None else settings.threshold)


def _labelled(
    stated: Decision, folder: ModelFolder, classes: int, settings: ModelSettings, *, by_token: bool = False
) -> Decision:
    """The decision that config.json describes. One that is stated is kept, and gets the labels."""
    labels = None if settings.decision == "value" else folder.labels(classes)
    # One output that was trained as a label of its own is a reranker's score, if CrossEncoder saved it.
    multi_label = folder.multi_label and not by_token and not (classes == 1 and folder.sentence.is_cross_encoder)
    if labels is None:
        return stated
    if folder.is_regression or (classes == 1 and not multi_label):
        return Decision(stated.link, labels) if stated.kind == "value" and not by_token else stated
    if stated.cut_off is not None:
        gives_lists = multi_label and classes > 1
        return LabelsAboveThreshold(stated.link, labels, threshold=stated.cut_off) if gives_lists else stated
    if multi_label and stated.kind == "value":
        threshold = DEFAULT_THRESHOLD if settings.threshold is None else settings.threshold
        several = LabelsAboveThreshold("sigmoid", labels, logits=True, threshold=threshold)
        return several if classes > 1 else Threshold("sigmoid", logits=True, threshold=threshold)
    return (TokenLabels if by_token else Argmax)(stated.link, labels, logits=stated.link == "identity")


def _classes_of_a_row(signature: Signature) -> int | None:
    """The width of the one decided output, if that has the shape (rows, classes)."""
    shapes = [spec.shape for spec in signature.outputs if (spec.name,) == signature.head.outputs]
    return shapes[0][1] if shapes and len(shapes[0]) == 2 else None
