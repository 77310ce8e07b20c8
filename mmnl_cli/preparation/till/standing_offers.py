"""Offers that stand through an item's shelf life, also in the periods in which nobody bought it.

Most of a whole shop's items do not sell every week. If they were on offer only when they sold, a model would
take their best weeks for their usual ones.
"""

import polars as pl

from mmnl_cli.preparation.till.parts import in_parts
from mmnl_cli.preparation.till.shelf_life import chance_of_silence
from mmnl_cli.preparation.till.shelves import SHELF, sold_in_period

_PAUSE_CHANCE = 0.01  # a pause that is less likely than this was a time out of stock
_SHOWS_PRICES = 3.0  # purchases a period; an item that sells less often has one price throughout
_STORE_ITEM = ["store", "item"]


def standing_offers(
    sales: pl.DataFrame, shelves: pl.DataFrame, limits: pl.DataFrame, regular_prices: pl.DataFrame
) -> pl.DataFrame:
    """Return offers of all that each store has sold at any time, but for pauses too long to be chance.

    Args:
        sales: As in `Purchases`.
        shelves: A `store` and a `moment` for each shelf that had a visit.
        limits: For a `store` and `item`, the periods of its `start` and `end`. Either may be null.
        regular_prices: Each `item`'s `price`.
    """
    traffic = sales.group_by(SHELF).agg(traffic=pl.sum("purchases"))
    traffic = traffic.join(shelves, on=SHELF, how="full", coalesce=True).fill_null(0)
    regular = regular_prices.select("item", regular="price")
    offers = []
    for part in in_parts(sold_in_period(sales), "item"):
        periods = _without_long_pauses(_periods_of_life(part, traffic, limits))
        periods = periods.join(regular, on="item", how="left", maintain_order="left")
        offers.append(periods.select(*SHELF, "item", price=_price()))
    return pl.concat(offers)


def _periods_of_life(sales: pl.DataFrame, traffic: pl.DataFrame, limits: pl.DataFrame) -> pl.DataFrame:
    """Return in order each item's periods in each store, with its `purchases` and `price` or nulls."""
    moment = pl.col("moment")
    return (
        sales.select(_STORE_ITEM)
        .unique()
        .join(limits, on=_STORE_ITEM, how="left")
        .join(traffic, on="store")
        .filter(moment.is_between(pl.coalesce("start", moment), pl.coalesce("end", moment)))
        .select(*SHELF, "item", "traffic")
        .join(sales.select(*SHELF, "item", "purchases", "price"), on=[*SHELF, "item"], how="left")
        .sort(*_STORE_ITEM, "moment")
    )


def _without_long_pauses(periods: pl.DataFrame) -> pl.DataFrame:
    """Leave out each run of periods between two sales in which the item should have sold."""
    purchases = pl.col("purchases")
    traffic = pl.col("traffic")
    sold = purchases.is_not_null()
    periods = periods.with_columns(run=sold.cum_sum().over(_STORE_ITEM))

    # Bursts are measured where it sold, since the pause under test would itself pass for one.
    selling = periods.filter(sold).group_by(_STORE_ITEM)
    chi_squared = (purchases**2 / traffic).sum() * traffic.sum() / purchases.sum() - purchases.sum()
    rates = selling.agg(
        sales=purchases.sum(),
        dispersion=chi_squared / (pl.len() - 1).clip(lower_bound=1),
        last_run=pl.max("run"),
    )
    whole_lives = periods.group_by(_STORE_ITEM).agg(life=traffic.sum())
    silence = pl.col("silence")
    chance = chance_of_silence(silence, pl.col("life") - silence, pl.col("sales"), pl.col("dispersion"))
    pauses = (
        periods.filter(~sold)
        .group_by(*_STORE_ITEM, "run")
        .agg(silence=traffic.sum())
        .join(rates, on=_STORE_ITEM)
        .join(whole_lives, on=_STORE_ITEM)
        .filter(pl.col("run") > 0, pl.col("run") < pl.col("last_run"), chance < _PAUSE_CHANCE)
        .select(*_STORE_ITEM, "run", paused=True)
    )
    periods = periods.join(pauses, on=[*_STORE_ITEM, "run"], how="left", maintain_order="left")
    return periods.filter(sold | pl.col("paused").is_null())


def _price() -> pl.Expr:
    """A price that does not tell whether the item sold in the period.

    A promotion is seen only if it sells, so a slow seller's low prices would all fall in periods with a sale.
    It has its regular price throughout. The others have what was paid, and in a rare silence the median.
    """
    paid = pl.col("price")
    rate = pl.col("purchases").fill_null(0).mean().over(_STORE_ITEM)
    shown = paid.fill_null(paid.median().over(_STORE_ITEM))
    return pl.coalesce(pl.when(rate >= _SHOWS_PRICES).then(shown), "regular")
