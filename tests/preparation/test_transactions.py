"""Till lines to a log, against a line-by-line reading of the rules."""

import logging
import re
from collections import Counter
from datetime import date, datetime, timedelta

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from mmnl_cli.errors import DataError, UsageError
from tests.preparation.till.tills import revenues_of

COLUMNS = ["basket", "type", "store", "time", "item", "category", "quantity", "amount"]
START = datetime(2025, 12, 20, 9)


def log_of(lines, **options):
    return mmnl_cli.prepare("transactions", lines, **options)


@pytest.fixture(scope="module")
def lines():
    random, rows = np.random.default_rng(0), []
    for basket in range(150):
        time = START + timedelta(hours=int(random.integers(24 * 50)))
        visit = (basket, f"t{random.integers(9)}" if basket % 11 else None, f"s{random.integers(3)}", time)
        for item in random.choice(10, random.integers(1, 4), replace=False):
            units = int(random.choice([1, 2, 3, 0, -1], p=[0.5, 0.2, 0.2, 0.05, 0.05]))
            price = 1 + int(item) / 10
            rows.append((*visit, f"i{item}", "tea" if item < 6 else "jam", units, units * price))
    return pl.DataFrame(rows, COLUMNS, orient="row")


def sales_among(lines):
    return lines.filter(pl.col("quantity") > 0).to_dicts()


def by_the_rules(lines, near, no_purchase):
    sales = sales_among(lines)
    tea = [line for line in sales if line["category"] == "tea"]
    expected = []
    for visit in {line["basket"]: line for line in sales if line["type"]}.values():
        seen = [line for line in tea if line["store"] == visit["store"] and near(line["time"], visit["time"])]
        items = sorted({line["item"] for line in seen})
        prices = [1 + int(item[1]) / 10 for item in items]
        bought = {line["item"] for line in tea if line["basket"] == visit["basket"]}
        if no_purchase and items and not bought:
            bought = [None]
        expected += [(visit["type"], choice, items, prices, visit["time"]) for choice in bought]
    return expected


@pytest.mark.parametrize(
    ("options", "near"),
    [
        ({"period": "day"}, lambda a, b: a.date() == b.date()),
        ({}, lambda a, b: a.isocalendar()[:2] == b.isocalendar()[:2]),
        ({"period": "month"}, lambda a, b: (a.year, a.month) == (b.year, b.month)),
        ({"no_purchase": True}, lambda a, b: True),
        ({"window": 0, "no_purchase": True}, lambda a, b: a.date() == b.date()),
        ({"window": 3, "no_purchase": True}, lambda a, b: abs(a.date() - b.date()).days <= 3),
    ],
)
def test_the_log_follows_the_rules_in_any_order_of_lines(lines, options, near):
    def counted(rows):
        return Counter((*row[:2], *row[2], *(round(price, 5) for price in row[3]), row[4]) for row in rows)

    options |= {"categories": ["tea"]}
    log = log_of(lines, **options)
    assert counted(log.rows()) == counted(by_the_rules(lines, near, "no_purchase" in options))
    assert log.equals(log_of(lines.reverse(), **options))


def test_returns_are_counted_and_the_top_items_kept(lines, caplog):
    caplog.set_level(logging.INFO, "mmnl_cli")
    revenues = revenues_of(lines, top=2)
    sales = lines.filter(pl.col("quantity") > 0)
    assert f"Left out {len(lines) - len(sales)} lines" in caplog.text
    counts = Counter(line["item"] for line in sales_among(lines))
    assert sorted(counts[item] for item in revenues["item"]) == sorted(counts.values())[-2:]


def test_a_unit_price_stands_in_for_the_amount(lines):
    priced = lines.with_columns(price=pl.col("amount") / pl.col("quantity")).drop("amount")
    assert log_of(priced).equals(log_of(lines))
    assert "price" not in log_of(lines.drop("amount")).columns


