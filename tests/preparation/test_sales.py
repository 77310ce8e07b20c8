"""`prepare sales`: what a table of each period's units means."""

from datetime import datetime, timedelta

import polars as pl
import pytest
from pytest import approx

import mmnl_cli
from mmnl_cli.errors import DataError
from mmnl_cli.logs.log_reader import LogReader
from tests.conftest import ROOT
from tests.preparation.chains import MONDAY, WEEK, offers, prepare, weekly


def weeks_on_offer(log, item, store="north"):
    return offers(log).filter(item=item, type=store)["week"].to_list()


def visits(log):
    """Each shelf's visits, with the sampling undone."""
    scale = pl.when(pl.col("choice").is_null()).then(pl.col("sampling_offset").exp()).otherwise(1)
    weight = pl.coalesce("weight", "^notional_weight$")
    return log.group_by("type", "time").agg(visits=(weight * scale).sum()).sort("type", "time")


def test_units_become_weights_beside_a_sample_of_notional_visits(warnings):
    table = weekly()
    log = prepare(table)
    assert log.columns == [
        *["type", "choice", "assortment", "price", "time", "sampling_offset"],
        *["store", "units", "weight", "period_days", "notional_weight"],
    ]
    bought = log.drop_nulls("choice").sort("store", "time", "choice")
    assert bought["units"].to_list() == bought["weight"].to_list() == table["units"].to_list()
    assert log["period_days"].unique().to_list() == [7]
    assert log["weight"].sum() == table["units"].sum()
    assert log["notional_weight"].sum() == approx(4 * table["units"].sum())
    north = visits(log).filter(type="north")["visits"].to_numpy()
    assert north == approx(100 * table.filter(store="north")["units"].sum() / 10, abs=1)
    assert not warnings()


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_notional_visits_count_as_weights_through_files_and_a_split(suffix, tmp_path):
    log = prepare(weekly())
    plain = log.with_columns(weight=pl.coalesce("weight", "notional_weight")).drop("notional_weight")
    whole, train, test = (tmp_path / f"{name}.{suffix}" for name in ("log", "train", "test"))
    mmnl_cli.prepare("sales", weekly(), output=whole)
    mmnl_cli.split(whole, train=train, test=test, by="time")

    def weights(*sources):
        return [weight for batch in LogReader(sources) for weight in batch.weights]

    assert weights(train, test) == approx(plain["weight"].to_list())
    assert mmnl_cli.inspect(log) == mmnl_cli.inspect(plain)


def test_usual_names_and_an_amount_give_the_same_log(tmp_path, warnings):
    table = weekly()
    report = table.select(
        pl.col("store").alias("Store No"),
        pl.col("week").dt.strftime("%G-W%V").alias("Week"),
        pl.col("item").alias("SKU"),
        pl.col("units").alias("Units sold"),
        (pl.col("units") * pl.col("price")).alias("Net Sales (€)"),
    )
    report.sample(fraction=1, shuffle=True, seed=0).write_csv(tmp_path / "sales.csv")
    assert prepare(tmp_path / "sales.csv").equals(prepare(table))
    renamed = table.rename({"store": "s", "week": "w", "item": "i", "units": "u", "price": "p"})
    log = prepare(renamed, store_col="s", time_col="w", item_col="i", units_col="u", price_col="p")
    assert log.equals(prepare(table))
    assert not warnings()


