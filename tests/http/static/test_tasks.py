"""Each task's view, against what onnxruntime and the tokenizers library give."""

import json

import numpy as np
import pytest
from playwright.sync_api import expect

import retrieval_models
import sooner
from pages import KEY, PHONE, check_layout, downloaded, last_event, table_rows, upload
from photographs import encoded, image_classifier, picture
from servers import serve
from text_models import LABELS, logits, model_folder, rotated_folder, sentences


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tasks")
    model_folder(folder / "classifier")
    model_folder(folder / "tagger", "tagger", labels=["O", "B-PER", "B-LOC"])
    retrieval_models.embedder(folder / "embedder")
    retrieval_models.nli(folder / "nli")
    image_classifier(folder / "images")
    sooner.load(rotated_folder(folder / "reranker", labels=["relevance"]), threads=1).calibrate()
    return folder


@pytest.fixture(scope="module")
def server(folder):
    with serve(folder, "--no-learn", "--threads", 1, "--workers", 1, env={"SOONER_API_KEY": KEY}) as running:
        yield running


def answered(visit, model, fields, **options):
    """The page, once it shows the answer to these fields, by their labels."""
    page = visit(**options)
    page.locator("#model").select_option(model)
    last_event(page)
    for label, value in fields.items():
        page.get_by_role("textbox", name=label).fill(value)
    page.locator("#texts-form .primary").click()
    last_event(page)
    return page


def shown_probabilities(page):
    lines = [
        item.inner_text().split("\n") for item in page.get_by_label("Probabilities", exact=True).locator("li").all()
    ]
    return {label: float(share.strip("<>%")) / 100 for label, share in lines}


def check_probabilities(page, labels, probabilities):
    shown = shown_probabilities(page)
    assert list(shown) == [labels[at] for at in np.argsort(-probabilities)]
    assert shown == pytest.approx(dict(zip(labels, probabilities, strict=True)), abs=0.001)


def test_a_classifier_shows_each_labels_probability(visit, folder):
    page = answered(visit, "classifier", {"Texts, one a line": "ba de fi"})
    probabilities = retrieval_models.softmax(logits(folder / "classifier", "ba de fi"))
    check_probabilities(page, LABELS, probabilities)
    (row,) = downloaded(page)
    assert [float(row[f"probability_{label}"]) for label in LABELS] == pytest.approx(probabilities, abs=1e-4)


def test_an_nli_model_ranks_the_users_own_labels(visit, folder):
    labels = ["ku", "la mo", "ti"]
    page = answered(visit, "nli", {"Texts, one a line": "ba de", "Labels of your own": ", ".join(labels)})
    entailment = np.array([logits(folder / "nli", ("ba de", f"This example is {label}."))[2] for label in labels])
    check_probabilities(page, labels, retrieval_models.softmax(entailment))

    page.get_by_label("Labels of your own").fill("")
    expect(page.locator("#answer")).to_contain_text("entailment")
    expect(page.get_by_label("Several may apply")).to_be_hidden()


def test_a_taggers_entities_are_marked_in_the_whole_text(visit, server):
    text = "🙂 " + " ".join(sentences(12))  # longer than the model reads at once
    (entities,) = server.http.post("/v1/models/tagger/predict", json={"inputs": text}).json()["entities"]
    assert entities[-1]["end"] > len(text) / 2
    page = answered(visit, "tagger", {"Texts, one a line": text})
    expect(page.locator("#answer mark")).to_have_text([entity["text"] + entity["label"] for entity in entities])
    assert page.locator("#answer").inner_text().replace("PER", "").replace("LOC", "") == text
    assert [entity["text"] for entity in json.loads(downloaded(page)[0]["entities"])] == [e["text"] for e in entities]


