import pytest

import retrieval_models
import sooner
from photographs import image_classifier
from servers import serve
from text_models import model_folder, sentences


@pytest.fixture(scope="package")
def zoo(tmp_path_factory):
    root = tmp_path_factory.mktemp("dialects")
    retrieval_models.embedder(root / "embedder")
    retrieval_models.reranker(root / "reranker")
    retrieval_models.nli(root / "nli")
    image_classifier(root / "photos")
    model_folder(root / "tagger", "tagger")
    sooner.load(model_folder(root / "classifier"), threads=1).calibrate(sentences(300), risk=0.05)
    return root


@pytest.fixture(scope="package")
def server(zoo):
    limits = ["--max-rows", 50, "--max-body-bytes", 500_000]
    with serve(zoo, "--no-learn", "--threads", 1, *limits, env={"SOONER_API_KEY": "secret"}) as server:
        yield server
        server.assert_no_traceback()