def test_dropping_own_sales_removes_their_bias(caplog):
    """All three items are always on offer, but a store sees only three customers a week."""
    shares, count = [0.7, 0.2, 0.1], 30_000
    items = np.random.default_rng(0).choice(["a", "b", "c"], count, p=shares)
    thin = pl.DataFrame({"item": items, "store": np.arange(count) // 3, "time": START})

    def odds(**options):
        pairs = log_of(thin, **options).filter(
            pl.col("assortment").cast(pl.List(pl.String)).list.join("") == "ab"
        )
        return (pairs["choice"] == "a").sum() / (pairs["choice"] == "b").sum()

    def own_sale_share(**options):
        caplog.clear()
        with caplog.at_level(logging.INFO, "mmnl_cli"):
            log_of(thin, **options)
        return float(re.search(r"([\d.]+)% of choices are on offer only", caplog.text)[1]) / 100

    assert odds() < 1.6
    assert "--drop-own-sales" in caplog.text
    alone = sum(share * (1 - share) ** 2 for share in shares)
    assert own_sale_share() == pytest.approx(alone, abs=0.01)
    assert odds(drop_own_sales=True) == pytest.approx(0.7 / 0.2, rel=0.1)
    assert own_sale_share(pool_stores=True) == 0


SALES = pl.DataFrame(
    [
        ("t", "s", date(2026, 1, 5), "a", 2.0),
        ("t", "s", date(2026, 1, 10), "b", 3.0),
        ("u", "r", date(2026, 1, 11), "a", 4.0),
    ],
    ["type", "store", "time", "item", "amount"],
    orient="row",
)
LISTED = pl.DataFrame(
    [
        ("s", "a", None, "2026-01-09", None),
        ("s", "b", "2026-01-01", None, None),
        ("s", "never", "2026-01-10", "2026-01-10", 9.0),
        ("r", "a", "2026-01-11", "2026-01-31", None),
        ("r", "a", "2026-01-01", "2026-01-20", None),
        ("r", "b", "2026-01-01", None, None),
        ("elsewhere", "a", None, None, None),
    ],
    ["store", "item", "start", "end", "price"],
    orient="row",
)


def test_an_availability_table_gives_the_assortments():
    assert log_of(SALES, availability=LISTED).drop("time", "store", "units").rows() == [
        ("t", "a", ["a", "b"], [2, 3]),
        ("t", "b", ["b", "never"], [3, 9]),
        ("u", "a", ["a", "b"], [4, 3]),
    ]
    daily = SALES.select("item", date="time")
    assert log_of(SALES, availability=daily)["assortment"].to_list() == [["a"], ["b"], ["a"]]


def test_a_sale_that_the_table_does_not_list_is_a_bad_row():
    with pytest.raises(DataError, match="row 1: the availability table does not list"):
        log_of(SALES, availability=LISTED[1:])
    assert log_of(SALES, availability=LISTED[1:], on_bad="skip")["choice"].to_list() == ["b", "a"]


def test_an_empty_date_does_not_list_an_item_for_every_day():
    daily = pl.concat([SALES.select("item", date="time"), pl.DataFrame({"item": ["c"], "date": [None]})])
    with pytest.raises(DataError, match="row 4: 'date' is empty"):
        log_of(SALES, availability=daily)
    assert log_of(SALES, availability=daily, on_bad="skip")["assortment"].to_list() == [["a"], ["b"], ["a"]]


def test_a_feature_cannot_take_the_name_of_a_count_of_visits():
    with pytest.raises(UsageError, match="two columns named 'total_visits'"):
        log_of(SALES.with_columns(total_visits=3.5), features=["total_visits"])


def test_plain_numbers_are_periods():
    weekly = SALES.drop("store").with_columns(time=pl.Series([1, 2, 2]))
    assert log_of(weekly)["assortment"].to_list() == [["a"], ["a", "b"], ["a", "b"]]
    with pytest.raises(UsageError, match="plain numbers"):
        log_of(weekly, period="week")


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"categories": ["tee"]}, DataError, "never 'tee'.*jam, tea"),
        ({"store_col": "shop"}, DataError, "no column 'shop'.*--store-col"),
        ({"no_purchase": True}, UsageError, "--category or --top"),
        ({"period": "day", "window": 1}, UsageError, "Keep one"),
    ],
)
def test_settings_that_cannot_work(lines, options, error, cause):
    with pytest.raises(error, match=cause):
        log_of(lines, **options)


def test_a_report_of_each_period_s_sales_gets_the_command_that_counts_its_units(caplog):
    row = pl.int_range(120)
    log_of(pl.select(time=row // 4, item=row % 4, units=10 + row % 7, price=2.5))
    assert "mmnl prepare sales FILE" in caplog.text
