"""Each kind of stray cell is named, and gives what the export would give without its row."""

from datetime import date, timedelta

import polars as pl
import pytest

import mmnl_cli
from mmnl_cli.errors import DataError
from tests.preparation.chains import MONDAY, offers, weekly

ROW = 100
LINES = pl.DataFrame(
    [
        (MONDAY + timedelta(n // 8), f"14:0{n % 8}", n, "north", f"c{n % 7}", item, "Tea", 1, 2.5, 1.1)
        for n in range(240)
        for item in [["assam", "sencha", "jasmine"][n % 3]]
    ],
    ["date", "time", "basket", "store", "type", "item", "category", "quantity", "amount", "cost"],
    orient="row",
)
SALES = weekly().with_columns(visits=500, cost=1.1)
WEEKS = {
    "2025-W05": {"week": pl.col("week").dt.strftime("%G-W%V")},
    "202505": {"week": pl.col("week").dt.strftime("%G%V")},
    "Week 5": {"week": pl.format("Week {}", pl.col("week").dt.week())},
    "year": {"week": pl.col("week").dt.week(), "year": pl.lit(2025)},
}


def spoiled(table, column, value, row=ROW):
    table = table.cast(pl.String)
    return table.with_columns(table[column].scatter(row, value))


def without_row(table, row=ROW):
    return pl.concat([table[:row], table[row + 1 :]])


@pytest.fixture(scope="module")
def clean(prepare):
    """Give what `prepare` makes of a table without one of its rows."""
    made = {}

    def without(table, row):
        if (key := (table.row(0), row)) not in made:
            made[key] = prepare(without_row(table, row), "sales" if "week" in table else "transactions")
        return made[key]

    return without


@pytest.fixture(scope="module")
def prepare(tmp_path_factory):
    """Give the log and the revenues of a table, which is read from a file."""
    tmp_path = tmp_path_factory.mktemp("strays")

    def run(table, layout="transactions", **options):
        table.write_csv(tmp_path / "export.csv")
        revenues = tmp_path / "revenues.parquet"
        log = mmnl_cli.prepare(layout, tmp_path / "export.csv", revenues=revenues, **options)
        return log.rows(), pl.read_parquet(revenues).rows()

    return run


@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("date", "2026-01-18"),
        ("date", "2025-03-18"),
        ("date", "1970-01-01"),
        ("amount", "5012345678900"),
        ("amount", "250"),
        ("item", "secnha"),
        ("store", "nort"),
    ],
)
def test_a_value_that_cannot_be_right_is_named_and_left_out(prepare, clean, warnings, column, value):
    assert prepare(spoiled(LINES, column, value)) == clean(LINES, ROW)
    [warning] = warnings()
    assert "export.csv, row 101 (line 102)" in warning
    assert f"'{value}" in warning


def test_strays_can_be_kept(prepare, warnings):
    assert len(prepare(spoiled(LINES, "date", "2026-01-18"), keep="outliers")[0]) == len(LINES)
    assert not warnings()


def test_a_till_whose_clock_was_reset_loses_that_day_but_a_shop_that_reopens_loses_none(prepare, warnings):
    is_last = pl.col("date") == pl.max("date")
    reopened = LINES.with_columns(date=pl.when(is_last).then(date(2025, 3, 3)).otherwise("date"))
    assert len(prepare(reopened)[0]) == len(LINES)
    assert not warnings()
    reset = LINES.with_columns(date=pl.when(is_last).then(date(2000, 1, 1)).otherwise("date"))
    assert prepare(reset) == prepare(LINES.filter(~is_last))


@pytest.mark.parametrize(
    ("one", "other"), [("tea S", "tea M"), ("tea 21", "tea 12"), ("beer", "beef"), ("A+", "A++")]
)
def test_a_size_or_a_number_is_no_misspelling(prepare, warnings, one, other):
    lines = spoiled(LINES.with_columns(pl.col("item").replace("assam", one)), "item", other)
    assert len(prepare(lines)[0]) == len(LINES)
    assert not warnings()


