"""By category, a slow seller is on offer also when nobody buys it. The tills are simulated."""

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

import mmnl_cli
from tests.preparation.till.tills import MONDAY

WEEKS = 16
VISITS_A_DAY = 100
ELASTICITY = -2.5


def shop_lines(weekly_sales, prices=2.0, seed=0):
    """Lines of one category, and a bag for every visit. `weekly_sales` is (weeks, items), as expected."""
    random = np.random.default_rng(seed)
    visits = 7 * VISITS_A_DAY
    weeks, items = weekly_sales.shape
    chances = weekly_sales / visits
    picks = np.concatenate([random.choice(items + 1, visits, p=[*row, 1 - row.sum()]) for row in chances])
    basket = np.arange(weeks * visits)
    baskets = pl.DataFrame({"basket": basket, "type": basket % 50, "day": basket // VISITS_A_DAY})
    paid = np.broadcast_to(prices, weekly_sales.shape)[basket // visits, picks.clip(max=items - 1)]
    bags = baskets.with_columns(item=pl.lit("bag"), category=pl.lit("bags"), price=0.1)
    sales = baskets.with_columns(item=pl.Series(picks).cast(pl.String), category=pl.lit("tea"), price=paid)
    lines = pl.concat([bags, sales.filter(picks < items)])
    return lines.with_columns(time=MONDAY + pl.duration(days="day")).drop("day")


def prepare(lines, **keywords):
    return mmnl_cli.prepare("transactions", lines, by_category=True, exclude="bag", **keywords)


def weekly_offers(log):
    """Each item's `price` in each `week` in which it is on offer, and its `sales`."""
    week = (pl.col("time").cast(pl.Date) - MONDAY).dt.total_days() // 7
    log = log.with_columns(week=week)
    offers = log.unique(["week", "assortment"]).explode("assortment", "price", empty_as_null=False)
    offers = offers.select("week", "price", item="assortment").unique()
    sales = log.group_by("week", item="choice").agg(sales=pl.len())
    return offers.join(sales, on=["week", "item"], how="left").fill_null(0).sort("week")


def weeks_on_offer(log, item):
    return weekly_offers(log).filter(item=item)["week"].to_list()


def elasticity_in(log):
    """By the likelihood of how each item's sales fall among its weeks, which is free of its popularity."""
    items = weekly_offers(log).partition_by("item")
    columns = [(np.log(item["price"].to_numpy()), item["sales"].to_numpy()) for item in items]

    def loss(slope):
        return sum(sales.sum() * logsumexp(slope * x) - slope * x @ sales for x, sales in columns)

    return minimize_scalar(loss, bounds=(-9, 0)).x


@pytest.mark.slow
def test_slow_sellers_are_forecast_at_their_true_rates(tmp_path):
    rates = np.repeat([0.15, 0.5, 2.0, 10.0], [150, 60, 20, 5])
    revenues = tmp_path / "revenues.parquet"
    log = prepare(shop_lines(np.tile(rates, (WEEKS, 1))), no_purchase_sample=4, revenues=revenues)
    model = mmnl_cli.fit(log, method="pooled", by_category=True)
    plan = mmnl_cli.recommend(model, revenues, one_for_all=True, min_size=len(rates))
    plan = plan.with_columns(
        rate=rates[plan["item"].cast(int)], sales=pl.col("probability") * 7 * VISITS_A_DAY
    )
    for rate, forecast in plan.group_by("rate").agg(pl.sum("sales")).rows():
        assert forecast == pytest.approx(rates[rates == rate].sum(), rel=0.1)


def test_promotions_that_go_unseen_do_not_bias_the_price_coefficient():
    random = np.random.default_rng(1)
    rates = np.repeat([0.3, 1.0, 3.0, 6.0], [200, 60, 30, 15])
    discounts = random.choice([1, 0.7], (2 * WEEKS, len(rates)), p=[0.75, 0.25])
    log = prepare(shop_lines(rates * discounts**ELASTICITY, prices=2 * discounts))
    assert elasticity_in(log) == pytest.approx(ELASTICITY, rel=0.06)


def test_a_pause_takes_an_item_off_offer_only_if_it_should_have_sold():
    sales = np.tile([30.0, 30.0, 1.0], (WEEKS, 1))
    sales[[5, 9, 10], 1:] = 0
    log = prepare(shop_lines(sales))
    assert weeks_on_offer(log, "1") == [week for week in range(WEEKS) if week not in (5, 9, 10)]
    assert weeks_on_offer(log, "2") == list(range(WEEKS))


def test_what_is_on_offer_at_the_end_is_what_the_revenues_table_lists(tmp_path):
    sales = np.full((WEEKS, 4), 30.0)
    sales[:6, 1] = 0  # launched
    sales[8:, 2] = 0  # withdrawn
    sales[-2:, 3] = 0  # perhaps only out of stock
    lines = shop_lines(sales)
    bags = lines.filter(item="bag").with_columns(category=pl.lit("tea"))
    dormant = bags[[700, 4 * 700]].with_columns(item=pl.lit("dormant"))
    slow = bags[[700, 10 * 700]].with_columns(item=pl.lit("slow"))
    seasonal = bags[[9 * 700, *range(10 * 700, 10 * 700 + 6)]].with_columns(item=pl.lit("seasonal"))
    log = prepare(pl.concat([lines, dormant, slow, seasonal]), revenues=tmp_path / "revenues.parquet")
    listed = pl.read_parquet(tmp_path / "revenues.parquet")["item"]
    assert set(listed) == set(log["assortment"][-1]) == {"0", "1", "3", "slow"}
    assert weeks_on_offer(log, "1") == list(range(6, WEEKS))
    assert weeks_on_offer(log, "2") == list(range(8))
    assert weeks_on_offer(log, "dormant") == list(range(13))  # eight weeks after the fifth


def test_a_shop_in_which_everything_is_slow_waits_longer_before_it_delists(tmp_path):
    lines = shop_lines(np.full((52, 200), 0.1))
    prepare(lines, revenues=tmp_path / "revenues.parquet")
    # Eight silent weeks would befall 45% of them by chance.
    assert len(pl.read_parquet(tmp_path / "revenues.parquet")) > 0.9 * 200


def test_an_item_is_on_offer_only_in_stores_that_have_sold_it(caplog):
    lines = shop_lines(np.full((4, 200), 0.3)).with_columns(store=pl.col("basket") % 5)
    log = prepare(lines)
    ranges = lines.filter(category="tea").group_by("store").agg(pl.col("item").unique())
    assert set(map(frozenset, log["assortment"].to_list())) == set(map(frozenset, ranges["item"].to_list()))
    assert "add --pool-stores" in caplog.text
    caplog.clear()
    assert prepare(lines, pool_stores=True)["assortment"].n_unique() == 1
    assert not caplog.text
