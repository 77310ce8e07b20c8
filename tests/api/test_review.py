"""`review`, from each kind of input to the files that a buyer opens."""

import html
import importlib
import logging
import re
import shlex
from datetime import date

import numpy as np
import openpyxl
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mmnl_cli
from mmnl_cli import UsageError
from mmnl_cli.commands.main import main
from tests.conftest import ROOT

SAMPLES = ROOT / "sample_data"
HOSTILE = "=<script>"


def words_of(page):
    text = re.sub(r"(?s)<(script|style).*?</\1>|<[^>]+>", " ", page.read_text())
    return " ".join(html.unescape(text).split())


def rows_of(sheet):
    headings, *rows = sheet.iter_rows()
    return [dict(zip((cell.value for cell in headings), row, strict=True)) for row in rows]


@pytest.fixture(scope="module")
def soups(tmp_path_factory):
    """A folder with weekly sales that have costs, their review as a workbook, and its files."""
    folder = tmp_path_factory.mktemp("soups")
    sales = pl.read_csv(SAMPLES / "weekly_sales.csv")
    sales = sales.with_columns(pl.col("Product").replace("Tomato", HOSTILE))
    sales.write_csv(folder / "sales.csv", separator=";", decimal_comma=True, include_header=False)
    reading = {"separator": ";", "decimal": ",", "columns": sales.columns}  # which are not for its own files
    items = mmnl_cli.review(
        folder / "sales.csv", output=folder / "review.xlsx", keep_files=folder / "kept", **reading
    )
    return folder, items


def test_the_workbook_has_real_numbers_and_no_formulas(soups):
    folder, items = soups
    book = openpyxl.load_workbook(folder / "review.xlsx")
    assert not [cell for sheet in book for row in sheet.iter_rows() for cell in row if cell.data_type == "f"]
    [row] = [row for row in rows_of(book["Items, by what they earn"]) if row["Item"].value == HOSTILE]
    expected = items.row(by_predicate=pl.col("item") == HOSTILE, named=True)
    assert row["Margin a week"].value == pytest.approx(expected["money"])
    assert row["Buyers who would stay"].value == pytest.approx(expected["retained"])
    assert row["Buyers who would stay"].number_format == "0%"


def test_the_headline_is_what_whatif_says_of_all_the_changes_together(soups):
    folder, items = soups
    model, revenues = folder / "kept/model.parquet", folder / "kept/revenues.csv"
    kept = items.filter(~pl.col("drop"))
    changes = {"drop": items.filter("drop")["item"], "prices": dict(kept["item", "new_price"].rows())}
    table = mmnl_cli.whatif(model, revenues, per="week", **changes)
    summary = {row[0]: row[1] for row in openpyxl.load_workbook(folder / "review.xlsx")["Summary"].values}
    week = (table["money_after"] - table["money_before"]).sum()
    assert summary["In a year of such weeks"] == pytest.approx(week * 365.25 / 7)


def test_the_commands_that_it_lists_make_the_same_files(soups):
    folder, _ = soups
    kept = {path: pl.read_csv(path) for path in (folder / "kept").glob("*.csv")}
    lines = [row[0] for row in openpyxl.load_workbook(folder / "review.xlsx")["Summary"].values]
    for path in (folder / "kept").iterdir():
        path.unlink()
    for line in lines[lines.index("To run this again") + 1 :]:
        assert main(shlex.split(line)[1:]) == 0
    assert {"revenues", "items", "plan", "prices"} <= {path.stem for path in kept}
    for path, table in kept.items():
        assert_frame_equal(pl.read_csv(path), table, rel_tol=1e-4)


def test_a_model_without_dates_is_reviewed_for_a_thousand_visits(tmp_path):
    model = mmnl_cli.fit(SAMPLES / "visits.csv", features=["price"], method="pooled")
    revenues = pl.read_csv(SAMPLES / "revenues.csv")
    items = mmnl_cli.review(model, revenues=revenues, output=tmp_path / "review.html")
    before = mmnl_cli.whatif(model, revenues, drop=["brownie"])["revenue_before"].sum()
    assert items["money"].sum() == pytest.approx(1000 * before)
    assert "no sales to check it against" in words_of(tmp_path / "review.html")


def test_orders_without_costs_or_changes_of_price_say_what_they_cannot_tell(tmp_path):
    orders = pl.read_csv(SAMPLES / "orders.csv").with_columns(
        pl.col("Lineitem name").replace("Sumatra", HOSTILE)
    )
    items = mmnl_cli.review(orders, output=tmp_path / "review.html")
    assert items["new_price"].is_null().all() and items["elasticity"].is_null().all()
    words = words_of(tmp_path / "review.html")
    assert all(part in words for part in ("never moved", "no costs", "(assumed)", f"{HOSTILE} COF-SUM keep"))
    assert HOSTILE not in (tmp_path / "review.html").read_text()


