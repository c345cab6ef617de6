"""`sooner-load` on an embedder and a reranker."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

import retrieval_models
import sooner
from servers import serve
from sooner.errors import SoonerError
from sooner_loadtest.load import preparation
from sooner_loadtest.load.address import Address
from sooner_loadtest.load.command import app
from sooner_loadtest.load.tally import CountedEvent
from sooner_loadtest.load.workloads import Rankings
from text_models import sentences

ROUTES = [["--via", "http"], ["--via", "http", "--no-binary"], ["--via", "sse"], ["--via", "ws"]]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("retrieval")
    retrieval_models.embedder(folder / "embedder")
    retrieval_models.reranker(folder / "reranker")
    (folder / "text.txt").write_text(sentences(1)[0])
    records = [{"query": query, "documents": sentences(6, seed=at)} for at, query in enumerate(sentences(2))]
    (folder / "queries.json").write_text(json.dumps(records))
    return folder


@pytest.fixture(scope="module")
def server(folder):
    with serve(folder / "embedder", folder / "reranker", "--threads", 1) as running:
        yield running


@pytest.fixture(autouse=True)
def few_samples(monkeypatch):
    monkeypatch.setattr(preparation, "_MAX_SAMPLES", 20)


def load(server, *arguments):
    line = ["--url", server.url, "--seconds", "0.1", "--timeout-seconds", "60", *map(str, arguments)]
    return CliRunner().invoke(app, line, catch_exceptions=False).stdout


@pytest.mark.parametrize("route", ROUTES)
def test_an_embedders_cosine_is_measured_on_every_route(server, folder, route):
    text = (folder / "text.txt").read_text()
    rough = sooner.load(folder / "embedder", threads=1).embed([text], max_resolution=1)
    cosine = np.sum(
        retrieval_models.unit(rough) * retrieval_models.unit(retrieval_models.vectors(folder / "embedder", [text]))
    )
    assert cosine < 0.9999
    options = ["--option", "max_resolution=1", "--option", "min_cosine=0.99999"]
    report = json.loads(load(server, "embedder", "--inputs", folder / "text.txt", "--json", *options, *route))
    (run,) = report["runs"]
    assert run["cosine"] == pytest.approx({"mean": cosine, "least": cosine}, abs=1e-5)
    assert run["agreement"] == 0
    assert f"with a cosine to float32 of {run['cosine']['mean']:.4f} on average" in report["verdict"]


@pytest.mark.parametrize("route", ROUTES)
def test_a_rerankers_queries_are_ranked_on_every_route(server, folder, route):
    arguments = ["reranker", "--inputs", folder / "queries.json", "--option", "top_n=2", "--json"]
    report = json.loads(load(server, *arguments, *route))
    (run,) = report["runs"]
    assert run["agreement"] == 1
    assert report["verdict"].endswith(
        f"of 6 documents each; the top 2 differed from float32's in 0 of {run['sent']:,}."
    )


def test_both_tasks_need_no_file_and_end_with_a_verdict(server):
    assert " ".join(load(server, "embedder", "--rows", 2).split()).endswith("1.0000 on average and 1.0000 at least.")
    assert "of 20 documents each; the top 20 differed" in " ".join(load(server, "reranker").split())


def test_the_exact_vectors_are_cut_like_those_under_load(server):
    (run,) = json.loads(load(server, "embedder", "--option", "dimensions=4", "--json"))["runs"]
    assert run["cosine"]["least"] == pytest.approx(1)


def test_only_the_sure_places_of_a_whole_ranking_count():
    workload = Rankings(Address.parse("127.0.0.1:1"), "reranker", [], options={"exact_top": 2})
    workload.exact = [workload.exact_in({"ranking": [3, 1, 0, 2], "scores": [1, 2, 0, 3]})]
    assert workload.judge(0, CountedEvent(ranking=[3, 1, 2, 0]))
    assert not workload.judge(0, CountedEvent(ranking=[1, 3, 0, 2]))


def test_a_query_needs_a_reranker_and_documents(server, folder):
    with pytest.raises(SoonerError, match="--query is for a reranker"):
        load(server, "embedder", "--inputs", folder / "text.txt", "--query", "ba")
    with pytest.raises(SoonerError, match="with a file of texts as --inputs"):
        load(server, "reranker", "--query", "ba")
