import math
import os
import re

import numpy as np
import pytest
from playwright.sync_api import expect

from api_models import reference
from array_files import as_npy
from pages import KEY, MARKUP, MARKUP_LABELS, last_event, paste, predicting


def arc(x, y, width, height, start, end):
    return [
        (x + width * math.cos(turn), y - height * math.sin(turn)) for turn in np.radians(np.linspace(start, end, 9))
    ]


STROKES = {
    0: [arc(0.5, 0.5, 0.33, 0.5, 90, 450)],
    1: [[(0.55, 0), (0.45, 1)]],
    2: [[*arc(0.5, 0.27, 0.3, 0.27, 160, -30), (0.15, 1), (0.9, 0.97)]],
    3: [[*arc(0.45, 0.24, 0.32, 0.24, 150, -90), *arc(0.45, 0.74, 0.36, 0.26, 90, -150)]],
    4: [[(0.25, 0), (0.12, 0.55), (0.9, 0.55)], [(0.72, 0), (0.66, 1)]],
    5: [[(0.85, 0), (0.3, 0.02), (0.24, 0.42), *arc(0.45, 0.7, 0.34, 0.3, 110, -150)]],
    7: [[(0.12, 0.02), (0.88, 0), (0.4, 1)]],
}


def draw(page, strokes, left, top, size):
    """Returns the 28 × 28 pixels that the page sends for the last stroke."""
    page.get_by_role("button", name="Clear").click()
    pad = page.locator("#pad").bounding_box()
    for stroke in strokes:
        points = [pad["x"], pad["y"]] + (np.array(stroke) * size + [left, top]) * pad["width"]
        page.mouse.move(*points[0])
        page.mouse.down()
        for point in points[1:]:
            page.mouse.move(*point)
        with page.expect_request("**/stream*") as sent:
            page.mouse.up()
    return np.array(sent.value.post_data_json["inputs"]).reshape(28, 28)


def dot_is_in_zone(rung):
    zone, dot = rung.locator(".zone").bounding_box(), rung.locator(".dot").bounding_box()
    return zone["x"] <= dot["x"] + dot["width"] / 2 <= zone["x"] + zone["width"]


def test_a_wrong_key_is_refused_and_a_right_one_is_kept(visit):
    page = visit(key="wrong ✓")
    expect(page.get_by_text("That key is wrong.")).to_be_visible()
    page.get_by_label("API key").fill(KEY)
    page.keyboard.press("Enter")
    assert last_event(page)["model"] == "digits"
    page.reload()
    assert last_event(page)["model"] == "digits"


def test_the_gray_zone_narrows_until_the_first_sample_is_outside_it(visit):
    page = predicting(visit, reduced_motion="no-preference")
    event, steps = last_event(page), page.locator("#resolutions li")
    expect(page.locator("#verdict")).to_contain_text(f"{event['decisions'][0]}Settled at resolution 2 of 3")
    expect(steps).to_contain_text(["In the gray zone: goes on", "Settled: stops here", "Not needed"])
    expect(steps.nth(1)).to_contain_text(f"{max(event['outputs']['probabilities'][0]):.3f} ± {event['error_bar']:.3f}")
    shown_ms = float(steps.nth(1).locator(".title .note").text_content().removesuffix(" ms"))
    assert shown_ms == pytest.approx(event["elapsed_ms"], abs=0.51)
    assert [dot_is_in_zone(steps.nth(at)) for at in (0, 1)] == [True, False]

    page.get_by_role("group", name="Clear cases").get_by_role("button", name="A handwritten 7").first.click()
    expect(page.locator("#verdict")).to_contain_text("7Settled at resolution 1 of 3")


def test_digits_drawn_at_any_size_and_place_look_like_mnist_and_are_recognised(visit):
    page = predicting(visit)
    places = [(0.05, 0.05, 0.3), (0.15, 0.05, 0.75), (0.6, 0.1, 0.35)]
    for turn, (digit, strokes) in enumerate(STROKES.items()):
        pixels = draw(page, strokes, *places[turn % 3])
        assert last_event(page)["decisions"] == [digit]
        centre = [np.average(np.arange(28), weights=pixels.sum(axis)) for axis in (0, 1)]
        assert centre == pytest.approx([14, 14], abs=0.2)
        assert max(np.count_nonzero(pixels.max(axis) > 0.3) for axis in (0, 1)) in (20, 21)
    assert draw(page, [[(0.5, 0.5)]], 0, 0, 1).max() > 0.5  # a tap


