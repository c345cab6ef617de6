from playwright.sync_api import expect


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
