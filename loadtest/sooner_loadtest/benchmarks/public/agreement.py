"""How Sooner's answers, and the int8 peers', differ from those of onnxruntime in float32. Nothing is timed."""

import json
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sooner_loadtest.benchmarks.public import cases, speed
from sooner_loadtest.benchmarks.public.cases import MADE_UP, Case, Cases, Variant, caller
from sooner_loadtest.benchmarks.public.models import PublicSetup
from sooner_loadtest.benchmarks.results import Claim, Result
from sooner_loadtest.benchmarks.setup import Setup
from sooner_loadtest.peers.encoders import FLOAT32, OPENVINO_INT8, OPTIMISED_INT8

_INT8_PEERS = (OPTIMISED_INT8, OPENVINO_INT8)
_TOP = 3


def with_decisions(public: PublicSetup) -> list[Case]:
    found = [*cases.sentences(public), *cases.long_texts(public), *cases.tagging(public), *cases.others(public)]
    return found + (cases.photos(public) if public.data.photo_folder else [])


def prepare_peers(cases_of: Cases, setup: Setup) -> None:
    for case in _checked(cases_of, setup):
        for peer in (FLOAT32, *_int8_peers(setup.public, case)):
            answers_of(setup.public, case, peer)


def calibrate(cases_of: Cases, setup: Setup) -> None:
    speed.calibrate(lambda _: _checked(cases_of, setup), setup)


def measure(cases_of: Cases, setup: Setup, threads: int) -> Result:
    result, public = Result([]), setup.public
    for case in _checked(cases_of, setup):
        task, exact = public.task(case.model), answers_of(public, case, FLOAT32)
        for variant in case.variants:
            title = f"{case.title}, {variant.title}"
            answers, shares = _our_answers(public, case, variant, threads)
            figures = _compared(task, answers, exact)
            result.figures[title] = figures | shares
            result.claims += _claims(title, task, figures)
        for peer in _int8_peers(public, case):
            result.figures[f"{case.title}, {peer}"] = _compared(task, answers_of(public, case, peer), exact)
    return result


def calibration_times(setup: Setup, threads: int) -> Result:
    """As they were when each calibration was made."""
    result, public = Result([]), setup.public
    for case in calibrated_cases(public):
        for calibration in filter(None, (variant.calibration for variant in case.variants)):
            report = public.report(case.model, calibration)
            result.figures[f"{case.model.title}, {calibration.name}"] = {
                "samples": report["samples"] + report["set_aside"],
                "fitted on, or tried": report["set_aside"],
                "risk": report["risk"],
                "seconds": report["seconds"],
            }
    seconds = public.report(cases.distilbert(public), MADE_UP)["seconds"]
    result.claims.append(Claim("calibrating DistilBERT with no samples", seconds, " s", 60, 15, at_most=True))
    return result


def calibrated_cases(public: PublicSetup) -> list[Case]:
    return [*with_decisions(public), *cases.embedding(public), *cases.reranking(public)]


def answers_of(public: PublicSetup, case: Case, peer: str) -> list[Any]:
    """A peer's answer to each request, in Sooner's form: its vectors, its top three, or its rows' decisions."""
    outputs = iter(public.outputs(case.model, [row for request in case.requests for row in request], peer))
    by_request = [[next(outputs) for _ in request] for request in case.requests]
    task = public.task(case.model)
    if task == "embedding":
        return by_request
    if task == "reranking":
        return [np.argsort(-np.ravel(scores), kind="stable")[:_TOP].tolist() for scores in by_request]
    config = json.loads(public.location(case.model).graph.with_name("config.json").read_bytes())
    labels = np.array([config["id2label"][str(index)] for index in range(len(config["id2label"]))])

    def decision(logits: NDArray[Any]) -> Any:
        if config.get("problem_type") == "multi_label_classification":
            return labels[logits > 0].tolist()
        return labels[(logits[1:-1] if task == "tagging" else logits).argmax(axis=-1)].tolist()

    return [[decision(logits) for logits in rows] for rows in by_request]


def _checked(cases_of: Cases, setup: Setup) -> list[Case]:
    found = []
    for case in cases_of(setup.public):
        if variants := [variant for variant in case.variants if variant.checked]:
            count = max(round(len(case.requests) * setup.effort), 2)
            found.append(replace(case, requests=case.requests[:count], variants=variants))
    return found


def _int8_peers(public: PublicSetup, case: Case) -> list[str]:
    return [peer for peer in _INT8_PEERS if case.model.int8_samples and peer in public.peer_files(case.model)]


def _our_answers(public: PublicSetup, case: Case, variant: Variant, threads: int) -> tuple[list[Any], dict[str, float]]:
    """And the share of the rows that ended at each resolution, which `embed` does not tell."""
    with closing(public.load(case.model, variant.calibration, threads)) as model:
        replies = list(map(caller(model, variant.options), case.requests))
    if public.task(case.model) == "embedding":
        return replies, {}
    ends = np.concatenate([event.row_resolutions for event in replies])
    shares = {f"% at {at}": 100 * float(np.mean(ends == at)) for at in range(1, model.resolutions + 1)}
    return [(event.decisions if event.ranking is None else event.ranking).tolist() for event in replies], shares


def _compared(task: str, answers: Sequence[Any], exact: Sequence[Any]) -> dict[str, float]:
    if task != "embedding":
        return {"requests": len(exact), "changed": sum(a != b for a, b in zip(answers, exact, strict=True))}
    ours, theirs = (np.concatenate(each, dtype=np.float64) for each in (answers, exact))
    cosines = np.sum(ours * theirs, axis=1) / np.linalg.norm(ours, axis=1) / np.linalg.norm(theirs, axis=1)
    return {"texts": len(cosines), "mean cosine": float(cosines.mean()), "worst cosine": float(cosines.min())}


def _claims(title: str, task: str, figures: dict[str, float]) -> list[Claim]:
    if task == "embedding":
        return [
            Claim(f"{title}, mean cosine", figures["mean cosine"], "", 0.997, 0.999),
            Claim(f"{title}, worst cosine", figures["worst cosine"], "", 0.99, 0.997),
        ]
    must = 0.2 if task == "reranking" else 0.1
    return [Claim(f"{title}, changed", 100 * figures["changed"] / figures["requests"], "%", must, 0, at_most=True)]
