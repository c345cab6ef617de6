"""A loaded model: `load`, `refine`, `predict` and `calibrate`."""

import logging
import os
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sooner.errors import SoonerError
from sooner.kernels import available_threads, kernel_name
from sooner.predict.calibrating import CalibrationReport, Calibrator, report, samples_from_steps
from sooner.predict.loading import Converted, as_bad_model, load_converted
from sooner.predict.policy import Policy
from sooner.predict.refinement import Observer, Refinement
from sooner.predict.settings import ModelSettings, calibration_path, fitted_path, read_settings, settings_path
from sooner.predict.tables import is_table, selection_for, table_rows
from sooner.runtime.inputs import prepare_inputs
from sooner.runtime.program import Program, Step
from sooner.runtime.signature import Head, Signature, Tensors, shared_rows
from sooner.sources.location import Location, locate
from sooner.stopping import files
from sooner.stopping.decisions import DEFAULT_THRESHOLD, Decision, Kind
from sooner.stopping.learner import Learner
from sooner.stopping.options import NO_OPTIONS, StopOptions, validated
from sooner.tasks.events import Event
from sooner.text.loading import TextModel, image_decision, load_text, text_refused
from sooner.text.program import TextProgram, TextRefinement
from sooner.text.tokenizer import TEXT, is_text
from sooner.weights.fitted import FittedPlanes, unfitted_identity

_log = logging.getLogger("sooner")


class _Mode(NamedTuple):
    """How the model answers one kind of input: tensors, or text."""

    signature: Signature
    program: Program
    policy: Policy
    refinement: type[Refinement]
    observer: Observer


