"""The public face of a loaded model: `load` and `Model`."""

import os
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from sooner.predict.prediction import Prediction
from sooner.predict.predictor import Predictor, load_predictor
from sooner.predict.report import CalibrationReport
from sooner.runtime.signature import Signature, Tensors
from sooner.stopping.decisions.values import Kind
from sooner.stopping.options import NO_OPTIONS, StopOptions, validated
from sooner.tasks.events import Event
from sooner.work import advance, complete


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
        For a text model it may be a text, or a list of texts or of pairs.
        """
        return _events(self._begin(x, id, options, last_only=False))

    def predict(self, x: Any, *, id: str | int | None = None, **options: Any) -> Event:
        """The last event only. Resolutions that settle too few rows to pay are skipped."""
        return _last_event(self._begin(x, id, options, last_only=True))

    def calibrate(
        self,
        samples: Any,
        *,
        risk: float | None = None,
        columns: Sequence[str] = (),
        fit: bool | None = None,
        progress: bool = False,
    ) -> CalibrationReport:
        """Measure error bars on rows like those that the model will see, and store them beside it. No labels needed.

        `risk` becomes that of requests that give none, unless the model's settings have one.
        If the model's rows affect each other, each request is one sample: give a list of them.
        Samples that hold NaN or infinity are left out.
        Planes are fitted to spare samples where that pays; `fit` says to do so always, or never.
        The names of a table's columns, or else `columns`, are stored too, and later tables are read by them.
        """
        return self._predictor.calibrate(samples, risk=risk, columns=columns, fit=fit, progress=progress)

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
        checked = validated(StopOptions, options) if options else NO_OPTIONS
        return self._predictor.begin(x, checked, request_id=request_id, arrived=arrived, last_only=last_only)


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


def _events(prediction: Prediction) -> Iterator[Event]:
    while not (event := advance(prediction)).final:
        yield event
    yield event
    _audit(prediction)


def _last_event(prediction: Prediction) -> Event:
    event: Event = complete(prediction)
    _audit(prediction)
    return event


def _audit(answered: Prediction) -> None:
    """Without a server, audits run on the caller's time."""
    if follow_up := answered.follow_up():
        complete(follow_up.work)
