"""What the tests of the page share."""

import json

from playwright.sync_api import expect

KEY = "a key for the page"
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
