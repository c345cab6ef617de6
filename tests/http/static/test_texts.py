import csv
import io

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from pages import MARKUP, MARKUP_LABELS, downloaded, last_event, paste, predicting, table_rows, upload
from text_models import sentences


def typed(page, model, texts):
    page.locator("#model").select_option(model)
    page.get_by_role("textbox", name="Texts, one a line").fill("\n".join(texts))
    expect(page.locator("#results tbody tr")).to_have_count(len(texts))
    return last_event(page)


def test_typed_texts_get_labels_and_every_row_can_be_downloaded(visit):
    page, texts = predicting(visit), ['ba, "de" <b>fi</b>', "=go", "🙂 ku " * 30]
    event = typed(page, "text-classifier", texts)
    expect(page.locator("#results tbody td:nth-child(3)")).to_have_text(event["decisions"])
    expect(page.locator("#results tbody tr")).to_contain_text([texts[0], texts[1], "cut to the model’s length"])
    page.get_by_role("button", name="Follow row 2").click()
    expect(page.locator("#verdict > b")).to_have_text(event["decisions"][1])
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    with download.value.path().open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["text"] for row in rows] == [texts[0], "'=go", texts[2]]
    assert [row["decision"] for row in rows] == event["decisions"]
    assert [float(row["logits_2"]) for row in rows] == pytest.approx([row[2] for row in event["outputs"]["logits"]])
    audit = Axe().run(page)
    assert not audit.violations_count, audit.generate_report()


def test_tags_are_marked_in_the_text_and_a_file_is_read(visit):
    page = predicting(visit)
    tags = typed(page, "text-tagger", ["🙂", "\u200b", "ba"])["decisions"]
    expect(page.locator("#results mark")).to_have_text([f"🙂{tags[0][0]}", f"ba{tags[2][0]}"])
    page.get_by_role("button", name="Follow row 2").click()
    expect(page.locator("#verdict > b")).to_have_text("none")

    page.locator("#model").select_option("text-multi_label")
    page.get_by_text("Pairs, or a file").click()
    page.get_by_label("Its text column").fill("review")
    table = {"name": "a.csv", "mimeType": "", "buffer": b"n,review\n" + b"1,ba de\n" * 4}
    page.get_by_label("File of texts").set_input_files(table)
    expect(page.locator("#results tbody tr")).to_have_count(4)


def shown_texts(page):
    return page.locator("#results .text")


def test_only_what_can_be_seen_is_sent_and_unequal_lists_are_refused(visit):
    page = predicting(visit)
    typed(page, "text-classifier", ["ba", "de", "fi"])
    page.get_by_text("Pairs, or a file").click()
    page.get_by_label("Second texts").fill("go\nku")
    expect(page.locator("#predict-problem")).to_contain_text("3 texts and 2 second texts")
    expect(page.locator("#results")).to_be_hidden()
    page.get_by_label("Second texts").fill("go\nku\nla")
    expect(shown_texts(page)).to_have_text(["ba | go", "de | ku", "fi | la"])

    with page.expect_request("**/stream*") as sent:
        page.get_by_text("Pairs, or a file").click()
    assert sent.value.post_data_json == {"inputs": ["ba", "de", "fi"]}

    page.get_by_text("Pairs, or a file").click()
    upload(page, "File of texts", "one.txt", b"mo")
    expect(shown_texts(page)).to_have_text(["mo"])
    expect(page.get_by_role("textbox", name="Texts, one a line")).to_be_hidden()
    page.locator("#model").select_option("text-multi_label")
    assert last_event(page)["model"] == "text-multi_label"
    expect(shown_texts(page)).to_have_text(["mo"])
    page.get_by_role("button", name="Remove one.txt").click()
    expect(shown_texts(page)).to_have_text(["ba | go", "de | ku", "fi | la"])


