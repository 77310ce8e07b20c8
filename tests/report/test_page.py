"""The page, in a real browser."""

import shutil

import polars as pl
import pytest
from playwright.sync_api import expect, sync_playwright

from mmnl_cli.report.blocks import Code, Fact, Facts, Figure, Report, Section, TableBlock, Text
from mmnl_cli.report.page import write_page
from mmnl_cli.report.plots import new_figure

CHROMIUM = shutil.which("chromium")
HOSTILE = "=<script>alert(1)</script><!--<img src=x>"

pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("browser"),
    pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium on the PATH: apt-get install chromium"),
]


def chart():
    figure = new_figure(9, 2)
    figure.subplots().plot([1, 2])
    return figure


def report():
    rows = pl.DataFrame(
        {
            "Item": [HOSTILE, *(f"tea {number}" for number in range(1, 40))],
            "Aisle": [HOSTILE, *["Hot drinks"] * 39],
            "Gain": [-1500.0, None, *(9.0 * number for number in range(2, 40))],
            "Note": "words that are far too many for the width of a phone",
        }
    )
    table = TableBlock(rows, "Items", {"Gain": "+,.0f"}, {"Gain": "no costs"}, links="Aisle")
    words = [Text(HOSTILE, [HOSTILE]), Facts([Fact(HOSTILE, HOSTILE, note=HOSTILE)]), Code([HOSTILE * 9])]
    folded = Section("Hot drinks", [TableBlock(rows.select(Brew="Item").tail(2), "Brews")], folded=True)
    return Report(
        [Section("All", [*words, table, Figure(chart, HOSTILE)]), Section(HOSTILE, []), folded], HOSTILE
    )


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=CHROMIUM)


@pytest.fixture
def page(browser, tmp_path):
    """The open page, which must make no request, error or dialog while a test uses it."""
    path = tmp_path / "page.html"
    with path.open("wb") as file:
        write_page(report(), file)
    page = browser.new_page()
    events = []
    for kind in "console", "pageerror", "dialog":
        page.on(kind, lambda event: events.append(str(event)))
    page.on("request", lambda request: request.url.startswith("data:") or events.append(request.url))
    page.goto(path.as_uri())
    yield page
    page.close()
    assert events == [path.as_uri()]


def column(page, number):
    return page.get_by_role("table", name="Items").locator(f"td:nth-child({number})")


def test_a_column_sorts_all_its_rows_by_their_numbers(page):
    heading = page.get_by_role("button", name="Gain")
    heading.click()
    assert column(page, 3).all_inner_texts()[:2] == ["+351", "+342"]
    heading.click()
    page.get_by_role("button", name="Show more").click()
    gains = column(page, 3).all_inner_texts()
    assert (gains[:3], gains[-1], len(gains)) == (["−1,500", "+18", "+27"], "no costs", 40)


def test_the_filter_finds_rows_that_were_not_on_show(page):
    page.get_by_role("searchbox").fill("TEA 3")
    assert column(page, 1).all_inner_texts() == ["tea 3", *(f"tea {number}" for number in range(30, 40))]


def test_a_link_opens_a_folded_section(page):
    page.get_by_role("table", name="Items").get_by_role("link", name="Hot drinks").first.click()
    expect(page.get_by_role("table", name="Brews").get_by_role("cell")).to_have_text(["tea 38", "tea 39"])
    expect(page.locator("summary")).to_be_in_viewport()


def test_users_text_stays_text(page):
    assert page.title() == column(page, 1).first.inner_text() == HOSTILE
    assert page.locator("li").inner_text() == page.locator("img").get_attribute("alt") == HOSTILE


def test_it_fits_a_phone_with_its_picture(page):
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert page.evaluate("document.querySelector('img').naturalWidth") > 360


def test_a_print_has_every_row_and_no_controls(page):
    page.emulate_media(media="print")
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert column(page, 1).count() == 40
    expect(page.get_by_role("searchbox")).to_be_hidden()
