"""Store tests on made-up chains whose true lift is known."""

import logging
import re
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from mmnl_cli import DataError, UsageError, experiment
from mmnl_cli.commands.main import main
from mmnl_cli.experiments.design import assign
from mmnl_cli.experiments.estimator import Adjustment
from mmnl_cli.preparation import partitions
from mmnl_cli.tables.reading import read_batches
from mmnl_cli.tables.table import TableOptions

MONDAY = date(2025, 1, 6)
START = MONDAY + timedelta(weeks=30)
STORES = [f"S{number:02}" for number in range(20)]
ARMS = pl.DataFrame({"store": STORES, "arm": ["treated", "control"] * 10})
IS_TESTED = pl.col("store").is_in(STORES[::2]) & (pl.col("week") >= START)


def week(number):
    return MONDAY + timedelta(weeks=number)


def chain(lift=0.0, noise=0.02, seed=0):
    """38 weeks of tea and milk. Only tea is lifted, and it makes a margin of 1 a unit."""
    random = np.random.default_rng(seed)
    stores = pl.DataFrame({"store": STORES, "size": random.lognormal(6, 0.5, len(STORES))})
    weeks = pl.DataFrame({"week": list(map(week, range(38))), "season": random.uniform(0.9, 1.2, 38)})
    items = pl.DataFrame(
        {"item": ["Assam", "Whole"], "category": ["Tea", "Milk"], "price": [3.0, 1.0], "cost": [2.0, 0.8]}
    )
    rows = stores.join(weeks, how="cross").join(items, how="cross")
    units = pl.col("size") * pl.col("season") * random.lognormal(0, noise, len(rows))
    units *= 1 + lift * (IS_TESTED & (pl.col("category") == "Tea"))
    return rows.with_columns(units=units.round()).drop("size", "season")


def read(sales, assignment=ARMS, start=START, **keywords):
    table = experiment("read", sales, assignment=assignment, start=start, **keywords)
    return table.rows_by_key("metric", named=True, unique=True)


def scaled(sales, rows, factor):
    return sales.with_columns(units=pl.when(rows).then(pl.col("units") * factor).otherwise("units").round())


@pytest.fixture
def said(caplog):
    caplog.set_level(logging.INFO, "mmnl_cli")
    return lambda level=logging.INFO: " ".join(one.message for one in caplog.records if one.levelno >= level)


def test_each_metric_has_its_own_lift_and_change(said):
    added = (chain(0.1, noise=0)["units"] - chain(noise=0)["units"]).sum() / 8
    result = read(chain(0.1, noise=0))
    for metric, share, for_one in ("takings", 3 / 4, 3), ("units", 1 / 2, 1), ("margin", 1 / 1.2, 1):
        assert result[metric]["lift"] == pytest.approx(0.1 * share, abs=0.001)
        assert result[metric]["change"] == pytest.approx(added * for_one, rel=0.01)
    assert read(chain(0.1, noise=0), categories=["tea"])["units"]["lift"] == pytest.approx(0.1, abs=0.001)
    assert not said(logging.WARNING)


def test_a_margin_that_turns_to_a_loss_is_measured():
    sales = chain().with_columns(price=pl.when(IS_TESTED).then(pl.col("price") * 0.6).otherwise("price"))
    margin = read(sales)["margin"]
    assert margin["low"] < (0.6 * 4 - 2.8) / 1.2 - 1 < margin["high"] < margin["low"] + 0.05


@pytest.mark.parametrize(
    ("lift", "forecast", "words"),
    [
        (0.1, 0.075, "A gain.*held"),
        (0.1, 0.02, "A gain.*did not hold: the lift was higher"),
        (-0.1, 0.02, "A loss.*did not hold: the lift was lower"),
        (0, 0.001, "No answer yet.*still open"),
    ],
)
def test_the_words_follow_from_the_interval(lift, forecast, words, said):
    read(chain(lift), forecast=forecast, interval=0.99)
    assert re.search(words, said(), re.DOTALL)


