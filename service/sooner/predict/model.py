"""A loaded model: its task, its planes and its calibration. Every request starts in `Model.prepare`."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import xxhash
from numpy.typing import NDArray

from sooner.errors import SoonerError
from sooner.kernels import available_threads, kernel_name
from sooner.predict.calibration import files
from sooner.predict.calibration.bars import Calibration
from sooner.predict.calibration.calibrator import CalibrationReport, Calibrator, Measured
from sooner.predict.calibration.learner import Learner
from sooner.predict.loading import Converted, as_bad_model, load_converted
from sooner.predict.policy import Policy, options_of
from sooner.predict.prediction import Prediction
from sooner.runtime.program import Program
from sooner.runtime.signature import Tensors, TensorSpec
from sooner.sources.location import Location, locate, sidecar_base_of
from sooner.stopping.options import NO_OPTIONS, StopOptions, validated
from sooner.storage import remove_abandoned_partial_files
from sooner.tasks.choosing import choose_tasks
from sooner.tasks.embedding import DEFAULT_MIN_COSINE
from sooner.tasks.events import Event
from sooner.tasks.reranking import DOCUMENTS, QUERY
from sooner.tasks.settings import ModelSettings, calibration_path, fitted_path, read_settings, settings_path
from sooner.tasks.task import OnTokens, Task
from sooner.tasks.tensors import is_table, selection_for, table_rows
from sooner.text.rows import TEXT
from sooner.weights.fitted import FittedPlanes, unfitted_identity
from sooner.work import complete, events

_MAX_THREADS = 1024


class Model:
    """Made by `load`. Safe to call from several threads."""

    def __init__(
        self, location: Location, converted: Converted, settings: ModelSettings, *, data_dir: Path | None, learn: bool
    ) -> None:
        self.name, self.path, self.location, self.settings = location.name, location.graph, location, settings
        self.exact_by_default = not settings.stops_early_by_default
        self._data_dir, self._learns = data_dir, learn
        fitted = _fitted_planes(location, converted)
        with as_bad_model(self.path):
            graph = converted.program(fitted)
        self._tasks = choose_tasks(location, graph, settings)
        self.text_fault = self._tasks.text_fault
        self._use(converted, fitted, graph, self._new_learner(graph).opened())
        self.decision = self.task.decision.kind
        # It changes when the exact answers may, and so not with the planes or the calibration.
        self.fingerprint = xxhash.xxh3_128_hexdigest((converted.content + self.task.fingerprint).encode())

    def refine(self, x: Any, *, id: str | int | None = None, **options: Any) -> Iterator[Event]:
        """Each resolution's event, computed as it is asked for.

        `x` is an array, a dict of arrays by input name, or a table with named columns.
        For a text model it may be a text, or a list of texts or of pairs;
        for a reranker also {"query": text, "documents": texts}.
        """
        return _events(self.prepare(x, _checked(options), request_id=id, last_only=False))

    def predict(self, x: Any, *, id: str | int | None = None, **options: Any) -> Event:
        """The last event only. Resolutions that settle too few rows to pay are skipped."""
        return _last_event(self.prepare(x, _checked(options), request_id=id))

    def embed(self, texts: Any, **options: Any) -> NDArray[np.float32]:
        """The vectors, (texts, width). `min_cosine` is 0.99, unless the options or settings give one."""
        self.task.require("embedding")
        (vectors,) = self._embedded(texts, options).outputs.values()
        return vectors

    def embed_sparse(self, texts: Any, **options: Any) -> list[dict[str, NDArray[Any]]]:
        """For each text, the `indices` of its tokens and their `values`. `min_cosine` is as for `embed`."""
        self.task.require("sparse-embedding")
        event = self._embedded(texts, options)
        assert event.indices is not None
        assert event.values is not None
        return [{"indices": at, "values": values} for at, values in zip(event.indices, event.values, strict=True)]

    def rerank(self, query: str, documents: Sequence[str], top_n: int | None = None, **options: Any) -> Event:
        """The last event. Its `ranking` holds the indices of the `top_n` best documents, and `scores` every score."""
        self.task.require("reranking")
        return self.predict({QUERY: query, DOCUMENTS: documents}, top_n=top_n, **options)

    def prepare(
        self,
        x: Any,
        options: StopOptions = NO_OPTIONS,
        *,
        request_id: str | int | None = None,
        arrived: float | None = None,
        last_only: bool = True,
        check_rows: Callable[[int], None] | None = None,
        on_tokens: OnTokens | None = None,
    ) -> Prediction:
        """Check a request, tokenize it, and choose its resolutions. Nothing is computed yet.

        With `last_only`, nobody will see the events before the last.
        `check_rows` gets the number of rows before any text is tokenized, and may raise.
        """
        arrived = time.monotonic() if arrived is None else arrived
        policy = self.policy_for(x)
        task, options = policy.task, policy.options_for(options)
        if check_rows:
            check_rows(task.count_rows(x))
        question = task.ask(x, options, on_tokens)
        if check_rows and not task.takes_text:
            check_rows(max([len(tensor) for tensor in question.inputs.values() if tensor.ndim], default=0))
        parts = policy.plan_for(question, options, last_only)
        return Prediction(
            task, policy.program, question, parts, policy.teacher.follow_up, self.name, arrived, request_id
        )

    def policy_for(self, x: Any) -> Policy:
        """That of the model's own task, unless `x` is the graph's tensors."""
        policy = self.policy
        return policy if policy.task.accepts(x) else self.tensor_policy

    def inputs_for(self, x: Any) -> Tensors:
        """`x`, checked and shaped as the model takes it. Text is tokenized."""
        return self.policy_for(x).task.prepare(x)

    def embedding_options(self, options: StopOptions) -> StopOptions:
        """`options` for a call that wants vectors alone, with the `min_cosine` that such calls default to."""
        if not (self.task.vector_output or self.task.gives_sparse):
            self.task.require("embedding")
        return _for_vectors(options, self.settings.min_cosine or DEFAULT_MIN_COSINE, self.task.vector_output)

    def calibrate(
        self,
        samples: Any = None,
        *,
        provisional: bool = False,
        risk: float | None = None,
        columns: Sequence[str] = (),
        fit: bool | None = None,
        progress: bool = False,
        before_pass: Callable[[], None] = lambda: None,
    ) -> CalibrationReport:
        """Measure error bars on rows like those that the model will see, and store them beside it. No labels needed.

        A text model needs no samples: it is then calibrated on made-up texts, provisionally and with no guarantee.
        With `provisional`, such texts join samples that are too few for the risk.
        `risk` becomes that of requests that give none, unless the model's settings have one.
        If the model's rows affect each other, each request is one sample: give a list of them.
        Samples that hold NaN or infinity are left out.
        Planes are fitted to spare samples where that pays; `fit` says to do so always, or never.
        The names of a table's columns, or else `columns`, are stored too, and later tables are read by them.
        `before_pass` may raise, to give up with nothing changed.
        """
        risk = validated(StopOptions, {"risk": risk}).risk
        policy = self.policy if samples is None else self.policy_for(samples)
        converted, names = self.converted.successor or self.converted, list(columns or self.selection.columns)
        decision = self.task.decision if policy.task.teaches else policy.task.decision
        calibrator = Calibrator(self.name, converted, policy.task, decision, progress, before_pass)
        own_path, wanted_risk = calibration_path(self.location.sidecar_base), self.learner.risk_to_calibrate_for(risk)

        if samples is not None:
            if fit is None and own_path.parent.exists() and not os.access(own_path.parent, os.W_OK):
                fit = False  # fitted planes could not be kept
            requests = self._requests_in(samples, policy, names)
            measured = calibrator.measure(requests, wanted_risk, fit=fit, provisional=provisional)
        elif self.learner.is_calibrated and self.task.takes_text:
            fault = f"{self.name} is calibrated on real rows, which made-up texts would not improve on"
            raise SoonerError(f"{fault}; give samples to replace that calibration, or delete {own_path}", "bad_option")
        else:  # older planes are given up only if no real calibration needs them
            keeps_planes = converted is self.converted or files.holds_real_calibration(own_path)
            measured = calibrator.measure_on(self.graph if keeps_planes else converted.program(), provisional=True)

        if measured.graph is self.graph and measured.made_up:  # they join the real samples that the model has
            path, wanted_risk = self.learner.add_stand_in(measured.made_up.samples, risk), self.learner.risk
        else:
            stored_columns = selection_for(self.signature, self.settings.columns or names).columns
            path = self._adopt(converted, measured, risk, stored_columns)
        return measured.report(self.learner.in_force(wanted_risk), self.policy.usual_plan(wanted_risk), path)

    def describe(self) -> dict[str, Any]:
        """What `sooner inspect --json` prints."""
        policy, signature, fitted, decision = self.policy, self.signature, self.fitted, self.task.decision
        plan = policy.plan_like_samples(decision, policy.options_for(NO_OPTIONS))
        return {
            "name": self.name,
            "task": self.task.name,
            "fingerprint": self.fingerprint,
            "inputs": _specs(signature.inputs),
            "optional_inputs": _specs(signature.optional_inputs),
            "columns": list(self.selection.columns) or None,
            "text": None,
            "outputs": _specs(policy.program.signature.outputs),
            "independent_rows": signature.independent_rows,
            "decision": decision.kind,
            "decision_outputs": list(signature.head.outputs),
            "link": signature.head.link,
            "threshold": decision.cut_off,
            "labels": decision.labels and list(decision.labels),
            **self.task.describe(),
            "resolutions": self.resolutions,
            "bits": self._bits(),
            "fitted_planes": fitted and {"path": str(fitted_path(self.location.sidecar_base)), **fitted.describe()},
            "predict_resolutions": list(plan.resolutions),
            "bytes_per_resolution": list(self.graph.bytes_read),
            "kernel": kernel_name(),
            "defaults": self.settings.stop_defaults,
            **self.graph.describe(),
            "calibration": self.learner.describe(),
            "hint": self._hint(),
        }

    def take_over(self, old: "Model") -> None:
        """Take the place of `old` after a reload, with all that it has learnt or still waits to learn."""
        self.learner.take_over(old.learner)

    def close(self) -> None:
        """Save what the model has learnt. It can still answer."""
        self.learner.close()

    def _embedded(self, texts: Any, options: dict[str, Any]) -> Event:
        # Under this name, anything but text is refused rather than taken for tensors.
        x = texts if self.task.accepts(texts) else {TEXT: texts}
        return _last_event(self.prepare(x, self.embedding_options(_checked(options))))

    def _bits(self) -> list[int] | None:
        if self.settings.paper:
            return None
        bits = list(self.converted.plan.bits[: self.resolutions - 1])
        if self.fitted and not self.converted.plan.regions:
            bits[0] = 2
        return bits

    def _hint(self) -> str | None:
        may_be_a_classifier = not self.task.takes_text and self.settings.decision is None
        if not may_be_a_classifier or self.decision != "value" or self.resolutions == 1:
            return None
        kinds = '"threshold"' if self.policy.classes == 1 else '"argmax" (or "threshold")'
        how = f"put decision = {kinds} in {settings_path(self.location.sidecar_base).name}, or pass --decision"
        return f"its outputs are bare, so it answers exactly; if it is a classifier, {how}"

    def _requests_in(self, samples: Any, policy: Policy, column_names: list[str]) -> list[Tensors]:
        """The usable samples. If `column_names` is empty, those of a table are added to it."""
        signature = policy.signature
        if not signature.independent_rows:
            requests = samples if isinstance(samples, list | tuple) else [samples]
        elif policy is self.tensor_policy and is_table(samples, self.selection):
            found_columns = None if column_names else column_names.extend
            requests = [table_rows(samples, self.selection._replace(found_columns=found_columns))]
        else:
            requests = [samples]
        usable = (signature.samples_in(policy.task.prepare(each)) for each in requests)
        return [inputs for inputs in usable if inputs is not None]

    def _adopt(
        self, converted: Converted, measured: Measured, risk: float | None, columns: tuple[str, ...]
    ) -> Path | None:
        """Store a new calibration with its planes, and serve by it. Returns where it is stored."""
        learner, planes_path = self.learner, fitted_path(self.location.sidecar_base)
        with measured.fitted.writing(planes_path) if measured.fitted else nullcontext():
            if measured.graph.identity != self.graph.identity:
                learner.close()
                learner = self._new_learner(measured.graph)
            made_up = measured.made_up and measured.made_up.samples
            calibration = Calibration(measured.real.samples, made_up, measured.provisional, risk=risk, columns=columns)
            path = learner.start_over(calibration)
        if not measured.fitted and path == calibration_path(self.location.sidecar_base):
            planes_path.unlink(missing_ok=True)
        self._use(converted, measured.fitted, measured.graph, learner)
        return path

    def _new_learner(self, graph: Program) -> Learner:
        own_task = self._tasks.own
        decision = own_task.decision if own_task else self._tasks.tensor_decision
        return Learner(
            self.name,
            graph,
            decision,
            measures=own_task.measures if own_task else "",
            usual_request=own_task.usual_request(self.settings) if own_task else (decision, NO_OPTIONS),
            risk=self.settings.risk,
            audit_share=self.settings.audit_share if self._learns else None,
            own_path=calibration_path(self.location.sidecar_base),
            learnt_path=_learnt_path(self._data_dir, self.location, graph.identity),
        )

    def _use(self, converted: Converted, fitted: FittedPlanes | None, graph: Program, learner: Learner) -> None:
        """Switch to new planes and error bars together. Requests in flight keep the old pair, through their policy."""
        self.converted, self.fitted, self.graph, self.learner = converted, fitted, graph, learner
        self.resolutions = graph.resolutions
        self.signature = graph.signature.with_any_values() if self.settings.allow_non_finite else graph.signature
        self.selection = selection_for(self.signature, self.settings.columns or learner.calibration.columns)
        own_task, tensor_task = self._tasks.own, self._tasks.for_tensors(self.signature, self.selection)
        self.task: Task = own_task or tensor_task
        defaults = self.settings.stop_defaults
        policy = tensor_policy = Policy(self.task, graph, learner, defaults)
        if own_task:  # some of the defaults may need its decision or its inputs
            unsuited = {"outputs", "threshold", "gray_zone"} if tensor_task.decision.kind == "value" else {"outputs"}
            suited = {name: defaults[name] for name in defaults.keys() & options_of(tensor_task) - unsuited}
            tensor_policy = Policy(tensor_task, graph, learner, suited)
        self.policy, self.tensor_policy = policy, tensor_policy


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
    if not isinstance(path, str | os.PathLike):
        fault = f"expected the path of an ONNX file, not {type(path).__name__}"
        raise SoonerError(f"{fault}; save the model first", "bad_model")
    if threads is not None and (not isinstance(threads, int | np.integer) or not 1 <= threads <= _MAX_THREADS):
        fault = f"threads: {threads!r} is not allowed"
        raise SoonerError(f"{fault}; give a whole number from 1 to {_MAX_THREADS}", "bad_option")
    folder = None if data_dir is None else Path(data_dir)
    checked = read_settings(sidecar_base_of(Path(path), folder), settings)
    found = locate(Path(path), folder, checked.pooling)
    location = found._replace(name=name or found.name)

    def calibrated(identities: Sequence[str]) -> str | None:
        own = unfitted_identity(files.identity_in(calibration_path(location.sidecar_base)))
        if own in identities:
            return own
        learnt = {identity: _learnt_path(folder, location, identity) for identity in identities}
        return next((identity for identity, path in learnt.items() if path and path.exists()), None)

    converted = load_converted(
        location.graph,
        bits=checked.bits,
        paper=checked.paper,
        output=checked.output,
        threads=int(threads or available_threads()),
        progress=progress,
        calibrated=calibrated,
    )
    return Model(location, converted, checked, data_dir=folder, learn=learn)


def _specs(specs: Sequence[TensorSpec]) -> list[dict[str, Any]]:
    return [
        {"name": spec.name, "dtype": spec.dtype, "shape": None if spec.any_rank else list(spec.declared_shape)}
        for spec in specs
    ]


def _checked(options: dict[str, Any]) -> StopOptions:
    return validated(StopOptions, options) if options else NO_OPTIONS


def _events(prediction: Prediction) -> Iterator[Event]:
    yield from events(prediction)
    if follow_up := prediction.follow_up():  # without a server, learning takes the caller's time
        complete(follow_up.work)


def _last_event(prediction: Prediction) -> Event:
    event: Event = complete(prediction)
    if follow_up := prediction.follow_up():
        complete(follow_up.work)
    return event


@lru_cache(maxsize=256)
def _for_vectors(options: StopOptions, min_cosine: float, output: str | None) -> StopOptions:
    outputs = (output,) if output else ()
    return options.model_copy(update={"min_cosine": options.min_cosine or min_cosine, "outputs": outputs})


def _fitted_planes(location: Location, converted: Converted) -> FittedPlanes | None:
    """Those that the model's own calibration measured, if it did."""
    identity, path = files.identity_in(calibration_path(location.sidecar_base)), fitted_path(location.sidecar_base)
    is_fitted = identity != unfitted_identity(identity)
    if is_fitted and unfitted_identity(identity) != converted.identity:
        return None
    planes = FittedPlanes.read(path, identity) if is_fitted else None
    remove_abandoned_partial_files(path)  # only now, since the planes may have been in one
    return planes


def _learnt_path(data_dir: Path | None, location: Location, identity: str) -> Path | None:
    if data_dir is None:
        return None
    # The first release stored what it learnt of a model folder under the name "model" or "onnx".
    names = (location.name, "model", "onnx") if location.graph.name == "model.onnx" else (location.name,)
    paths = [data_dir / "calibrations" / f"{name}-{identity[:16]}.calibration" for name in names]
    return next(filter(os.path.exists, paths), paths[0])
