import numpy as np
import pytest
from playwright.sync_api import expect

from pages import downloaded, table_rows, upload


def test_a_jobs_bound_shrinks_and_the_queue_and_workers_show_it(visit):
    page = visit("#jobs")
    page.get_by_role("button", name="Submit a job").click()
    expect(page.locator("#job-verdict")).to_contain_text("Exact, at resolution")
    bounds = [float(text[2:]) for text in page.locator("#bounds td:nth-child(3)").all_text_contents()]
    widths = [bar.bounding_box()["width"] for bar in page.locator("#bounds .meter").all()]
    assert len(bounds) > 2
    assert bounds == sorted(set(bounds), reverse=True)
    assert widths == sorted(set(widths), reverse=True)
    expect(page.locator("#queue [aria-pressed=true]")).to_contain_text("done")
    expect(page.locator("#workers li")).to_have_count(2)
    expect(page.locator("#workers")).to_contain_text("B/s")

    page.get_by_label("Stop at a bound of").fill(str(bounds[0] * 2))
    page.get_by_role("button", name="Submit ten").click()
    expect(page.locator("#job-verdict")).to_contain_text("Within the tolerance, at resolution 1")
    expect(page.locator("#queue [data-state=done]")).to_have_count(10)


def test_an_uploaded_matrix_is_multiplied_and_a_bad_vector_is_explained(visit):
    page = visit("#jobs")
    upload = {"name": "<my> weights.csv", "mimeType": "application/vnd.ms-excel", "buffer": b"1,2\n3,4\n"}
    page.get_by_label("Store one of your own").set_input_files(upload)
    expect(page.locator("[name=matrix] option:checked")).to_have_text("_my__weights, 2 × 2")
    expect(page.locator("#job-form")).to_have_attribute("aria-busy", "false")
    page.get_by_label("Vector").fill("1 2 3")
    page.get_by_role("button", name="Submit a job").click()
    expect(page.locator("#job-problem")).to_contain_text("give 2")
    page.get_by_label("Vector").fill("[5, 6]")
    page.get_by_role("button", name="Submit a job").click()
    expect(page.locator("#job-verdict")).to_contain_text("Exact")
    expect(page.locator("#bounds td:nth-child(4)").last).to_have_text("17.000000")


def test_a_waiting_job_can_be_cancelled(visit):
    """A real job would be over before the click, so this one is the browser's stand-in."""
    page = visit("#jobs")
    job = {"id": "abcdef12", "state": "queued", "matrix": "<i>m</i>", "bound": None}
    page.route("**/v1/jobs?*", lambda route: route.fulfill(json={"jobs": [job], "queued": 1}))
    expect(page.locator("#queue")).to_contain_text("<i>m</i>")
    with page.expect_request(lambda request: request.method == "DELETE") as sent:
        page.get_by_role("button", name="Cancel job abcdef").click()
    assert sent.value.url.endswith("/v1/jobs/abcdef12")


def submit(page, matrix, vector):
    page.get_by_label("Matrix, kept on the server").select_option(matrix)
    page.get_by_label("Vector").fill(vector)
    page.get_by_role("button", name="Submit a job").click()


@pytest.mark.slow
def test_the_digits_that_are_shown_honour_the_bound_and_the_whole_result_can_be_downloaded(visit, server):
    column = [1234567.89, *np.random.default_rng(0).normal(size=149) * 1000]
    server.http.put("/v1/matrices/column", json=[[value] for value in column]).raise_for_status()
    page = visit("#jobs")
    submit(page, "column", "1")
    expect(page.locator("#job-verdict")).to_contain_text("Exact")
    expect(page.locator("#job-verdict")).to_contain_text("on “column”")
    bounds, entries = (page.locator(f"#bounds td:nth-child({at})").all_inner_texts() for at in (3, 4))
    for bound, entry in zip(bounds, entries, strict=True):
        assert abs(float(entry) - column[0]) <= float(bound.removeprefix("± "))

    shown = table_rows(page, "#job-result")
    page.get_by_role("button", name="Next").click()
    shown += table_rows(page, "#job-result")
    within_bound = pytest.approx(column, rel=0, abs=float(bounds[-1].removeprefix("± ")))
    assert [float(row["Value"]) for row in shown] == within_bound
    assert [float(row["value"]) for row in downloaded(page)] == within_bound
    server.http.delete("/v1/matrices/column")


def test_no_number_is_rounded_out_of_its_bound(visit):
    random = np.random.default_rng(0)
    values = random.normal(size=2000) * 10.0 ** random.integers(-12, 24, 2000)
    bounds = np.abs(values) * 10 ** random.uniform(-15, 2, 2000) * (random.random(2000) > 0.1)
    cases = [*zip(values.tolist(), bounds.tolist(), strict=True), (0, 0), (1, 0.001), (5, 999.5)]
    format_all = """async (cases) => {
        const { boundText, digitsWithin } = await import("./static/common/format.js");
        return cases.map(([value, bound]) => [digitsWithin(value, bound), boundText(bound)]);
    }"""
    texts = visit("#jobs").evaluate(format_all, cases)
    for (value, bound), (value_text, bound_text) in zip(cases, texts, strict=True):
        assert abs(float(value_text) - value) + bound <= float(bound_text) <= bound * 1.01