@pytest.mark.parametrize(
    ("columns", "second", "days"),
    [
        ({"week": WEEK + 1}, 2.0, 7),
        ({"week": pl.format("Week {}", WEEK + 1)}, 2.0, 7),
        ({"period": 202510 + WEEK}, datetime(2025, 3, 10), 7),
        ({"month": pl.col("week").dt.strftime("%Y-%m"), "week": WEEK}, 1.0, 7),
        ({"period": WEEK + 1}, 2.0, None),
        ({"week": pl.when(WEEK == 0).then(202452).otherwise(202500 + WEEK)}, datetime(2024, 12, 30), 7),
        ({"week": (WEEK + 51) % 52 + 1, "year": 2024 + (WEEK + 51) // 52}, datetime(2024, 12, 30), 7),
        ({"date": MONDAY + pl.duration(days=WEEK)}, datetime(2025, 1, 7), 1),
        ({"date": MONDAY + pl.duration(weeks=4 * WEEK)}, datetime(2025, 2, 3), 28),
        ({"date": pl.date(2025, WEEK + 1, 1).dt.month_end()}, datetime(2025, 2, 28), 30.4375),
        ({"month": pl.date(2025, WEEK + 1, 1).dt.strftime("%Y-%m")}, datetime(2025, 2, 1), 30.4375),
        ({"month": pl.date(2025, WEEK + 1, 1).dt.strftime("%b %Y")}, datetime(2025, 2, 1), 30.4375),
    ],
)
def test_periods(columns, second, days, warnings):
    log = prepare(weekly().select(pl.exclude("week"), **columns))
    assert log["time"].n_unique() == 10
    assert log["time"].unique().sort()[1] == second
    assert log["period_days"].unique().to_list() == [days]
    assert not warnings()


def test_one_product_with_no_store_and_fractional_units():
    table = weekly(stores=["x"], rates=[40]).drop("store").with_columns(pl.col("units") / 8)
    log = prepare(table)
    assert "store" not in log
    assert log["type"].unique().to_list() == ["all"]
    assert log["units"].drop_nulls().to_list() == table["units"].to_list()
    assert prepare(table.drop("item"))["units"].equals(log["units"])


def test_a_row_of_no_units_is_on_offer_at_the_price_of_the_other_stores():
    dearer = pl.when(store="north").then(1.1).otherwise(1)
    promoted = pl.when(WEEK == 4).then(0.5).otherwise(1)
    unsold = (WEEK == 4) & (pl.col("store") == "north") & (pl.col("item") == "c")
    table = weekly().with_columns(units=pl.when(unsold).then(0).otherwise("units"))
    table = table.with_columns(amount=pl.col("price") * dearer * promoted * pl.col("units")).drop("price")
    assert offers(prepare(table)).filter(type="north", item="c", week=4)["price"].item() == approx(2.2)


def test_absent_rows_are_unsold_slow_sellers_or_unstocked_brisk_ones():
    table = weekly(weeks=40, rates=(40, 30, 0.7))
    stock_out = (pl.col("item") == "b") & (pl.col("store") == "north") & (WEEK == 7)
    log = prepare(table.filter(pl.col("units") > 0, ~stock_out))
    assert weeks_on_offer(log, "c") == list(range(40))
    assert offers(log).filter(item="c")["price"].unique().to_list() == [4]
    assert weeks_on_offer(log, "b") == [week for week in range(40) if week != 7]
    assert 7 not in weeks_on_offer(prepare(table.with_columns(units=pl.when(~stock_out).then("units"))), "b")
    # A table that lists its zeros means what it leaves out.
    log = prepare(table.filter((pl.col("item") != "c") | (WEEK != 7)))
    assert 7 not in weeks_on_offer(log, "c")


def test_a_slow_sellers_unknown_prices_are_warned_of_unless_other_stores_show_them(warnings):
    table = weekly(weeks=40, stores=["north", *"ABCDEFGHI"], rates=(0.8, 0.7, 0.6)).filter(
        pl.col("units") > 0
    )
    table = table.with_columns(pl.col("price") * pl.when(WEEK % 4 == 0).then(0.7).otherwise(1))
    prices = offers(prepare(table)).filter(item="a")
    assert prices["price"].to_list() == [2 if week % 4 else 1.4 for week in prices["week"]]
    assert not warnings()
    prepare(table.filter(store="north"))
    assert any("offers that sold nothing" in warning for warning in warnings())


@pytest.mark.parametrize("zeros_listed", [False, True])
def test_a_launch_that_no_one_store_shows(zeros_listed):
    table = weekly(weeks=20, stores=["north", *"ABCDEFGHIJKLMNOPQRS"], rates=(40, 30, 0.3))
    early = (pl.col("item") == "c") & (WEEK < 6)
    table = table.with_columns(units=pl.when(early).then(0).otherwise("units"))
    log = prepare(table if zeros_listed else table.filter(pl.col("units") > 0))
    assert weeks_on_offer(log, "c") == list(range(6, 20))


def test_closed_stores_and_missing_weeks_are_no_weeks_without_sales(warnings):
    shut = (pl.col("store") == "north") & (WEEK == 5)
    table = weekly(rates=(40, 30, 1)).with_columns(units=pl.when(shut).then(0).otherwise("units"))
    table = table.filter(WEEK != 7, (pl.col("store") != "north") | (WEEK > 1))
    for log in (prepare(table), prepare(table.filter(pl.col("units") > 0))):
        assert weeks_on_offer(log, "c") == [2, 3, 4, 6, 8, 9]
        assert log["period_days"].unique().to_list() == [7]
    assert not warnings()


def test_a_full_grid_has_rows_for_what_a_store_never_had():
    never = (pl.col("store") == "north") & (pl.col("item") == "c")
    log = prepare(
        weekly().with_columns(pl.when(never).then(0).otherwise(pl.col("units", "price")).name.keep())
    )
    assert weeks_on_offer(log, "c") == []
    assert weeks_on_offer(log, "c", "south") == list(range(10))


def test_a_small_store_that_sold_nothing_was_open():
    table = weekly(weeks=30, rates=[0.8])
    assert weeks_on_offer(prepare(table), "a") == list(range(30))


def test_negative_units_are_returns(warnings):
    returned = (pl.col("item") == "c") & (pl.col("store") == "north") & (WEEK == 3)
    log = prepare(weekly().with_columns(units=pl.when(returned).then(-2).otherwise("units")))
    assert log["weight"].min() > 0
    assert len(log.filter(choice="c")) == 19
    assert 3 in weeks_on_offer(log, "c")
    assert not warnings()
    with pytest.raises(DataError, match="no row with units and a price above 0"):
        prepare(weekly().with_columns(-pl.col("units")))


def test_copies_count_once_and_other_repeats_are_summed(warnings):
    table = weekly()
    assert prepare([table, table.tail(6)]).equals(prepare(table))
    assert "6 rows" in warnings()[0]
    assert "copies" in warnings()[0]
    kept = prepare([table, table.tail(6)], keep="overlap")
    assert kept["units"].sum() == table["units"].sum() + table["units"].tail(6).sum()

    halves = pl.concat([table, table.with_columns(pl.col("units") * 3, pl.col("price") / 2)])
    log = prepare(halves.with_columns(brand=pl.format("{}'s", "item")), features="brand")
    assert "added up" in warnings()[-1]
    assert log["units"].sum() == 4 * table["units"].sum()
    assert offers(log).filter(item="c")["price"].unique().to_list() == [2.5]


def test_a_partial_last_week_is_left_out(warnings):
    table = weekly(rates=(400, 300, 200))
    log = prepare(
        table.with_columns(units=pl.when(WEEK == 9).then(pl.col("units") * 4 // 7).otherwise("units"))
    )
    assert weeks_on_offer(log, "a") == list(range(9))
    assert "the last period, 2025-03-10" in warnings()[0]


def test_categories(warnings):
    table = weekly().with_columns(category=pl.when(item="a").then(pl.lit("Tea")).otherwise(pl.lit("Jam")))
    assert "category" not in prepare(table)
    assert "--by-category" in warnings()[0]
    log = prepare(table, by_category=True)
    shelves = log.filter(pl.col("choice").is_null()).group_by("category", "assortment").len()
    assert sorted(shelves.rows()) == [("Jam", ["b", "c"], 20), ("Tea", ["a"], 20)]
    assert visits(log.filter(category="Tea"))["visits"].to_numpy() == approx(
        visits(log.filter(category="Jam"))["visits"].to_numpy()
    )
    assert prepare(table, where={"category": "Tea"})["choice"].drop_nulls().unique().to_list() == ["a"]
    assert len(warnings()) == 1


@pytest.mark.parametrize("footfall", [5000, 100, 30])
def test_the_tables_visits_are_kept_and_so_are_its_units(footfall, warnings):
    table = weekly().with_columns(visits=footfall + WEEK)
    log = prepare(table)
    assert visits(log).filter(type="north")["visits"].to_list() == approx(
        [footfall + week for week in range(10)]
    )
    assert log["units"].sum() == table["units"].sum()
    buyers = log.drop_nulls("choice").group_by("type", "time").agg(pl.sum("weight")).sort("type", "time")
    assert (buyers["weight"] / visits(log)["visits"]).max() <= 0.5 + 1e-9
    assert not warnings()


@pytest.mark.parametrize("rates", [(40, 30, 20), (40,)])
def test_visits_that_count_an_items_buyers_are_not_the_stores(rates):
    table = weekly(rates=rates)
    assert prepare(table.with_columns(visits=(pl.col("units") * 0.9).ceil())).equals(prepare(table))


def test_a_broken_counter_of_visits(warnings):
    log = prepare(weekly().with_columns(visits=pl.when(WEEK == 2).then(3).when(WEEK != 5).then(1000)))
    assert visits(log)["visits"].to_numpy() == approx(1000)
    assert "4 periods" in warnings()[0]


@pytest.mark.parametrize("cost", [pl.lit(1.5).alias("cost"), (1.5 * pl.col("units")).alias("COGS")])
def test_revenues_are_margins_at_the_regular_prices_of_current_items(cost, tmp_path, warnings):
    table = weekly(weeks=12).filter((pl.col("item") != "c") | (WEEK < 6))
    table = table.with_columns(
        cost, price=pl.when(WEEK.is_in([3, 11])).then(pl.col("price") * 0.8).otherwise("price")
    ).with_columns(description=pl.format("Jam {}", "item"))
    prepare(table, revenues=tmp_path / "revenues.csv")
    revenues = pl.read_csv(tmp_path / "revenues.csv")
    assert revenues.columns == ["item", "revenue", "price", "cost", "name"]
    assert revenues.rows() == [("a", 0.5, 2, 1.5, "Jam a"), ("b", 1.5, 3, 1.5, "Jam b")]
    assert not warnings()


def test_an_amount_beside_the_price_shows_coupons_or_the_promotions_that_it_misses(tmp_path):
    table = weekly().with_columns(amount=0.95 * pl.col("units") * pl.col("price"), deal=WEEK >= 7)
    log = prepare(table, features="deal", revenues=tmp_path / "revenues.csv")
    assert log["price"].unique().to_list() == [[2, 3, 4]]
    revenues = pl.read_csv(tmp_path / "revenues.csv").select("revenue", "price", "deal")
    assert revenues.rows() == [(1.9, 2, 0), (2.85, 3, 0), (3.8, 4, 0)]

    table = table.with_columns(
        amount=pl.col("units") * pl.col("price") / pl.when("deal").then(2).otherwise(1)
    )
    assert offers(prepare(table)).filter(item="a", type="north")["price"].to_list() == [2] * 7 + [1] * 3


def test_own_features_reach_the_offers_that_have_no_row(warnings):
    table = weekly(weeks=30, stores=["north", *"ABCDEFGHI"], rates=(40, 30, 1)).filter(pl.col("units") > 0)
    table = table.with_columns(
        deal=pl.when(WEEK % 3 == 0).then(pl.lit("yes")), brand=pl.format("{}'s", "item")
    )
    found = offers(prepare(table, features=["deal", "brand", "log(price)"]), "deal", "brand")
    assert len(found) > len(table)
    assert (found["deal"] == (found["week"] % 3 == 0)).all()
    assert (found["brand"].cast(pl.String) == found["item"] + "'s").all()
    assert not warnings()
    prepare(table)
    assert "--feature deal" in warnings()[0]


def test_money_is_told_by_its_values(warnings):
    table = weekly(rates=(4, 3, 2)).filter(pl.col("units") > 0)
    totals = table.select(pl.exclude("price"), (pl.col("price") * pl.col("units")).alias("Sales price"))
    assert prepare(totals).equals(prepare(table))
    assert prepare(table.rename({"units": "sales"})).equals(prepare(table))
    takings = table.select(pl.exclude("units"), sales=pl.col("units") * pl.col("price") * 0.99)
    with pytest.raises(DataError, match="--units-col"):
        prepare(takings)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.drop("price"), "--price-col"),
        (lambda table: table.drop("week"), "--time-col"),
        (lambda table: table.with_columns(item=pl.when(WEEK != 1).then("item")), "row 4: 'item' is empty"),
        (
            lambda table: table.with_columns(units=pl.when(WEEK != 1).then("units").otherwise(pl.lit("few"))),
            "row 4",
        ),
        (lambda table: table.rename({"item": "thing"}), "--item-col"),
    ],
)
def test_bad_tables(change, message):
    with pytest.raises(DataError, match=message):
        prepare(change(weekly()))


@pytest.mark.slow
def test_from_the_simulated_soups_to_their_true_effects(tmp_path, warnings):
    """The slopes are -2.5 and 0.5, and 40% of a dropped soup's buyers are lost."""
    samples, revenues = ROOT / "sample_data", tmp_path / "revenues.csv"
    joins = [samples / "promotions.csv"]
    log = prepare(samples / "weekly_sales.csv", joins=joins, features="display", revenues=revenues)
    model = mmnl_cli.fit(log, features=["log(price)", "display"])
    slopes = [feature["coefficient"] for feature in mmnl_cli.inspect(model)["features"]]
    assert slopes == approx([-2.5, 0.5], rel=0.1)
    change = mmnl_cli.whatif(model, revenues=revenues, drop=["Mushroom"], per="week")
    lost = change["units_before"].sum() - change["units_after"].sum()
    assert lost / change.filter(item="Mushroom")["units_before"].item() == approx(0.4, abs=0.1)
    assert not warnings()


@pytest.mark.parametrize(
    ("column", "first_day"),
    [("vendor_week", 5), ("CalendarWeek", 5), ("Week ending", 11), ("WKEND", 11), ("SalesEndDt", 11)],
)
def test_dates_end_their_weeks_only_if_the_header_has_that_word(column, first_day):
    dates = [datetime(2026, 1, first_day) + timedelta(weeks=weeks) for weeks in range(4)]
    table = pl.DataFrame({column: dates, "item": "a", "units": 5, "price": 1.0})
    promotions = pl.DataFrame({"item": ["a"], "start": ["2026-01-12"], "end": ["2026-01-18"]})
    log = prepare(table, time_col=column, joins=[promotions], features=["promotion"])
    assert log.drop_nulls("choice")["promotion"].to_list() == [[0], [1], [0], [0]]
