import pytest
from playwright.sync_api import expect

from pages import MARKUP, PHONE, check_layout, last_event, paste, predicting


@pytest.mark.parametrize("options", [{"color_scheme": "dark"}, PHONE], ids=["dark", "light on a phone"])
def test_all_views_fit_the_screen_and_pass_axe(visit, options):
    page = predicting(visit, **options)
    check_layout(page)
    paste(page, MARKUP, "0,5,1")
    last_event(page)
    assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]
    page.get_by_role("link", name="Jobs").click()
    page.get_by_role("button", name="Submit a job").click()
    expect(page.locator("#job-verdict")).to_contain_text("Exact")
    check_layout(page)
    page.get_by_role("link", name="Search").click()
    expect(page.locator("[name=searched] option").first).to_be_attached()
    page.get_by_role("button", name="Search").click()
    expect(page.locator("#search-verdict")).to_contain_text("Exact")
    check_layout(page)


def test_a_finger_draws_and_does_not_scroll(visit):
    page = predicting(visit, **PHONE)
    pad = page.locator("#pad").bounding_box()
    touch = page.context.new_cdp_session(page)
    for kind, height in ("touchStart", 0.7), ("touchMove", 0.5), ("touchMove", 0.1), ("touchEnd", None):
        points = [{"x": pad["x"] + pad["width"] / 2, "y": pad["y"] + pad["height"] * height}] if height else []
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    expect(page.locator("#verdict > b")).to_have_text("1")
    assert page.locator("#pad").bounding_box() == pad


def tab_to(page, target, key="Tab"):
    for _ in range(40):
        page.keyboard.press(key)
        if target.evaluate("node => node === document.activeElement"):
            return
    pytest.fail(f"{key} does not reach {target}")


def test_the_keyboard_alone_picks_a_sample_moves_the_zone_and_submits_a_job(visit):
    page = predicting(visit)
    tab_to(page, page.get_by_role("button", name="A handwritten 7").first)
    page.keyboard.press("Enter")
    expect(page.locator("#verdict")).to_contain_text("7Settled at resolution 1")
    tab_to(page, page.get_by_label("Model’s own"))
    page.keyboard.press("ArrowLeft")
    expect(page.locator("#verdict")).to_contain_text("7Exact")
    tab_to(page, page.get_by_role("link", name="Jobs"), "Shift+Tab")
    page.keyboard.press("Enter")
    expect(page.locator("#jobs-view")).to_be_visible()
    tab_to(page, page.get_by_role("button", name="Submit a job"))
    page.keyboard.press("Enter")
    expect(page.locator("#job-verdict")).to_contain_text("Exact")


def test_an_error_comes_into_view_on_a_phone(visit):
    page = predicting(visit, **{**PHONE, "viewport": {"width": 320, "height": 400}})
    paste(page, MARKUP, "1,2")
    expect(page.locator("#predict-problem")).to_be_in_viewport(ratio=1)
    page.get_by_role("link", name="Jobs").click()
    page.get_by_label("Vector").fill("1,,2")
    page.get_by_label("Stop at a bound of").press("Enter")
    expect(page.locator("#job-problem")).to_be_in_viewport(ratio=1)