def test_pasted_numbers_are_read_by_the_server(visit, server):
    server.http.put("/v1/matrices/pair", json=[[1, 10]]).raise_for_status()
    page = visit("#jobs")
    faults = {"1,,2,3": "column 2 is empty", "1,000 2": "may mean", ",,": "nothing to read", "1,2\n3,4": "2 × 2"}
    for pasted, message in faults.items():
        submit(page, "pair", pasted)
        expect(page.locator("#job-problem")).to_contain_text(message)
    for pasted, product in {"1,5;2,5": "26.500000", "3\n4": "43.000000"}.items():
        submit(page, "pair", pasted)
        expect(page.locator("#job-result td").last).to_have_text(product)

    page.get_by_role("spinbutton", name="Deadline, ms", exact=True).fill("0")
    page.get_by_role("button", name="Submit a job").click()
    expect(page.locator("#job-form")).to_contain_text("A deadline must be a number above 0.")
    server.http.delete("/v1/matrices/pair")


@pytest.mark.slow
def test_files_with_cyrillic_names_become_two_matrices(visit, server):
    page = visit("#jobs")
    names = {}
    for name, content in ("веса.csv", b"1,2"), ("цены.csv", b"3,4"):
        upload(page, "Store one of your own", name, content)
        expect(page.locator("#job-upload")).to_contain_text(f"“{name}” is stored as")
        names[name] = page.get_by_label("Matrix, kept on the server").input_value()
    assert [server.http.get(f"/v1/matrices/{name}/rows/0").json() for name in names.values()] == [[1, 2], [3, 4]]
    for name in names.values():
        server.http.delete(f"/v1/matrices/{name}")


@pytest.mark.parametrize(("view", "button"), [("jobs", "Submit a job"), ("search", "Search")])
def test_a_matrix_that_was_deleted_elsewhere_is_never_replaced_by_another(visit, server, view, button):
    server.http.put("/v1/matrices/gone", json=[[1, 2], [3, 4]]).raise_for_status()
    page = visit(f"#{view}")
    section = page.locator(f"#{view}-view")
    section.get_by_role("combobox").first.select_option("gone")
    server.http.delete("/v1/matrices/gone").raise_for_status()
    for _ in range(2):
        page.get_by_role("button", name=button).click()
        expect(section).to_contain_text("“gone” is no longer on the server")
        expect(section.locator(".verdict")).not_to_contain_text("Exact")


def test_a_submit_says_what_has_become_of_it(visit, server):
    server.http.put("/v1/matrices/few", json=[[1, 2]]).raise_for_status()
    page, held = visit("#jobs"), []
    page.route("**/v1/jobs", lambda route: held.append(route))
    page.get_by_label("Matrix, kept on the server").select_option("few")
    page.get_by_role("button", name="Submit ten").click()
    expect(page.locator("#job-verdict")).to_contain_text("Submitting")
    while len(held) < 10:
        page.wait_for_timeout(20)
    for route in held[:3]:
        route.continue_()
    for route in held[3:]:
        route.fulfill(status=429, json={"error": "the queue is full", "code": "queue_full"})
    expect(page.locator("#job-problem")).to_have_text(
        "The server accepted 3 of the 10 jobs. Of the others: the queue is full"
    )
    expect(page.locator("#job-verdict")).to_contain_text("Exact")

    page.context.set_offline(True)
    page.get_by_role("button", name="Submit a job").click()
    expect(page.locator("#job-problem")).to_contain_text("cannot be reached")
    page.context.set_offline(False)
    expect(page.locator("#job-problem")).to_contain_text("It is back: try again.")
    server.http.delete("/v1/matrices/few")


def test_a_finished_job_with_many_resolutions_opens_without_pauses_at_its_newest_row(visit, server):
    body = {"matrix": [[0.3, 0.7]], "vector": [0.9, 0.1], "matrix_partition": list(range(0, -25, -1))}
    job = server.http.post("/v1/jobs", json=body).json()
    page = visit("#jobs", reduced_motion="no-preference")
    button = page.get_by_role("button", name=job["id"][:6]).first
    expect(button).to_contain_text("done")
    page.clock.install(time=0)
    page.clock.pause_at(60)  # so that any pause would last for ever
    button.dispatch_event("click")
    expect(page.locator("#job-result")).to_be_visible()
    assert page.locator("#bounds tbody tr").count() > 20
    expect(page.locator("#bounds tbody tr").last).to_be_in_viewport(ratio=0.9)