@pytest.mark.slow
def test_a_whole_shop_is_reviewed_in_silence_and_forecast_well(tmp_path, caplog):
    export = SAMPLES / "supermarket.csv.gz"
    with caplog.at_level(logging.WARNING):
        items = mmnl_cli.review(export, output=tmp_path / "review.html")
    assert not caplog.records
    lines = pl.read_csv(export, try_parse_dates=True)
    recent = lines.filter(pl.col("date") > pl.col("date").max().dt.offset_by("-4w"))
    assert items["units"].sum() == pytest.approx(recent["quantity"].sum() / 4, rel=0.1)

    assert 0 < items["drop"].sum() <= len(items) / 10
    assert not items.filter(pl.col("units") == pl.col("units").max().over("category"))["drop"].any()
    moved = items.filter(pl.col("new_price") != pl.col("price"))
    assert ((moved["new_price"] / moved["price"] - 1).abs() <= 0.1).all()
    assert set((100 * moved["new_price"]).round() % 10) == {9}
    assert "It did better than expecting the same as before" in words_of(tmp_path / "review.html")


def test_the_check_does_not_see_the_weeks_that_it_forecasts(tmp_path):
    sales = pl.read_csv(SAMPLES / "weekly_sales.csv", try_parse_dates=True).drop("Unit cost")
    is_latest = pl.col("Week") > pl.col("Week").max().dt.offset_by("-4w")
    mmnl_cli.review(sales.with_columns(pl.col("Units") * (1 + is_latest)), output=tmp_path / "review.xlsx")
    summary = {row[0]: row[1] for row in openpyxl.load_workbook(tmp_path / "review.xlsx")["Summary"].values}
    assert summary["The model's total"] == pytest.approx(-0.5, abs=0.1)


@pytest.mark.parametrize(
    ("export", "output", "fix"),
    [
        (SAMPLES / "orders.csv", "review.pdf", "ends in .html or .xlsx"),
        (SAMPLES / "visits.csv", "review.html", "Give it to mmnl fit"),
        (ROOT / "tests/released/model_v1.parquet", "review.html", "needs --revenues"),
    ],
)
def test_what_cannot_be_reviewed_is_refused_with_a_fix(export, output, fix, tmp_path):
    with pytest.raises(UsageError, match=fix):
        mmnl_cli.review(export, output=tmp_path / output)
    assert not list(tmp_path.iterdir())


def packs(count):
    """Simulated weekly sales of small packs that sell on discount, and one large pack that does not."""
    random = np.random.default_rng(0)
    week, item = np.indices((30, count)).reshape(2, -1)
    discount = random.choice([1, 0.8, 0.6], len(week))
    price = np.where(item == 0, 9, 1) * discount
    units = random.poisson(np.where(item == 0, 30 * discount**0.3, 100 * discount**-3))
    sales = pl.DataFrame({"week": week, "item": item, "price": price, "units": units, "cost": 0.5})
    return sales.with_columns(week=date(2026, 1, 5) + pl.duration(weeks="week"))


def test_a_curvature_that_makes_a_large_pack_sell_more_when_dearer_is_dropped(tmp_path, caplog):
    mmnl_cli.fit(mmnl_cli.prepare("sales", packs(6)), features=["log(price)", "price"])
    assert "1 item would sell more if dearer: '0'" in caplog.text
    mmnl_cli.review(packs(6), keep_files=tmp_path)
    assert mmnl_cli.Model.load(tmp_path / "model.parquet").info["settings"]["features"] == ["log(price)"]


def test_the_backtest_checks_a_model_with_the_features_that_the_review_kept(monkeypatch):
    module, fits = importlib.import_module("mmnl_cli.api.review"), []

    def noted_fit(log, **keywords):
        fits.append((log.stem, keywords["features"]))
        return mmnl_cli.fit(log, **keywords)

    monkeypatch.setattr(module, "fit", noted_fit)
    mmnl_cli.review(packs(6))
    assert [features for log, features in fits if log == "earlier"] == [["log(price)"]]


def test_many_items_without_categories_get_a_caution(tmp_path):
    mmnl_cli.review(packs(51).drop("cost"), output=tmp_path / "review.html")
    assert "any of the 51 items may stand in for any other" in words_of(tmp_path / "review.html")


def test_one_category_of_till_lines_is_reviewed_alone(tmp_path):
    items = mmnl_cli.review(SAMPLES / "till_lines.csv", categories=["Tea"], output=tmp_path / "review.html")
    assert set(items["category"]) == {"Tea"}
    assert "--category Tea" in words_of(tmp_path / "review.html")
    with pytest.raises(UsageError, match="Select its rows with --where"):
        mmnl_cli.review(SAMPLES / "weekly_sales.csv", categories=["Soup"])
