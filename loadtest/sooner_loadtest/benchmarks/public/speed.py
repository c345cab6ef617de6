"""Python calls against the best peer of each kind. Every time includes tokenizing, or decoding a photograph."""

import itertools
from collections.abc import Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

import sooner
from sooner_loadtest.benchmarks.public import cases
from sooner_loadtest.benchmarks.public.cases import Case, Cases, caller
from sooner_loadtest.benchmarks.public.models import Calibration, PublicSetup
from sooner_loadtest.benchmarks.public.turns import KINDS, choose_group, kind_of, time_in_turns
from sooner_loadtest.benchmarks.results import Claim, Result
from sooner_loadtest.benchmarks.setup import Setup
from sooner_loadtest.peers.encoders import FLOAT32, Peer


def prepare_peers(cases_of: Cases, setup: Setup) -> None:
    for case in cases_of(setup.public):
        setup.public.location(case.model)
        if case.all_peers:
            setup.public.peer_files(case.model)


def calibrate(cases_of: Cases, setup: Setup) -> None:
    for case in cases_of(setup.public):
        for variant in case.variants:
            if variant.calibration:
                setup.public.report(case.model, variant.calibration)


def measure(cases_of: Cases, setup: Setup, threads: int) -> Result:
    """The plot shows the first case."""
    result, public = Result([]), setup.public
    for model, group in itertools.groupby(cases_of(public), key=lambda case: case.model):
        its_cases = list(group)
        peers = (
            public.peers(model, threads) if its_cases[0].all_peers else {FLOAT32: public.peer(model, FLOAT32, threads)}
        )
        calibrations = dict.fromkeys(variant.calibration for case in its_cases for variant in case.variants)
        with ExitStack() as stack:
            loaded = {each: stack.enter_context(closing(public.load(model, each, threads))) for each in calibrations}
            for case in its_cases:
                _time(case, loaded, peers, case.length * public.seconds * setup.effort, result)
    return result


def fitting(setup: Setup, threads: int) -> Result:
    """DistilBERT's calibration, beside one that makes the other choice."""
    result, reports = Result([]), fitting_reports(setup.public)
    for report in reports:
        title, first = "fitted planes" if report["fitted"] else "planes not fitted", report["resolutions"][0]
        result.figures[title] = {"samples": report["samples"], "error bar": first["error_bar"]}
        what = f"DistilBERT, samples settled at resolution 1, {title}"
        result.claims.append(Claim(what, 100 * first["settled"], "%"))
    result.notes.append(f"Left to itself, `calibrate` {'fits' if reports[0]['fitted'] else 'does not fit'} the planes.")
    return result


def fitting_reports(public: PublicSetup) -> list[dict[str, Any]]:
    model, usual = cases.distilbert(public), cases.on_reviews(public)
    chosen = public.report(model, usual)
    return [chosen, public.report(model, replace(usual, name="other-fit", fit=not chosen["fitted"]))]


def _time(
    case: Case,
    loaded: Mapping[Calibration | None, sooner.Model],
    peers: Mapping[str, Peer],
    seconds: float,
    result: Result,
) -> None:
    variants = {f"Sooner, {variant.title}": variant for variant in case.variants}
    ours = {name: caller(loaded[variant.calibration], variant.options) for name, variant in variants.items()}
    for peer in peers.values():
        choose_group(peer, case.requests[-1])
    timings = time_in_turns(ours, peers, case.requests, seconds)

    column = f"{case.title}, ms"
    result.bars = result.bars or column
    for name, timing in timings.items():
        result.figures.setdefault(name, {})[column] = timing.ms
    result.runs[case.title] = [
        {"name": name, **timing._asdict(), "group": peers[name].group if name in peers else None}
        for name, timing in timings.items()
    ]
    for name, variant in variants.items():
        for kind, (must, goal) in zip(KINDS, (variant.against_float32, variant.against_int8), strict=True):
            if of_kind := [timings[peer].ms for peer in peers if kind_of(peer) == kind]:
                what = f"{case.title}, {variant.title}, against {kind if case.all_peers else 'onnxruntime'}"
                result.claims.append(Claim(what, min(of_kind) / timings[name].ms, "×", must, goal))
