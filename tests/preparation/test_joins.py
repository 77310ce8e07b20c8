"""`--join` and `--feature`: tables of products, orders and promotions."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from pytest import approx

import mmnl_cli
from mmnl_cli.errors import DataError
from tests.preparation.chains import MONDAY, WEEK, offers, prepare, weekly

PRODUCTS = pl.DataFrame(
    {
        "SKU": ["a", "b", "c", "d"],
        "Product": ["Assam", "Berry", "Cherry", "Damson"],
        "Department": ["Tea", "Jam", "Jam", "Jam"],
        "Unit cost": [1.0, 1.5, 2.0, 9.0],
        "price": 99.0,
        "type": "grocery",
        "date": date(2020, 1, 1),
    }
)


def day(weeks, days=0):
    return MONDAY + timedelta(weeks=weeks, days=days)


def promoted(log, name="display"):
    rows = offers(log, name).filter(~pl.col(name).cast(pl.String).is_in(["0.0", "none"]))
    return sorted(rows.select("type", "item", "week", name).rows())


def till_lines(weeks=4):
    """Every day, each of two stores sells each item once."""
    rows = [
        (f"{store}{days}{item}", day(0, days), store, f"card{days % 5}", item, 1, price)
        for days in range(7 * weeks)
        for store in ("north", "south")
        for item, price in (("a", 2.0), ("b", 3.0), ("c", 4.0))
    ]
    columns = ["order_id", "date", "store", "customer_id", "item", "quantity", "Net sales"]
    return pl.DataFrame(rows, columns, orient="row")


def till_offers(log, name):
    rows = log.select("store", "assortment", name, day=pl.col("time").dt.date())
    return rows.explode("assortment", name, empty_as_null=False).unique()


# Tables with a row for each product, order or store


def test_a_product_table_brings_categories_costs_and_names(tmp_path, warnings):
    table = weekly().rename({"item": "product"})
    log = prepare(table, joins=[PRODUCTS], by_category=True, revenues=tmp_path / "revenues.csv")
    assert log.filter(category="Tea")["price"].unique().to_list() == [[2.0]]
    assert pl.read_csv(tmp_path / "revenues.csv").rows() == [
        ("a", 1.0, 2.0, 1.0, "Tea", "Assam"),
        ("b", 1.5, 3.0, 1.5, "Jam", "Berry"),
        ("c", 2.0, 4.0, 2.0, "Jam", "Cherry"),
    ]
    assert not warnings()


def test_order_lines_with_their_orders_and_products_are_the_flat_export(tmp_path, warnings):
    flat = till_lines()
    flat.select("date", "store", "customer_id", id="order_id", total=99).write_csv(tmp_path / "orders.csv")
    lines = flat.drop("date", "store", "customer_id")
    flat = flat.join(PRODUCTS.select("Department", item="SKU"), on="item", maintain_order="left")
    joined = mmnl_cli.prepare(
        "transactions", lines, joins=[PRODUCTS, tmp_path / "orders.csv"], by_category=True
    )
    assert joined.equals(mmnl_cli.prepare("transactions", flat, by_category=True))
    assert not warnings()


def test_a_table_of_each_weeks_visits_or_prices():
    table = weekly().with_columns(visits=1000 + WEEK, price=pl.col("price") + WEEK)
    joins = [table.select("store", "week", "visits").unique(), table.select("week", "item", "price").unique()]
    assert prepare(table.drop("visits", "price"), joins=joins).equals(prepare(table))


def test_ids_match_whatever_their_leading_zeros_and_case():
    table = weekly().with_columns(pl.col("item").replace({"a": "007", "b": "12"}))
    products = pl.DataFrame({"item": ["7", "0012", "C"], "size": [1, 2, 3]})
    sizes = offers(prepare(table, joins=[products], features="size"), "size")
    assert dict(sizes.select("item", "size").rows()) == {"007": 1, "12": 2, "c": 3}


def test_a_join_that_matches_few_rows_or_doubles_some(warnings):
    prepare(weekly(), joins=[PRODUCTS.head(2)], by_category=True)
    assert "no item for 20 of the 60 rows" in warnings()[0]
    assert "lacks 'c'" in warnings()[0]
    with pytest.raises(DataError, match="no item for 60 of the 60 rows"):
        prepare(weekly(), joins=[PRODUCTS.with_columns(SKU="x" + pl.col("SKU"))], by_category=True)
    with pytest.raises(DataError, match="shares no item"):
        prepare(weekly(), joins=[pl.DataFrame({"thing": ["a"], "category": ["Tea"]})])

    products = PRODUCTS.drop("date")
    once = prepare(weekly(), joins=[products], by_category=True)
    assert prepare(weekly(), joins=[pl.concat([products, products])], by_category=True).equals(once)
    twice = pl.concat([products, products[1].with_columns(Department=pl.lit("Tea"))])
    with pytest.raises(DataError, match="row 5: an earlier row has the same item"):
        prepare(weekly(), joins=[twice], by_category=True)


def test_a_bad_cell_is_named_in_its_own_table(tmp_path):
    (tmp_path / "costs.csv").write_text("item,cost\na,1\nb,ask\nc,2\n")
    with pytest.raises(DataError, match=r"costs\.csv, row 2"):
        prepare(weekly(), joins=[tmp_path / "costs.csv"], revenues=tmp_path / "revenues.csv")
    (tmp_path / "orders.csv").write_text("order_id,date\n1,2025-01-06\n2,soon\n")
    with pytest.raises(DataError, match=r"orders\.csv, row 2"):
        mmnl_cli.prepare(
            "transactions", pl.DataFrame({"order_id": [2, 1], "item": "a"}), joins=[tmp_path / "orders.csv"]
        )


# Promotions


@pytest.mark.parametrize(
    ("value", "expected"), [(0.25, 0.25), ("Yes", 1), (True, 1), ("end of aisle", "end of aisle")]
)
def test_an_offer_that_the_table_lacks_has_no_promotion(value, expected, warnings):
    table = pl.DataFrame(
        {"item": ["a", "b"], "store": ["north", None], "week": [day(2), day(3)], "display": value}
    )
    assert promoted(prepare(weekly(), joins=[table], features="display")) == [
        ("north", "a", 2, expected),
        ("north", "b", 3, expected),
        ("south", "b", 3, expected),
    ]
    assert not warnings()


@pytest.mark.parametrize(
    ("sales", "promotion"),
    [
        ({"week": WEEK}, {"week": 2}),
        ({"week": WEEK}, {"start": 2, "end": 2}),
        ({"week": pl.col("week")}, {"week": "2025-W04"}),
        ({"week": pl.col("week")}, {"year": 2025, "week": 4}),
        ({"week": pl.col("week")}, {"date": day(2)}),
        ({"week": pl.col("week")}, {"Week ending": day(2, 6)}),
        ({"date": pl.col("week"), "week": WEEK}, {"week": 2}),
        ({"Week ending": pl.col("week") + timedelta(6)}, {"start": day(2), "end": day(2, 6)}),
        ({"Week ending": pl.col("week") + timedelta(6)}, {"week": day(2, 6)}),
        ({"Week ending": pl.col("week") + timedelta(6)}, {"week": day(2)}),
    ],
)
def test_weeks_however_they_are_written(sales, promotion):
    table = weekly(stores=["north"]).select(pl.exclude("week"), **sales)
    log = prepare(table, joins=[pl.DataFrame({"item": ["b"], **promotion})], features="display")
    assert log.filter(choice="a")["display"].to_list() == [[0, week == 2, 0] for week in range(10)]


def test_random_promotions_against_a_count_of_their_days():
    random = np.random.default_rng(0)
    rows = [
        (store, item, day(0, int(start)), day(0, int(start + random.integers(12))), 1.0)
        for store in ("north", "south")
        for item in "abc"
        for start in random.integers(-10, 80, 5)
    ]
    table = pl.DataFrame(rows, ["store", "item", "from", "to", "display"], orient="row")
    found = offers(prepare(weekly(), joins=[table], features="display"), "display")
    for store, item, week, value in found.select("type", "item", "week", "display").rows():
        spans = [row[2:4] for row in rows if row[:2] == (store, item)]
        days = [any(start <= day(week, days) <= end for start, end in spans) for days in range(7)]
        assert value == approx(np.mean(days), abs=1e-6)


def test_of_overlapping_promotions_the_later_counts(warnings):
    table = pl.DataFrame(
        {"item": "a", "start": [day(1), day(2)], "end": [day(3, 6), day(2, 6)], "cut": [10, 30]}
    )
    log = prepare(weekly(stores=["north"]), joins=[table], features="cut")
    assert [row[2:] for row in promoted(log, "cut")] == [(1, 10), (2, 30), (3, 10)]
    assert "'cut' has different values" in warnings()[0]


def test_tables_with_no_values_are_flags(tmp_path):
    pl.DataFrame({"item": ["a"], "week": [day(1)]}).write_csv(tmp_path / "mailers.csv")
    pl.DataFrame({"item": ["b"], "week": [day(2)]}).write_csv(tmp_path / "displays.csv")
    table, files = weekly(stores=["north"]), [tmp_path / "mailers.csv", tmp_path / "displays.csv"]
    log = prepare(table, joins=files, features=["display", "mailer"])
    assert promoted(log, "mailer") == [("north", "a", 1, 1)]
    assert promoted(log, "display") == [("north", "b", 2, 1)]
    assert promoted(prepare(table, joins=files), "promotion") == [("north", "a", 1, 1), ("north", "b", 2, 1)]


def test_promotions_with_their_category_are_no_list_of_products():
    table = pl.DataFrame({"item": ["a"], "category": "Tea", "week": day(1), "cut": 0.2})
    log = prepare(weekly(stores=["north"]), joins=[table], features="cut")
    assert promoted(log, "cut") == [("north", "a", 1, 0.2)]


def test_a_misspelled_column_is_no_flag():
    table = pl.DataFrame({"item": ["a"], "week": [day(1)], "discount": 0.2})
    with pytest.raises(DataError, match="no column 'dicsount'"):
        prepare(weekly(), joins=[table], features="dicsount")


def test_one_product_needs_no_items_and_codes_are_levels():
    table = pl.DataFrame({"week": [day(1), day(2), day(3)], "display": ["1", "2", "A"]})
    log = prepare(weekly(stores=["north"], rates=[40]).drop("item"), joins=[table], features="display")
    assert [row[2:] for row in promoted(log)] == [(1, "1"), (2, "2"), (3, "A")]


def test_an_unused_column_of_promotions_is_named(warnings):
    table = pl.DataFrame({"item": ["a"], "week": [day(1)], "display": 1, "mailer": 1})
    prepare(weekly(), joins=[table], features="display")
    assert warnings()[0].endswith("Add --feature mailer.")


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"item": ["x"], "week": day(1), "display": 1}, "0 of its 1 row"),
        ({"item": ["a"], "week": day(100), "display": 1}, "0 for its days"),
        ({"item": ["a"], "week": 2, "display": 1}, "only one has dates"),
        ({"item": ["a"], "start": day(2), "end": day(1), "display": 1}, "the end is before the start"),
        ({"item": ["a"], "week": day(1), "deal": 1}, "no column 'display'.*deal"),
        ({"thing": ["a"], "week": day(1), "display": 1}, "no column 'item'"),
    ],
)
def test_bad_tables_of_promotions(columns, message):
    with pytest.raises(DataError, match=message):
        prepare(weekly(), joins=[pl.DataFrame(columns)], features="display")


def test_till_lines_get_promotions_whose_weeks_start_on_a_thursday():
    table = pl.DataFrame({"item": ["b"], "store": "south", "week": day(1, 3), "display": 1})
    log = mmnl_cli.prepare("transactions", till_lines(), joins=[table], features="display")
    shown = till_offers(log, "display").filter(pl.col("display") != 0).sort("day")
    assert shown.rows() == [("south", "b", 1, day(1, 3 + days)) for days in range(7)]


def test_a_column_of_till_lines_holds_for_the_offers_that_were_not_bought():
    on_display = (pl.col("item") == "b") & pl.col("date").is_between(day(1), day(1, 6))
    lines = till_lines().with_columns(display=on_display)
    lines = lines.filter((pl.col("item") != "b") | (pl.col("date") != day(1, 3)))
    found = till_offers(mmnl_cli.prepare("transactions", lines, features="display"), "display")
    assert found.filter(pl.col("display") != 0).select("assortment", "day").unique().sort("day").rows() == [
        ("b", day(1, days)) for days in range(7)
    ]


def test_week_numbers_of_till_lines_are_of_one_year():
    lines = till_lines(weeks=53).with_columns(week=pl.col("date").dt.week(), order_id=pl.int_range(pl.len()))
    table = pl.DataFrame({"item": ["b"], "week": 2, "display": 1})
    log = mmnl_cli.prepare("transactions", lines.head(-12), joins=[table], features="display")
    shown = till_offers(log, "display").filter(pl.col("display") != 0)["day"].unique().sort()
    assert shown.to_list() == [day(0, days) for days in range(7)]
    two_years = pl.concat([lines, lines.with_columns(pl.col("date") + timedelta(weeks=104))])
    with pytest.raises(DataError, match="starts again each year"):
        mmnl_cli.prepare("transactions", two_years, joins=[table], features="display")


def test_a_products_type_is_no_customer():
    log = mmnl_cli.prepare(
        "transactions", till_lines(), joins=[PRODUCTS], category_col="type", by_category=True
    )
    assert log["type"].n_unique() == 5