@pytest.mark.parametrize("is_balanced", [True, False])
@pytest.mark.parametrize(("units", "count", "size"), [(6, 3, 1000), (40, 5, 1000), (300, 60, 0.2)])
def test_intervals_cover_the_true_lift(units, count, size, is_balanced):
    random, covered = np.random.default_rng(0), []
    for _ in range(400):
        drift = random.normal(0, 0.01, (units, 24)).cumsum(axis=1)
        rates = size * random.lognormal(0, 0.8, (units, 1)) * np.exp(drift)
        adjustment = Adjustment(random.poisson(rates[:, :20]).astype(float), 4)
        treated = assign(adjustment, count, random) if is_balanced else random.permutation(units) < count
        outcome = random.poisson(rates[:, 20:]).mean(axis=1) * (1 + 0.05 * treated)
        low, high = adjustment.estimate(outcome, treated).interval(0.9)
        covered.append(low < 0.05 < high)
    assert 0.86 <= np.mean(covered) <= 0.94


@pytest.mark.parametrize(
    ("last_open", "first_open"), [(31, 38), (35, 38), (30, 33), (-1, 28), (-1, 33), (10, 14)]
)
def test_a_store_that_closes_or_opens_is_no_lift(last_open, first_open):
    sales, store = chain(), pl.col("store") == "S00"
    sales = scaled(sales, store & pl.col("week").is_in([week(last_open), week(first_open)]), 0.4)
    is_closed = store & pl.col("week").is_between(week(last_open), week(first_open), closed="none")
    for closed in sales.filter(~is_closed), scaled(sales, is_closed, 0):
        assert read(closed)["takings"]["lift"] == pytest.approx(read(chain())["takings"]["lift"], abs=0.002)


def test_a_quiet_store_that_closes_is_no_lift():
    sales = chain().with_columns(units=3).filter((pl.col("store") != "S00") | (pl.col("week") <= week(34)))
    assert read(sales)["units"]["lift"] == pytest.approx(0)


def test_regions_are_sums_of_their_stores(said):
    sales = chain(0.1).with_columns(region=pl.col("store").str.slice(2))  # of two stores in one arm
    arms = pl.DataFrame({"region": range(10), "treated": [1, 0] * 5})
    result = read(sales, arms, unit_col="region")["margin"]
    assert result["change"] == pytest.approx(read(sales)["margin"]["change"], rel=0.05)
    assert "5 treated regions" in said()
    assert not said(logging.WARNING)


def test_a_partial_last_week_is_left_out(said):
    result = read(scaled(chain(0.1), pl.col("week") == week(37), 0.3))
    assert result == read(chain(0.1), end=week(36))
    assert "2025-09-22 sold far less" in said(logging.WARNING)


def test_a_week_that_the_start_divides_counts_for_neither_side():
    sales = scaled(chain(0.1, noise=0), IS_TESTED & (pl.col("week") == START), 0.8)
    result = read(sales, start="2025-08-07", categories=["Tea"])
    assert result["units"]["lift"] == pytest.approx(0.1, abs=0.001)


