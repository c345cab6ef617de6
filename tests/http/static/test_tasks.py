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
from text_models import LABELS, VOCABULARY, logits, model_folder, rotated_folder, sentences


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tasks")
    model_folder(folder / "classifier")
    model_folder(folder / "tagger", "tagger", labels=["O", "B-PER", "B-LOC"])
    retrieval_models.embedder(folder / "embedder")
    retrieval_models.nli(folder / "nli")
    image_classifier(folder / "images")
    sooner.load(rotated_folder(folder / "reranker", labels=["relevance"]), threads=1).calibrate()
    sooner.load(rotated_folder(folder / "calibrated"), threads=1).calibrate()
    config = model_folder(folder / "scorer", labels=["depth", "speed"]) / "config.json"
    config.write_text(json.dumps(json.loads(config.read_text()) | {"problem_type": "regression"}))
    model_folder(folder / "splade", "encoder", labels=VOCABULARY, pooling="splade")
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
    assert page.locator("#answer .passage").all_inner_texts() == best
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


def test_the_table_of_many_passages_is_in_ranked_order(visit, folder):
    passages = list(dict.fromkeys(sentences(130)))
    page = answered(visit, "reranker", {"Query": "ba de", "Passages, one a line": "\n".join(passages[:1])})
    page.get_by_role("textbox", name="Passages, one a line").fill("\n".join(passages))
    expect(page.locator("#results h2")).to_have_text(f"All rows {len(passages)} rows")
    ranking = (
        sooner.load(folder / "reranker", threads=1)
        .predict({"query": "ba de", "documents": passages}, early_stop=False)
        .ranking
    )
    page.get_by_role("button", name="Next").click()
    assert [(int(row["Rank"]), int(row["Row"])) for row in table_rows(page)] == list(enumerate(ranking + 1, 1))[100:]


def test_the_model_and_what_was_typed_outlast_other_models_and_a_reload(visit):
    page = answered(visit, "classifier", {"Texts, one a line": "ku la"})
    page.locator("#model").select_option("reranker")
    page.get_by_role("textbox", name="Query").fill("mo ti")
    page.get_by_role("textbox", name="Passages, one a line").fill("ba\nde")
    for model in "images", "embedder":
        page.locator("#model").select_option(model)
    expect(page.get_by_role("textbox", name="Texts, one a line")).to_have_value("ku la")
    page.locator("#model").select_option("reranker")
    for _ in range(2):
        assert last_event(page)["model"] == "reranker"
        expect(page.locator("#answer .quotation")).to_have_text("mo ti")
        assert sorted(page.locator("#answer .passage").all_inner_texts()) == ["ba", "de"]
        page.reload()


def test_each_row_shows_its_own_error_bar(visit, server):
    texts = sentences(40)
    path = "/v1/models/calibrated/predict?max_resolution=1"
    alone = [server.http.post(path, json={"inputs": [text]}).json()["probability_error"] for text in texts]
    assert server.http.post(path, json={"inputs": texts}).json()["probability_errors"] == pytest.approx(alone)
    sure, close = np.argmin(alone), np.argmax(alone)
    assert alone[close] - alone[sure] > 0.001
    page = answered(visit, "calibrated", {"Texts, one a line": f"{texts[sure]}\n{texts[close]}"})
    page.get_by_label("Never stop").check()
    for number, row in enumerate((sure, close), 1):
        page.get_by_label("Show row").fill(str(number))
        bar = f"± {alone[row]:.1%}" if alone[row] >= 0.0005 else "± <0.1%"
        expect(page.locator("#resolutions .reading").first).to_contain_text(bar)


def test_a_scorer_shows_its_values_under_their_labels(visit, folder):
    page = answered(visit, "scorer", {"Texts, one a line": "ba de fi"})
    shown = dict(item.split("\n") for item in page.get_by_label("Scores").locator("li").all_inner_texts())
    expected = dict(zip(["depth", "speed"], logits(folder / "scorer", "ba de fi"), strict=True))
    assert {label: float(value) for label, value in shown.items()} == pytest.approx(expected, rel=1e-3)
    assert float(downloaded(page)[0]["value_speed"]) == pytest.approx(expected["speed"], abs=1e-4)


def test_a_sparse_embedder_shows_how_alike_its_texts_are(visit, folder):
    texts = sentences(3)
    page = answered(visit, "splade", {"Texts, one a line": "\n".join(texts)})
    dense = np.zeros((3, len(VOCABULARY)))
    for row, vector in zip(dense, sooner.load(folder / "splade", threads=1).embed_sparse(texts), strict=True):
        row[vector["indices"]] = vector["values"]
    units = retrieval_models.unit(dense)
    shown = np.array(page.locator("#answer td").all_inner_texts(), float).reshape(3, 3)
    assert shown == pytest.approx(units @ units.T, abs=0.0051)
    assert [int(row["Terms"]) for row in table_rows(page)] == np.count_nonzero(dense, axis=1).tolist()


def test_eight_texts_similarities_do_not_overlap_on_a_phone(visit):
    page = answered(visit, "embedder", {"Texts, one a line": "\n".join(sentences(8))}, **PHONE)
    cells = page.locator("#answer td")
    expect(cells).to_have_count(64)
    assert cells.evaluate_all("cells => cells.every((cell) => cell.scrollWidth <= cell.clientWidth)")
    check_layout(page)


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
    for model in "classifier", "images":
        page.locator("#model").select_option(model)
    assert last_event(page)["decisions"] == expected["decisions"]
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
    for model in "classifier", "embedder", "nli", "reranker", "scorer", "splade", "tagger", "images":
        page.locator("#model").select_option(model)
        if model == "images":
            upload(page, "Photograph", "fruit.png", encoded(picture()))
        last_event(page)
        check_layout(page)
