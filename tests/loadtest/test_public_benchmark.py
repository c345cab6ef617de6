"""The sections on public models: their data, their timing, and their comparison with float32."""

import json

import pytest

import retrieval_models
from sooner_loadtest.benchmarks.public import agreement, speed, turns
from sooner_loadtest.benchmarks.public.cases import Case, Variant
from sooner_loadtest.benchmarks.public.data import PublicData
from sooner_loadtest.benchmarks.public.models import PublicModel, PublicSetup
from sooner_loadtest.benchmarks.setup import Setup
from text_models import model_folder, sentences


@pytest.mark.parametrize("kind", ["reviews", "banking", "long_reviews", "questions", "paragraphs", "photos"])
def test_no_row_is_both_calibrated_on_and_tested_on(shared, kind):
    samples, test = getattr(PublicData(shared / "texts", shared / "photos"), kind)
    assert min(len(samples), len(test)) > 80
    assert not set(samples) & set(test)


def test_a_peer_that_drops_out_is_scaled_to_the_same_requests(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(turns, "wait_until_idle", lambda: None)
    monkeypatch.setattr(turns.time, "perf_counter", lambda: clock[0])

    def runtime(ms_for_a_word):
        def call(texts):
            clock[0] += ms_for_a_word * len(texts[0].split()) / 1000

        return call

    peers = {"fast float32": runtime(3), "slow float32": runtime(9), "int8": runtime(2)}
    timings = turns.time_in_turns({"ours": runtime(1)}, peers, [[text] for text in sentences(50)], seconds=5)
    ratios = {name: timing.ms / timings["ours"].ms for name, timing in timings.items()}
    assert ratios == pytest.approx({"ours": 1, "fast float32": 3, "slow float32": 9, "int8": 2})
    assert timings["slow float32"].requests < timings["fast float32"].requests == timings["ours"].requests


@pytest.mark.parametrize("task", ["classifier", "tagger", "embedder", "reranker"])
def test_exact_answers_equal_the_peers_and_rough_ones_do_not(tmp_path, task):
    folder, texts, options = tmp_path / task, sentences(300), {"top_n": 3} if task == "reranker" else {}
    getattr(retrieval_models, task)(folder) if task in ("embedder", "reranker") else model_folder(folder, task)
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | {"type_vocab_size": 2}))
    requests = [texts[at : at + 10] for at in range(0, len(texts), 10)]
    if task == "reranker":
        requests = [[(query, document) for document in documents] for query, *documents in requests]
    variants = [Variant("exact", None, options), Variant("rough", None, options | {"max_resolution": 1})]
    case = Case(PublicModel("tiny", str(folder)), "texts", requests, variants, all_peers=False)
    setup = Setup({}, None, tmp_path, 1, 0, 0, PublicSetup(work=tmp_path / "work", seconds=0.01))

    exact, rough = agreement.measure(lambda _: [case], setup, threads=1).figures.values()
    if task == "embedder":
        assert rough["worst cosine"] < rough["mean cosine"] < 0.9999 < exact["worst cosine"]
    else:
        assert rough["changed"] > exact["changed"] == 0

    timed = speed.measure(lambda _: [case], setup, threads=1)
    ms = {name: figures["tiny, texts, ms"] for name, figures in timed.figures.items()}
    assert timed.claims[0].value == ms["onnxruntime float32"] / ms["Sooner, exact"]