def test_the_controls_move_the_zone_and_the_deadline(visit):
    page = predicting(visit)
    verdict, first = page.locator("#verdict"), page.locator("#resolutions li").first
    page.get_by_label("Never stop").check()
    expect(verdict).to_contain_text("Exact, at resolution 3 of 3")
    page.get_by_label("By hand").check()
    for margin, outcome in ("0", "Settled at resolution 1"), ("0.99", "Exact, at resolution 3"):
        page.get_by_label("Margin").fill(margin)
        expect(verdict).to_contain_text(outcome)
        assert dot_is_in_zone(first) == (margin != "0")

    page.locator("#model").select_option("parity-paper")
    page.get_by_label("From").fill("0")
    page.locator("[name=high]").fill("1")
    expect(verdict).to_contain_text("Exact, at resolution 5 of 5")
    page.get_by_label("From").fill("1")
    expect(verdict).to_contain_text("Settled at resolution 1 of 5")

    page.get_by_role("spinbutton", name="Deadline").fill("0.001")
    expect(page.locator("#predict-problem")).to_contain_text("allow more time")
    page.get_by_role("spinbutton", name="Deadline").fill("60000")
    expect(verdict).to_contain_text("Settled")
    expect(page.locator("#predict-problem")).to_be_hidden()


def test_markup_in_names_labels_and_errors_shows_as_text(visit):
    page = predicting(visit)
    paste(page, MARKUP, "0,5,1")
    assert last_event(page)["model"] == MARKUP
    expect(page.locator("#model option:checked")).to_have_text(MARKUP)
    expect(page.locator("#verdict > b")).to_have_text(MARKUP_LABELS[1])
    expect(page.locator("#resolutions li").last.locator(".label")).to_have_text(MARKUP_LABELS)
    expect(page.locator("#takes")).to_contain_text("<u>x</u>")
    paste(page, MARKUP, '{"<marquee>": [1, 2, 3]}')
    expect(page.locator("#predict-problem")).to_contain_text("<u>x</u>")
    assert page.locator("main :is(img, script, u, marquee)").count() == 0


def test_rows_are_pasted_or_uploaded_for_any_model(visit, models):
    page = predicting(visit)
    paste(page, MARKUP, "[1, 0, 0]\n[0, 0, 1]")
    assert last_event(page)["decisions"] == MARKUP_LABELS[::2]
    page.get_by_label("Columns to leave out").fill("id")
    paste(page, MARKUP, "id,a,b,c\n9,0,1,0")
    assert last_event(page)["decisions"] == [MARKUP_LABELS[1]]
    page.get_by_label("Columns to leave out").fill("")

    for model, outputs in ("branches", {"total", "product"}), ("echo", {"same_text", "same_count", "same_flag"}):
        page.locator("#model").select_option(model)
        page.get_by_role("button", name="Fill in a random row").click()
        assert last_event(page)["outputs"].keys() == outputs

    page.locator("#model").select_option("digits")
    last_event(page)
    page.get_by_text("Paste or upload rows").click()
    pixels = np.load(models / "samples.npz")["pixels"][:20]
    page.get_by_label("Or a file").set_input_files({"name": "a.npy", "mimeType": "", "buffer": as_npy(pixels)})
    exact = reference(models / "digits.onnx", pixels=pixels)["probabilities"].argmax(1)
    assert last_event(page)["decisions"] == exact.tolist()
    page.get_by_label("Show row").fill("4")
    expect(page.locator("#verdict > b")).to_have_text(str(exact[3]))


def test_a_wrong_deadline_is_explained_at_its_field_and_the_other_controls_go_on_working(visit):
    page = predicting(visit)
    deadline = page.get_by_role("spinbutton", name="Deadline")
    deadline.fill("0")
    expect(deadline).to_have_accessible_description(re.compile("must be a number above 0"))
    page.get_by_label("Never stop").check()
    expect(page.locator("#verdict")).to_contain_text("Exact, at resolution 3 of 3")
    expect(page.get_by_text("must be a number above 0")).to_be_visible()
    deadline.fill("")
    expect(page.get_by_text("must be a number above 0")).to_have_count(0)


@pytest.mark.slow
def test_a_file_that_is_corrected_on_disk_gets_the_true_cause_and_then_its_results(visit, tmp_path):
    page, path = predicting(visit), tmp_path / "rows.csv"
    page.locator("#model").select_option(MARKUP)
    path.write_text("0,x,1\n")
    page.get_by_label("Or a file").set_input_files(path)
    expect(page.locator("#predict-problem")).to_contain_text("'x' is not a finite number")
    path.write_text("0,5.0,1\n")
    os.utime(path, (0, path.stat().st_mtime + 10))
    page.get_by_role("button", name="Send").click()
    expect(page.locator("#predict-problem")).to_contain_text("“rows.csv” has been changed")
    page.get_by_label("Or a file").set_input_files(path)
    expect(page.locator("#verdict > b")).to_have_text(MARKUP_LABELS[1])


def test_a_browser_checks_its_copy_of_a_script_before_using_it(server):
    script = server.http.get("/static/common/dom.js")
    assert script.headers["cache-control"] == "no-cache"
    assert server.http.get(script.url, headers={"if-none-match": script.headers["etag"]}).status_code == 304