def test_numbered_weeks_and_other_names_give_the_same():
    sales = chain(0.1).with_columns(week=(pl.col("week") - MONDAY).dt.total_days() // 7 + 1)
    treated_only = pl.DataFrame({"Branch": STORES[::2], "Group": "Test"})
    result = read(sales.rename({"store": "Branch"}), treated_only, start=31)
    assert result["margin"] == pytest.approx(read(chain(0.1))["margin"])


def test_till_lines_count_without_voids_or_a_partial_week(said):
    days = pl.DataFrame({"weekday": range(6)})  # closed on Sundays
    lines = chain(0.1).join(days, how="cross").with_row_index("receipt")
    lines = lines.with_columns(date=pl.col("week") + pl.duration(days="weekday"), status=pl.lit("paid"))
    voids = lines.filter(IS_TESTED).with_columns(pl.col("receipt") + 10**6, status=pl.lit("void"))
    lines = pl.concat([lines, voids]).drop("week", "weekday").rename({"units": "quantity"})
    for last_day, end in (week(38), None), (week(37) + timedelta(2), week(36)):
        result, weekly = read(lines.filter(pl.col("date") <= last_day)), read(chain(0.1), end=end)
        assert result["margin"]["lift"] == pytest.approx(weekly["margin"]["lift"])
        assert result["margin"]["change"] == pytest.approx(6 * weekly["margin"]["change"])
    assert not said(logging.WARNING)


@pytest.mark.parametrize(("first_week", "column"), [(0, "customer"), (30, "customer"), (0, "hash")])
def test_customers_who_buy_nothing_count(first_week, column):
    """The change makes more customers buy, and no order larger."""
    random, customers = np.random.default_rng(1), np.arange(4000)
    is_lifted = (customers[:, None] % 2 == 0) & (np.arange(38) >= 30)
    buyers, weeks = np.nonzero(random.random(is_lifted.shape) < 0.03 * (1 + 0.5 * is_lifted))
    orders = pl.DataFrame({column: buyers, "date": list(map(week, weeks.tolist()))})
    orders = orders.filter(pl.col("date") >= week(first_week)).with_columns(item=pl.lit("tea"), amount=9.5)
    arms = pl.DataFrame({column: customers, "variant": ["B", "A"] * 2000})
    takings = read(orders, arms, unit_col=column)["takings"]
    assert 0.2 < takings["low"] < 0.5 < takings["high"] < 0.8
    assert takings["change_low"] < 2000 * 0.015 * 9.5 < takings["change_high"]
    design = experiment("design", orders, weeks=2, unit_col=column)
    assert set(design[column]) == set(orders[column].cast(pl.String))


@pytest.mark.parametrize(("since", "way"), [(0, "size"), (17, "trend"), (27, "their latest weeks")])
def test_arms_that_differed_before_get_a_warning(since, way, said):
    is_changed = pl.col("store").is_in(STORES[::2]) & (pl.col("week") >= week(since))
    read(scaled(chain(), is_changed, 1.1 if since else 5))
    assert re.search(f"differed before the start, in .*{way}", said(logging.WARNING))


def test_a_store_without_sales_is_named_and_left_out(said):
    assert read(chain(), ARMS.vstack(pl.DataFrame({"store": ["S99"], "arm": ["treated"]}))) == read(chain())
    assert "no sales of 'S99'" in said(logging.WARNING)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"assignment": ARMS.vstack(ARMS[:1].with_columns(arm=pl.lit("control")))}, "'S00' in both arms"),
        ({"assignment": ARMS[:3]}, "2 treated stores .* 1 control"),
        ({"assignment": ARMS.with_columns(pl.col("store").str.slice(1))}, "has no store of"),
        ({"assignment": ARMS.with_columns(pl.col("arm").replace("control", "later"))}, "is no arm"),
        ({"start": "2026-01-05"}, "runs from 2025-01-06 to 2025-09-28"),
        ({"start": week(2)}, "2 whole weeks before"),
        ({"start": "soon"}, "Write it like 2025-09-28"),
        ({"start": "2025-09-25"}, "no whole week of the test"),
        ({"end": week(20)}, "--end is before --start"),
        ({"categories": ["Coffee"]}, "no sales in 'Coffee'"),
        ({"metric": "margin", "cost_col": ""}, "does not show the margin"),
        ({"exclude": ["Assam"]}, "--exclude is for till lines"),
    ],
)
def test_a_test_that_cannot_be_read_is_refused(keywords, message):
    with pytest.raises((DataError, UsageError), match=message):
        read(chain(), **keywords)


def test_a_design_is_balanced_and_follows_its_seed():
    sales = chain()
    designs = [experiment("design", sales, weeks=4, treated=6, seed=seed) for seed in (0, 1, 2, 0)]
    assert_frame_equal(designs[0], designs[3])
    assert not designs[0].equals(designs[1])
    for design in designs:
        assert design["store"].to_list() == STORES
        assert (design["arm"] == "treated").sum() == 6
        means = sales.join(design, "store").group_by("arm").agg(pl.mean("units"))["units"]
        assert means.max() / means.min() < 1.12  # a plain draw is typically 1.25