def test_blank_lines_are_skipped_an_empty_cell_is_marked_and_a_cut_text_says_so(visit):
    page = predicting(visit)
    page.locator("#model").select_option("text-classifier")
    page.get_by_role("textbox", name="Texts, one a line").fill("ku la " * 900 + "\n\n  \nba\n\n")
    expect(shown_texts(page)).to_have_count(2)
    expect(page.get_by_text("This text is longer than the model reads")).to_be_in_viewport()
    expect(page.get_by_text("cut to the model’s length")).to_be_visible()
    assert shown_texts(page).get_by_text("cut to").count() == 0  # where it would be clipped
    expect(page.locator("#results")).to_contain_text("a text that a spreadsheet would run")

    page.get_by_text("Pairs, or a file").click()
    upload(page, "File of texts", "a.csv", b"id,text\n1,ba\n2,\n3,de\n")
    expect(shown_texts(page)).to_have_text(["ba", "(empty)", "de"])
    expect(page.get_by_text("longer than the model reads")).to_be_hidden()


def test_each_model_keeps_its_rows_and_columns_may_be_listed_with_spaces(visit):
    page = predicting(visit)
    page.locator("#model").select_option(MARKUP)
    page.get_by_label("Columns to leave out").fill("id, label")
    paste(page, MARKUP, "id,label,a,b,c\n7,x,0,1,0")
    decisions = last_event(page)["decisions"]
    for model in "digits", "echo", MARKUP:
        page.locator("#model").select_option(model)
    assert last_event(page)["decisions"] == decisions == [MARKUP_LABELS[1]]
    assert [(row["id"], row["label"]) for row in table_rows(page)] == [("7", "x")]


@pytest.mark.slow
def test_a_table_of_300_texts_is_shown_and_downloaded_with_its_other_columns(visit, server):
    texts = sentences(300)
    rows = [{"id": f"{at:04}", "text": text, "state": "-1"} for at, text in enumerate(texts)]
    table = io.StringIO()
    writer = csv.DictWriter(table, rows[0], delimiter=";")
    writer.writeheader()
    writer.writerows(rows)
    labels = server.http.post("/v1/models/text-classifier/predict", json={"inputs": texts}).json()["decisions"]
    expected = [(row["id"], row["text"], label) for row, label in zip(rows, labels, strict=True)]

    page = predicting(visit)
    page.locator("#model").select_option("text-classifier")
    page.get_by_text("Pairs, or a file").click()
    upload(page, "File of texts", "reviews.csv", table.getvalue().encode("utf-16"))
    expect(page.locator("#results h2")).to_have_text("All rows 300 rows")
    shown = table_rows(page)
    for _ in range(2):
        page.get_by_role("button", name="Next").click()
        shown += table_rows(page)
    expect(page.get_by_text("201 to 300 of 300")).to_be_visible()
    assert [(row["id"], row["Text"], row["Decision"]) for row in shown] == expected
    saved = downloaded(page)
    assert [(row["id"], row["text"], row["decision"]) for row in saved] == expected
    assert {(row["input_state"], row["state"]) for row in saved} == {("-1", "exact")}


def test_the_columns_that_a_model_does_not_read_stand_beside_its_answers(visit):
    page = predicting(visit)
    page.locator("#model").select_option(MARKUP)
    page.get_by_label("Columns to leave out").fill("id")
    paste(page, MARKUP, '[{"id": 9007199254740993, "a": 1, "b": 0, "c": 0}, {"id": 2, "a": 0, "b": 0, "c": 1}]')
    assert [row["id"] for row in downloaded(page)] == ["9007199254740993", "2"]
    assert [row["id"] for row in table_rows(page)] == ["9007199254740993", "2"]


@pytest.mark.parametrize(
    ("body", "message"),
    [(b"[1, 2]", "row 1 is 1; it must be text"), (b"", "nothing to read"), (b"\x89PNG....", "holds no texts")],
)
def test_a_file_without_texts_is_refused_with_the_cause(server, body, message):
    refusal = server.http.post("/page/texts", content=body)
    assert refusal.status_code == 400
    assert message in refusal.json()["error"]
