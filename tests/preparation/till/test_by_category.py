"""Each category as a choice of its own, excluded items, and samples of the visits that buy nothing."""

from collections import Counter
from datetime import date, datetime

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize

import mmnl_cli
from mmnl_cli.errors import DataError
from mmnl_cli.preparation.till.till_options import TransactionOptions
from tests.preparation.till.tills import MONDAY

# The chance that a visit buys each item of a simulated shop.
CHANCES = {"tea": [0.03, 0.02, 0.01], "jam": [0.012, 0.008], "milk": [0.3, 0.2]}


def prepare(lines, **keywords):
    return mmnl_cli.prepare("transactions", lines, **keywords)


def shop(visits, types, *, stores=1, weeks=4, seed=0):
    """Simulated lines. Every visit buys a bag, and no jam is on sale in the second week."""
    random = np.random.default_rng(seed)
    day = random.integers(7 * weeks, size=visits)
    baskets = pl.DataFrame(
        {
            "basket": np.arange(visits),
            "type": random.integers(types, size=visits).astype(str),
            "store": random.integers(stores, size=visits),
            "day": day,
            "price": 2.0,
        }
    )
    lines = [baskets.with_columns(item=pl.lit("bag"), category=pl.lit("bags"))]
    for category, chances in CHANCES.items():
        pick = random.choice(len(chances) + 1, visits, p=[*chances, 1 - sum(chances)])
        buys = (pick < len(chances)) & ~((category == "jam") & (day // 7 == 1))
        items = pl.Series(np.char.add(category, pick.astype(str)))
        lines.append(baskets.with_columns(item=items, category=pl.lit(category)).filter(buys))
    return pl.concat(lines).with_columns(time=MONDAY + pl.duration(days="day")).drop("day")


def small(*rows):
    lines = pl.DataFrame(rows, schema=["type", "day", "item", "category"], orient="row")
    return lines.with_columns(time=MONDAY + pl.duration(days="day")).drop("day")


def tally(log, *columns):
    return Counter(map(repr, log.select(columns or pl.all()).rows()))


def chances_in(log):
    """The chance of each item among all of one category's, by maximum likelihood with the log's offsets."""
    items = sorted(log["choice"].drop_nulls().unique())
    rows = log.group_by("choice", "assortment", "sampling_offset").len()
    offered = np.array([np.isin(items, shelf) for shelf in rows["assortment"].to_list()])
    chosen = np.array([[choice == item for item in items] for choice in rows["choice"]])

    def loss(intercepts):
        utilities = intercepts + rows["sampling_offset"].to_numpy()[:, None]
        losses = np.log1p((offered * np.exp(utilities)).sum(axis=1)) - (chosen * utilities).sum(axis=1)
        return losses @ rows["len"].to_numpy()

    weights = np.exp(minimize(loss, np.zeros(len(items))).x)
    return weights / (1 + weights.sum())


@pytest.mark.parametrize(
    "options",
    [
        {"drop_own_sales": True},
        {"no_purchase": True, "window": 3},
        {"no_purchase": True, "drop_own_sales": True, "window": 2},
        {"top": 1},
    ],
)
def test_each_category_gets_the_log_that_it_would_get_alone(options):
    lines = shop(1500, 40, stores=2).filter(pl.col("category") != "bags")
    log = prepare(lines, by_category=True, **options)
    assert log.columns[:8] == ["type", "choice", "assortment", "price", "time", "category", "store", "units"]
    assert log["time"].is_sorted()
    for category in CHANCES:
        alone = prepare(lines, categories=category, **options)
        assert tally(log.filter(category=category).drop("category")) == tally(alone)


def test_a_sample_recovers_the_true_chances_though_most_types_are_seen_once():
    log = prepare(shop(60_000, 60_000), by_category=True, exclude="bag", no_purchase_sample=2)
    assert (log["sampling_offset"] == 0).mean() > 0.2
    for category, chances in CHANCES.items():
        assert chances_in(log.filter(category=category)) == pytest.approx(chances, rel=0.1)

    lines = shop(60_000, 60_000)
    log = prepare(lines, categories="tea", no_purchase_sample=2)
    assert set(log["type"]) == set(lines["type"])
    bought = lines.filter(category="tea")["item"].value_counts().sort("item")["count"].to_numpy()
    assert chances_in(log) == pytest.approx(bought / 60_000, rel=0.03)


def test_a_sample_has_every_purchase_and_its_offset_is_the_share_kept():
    lines = shop(20_000, 50, stores=3)
    whole = prepare(lines, by_category=True, exclude="bag", no_purchase=True)
    sample = prepare(lines, by_category=True, exclude="bag", no_purchase_sample=4)
    assert not tally(sample, *whole.columns) - tally(whole)
    assert tally(sample.drop_nulls("choice"), *whole.columns) == tally(whole.drop_nulls("choice"))
    for category in CHANCES:
        choices = sample.filter(category=category)["choice"]
        all_that_declined = whole.filter(category=category)["choice"].null_count()
        (offset,) = sample.filter(category=category)["sampling_offset"].unique()
        assert choices.null_count() == pytest.approx(min(4 * choices.count(), all_that_declined), rel=0.03)
        assert np.exp(-offset) == pytest.approx(choices.null_count() / all_that_declined, rel=0.03)


def test_a_sample_depends_on_the_seed_but_not_on_the_order_of_lines(monkeypatch):
    lines = shop(2000, 700, stores=2)
    options = {"by_category": True, "exclude": "bag", "no_purchase_sample": 1}
    log = prepare(lines, **options)
    assert log.equals(prepare(lines.sample(fraction=1, shuffle=True, seed=1), **options))
    assert not log.equals(prepare(lines, seed=1, **options))
    monkeypatch.setattr("mmnl_cli.preparation.partitions.FRAME_ROWS", 500)
    in_parts = prepare(lines, **options)
    assert tally(in_parts) == tally(log)
    assert in_parts["time"].is_sorted()


def test_a_sample_counts_all_of_a_types_visits():
    lines = shop(600, 30)
    visits = lines.select("type", "time", "basket").unique().rows()
    log = prepare(lines, categories="tea", no_purchase_sample=1)
    assert "category" not in log.columns
    for row in log.iter_rows(named=True):
        times = [time for who, time, _ in visits if who == row["type"]]
        assert row["earlier_visits"] == sum(time < row["time"].date() for time in times)
        assert row["total_visits"] == len(times)


def test_all_rows_of_a_visit_have_its_time_though_lines_were_scanned_later():
    start = datetime(2026, 3, 2, 9)
    lines = small(("ann", 0, "a", "tea"), ("ann", 0, "b", "jam"), ("bob", 0, "c", "milk"))
    lines = lines.with_columns(basket=pl.Series([1, 1, 2]), time=start + pl.duration(seconds=pl.int_range(3)))
    log = prepare(lines, by_category=True, no_purchase_sample=9).filter(type="ann")
    assert log.select("time", "earlier_visits").rows() == [(start, 0)] * 3


def test_a_dropped_own_sale_does_not_become_a_no_purchase(caplog):
    lines = small(
        ("ann", 0, "a", "tea"), ("bob", 0, "a", "tea"), ("cat", 0, "b", "tea"), ("dan", 0, "c", "jam")
    )
    log = prepare(lines, by_category=True, no_purchase=True, drop_own_sales=True)
    assert log.select("type", "choice").rows() == [("ann", "a"), ("bob", "a"), ("dan", None)]
    assert "lacks 1 of the categories" in caplog.text
    assert "'jam'" in caplog.text


def test_untidy_categories_get_a_line_each_and_stop_no_other(caplog):
    lines = small(
        ("ann", 0, "moved", "tea"),
        ("bob", 1, "moved", "jam"),
        ("cat", 1, "a", "tea"),
        ("dan", 2, "a", None),
        ("eve", 2, "stray", None),
    )
    log = prepare(lines, by_category=True, no_purchase=True, drop_own_sales=True)
    assert sorted(log.drop_nulls("choice").select("type", "category").rows()) == [
        ("ann", "jam"),
        ("bob", "jam"),
        ("cat", "tea"),
        ("dan", "tea"),
    ]
    assert log.filter(type="eve")["choice"].to_list() == [None, None]
    assert ["'stray'" in line for line in caplog.messages] == [True, False]
    assert "'moved'" in caplog.messages[1]

    log = prepare(lines, by_category=True, categories=["JAM", "tee"])
    assert log["choice"].to_list() == ["moved", "moved"]
    assert "The nearest to 'tee' is 'tea'" in caplog.text
    with pytest.raises(DataError, match="no sales in 'tee'"):
        prepare(lines, by_category=True, categories="tee")
    with pytest.raises(DataError, match="--category-col"):
        prepare(lines.drop("category"), by_category=True)


def test_an_availability_table_gives_each_category_its_shelves():
    lines = small(("ann", 0, "b", "tea"), ("ann", 0, "c", "jam"), ("bob", 1, "a", "tea"))
    listing = pl.DataFrame(
        {
            "item": ["a", "c", "new", "bag"],
            "category": ["tea", "jam", "jam", "jam"],
            "start": date(2026, 1, 1),
        }
    )
    lines = pl.concat([lines, small(("cat", 2, "bag", "jam"))])
    log = prepare(
        lines, by_category=True, no_purchase=True, availability=listing, on_bad="skip", exclude="bag"
    )
    assert log.select("type", "choice", "assortment").rows() == [
        ("ann", "c", ["c", "new"]),
        ("bob", None, ["c", "new"]),
        ("bob", "a", ["a"]),
        ("cat", None, ["c", "new"]),
        ("cat", None, ["a"]),
    ]


def test_an_excluded_item_is_never_on_offer_but_shows_a_visit():
    lines = small(("ann", 0, "007", "tea"), ("ann", 0, "POST", "tea"), ("bob", 0, "POST", "tea"))
    lines = lines.with_columns(quantity=pl.Series([1, None, None]))
    log = prepare(lines, top=1, no_purchase=True, exclude=["post"])
    assert sorted(log.select("type", "choice", "assortment").rows()) == [
        ("ann", "007", ["007"]),
        ("bob", None, ["007"]),
    ]
    with pytest.raises(DataError, match="nearest to 'postage' is 'POST'"):
        prepare(lines, exclude="postage")
    with pytest.raises(DataError, match="Check --exclude"):
        prepare(lines, exclude=["007", "POST"])


def test_too_many_no_purchases_are_refused_with_a_fix_that_works(monkeypatch):
    lines = shop(2000, 20)
    options = {"by_category": True, "no_purchase": True, "categories": ["tea", "jam"], "max_offers": 4000}
    with pytest.raises(DataError, match="Add --no-purchase-sample 4"):
        prepare(lines, **options)
    assert prepare(lines, no_purchase_sample=4, **options)["assortment"].list.len().sum() <= 4000
    monkeypatch.setattr("mmnl_cli.preparation.till.visits.MOST_NO_PURCHASES", 1000)
    with pytest.raises(DataError, match=r"rows of no purchase.*Add --no-purchase-sample 4"):
        prepare(lines, **options | {"max_offers": 20_000})


def test_a_department_is_a_category_and_an_item_is_excluded_by_its_name():
    lines = shop(200, 20).rename({"category": "Dept"}).with_columns(name="A " + pl.col("item"))
    log = prepare(lines, by_category=True, exclude=["a bag"])
    assert set(log["category"]) == set(CHANCES)


def test_only_the_default_limit_on_a_sampled_shop_grows_with_the_export():
    sampled = {"by_category": True, "no_purchase_sample": 4}
    assert TransactionOptions(**sampled).offer_limit(10**7) == 10**10
    assert TransactionOptions(**sampled, max_offers=5000).offer_limit(10**7) == 5000
    assert TransactionOptions(by_category=True).offer_limit(10**7) == 10**9