class Model:
    """Made by `load`. Safe to call from several threads."""

    def __init__(
        self, location: Location, converted: Converted, settings: ModelSettings, data_dir: Path | None, learn: bool
    ) -> None:
        self.name, self.path, self._location = location.name, location.graph, location
        self._settings, self._kernel = settings, kernel_name()
        self._data_dir, self._learns = data_dir, learn
        identity, fitted = files.identity_in(calibration_path(location.sidecar_base)) or "", None
        if identity != unfitted_identity(identity) == converted.identity:
            fitted = FittedPlanes.read(fitted_path(location.sidecar_base), identity)
        with as_bad_model(self.path):
            program = converted.program(fitted)
        self.exact_by_default = not settings.stop_defaults.keys() - {"threshold", "learn"}
        self._tensor_decision = _graph_decision(self.name, program.signature.head, settings)
        if location.from_hub:
            self._tensor_decision = image_decision(self.path, program, settings, self._tensor_decision)
        self._text: TextModel | None = None
        self._text_mode: _Mode | None = None
        self._text_fault: SoonerError | None = None
        try:
            self._text = load_text(self.path, program, settings, self._tensor_decision)
        except SoonerError as fault:
            self._text_fault = fault
            _log.warning("%s takes no text, only tensors: %s", self.name, fault)
        self._decision = self._text.decision if self._text else self._tensor_decision
        self.decision: Kind = self._decision.kind

        self._use(converted, fitted, program, self._new_learner(program, read=True))

    def _new_learner(self, program: Program, *, read: bool) -> Learner:
        settings, location, early = self._settings, self._location, program.resolutions - 1
        share = settings.audit_share if self._learns else None
        learner = Learner(
            self.name, program.identity, early, self._decision, settings.risk, share, program.traits.seconds
        )
        learner.open(
            calibration_path(location.sidecar_base), _learnt_path(self._data_dir, location, program.identity), read
        )
        return learner

    def _use(self, converted: Converted, fitted: FittedPlanes | None, program: Program, learner: Learner) -> None:
        """Switch to new planes and error bars together. Requests in flight keep the old pair."""

        def observe(inputs: Tensors, steps: list[Step]) -> None:
            learner.observe(*samples_from_steps(inputs.values(), steps, decision))

        decision, self._converted, self._fitted, self._learner = self._decision, converted, fitted, learner
        self._program, self.signature, self.resolutions = program, program.signature, program.resolutions
        if self._settings.allow_non_finite:
            self.signature = self.signature.with_any_values()
        self._selection = selection_for(self.signature, self._settings.columns or self._learner.columns)
        defaults = self._settings.stop_defaults
        if text := self._text:
            texts = TextProgram(program, text.padding, text.tags)
            policy = Policy(texts, text.decision, self._learner, defaults)
            self._text_mode = _Mode(texts.signature, texts, policy, TextRefinement, observe)
            if self._tensor_decision.kind == "value":  # these two need the decision that only text gets
                defaults = {name: value for name, value in defaults.items() if name not in ("threshold", "gray_zone")}
        policy = Policy(program, self._tensor_decision, self._learner, defaults)
        self._tensor_mode = _Mode(self.signature, program, policy, Refinement, observe)

    def refine(self, x: Any, *, id: str | int | None = None, **options: Any) -> Iterator[Event]:
        """Each resolution's event, computed as it is asked for.

        `x` is an array, a dict of arrays by input name, or a table with named columns.
        For a text model it may be a text, or a list of texts or of pairs.
        """
        return self._events(self._begin_local(x, id, options, last_only=False))

    def predict(self, x: Any, *, id: str | int | None = None, **options: Any) -> Event:
        """The last event only. Resolutions that settle too few rows to pay are skipped."""
        refinement = self._begin_local(x, id, options, last_only=True)
        while not (event := refinement.advance()).final:
            pass
        self._audit_inline(refinement)
        return event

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
        risk = validated(StopOptions, {"risk": risk}).risk
        mode = self._text_mode if self._text_mode and is_text(samples) else self._tensor_mode
        names = list(columns or self._selection.columns)
        if mode is self._tensor_mode and mode.signature.independent_rows and is_table(samples, self._selection):
            samples = table_rows(samples, self._selection._replace(found_columns=None if names else names.extend))
        several = not mode.signature.independent_rows and isinstance(samples, list | tuple)
        usable = (mode.signature.samples_in(self.prepare(each)) for each in (samples if several else [samples]))
        requests = [inputs for inputs in usable if inputs is not None]
        named = selection_for(self.signature, self._settings.columns or names)
        text = self._text if mode is self._text_mode else None

        def for_samples(program: Program) -> Program:
            return TextProgram(program, text.padding, text.tags) if text else program

        converted, learner = self._converted.successor or self._converted, self._learner
        plan, wanted_risk = (self._text_mode or mode).policy.full_plan(), learner.risk_to_calibrate_for(risk)
        planes_path, needed = fitted_path(self._location.sidecar_base), learner.calibration.samples_needed(wanted_risk)
        if fit is None and planes_path.parent.exists() and not os.access(planes_path.parent, os.W_OK):
            fit = False
        measured = Calibrator(self.name, converted, for_samples, plan, progress).measure(
            requests, wanted_risk, needed, fit
        )

        if measured.fitted:
            measured.fitted.write(planes_path)
        if measured.program.identity != self._program.identity:
            learner.close()
            learner = self._new_learner(measured.program, read=False)
        path = learner.start_over(measured.samples, risk, named.columns, measured.costs)
        if not measured.fitted and path == calibration_path(self._location.sidecar_base):
            planes_path.unlink(missing_ok=True)
        self._use(converted, measured.fitted, measured.program, learner)
        early = (self._text_mode or self._tensor_mode).policy.plan(StopOptions(risk=wanted_risk), last_only=True)
        return report(measured, learner.calibration, self._decision, wanted_risk, early.resolutions[:-1], path)

    def prepare(self, x: Any) -> Tensors:
        """`x`, checked and shaped as the model takes it. Text is tokenized."""
        if self._text and is_text(x):
            return {TEXT: self._text.tokenizer.encode(x)}
        if type(x) is not np.ndarray and is_table(x, self._selection):
            x = table_rows(x, self._selection)
        try:
            return prepare_inputs(self.signature, x)
        except SoonerError as error:
            if is_text(x):
                raise text_refused(error, self.signature, self.path, self._text_fault) from None
            if self._text and isinstance(x, list):
                raise SoonerError(f"{error}. For text, give one string or more, and only strings", error.code) from None
            raise

    def describe(self) -> dict[str, Any]:
        """What `sooner inspect --json` prints."""
        head, decision = self.signature.head, self._decision
        inputs, optional, outputs = (
            [
                {"name": spec.name, "dtype": spec.dtype, "shape": None if spec.any_rank else list(spec.declared_shape)}
                for spec in specs
            ]
            for specs in (self.signature.inputs, self.signature.optional_inputs, self.signature.outputs)
        )
        text, fitted, mode = self._text, self._fitted, self._text_mode or self._tensor_mode
        bits = list(self._settings.bits[: self.resolutions - 1])
        if fitted and not self._converted.plan.regions:
            bits[0] = 2
        bare = not text and self._settings.decision is None and self.decision == "value" and self.resolutions > 1
        kinds = '"threshold"' if self._tensor_mode.policy.classes == 1 else '"argmax" (or "threshold")'
        how = f"put decision = {kinds} in {settings_path(self._location.sidecar_base).name}, or pass --decision"
        return {
            "name": self.name,
            "inputs": inputs,
            "optional_inputs": optional,
            "columns": list(self._selection.columns) or None,
            "text": text and {"max_tokens": text.tokenizer.max_tokens, "tags": text.tags},
            "outputs": outputs,
            "independent_rows": self.signature.independent_rows,
            "decision": self.decision,
            "decision_outputs": list(head.outputs),
            "link": head.link,
            "threshold": decision.threshold if decision.kind == "threshold" else None,
            "labels": decision.labels and list(decision.labels),
            "resolutions": self.resolutions,
            "bits": None if self._settings.paper else bits,
            "fitted_planes": fitted and {"path": str(fitted_path(self._location.sidecar_base)), **fitted.describe()},
            "predict_resolutions": list(mode.policy.plan(NO_OPTIONS, last_only=True).resolutions),
            "bytes_per_resolution": list(self._program.bytes_read),
            "kernel": self._kernel,
            "defaults": self._settings.stop_defaults,
            **self._program.describe(),
            "calibration": self._learner.describe(),
            "hint": f"its outputs are bare, so it answers exactly; if it is a classifier, {how}" if bare else None,
        }

    def close(self) -> None:
        """Save what the model has learnt. It can still answer."""
        self._learner.close()

    def _begin(
        self, inputs: Tensors, options: StopOptions, request_id: str | int | None, arrived: float, last_only: bool
    ) -> Refinement:
        mode = self._mode(inputs)
        plan = mode.policy.plan_for(mode.signature, inputs, options, last_only=last_only)
        return mode.refinement(self.name, mode.program, plan, inputs, mode.observer, request_id, arrived)

    def _mode(self, inputs: Tensors) -> _Mode:
        return self._text_mode if self._text_mode and TEXT in inputs else self._tensor_mode

    def _begin_audit(self, answered: Refinement) -> Refinement | None:
        """A request that runs the rows that the learner wants from `answered` through every resolution."""
        if answered.plan.sampled == "none" or (answered.plan.traced and answered.last and answered.last.exact):
            return None
        mode = self._mode(answered.inputs)
        if (inputs := mode.signature.samples_in(answered.inputs)) is None:
            return None
        if answered.plan.sampled == "some":
            by_rows = mode.signature.independent_rows
            if not (chosen := self._learner.choose_for_audit(shared_rows(inputs) if by_rows else 1)):
                return None
            if by_rows:
                inputs = {name: array[chosen] for name, array in inputs.items()}
        plan = mode.policy.full_plan()
        audit = mode.refinement(self.name, mode.program, plan, inputs, mode.observer, None, time.monotonic())
        audit.reuse_exact(answered)
        return audit

    def _begin_local(
        self, x: Any, request_id: str | int | None, options: dict[str, Any], last_only: bool
    ) -> Refinement:
        arrived = time.monotonic()
        checked = validated(StopOptions, options) if options else NO_OPTIONS
        return self._begin(self.prepare(x), checked, request_id, arrived, last_only)

    def _events(self, refinement: Refinement) -> Iterator[Event]:
        while not (event := refinement.advance()).final:
            yield event
        yield event
        self._audit_inline(refinement)

    def _audit_inline(self, answered: Refinement) -> None:
        if audit := self._begin_audit(answered):
            while not audit.advance().final:
                pass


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
        raise SoonerError(
            f"expected the path of an ONNX file, not {type(path).__name__}; save the model first", "bad_model"
        )
    if threads is not None and (not isinstance(threads, int | np.integer) or not 1 <= threads <= 1024):
        raise SoonerError(f"threads: {threads!r} is not allowed; give a whole number from 1 to 1024", "bad_option")
    folder = None if data_dir is None else Path(data_dir)
    found = locate(Path(path), folder)
    location = found._replace(name=name or found.name)
    checked = read_settings(location.sidecar_base, settings)

    def calibrated(identities: Sequence[str]) -> str | None:
        if (own := unfitted_identity(files.identity_in(calibration_path(location.sidecar_base)) or "")) in identities:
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
    return Model(location, converted, checked, folder, learn)


def _graph_decision(name: str, head: Head, settings: ModelSettings) -> Decision:
    kind = settings.decision or head.decision
    if kind != "value" and len(head.outputs) != 1:
        names = ", ".join(head.outputs) or "none that is float"
        raise SoonerError(f'a decision is read from one output, and {name} has {names}; set output = "…"', "bad_option")
    usual = np.log(DEFAULT_THRESHOLD).item() if head.link == "log_softmax" else DEFAULT_THRESHOLD
    return Decision(kind, head.link, usual if settings.threshold is None else settings.threshold, head.labels)


def _learnt_path(data_dir: Path | None, location: Location, identity: str) -> Path | None:
    """Version 0.1 served a model folder as "model" or "onnx", and what it learnt then still counts."""
    if data_dir is None:
        return None
    older = ["model", "onnx"] if location.graph.name == "model.onnx" else []
    paths = [data_dir / "calibrations" / f"{name}-{identity[:16]}.calibration" for name in (location.name, *older)]
    return next(filter(os.path.exists, paths), paths[0])


def companion_files(path: Path) -> list[Path]:
    """The files, beside the model's own, whose change should reload it."""
    return [settings_path(path), calibration_path(path), fitted_path(path)]
