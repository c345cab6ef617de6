import pytest
from playwright.sync_api import expect

from brute_force import best_rows, clustered
from pages import upload


def searching(visit, choice):
    page = visit("#search")
    page.get_by_label("Matrix to search").select_option(choice)
    return page


def hits(page):
    expect(page.locator("#search-verdict")).to_contain_text("Exact")
    return [int(text.removeprefix("Row ")) for text in page.locator("#hits .name").all_text_contents()]


def test_the_candidates_of_the_example_shrink_to_the_answer(visit):
    page = searching(visit, "example-embeddings")
    page.get_by_role("button", name="Search").click()
    assert len(hits(page)) == 10
    counts = [int(text.replace(",", "")) for text in page.locator("#candidates td:nth-child(3)").all_text_contents()]
    widths = [bar.bounding_box()["width"] for bar in page.locator("#candidates .meter").all()]
    assert (counts[0], counts[-1]) == (49_999, 10)
    assert counts == sorted(set(counts), reverse=True)
    assert widths == sorted(set(widths), reverse=True)


def test_a_row_a_hit_or_a_pasted_vector_is_searched_for_and_a_bad_one_is_explained(visit, server):
    matrix = clustered(500, 3)
    server.http.put("/v1/matrices/points", json=matrix.tolist()).raise_for_status()
    page = searching(visit, "points")
    page.get_by_label("Metric").select_option("l2")
    page.get_by_label("Find what is like row").fill("7")
    page.keyboard.press("Enter")
    nearest = hits(page)
    assert nearest == best_rows(matrix, matrix[7], 11, "l2")[1:]

    page.locator("#hits button").first.click()
    expect(page.locator("#search-verdict")).to_contain_text(f"for row {nearest[0]}.")
    page.get_by_label("Or paste a query").fill("[1, 2]")
    page.get_by_role("button", name="Search").click()
    expect(page.locator("#search-problem")).to_contain_text("rows have 3")
    page.get_by_label("Or paste a query").fill("1 2 -3")
    page.get_by_role("button", name="Search").click()
    assert hits(page) == best_rows(matrix, [1, 2, -3], 10, "l2")
    server.http.delete("/v1/matrices/points")


@pytest.mark.slow
def test_the_latest_action_wins_while_a_search_is_shown(visit, server):
    matrix = clustered(2000, 32)
    server.http.put("/v1/matrices/clusters", json=matrix.tolist()).raise_for_status()
    page = visit("#search", reduced_motion="no-preference")
    verdict = page.locator("#search-verdict")
    page.get_by_label("Matrix to search").select_option("clusters")
    page.clock.install(time=0)
    page.clock.pause_at(60)  # so that each search stays at its first step

    for row in 7, 8:
        page.get_by_label("Find what is like row").fill(str(row))
        page.keyboard.press("Enter")
        expect(verdict).to_contain_text(f"in “clusters”, by cosine similarity, for row {row}.")
    picked = page.locator("#hits .name").first.inner_text().removeprefix("Row ")
    page.locator("#hits button").first.dispatch_event("click")
    expect(verdict).to_contain_text(f"for row {int(picked):,}.")
    expect(verdict).to_contain_text("ruled out")

    upload(page, "Upload a matrix", "late.csv", b"1,0\n0,1\n1,0.1")
    page.get_by_label("Find what is like row").fill("0")
    page.keyboard.press("Enter")
    page.clock.resume()
    assert hits(page) == [2, 1]
    expect(verdict).to_contain_text("in “late”")
    for name in "clusters", "late":
        server.http.delete(f"/v1/matrices/{name}")


def test_close_scores_show_the_digits_that_differ_and_a_huge_row_number_gets_a_sentence(visit, server):
    server.http.put("/v1/matrices/close", json=[[123456], [123457], [123458], [123459]]).raise_for_status()
    page = searching(visit, "close")
    page.get_by_label("Metric").select_option("dot")
    page.get_by_label("Or paste a query").fill("1")
    page.get_by_role("button", name="Search").click()
    expect(page.locator("#hits .note:last-child")).to_have_text(["123459", "123458", "123457", "123456"])
    page.get_by_label("Find what is like row").fill("1e21")
    page.keyboard.press("Enter")
    expect(page.locator("#search-form")).to_contain_text("A row is a whole number, from 0 to the matrix’s last.")
    server.http.delete("/v1/matrices/close")


def test_both_views_share_one_current_choice_and_old_results_go(visit, server):
    server.http.put("/v1/matrices/both", json=[[1, 2], [3, 4]]).raise_for_status()
    page = searching(visit, "both")
    page.get_by_role("button", name="Search").click()
    hits(page)
    for name in "both", "added":
        server.http.put(f"/v1/matrices/{name}", json=[[4, 3], [2, 1]]).raise_for_status()
    expect(page.locator("#search-verdict")).to_contain_text("“both” has been replaced")
    expect(page.locator("#hits")).to_be_hidden()
    expect(page.get_by_label("Matrix to search")).to_contain_text("added, 2 × 2")
    page.get_by_role("link", name="Jobs").click()
    expect(page.get_by_label("Matrix, kept on the server")).to_have_value("both")
    for name in "both", "added":
        server.http.delete(f"/v1/matrices/{name}")


def test_an_upload_that_fails_after_its_view_is_left_is_still_reported(visit):
    page, held = visit("#search"), []
    page.route("**/v1/matrices/words", lambda route: held.append(route))
    with page.expect_request("**/v1/matrices/words"):
        upload(page, "Upload a matrix", "words.csv", b"1,2\n3,x\n")
    page.get_by_role("link", name="Jobs").click()
    expect(page.locator("#jobs-view")).to_be_visible()
    held[0].continue_()
    expect(page.get_by_text("“words.csv” was not stored")).to_be_visible()
