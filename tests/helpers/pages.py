"""What the tests of the page share."""

import csv
import json

from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

KEY = "a key for the page"
PHONE = {"viewport": {"width": 320, "height": 640}, "has_touch": True, "is_mobile": True}
MARKUP = "<img src=x onerror=alert(1)> & #1"
MARKUP_LABELS = ["<b>bold</b>", "<script>alert(1)</script>", "<img src=x>"]


def last_event(page):
    """Waits until the final event is on the page."""
    expect(page.locator("#raw pre")).to_contain_text('"final":true')
    return json.loads(page.locator("#raw pre").text_content())


def predicting(visit, **options):
    """The page, once it has answered the sample that it begins with."""
    page = visit(**options)
    last_event(page)
    return page


def paste(page, model, rows):
    page.locator("#model").select_option(model)
    page.get_by_label("JSON or CSV").fill(rows)
    page.get_by_role("button", name="Send").click()


def upload(page, label, name, content):
    page.get_by_label(label).set_input_files({"name": name, "mimeType": "", "buffer": content})


def downloaded(page):
    """The rows of the CSV file that the page offers."""
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    with download.value.path().open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def table_rows(page, card="#results"):
    """What a person reads in each cell of the card's table, by the column's title."""
    titles = page.locator(f"{card} thead th").all_inner_texts()
    cells = page.locator(f"{card} tbody td").all_inner_texts()
    return [dict(zip(titles, cells[at:], strict=False)) for at in range(0, len(cells), len(titles))]


def check_layout(page):
    audit = Axe().run(page)
    assert not audit.violations_count, audit.generate_report()
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]
