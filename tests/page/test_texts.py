import csv

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from pages import last_event, predicting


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
    tags = typed(page, "text-tagger", ["🙂", "", "ba"])["decisions"]
    expect(page.locator("#results mark")).to_have_text([f"🙂{tags[0][0]}", f"ba{tags[2][0]}"])
    page.get_by_role("button", name="Follow row 2").click()
    expect(page.locator("#verdict > b")).to_have_text("none")

    page.locator("#model").select_option("text-multi_label")
    page.get_by_text("Pairs, or a file").click()
    page.get_by_label("Its text column").fill("review")
    table = {"name": "a.csv", "mimeType": "", "buffer": b"n,review\n" + b"1,ba de\n" * 4}
    page.get_by_label("File of texts").set_input_files(table)
    expect(page.locator("#results tbody tr")).to_have_count(4)
