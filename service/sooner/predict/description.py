"""What `describe`, `sooner inspect` and `GET /v1/models` say of a model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from sooner.kernels import kernel_name
from sooner.runtime.signature import TensorSpec
from sooner.stopping.options import NO_OPTIONS
from sooner.tasks.settings import fitted_path, settings_path

if TYPE_CHECKING:
    from sooner.predict.model import Model


def describe(model: "Model") -> dict[str, Any]:
    policy, signature, fitted = model.policy, model.signature, model.fitted
    decision = policy.task.decision
    plan = policy.plan(decision, policy.options_for(NO_OPTIONS), last_only=True)
    return {
        "name": model.name,
        "task": policy.task.name,
        "inputs": _specs(signature.inputs),
        "optional_inputs": _specs(signature.optional_inputs),
        "columns": list(model.selection.columns) or None,
        "text": None,
        "outputs": _specs(policy.program.signature.outputs),
        "independent_rows": signature.independent_rows,
        "decision": decision.kind,
        "decision_outputs": list(signature.head.outputs),
        "link": signature.head.link,
        "threshold": decision.cut_off,
        "labels": decision.labels and list(decision.labels),
        **policy.task.describe(),
        "resolutions": model.resolutions,
        "bits": _bits(model),
        "fitted_planes": fitted and {"path": str(fitted_path(model.location.sidecar_base)), **fitted.describe()},
        "predict_resolutions": list(plan.resolutions),
        "bytes_per_resolution": list(model.graph.bytes_read),
        "kernel": kernel_name(),
        "defaults": model.settings.stop_defaults,
        **model.graph.describe(),
        "calibration": model.learner.describe(),
        "hint": _hint(model),
    }


def _specs(specs: Sequence[TensorSpec]) -> list[dict[str, Any]]:
    return [
        {"name": spec.name, "dtype": spec.dtype, "shape": None if spec.any_rank else list(spec.declared_shape)}
        for spec in specs
    ]


def _bits(model: "Model") -> list[int] | None:
    if model.settings.paper:
        return None
    bits = list(model.converted.bits[: model.resolutions - 1])
    if model.fitted and not model.converted.plan.regions:
        bits[0] = 2
    return bits


def _hint(model: "Model") -> str | None:
    may_be_a_classifier = not model.task.takes_text and model.settings.decision is None
    if not may_be_a_classifier or model.task.decision.kind != "value" or model.resolutions == 1:
        return None
    kinds = '"threshold"' if model.policy.classes == 1 else '"argmax" (or "threshold")'
    how = f"put decision = {kinds} in {settings_path(model.location.sidecar_base).name}, or pass --decision"
    return f"its outputs are bare, so it answers exactly; if it is a classifier, {how}"