def test_an_embedder_shows_how_alike_its_texts_are(visit, folder):
    texts = sentences(4)
    page = answered(visit, "embedder", {"Texts, one a line": "\n".join(texts)})
    vectors = retrieval_models.vectors(folder / "embedder", texts)
    units = retrieval_models.unit(vectors)
    expect(page.locator("#answer tbody th")).to_contain_text(texts)
    shown = np.array(page.locator("#answer td").all_inner_texts(), float).reshape(4, 4)
    assert shown == pytest.approx(units @ units.T, abs=0.0051)
    assert [float(row["sentence_embedding_3"]) for row in downloaded(page)] == pytest.approx(vectors[:, 3], abs=1e-4)


def test_a_rerankers_passages_come_in_order_with_their_bars_and_a_provisional_calibration_says_so(visit, folder):
    passages = sentences(8)
    page = answered(visit, "reranker", {"Query": "ba de", "Passages, one a line": "\n".join(passages)})
    exact = {passage: logits(folder / "reranker", ("ba de", passage))[0] for passage in passages}
    best = sorted(passages, key=exact.get, reverse=True)
    assert page.locator("#answer .passage").all_inner_texts()[:3] == best[:3]
    rows = table_rows(page)
    assert any("±" in row["Score"] for row in rows)
    for row in rows:
        score, _, bar = row["Score"].removesuffix(" exact").partition(" ± ")
        assert float(score) == pytest.approx(exact[row["Text"]], abs=float(bar or 0) + 0.0051)
    expect(page.get_by_text("Provisional calibration, with no guarantee.")).to_be_visible()

    page.get_by_label("Never stop").check()
    expect(page.locator("#verdict")).to_contain_text("Exact")
    expect(page.locator("#answer .passage")).to_have_text(best)
    assert [row["text"] for row in sorted(downloaded(page), key=lambda row: int(row["rank"]))] == best


def test_a_photograph_is_shown_with_its_labels_and_a_damaged_one_is_explained(visit, server):
    photograph = encoded(picture(), "JPEG")
    expected = server.http.post("/v1/models/images/predict", content=photograph).json()
    page = visit()
    page.locator("#model").select_option("images")
    upload(page, "Photograph", "fruit.jpg", photograph)
    expect(page.locator("#verdict > b")).to_have_text(expected["decisions"][0])
    expect(page.get_by_role("img", name="fruit.jpg")).to_have_js_property("naturalWidth", picture().width)
    assert shown_probabilities(page)[expected["decisions"][0]] == pytest.approx(
        max(expected["probabilities"][0]), abs=0.001
    )
    upload(page, "Photograph", "cut.jpg", photograph[:200])
    expect(page.locator("#predict-problem")).to_contain_text("damaged")
    expect(page.locator("#answer")).to_be_hidden()


@pytest.mark.slow
def test_each_task_shows_only_its_own_controls(visit):
    page = visit()
    page.get_by_label("By hand").check()
    controls = {
        "classifier": ["Texts, one a line", "Probabilities to within"],
        "embedder": ["Texts, one a line", "Least cosine"],
        "nli": ["Texts, one a line", "Labels of your own", "Several may apply", "Probabilities to within"],
        "images": ["Photograph", "Probabilities to within"],
        "reranker": ["Query", "Passages, one a line", "Passages to put in exact order"],
        "tagger": ["Texts, one a line", "Margin"],
    }
    for model, labels in controls.items():
        page.locator("#model").select_option(model)
        shown = page.locator("#input-card > * label:visible, .by-hand label:visible")
        expect(shown).to_have_count(len(labels))
        expect(shown).to_contain_text(labels)
        if model != "images":
            assert last_event(page)["model"] == model
        assert page.get_by_text("Provisional calibration").is_visible() == (model == "reranker")


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"color_scheme": "dark"}, PHONE], ids=["dark", "light on a phone"])
def test_every_tasks_view_fits_the_screen_and_passes_axe(visit, options):
    page = visit(**options)
    for model in "classifier", "embedder", "nli", "reranker", "tagger", "images":
        page.locator("#model").select_option(model)
        if model == "images":
            upload(page, "Photograph", "fruit.png", encoded(picture()))
        last_event(page)
        check_layout(page)
