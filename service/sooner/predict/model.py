"""The public face of a loaded model: `load` and `Model`."""

import os
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner.predict.prediction import Prediction
from sooner.predict.predictor import Predictor, load_predictor
from sooner.predict.report import CalibrationReport
from sooner.runtime.signature import Signature, Tensors
from sooner.stopping.decisions.values import Kind
from sooner.stopping.options import NO_OPTIONS, StopOptions, validated
from sooner.tasks.events import Event
from sooner.tasks.reranking import DOCUMENTS, QUERY
from sooner.text.rows import TEXT
from sooner.text.sentence_modules import EMBEDDING
from sooner.work import complete, events


class Model:
    """Made by `load`. Safe to call from several threads."""

    def __init__(self, predictor: Predictor) -> None:
        self._predictor = predictor
        self.path: Path = predictor.path
        self.decision: Kind = predictor.task.decision.kind
        self.exact_by_default = predictor.exact_by_default

    @property
    def name(self) -> str:
        return self._predictor.name

    @name.setter
    def name(self, name: str) -> None:
        self._predictor.name = name

    @property
    def resolutions(self) -> int:
        return self._predictor.resolutions

    @property
    def signature(self) -> Signature:
        return self._predictor.signature

    def refine(self, x: Any, *, id: str | int | None = None, **options: Any) -> Iterator[Event]:
        """Each resolution's event, computed as it is asked for.

        `x` is an array, a dict of arrays by input name, or a table with named columns.
        For a text model it may be a text, or a list of texts or of pairs;
        for a reranker also {"query": text, "documents": texts}.
        """
        return _events(self._begin(x, id, options, last_only=False))

    def predict(self, x: Any, *, id: str | int | None = None, **options: Any) -> Event:
        """The last event only. Resolutions that settle too few rows to pay are skipped."""
        return _last_event(self._begin(x, id, options, last_only=True))

    def embed(self, texts: Any, **options: Any) -> NDArray[np.float32]:
        """The vectors, (texts, width). `min_cosine` is 0.99, unless the options or settings give one."""
        arrived, predictor = time.monotonic(), self._predictor
        checked = predictor.embedding_options(_checked(options))
        # Under this name, anything but text is refused rather than taken for tensors.
        x = texts if predictor.task.accepts(texts) else {TEXT: texts}
        prediction = predictor.begin(x, checked, request_id=None, arrived=arrived, last_only=True)
        return _last_event(prediction).outputs[EMBEDDING]

    def rerank(self, query: str, documents: Sequence[str], top_n: int | None = None, **options: Any) -> Event:
        """The last event. Its `ranking` holds the indices of the `top_n` best documents, and `scores` every score."""
        self._predictor.task.require("reranking")
        return self.predict({QUERY: query, DOCUMENTS: documents}, top_n=top_n, **options)

    def calibrate(
        self,
        samples: Any = None,
        *,
        provisional: bool = False,
        risk: float | None = None,
        columns: Sequence[str] = (),
        fit: bool | None = None,
        progress: bool = False,
    ) -> CalibrationReport:
        """Measure error bars on rows like those that the model will see, and store them beside it. No labels needed.

        A text model needs no samples: it is then calibrated on made-up texts, provisionally and with no guarantee.
        With `provisional`, such texts join samples that are too few for the risk.
        `risk` becomes that of requests that give none, unless the model's settings have one.
        If the model's rows affect each other, each request is one sample: give a list of them.
        Samples that hold NaN or infinity are left out.
        Planes are fitted to spare samples where that pays; `fit` says to do so always, or never.
        The names of a table's columns, or else `columns`, are stored too, and later tables are read by them.
        """
        return self._predictor.calibrate(
            samples, provisional=provisional, risk=risk, columns=columns, fit=fit, progress=progress
        )

    def prepare(self, x: Any) -> Tensors:
        """`x`, checked and shaped as the model takes it. Text is tokenized."""
        return self._predictor.prepare(x)

    def describe(self) -> dict[str, Any]:
        """What `sooner inspect --json` prints."""
        return self._predictor.describe()

    def close(self) -> None:
        """Save what the model has learnt. It can still answer."""
        self._predictor.close()

    def _begin(self, x: Any, request_id: str | int | None, options: dict[str, Any], *, last_only: bool) -> Prediction:
        arrived = time.monotonic()
        return self._predictor.begin(x, _checked(options), request_id=request_id, arrived=arrived, last_only=last_only)


def load(
    path: str | os.PathLike[str],
    *,
    name: str | None = None,
    threads: int | None = None,
    data_dir: str | os.PathLike[str] | None = None,
    learn: bool = False,
    progress: bool = False,
    **settings: Any,
) -> Model:
    """Load an ONNX file, a model folder or hf:ORG/NAME. `settings` take the place of those in NAME.toml.

    With `learn`, the model calibrates and audits itself on the rows that it answers, and keeps that in `data_dir`.
    """
    predictor = load_predictor(
        path, name=name, threads=threads, data_dir=data_dir, learn=learn, progress=progress, **settings
    )
    return Model(predictor)


def _checked(options: dict[str, Any]) -> StopOptions:
    return validated(StopOptions, options) if options else NO_OPTIONS


def _events(prediction: Prediction) -> Iterator[Event]:
    yield from events(prediction)
    _audit(prediction)


def _last_event(prediction: Prediction) -> Event:
    event: Event = complete(prediction)
    _audit(prediction)
    return event


def _audit(answered: Prediction) -> None:
    """Without a server, audits run on the caller's time."""
    if follow_up := answered.follow_up():
        complete(follow_up.work)
