"""A report's controls, driven in Chromium, which is found on the PATH or in $CHROMIUM."""

import os
import shutil
from pathlib import Path

import pandas as pd
import pytest
from commands import result
from signed_networks import two_classes

import stratgm

NAMES = ("chromium", "chromium-browser", "google-chrome")
CHROMIUM = os.environ.get("CHROMIUM") or next(filter(None, map(shutil.which, NAMES)), None)
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
SCRIPT, IMAGE = "</script><script>document.title='ran'</script>", "<img src=x onerror=alert(1)>"

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)


@pytest.fixture
def open_report(browser, data):
    """It fails the test if the page has an error, or asks for any other file."""
    page, faults = browser.new_page(offline=True), []
    page.on("pageerror", faults.append)
    page.on("console", lambda message: faults.append(message.text))
    page.on("request", lambda asked: asked.url.endswith("page.html") or faults.append(asked.url))

    def opened(frame, flags):
        frame.to_csv("data.csv", index=False)
        result(f"fit granger data.csv --by group {flags} -o m.stratgm")
        result("report m.stratgm -o page.html")
        page.goto(Path("page.html").resolve().as_uri())
        return page

    yield opened
    page.close()
    assert not faults


def table(page):
    rows = page.locator("#link-table tr").all()
    header, *cells = (row.locator("th, td").all_text_contents() for row in rows)
    return pd.DataFrame(cells, columns=header)


def test_picking_sorting_and_filtering(open_report):
    page = open_report(two_classes(), "--discover")
    (expected,) = stratgm.load("m.stratgm").difference_table("control", "patient").itertuples()
    shown = table(page)
    assert (list(shown.link), list(shown.differs)) == (["a → c", "a → b"], ["yes", "not shown"])
    assert float(shown.lower[0]) == pytest.approx(expected.lower, rel=1e-3)
    page.select_option("#first", label="patient")
    page.select_option("#second", label="control")
    page.check("#differing")
    assert [float(x) for x in table(page).upper] == pytest.approx([-expected.lower], rel=1e-3)
    assert [svg.locator("path").count() for svg in page.locator("#drawings svg").all()] == [1, 0]

    page.select_option("#second", label="none")
    assert list(table(page).link) == ["a → b", "a → c"]
    assert page.locator("path.negative").count() == page.locator("path.positive").count() == 1
    for order in (["a → b", "a → c"], ["a → c", "a → b"]):
        page.get_by_role("button", name="estimate").click()
        assert list(table(page).link) == order
    page.fill("#search", "C")
    assert list(table(page).link) == ["a → c"]
    page.fill("#search", "")
    page.fill("#least", "0.45")
    assert list(table(page).link) == ["a → b"]


def test_every_vertex_can_be_picked_and_shows_each_lag(open_report):
    frame = two_classes().assign(group=[f"site {k // 120}" for k in range(1200)])
    page = open_report(frame, "--lags 2 --alpha 0.05 --strength 0.01")
    model = stratgm.load("m.stratgm")
    page.select_option("#second", label="none")
    for label in model.vertices_:
        page.select_option("#first", label=label)
        shown = table(page).set_index("link")
        assert len(shown) == model.network(label).number_of_edges()
        lags = shown.loc["a → b", ["lag 1", "lag 2"]].astype(float)
        assert list(lags) == pytest.approx(model.at(label).coef[:, 1, 0], rel=1e-3)


def test_labels_stay_text(open_report):
    page = open_report(two_classes([SCRIPT, IMAGE, "<!--", "&amp;"], [IMAGE, SCRIPT]), "--discover")
    assert list(table(page).link) == [f"{SCRIPT} → <!--", f"{SCRIPT} → {IMAGE}"]
    assert set(page.locator("#first option").all_text_contents()) == {SCRIPT, IMAGE}
    assert "&amp;" in page.locator("#drawings text").all_text_contents()
    assert (page.title(), page.locator("script").count()) == ("m", 2)