def test_a_mistyped_quantity_is_no_purchase_and_one_line_moves_no_item(prepare):
    assert prepare(spoiled(LINES, "quantity", "11")) == prepare(without_row(LINES))
    assert prepare(spoiled(LINES, "category", "Tae", row=239), by_category=True) == prepare(
        LINES, by_category=True
    )


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        (LINES, "date", "0000-00-00"),
        (LINES, "time", "noon"),
        (LINES, "quantity", "two"),
        (LINES, "amount", "3 PCS"),
        (LINES, "amount", "2,50"),
        (LINES, "cost", "ask"),
        (LINES, "item", "#N/A"),
        (LINES, "type", "4.00638E+12"),
        (LINES.with_columns(pl.col("date").dt.strftime("%Y%m%d")), "date", "0"),
        (LINES.with_columns(pl.col("date").dt.strftime("%Y%m%d")), "date", "20251301"),
        (LINES.with_columns(pl.col("date").dt.strftime("%Y%m%d")), "date", "Invalid Date"),
        (LINES.with_columns(pl.col("date").dt.epoch("s")), "date", "0"),
        (LINES.with_columns(pl.col("date").dt.epoch("d") + 25_569), "date", "0"),
        (SALES, "units", "many"),
        (SALES, "visits", "#REF!"),
        (SALES.with_columns(**WEEKS["2025-W05"]), "week", "2025-W55"),
        (SALES.with_columns(**WEEKS["202505"]), "week", "0"),
        (SALES.with_columns(**WEEKS["Week 5"]), "week", "Weak 5"),
        (SALES.with_columns(**WEEKS["year"]), "week", "500"),
        (SALES.with_columns(**WEEKS["year"]), "year", "20025"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unreadable_cell_is_refused_or_skipped(prepare, clean, warnings, table, column, value):
    layout, row = ("sales", 20) if "week" in table else ("transactions", ROW)
    with pytest.raises(DataError) as error:
        prepare(spoiled(table, column, value, row), layout)
    assert prepare(spoiled(table, column, value, row), layout, on_bad="skip") == clean(table, row)
    [warning] = warnings()
    for message in str(error.value), warning:
        assert f"export.csv, row {row + 1} " in message
        assert value in message


@pytest.mark.parametrize(
    ("column", "value"),
    [("week", "2025-02-18"), ("store", "33"), ("units", "200"), ("price", "0.4"), ("price", "40")],
)
def test_a_stray_among_weekly_sales(prepare, clean, warnings, column, value):
    assert prepare(spoiled(SALES, column, value, 20), "sales") == clean(SALES, 20)
    [warning] = warnings()
    assert "row 21 " in warning
    assert f"'{value}'" in warning


def test_a_lone_promotion_or_a_busy_week_is_no_stray(prepare, warnings):
    one_store = weekly(stores=["north"])
    prepare(spoiled(spoiled(one_store, "price", "2", 14), "units", "300", 14), "sales")
    is_busy = pl.col("week") == MONDAY + timedelta(weeks=4)
    prepare(one_store.with_columns(pl.col("units") * (1 + 7 * is_busy)), "sales")
    assert not warnings()


def test_a_cost_with_a_slipped_point_is_named(prepare, warnings):
    items = pl.format("tea {}", pl.col("basket") % 6)
    products = pl.DataFrame(
        {"item": [f"tea {n}" for n in range(6)], "unit cost": [1, 1.2, 0.11, 0.8, 1.5, 1]}, strict=False
    )
    prepare(LINES.drop("cost").with_columns(item=items), joins=[products])
    [warning] = warnings()
    assert "'tea 2' is 0.11" in warning


def test_a_row_with_no_cost_keeps_its_price(tmp_path):
    table = spoiled(spoiled(SALES, "cost", None, 0), "price", "1.5", 0)
    log = mmnl_cli.prepare("sales", table, revenues=tmp_path / "revenues.csv")
    assert offers(log).filter(type="north", week=0, item="a")["price"].item() == 1.5


def test_a_joined_table_has_its_own_cells_named(prepare, warnings):
    lines = LINES.drop("category", "cost")
    products = pl.DataFrame({"item": ["assam", "sencha", "jasmine"], "category": "Teas", "cost": 1.1})
    prepare(lines, joins=[spoiled(products, "category", "Taes", 1)])
    assert "row 2: 'category' is 'Taes'" in warnings()[-1]
    prepare(lines, joins=[spoiled(products, "item", "jasmin", 2)])
    assert any("'jasmin' in the data frame, row 3" in warning for warning in warnings())
    with pytest.raises(DataError, match="row 2: 'category' holds #N/A"):
        prepare(lines, joins=[spoiled(products, "category", "#N/A", 1)])


@pytest.mark.parametrize("end", ["2026-01-19", "2024-01-19", "soon"])
def test_a_promotion_with_a_stray_end_is_skipped(prepare, warnings, end):
    starts = pl.Series([MONDAY + timedelta(weeks=week) for week in range(5)])
    promotions = pl.DataFrame({"item": list("abcab"), "start": starts, "end": starts + timedelta(6)})
    clean = prepare(SALES, "sales", joins=[without_row(promotions, 1)])
    assert prepare(SALES, "sales", joins=[spoiled(promotions, "end", end, 1)], on_bad="skip") == clean
    [warning] = warnings()
    assert "row 2" in warning


def test_a_zero_date_leaves_a_span_open(prepare):
    spans = pl.DataFrame({"item": ["assam", "sencha", "jasmine"], "start": "2025-01-01", "end": "2025-12-31"})
    zeros = spoiled(spans, "end", "0000-00-00", 0)
    assert prepare(LINES, availability=zeros) == prepare(LINES, availability=spans)
    assert prepare(LINES, joins=[zeros]) == prepare(LINES, joins=[spans])
