"""What a server does about a model that has no calibration: make a provisional one, or say how to."""

import logging
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Literal

from sooner.errors import SoonerError
from sooner.predict.model import Model
from sooner.serving.registry import Registry
from sooner.storage import Stamp, stamp_of
from sooner.tasks.settings import calibration_path

logger = logging.getLogger(__name__)

CalibrationState = Literal["none", "provisional", "real"]


def calibration_state(model: Model) -> CalibrationState:
    calibration = model.learner.in_force(model.learner.risk)
    return "provisional" if calibration.provisional else "real" if model.learner.is_calibrated else "none"


def log_calibration(model: Model, source: Path) -> None:
    """Unless the model has a real one, or would gain nothing by it. `source` is what the user calls the model."""
    if calibration_state(model) == "provisional":
        logger.info("%s has a provisional calibration, %s", model.name, _provisional_terms(model))
        return
    decision = model.task.decision
    can_stop_early = model.resolutions > 1 and (decision.kind != "value" or decision.gains_from_calibration)
    if not can_stop_early or model.policy.usual_plan(model.learner.risk).rule.bars is not None:
        return
    remedy = f"run `sooner calibrate {source} SAMPLES`"
    if model.task.takes_text and not model.learner.is_calibrated:
        remedy = f"start with --calibrate, which needs no samples, or {remedy}"
    logger.info("%s is not calibrated, so it answers exactly and no faster than float32; %s", model.name, remedy)


def _provisional_terms(model: Model) -> str:
    learner = model.learner
    needed = learner.calibration.samples_needed(learner.risk)
    if learner.learns:
        return f"from made-up texts: it guarantees nothing until {needed:,} different real rows have been served"
    return f"from made-up texts: it guarantees nothing until `sooner calibrate` is given {needed:,} real ones"


class _AbandonedError(Exception):
    pass


class BackgroundCalibrator:
    """Calibrates text models on made-up texts, one after another, on a thread of its own. No request waits for it."""

    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="sooner-calibrator")
        self._closed = False
        self._pending: list[Model] = []  # the first is under way
        self._written: dict[Path, Stamp | None] = {}

    def offer(self, model: Model) -> bool:
        """Whether the model will be calibrated."""
        if self._closed or not model.task.takes_text or model.resolutions == 1 or calibration_state(model) != "none":
            return False
        logger.info("%s will be calibrated on made-up texts, and answers exactly until then", model.name)
        self._pending.append(model)
        self._thread.submit(self._calibrate, model)
        return True

    def may_write(self, file: Path) -> bool:
        return any(file == calibration_path(model.location.sidecar_base) for model in self._pending.copy())

    def wrote(self, file: Path, stamp: Stamp | None) -> bool:
        return stamp is not None and self._written.get(file) == stamp

    def close(self) -> None:
        """Waits for the pass that is under way."""
        self._closed = True
        for model in self._pending.copy():
            logger.info("the calibration of %s is given up", model.name)
        self._thread.shutdown(cancel_futures=True)

    def _calibrate(self, model: Model) -> None:
        started = time.monotonic()
        try:
            self._require_served(model)
            if calibration_state(model) != "none":  # it has served enough rows while it waited
                return
            report = model.calibrate(before_pass=partial(self._require_served, model))
            if report.path:
                self._written[report.path] = stamp_of(report.path)
            if calibration_state(model) == "provisional":
                seconds, terms = time.monotonic() - started, _provisional_terms(model)
                logger.info("%s got a provisional calibration in %.0f s, %s", model.name, seconds, terms)
        except _AbandonedError:
            pass
        except Exception as error:
            expected = isinstance(error, SoonerError | MemoryError)
            fault = "%s could not be calibrated, and goes on answering exactly: %s"
            logger.error(fault, model.name, error, exc_info=not expected)
        finally:
            self._pending.remove(model)

    def _require_served(self, model: Model) -> None:
        is_served = any(served.model is model for served in self._registry.served_as(model.name))
        if self._closed or not is_served:
            raise _AbandonedError