def test_the_stated_power_is_that_of_the_known_noise(said):
    experiment("design", chain(noise=0.05), weeks=4, lift=0.028, categories=["Tea"])
    error = 0.05 * np.sqrt((1 / 4 + 1 / 15) * (1 / 10 + 1 / 10))  # with about 15 weeks as the baseline
    stated = float(re.search(r"detects a lift of ([\d.]+)%", said())[1]) / 100
    assert stated == pytest.approx((1.73 + 0.86) * error, rel=0.15)
    assert re.search(r"For 80%, treat at least \d+ for \d+ weeks", said())


@pytest.mark.parametrize("keywords", [{"noise": 0.05, "lift": 0.002}, {"noise": 0.4, "lift": None}])
def test_a_hopeless_test_gets_a_warning(keywords, said):
    experiment("design", chain(noise=keywords["noise"]), weeks=1, treated=2, lift=keywords["lift"])
    assert "hopeless" in said(logging.WARNING)


def test_a_closed_store_is_not_assigned(said):
    sales = chain().filter((pl.col("store") != "S03") | (pl.col("week") < START))
    assert set(experiment("design", sales, weeks=4)["store"]) == set(STORES) - {"S03"}
    assert "'S03'" in said(logging.WARNING)


@pytest.mark.parametrize(
    ("stores", "keywords", "message"),
    [
        (3, {"weeks": 4}, "only 3 stores"),
        (20, {"weeks": 36}, "38 whole weeks"),
        (20, {"weeks": 4, "treated": 19}, "from 2 to 18"),
    ],
)
def test_a_test_that_cannot_be_designed_is_refused(stores, keywords, message):
    with pytest.raises((DataError, UsageError), match=message):
        experiment("design", chain().filter(pl.col("store").is_in(STORES[:stores])), **keywords)


def test_the_commands_write_arms_and_a_page_in_silence(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    chain().with_columns(display=0).write_csv("sales.csv")
    assert main(["experiment", "design", "sales.csv", "--weeks", "8", "-o", "arms.csv"]) == 0
    reading = ["experiment", "read", "sales.csv", "--assignment", "arms.csv", "--start", str(START)]
    assert main([*reading, "-o", "result.html"]) == 0
    assert capfd.readouterr() == ("", "")
    page = (tmp_path / "result.html").read_text()
    assert "2025-08-04 to 2025-09-28" in page
    assert "<img" in page


@pytest.mark.parametrize("keywords", [{}, {"categories": ["Tea"]}, {"where": {"category": "Tea"}}])
def test_sales_too_many_for_memory_are_read_some_stores_at_a_time(monkeypatch, tmp_path, said, keywords):
    sales = chain(0.05).with_columns(
        price=pl.when(pl.int_range(pl.len()) == 1000).then(300.0).otherwise("price")
    )
    files = [tmp_path / "early.csv", tmp_path / "late.csv"]
    sales.head(900).write_csv(files[0])
    sales.slice(900).write_csv(files[1])
    whole = experiment("read", files, assignment=ARMS, start=START, **keywords)
    monkeypatch.setattr(partitions, "EXPORT_ROWS", 400)
    assert_frame_equal(experiment("read", files, assignment=ARMS, start=START, **keywords), whole)
    assert said(logging.WARNING).count("late.csv, row 101 (line 102): the price is '300'") == 2


def test_each_part_of_an_export_has_all_the_rows_of_its_stores(monkeypatch):
    monkeypatch.setattr(partitions, "EXPORT_ROWS", 400)
    batches = read_batches([chain().head(700), chain().slice(700)], TableOptions())
    parts = [pl.concat(table.frame for table in part) for part in partitions.in_parts_by(batches, "store")]
    assert max(map(len, parts)) < 600
    assert sum(part["store"].n_unique() for part in parts) == len(STORES)
    assert_frame_equal(pl.concat(parts), chain(), check_row_order=False)
