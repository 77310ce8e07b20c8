"""The revenues table: each item's regular price at the end of the export, and its margin if costs are known.

The regular price is what the item would sell for next week, with no promotion. An average will not do, since
promotions sell most units. So every day counts alike, and then every week.
"""

import logging

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.messages import counted, listed
from mmnl_cli.preparation.catalogue import STORE_ITEM
from mmnl_cli.preparation.outliers import DECIMAL_SLIP
from mmnl_cli.preparation.partitions import in_parts
from mmnl_cli.preparation.till.shelf_life import SalesCalendar
from mmnl_cli.preparation.till.shelf_prices import UNIT_PRICE, is_multibuy, nearest_paid, paid_prices, typical

logger = logging.getLogger(__name__)

_RECENT_WEEKS = 4  # a lower price that has held for this many is no promotion
_POOLED = -1  # in place of a store
_DECIMALS = 4
_MIN_COSTED_ITEMS = 5  # before a low cost can be an outlier


def prices_and_costs(lines: pl.DataFrame, calendar: SalesCalendar) -> pl.DataFrame:
    """Return each `item`'s regular `price` and, if the lines have costs, its regular `cost` or null.

    Suppliers fund promotions, so a cost dips as a price does, and is found in the same way. Tills write a
    cost of 0 where none was entered.
    """

    def regular(amount: pl.Expr) -> pl.DataFrame:
        sales = lines.select("item", "store", "day", "quantity", amount=amount)
        return pl.concat(_prices_of_part(items, calendar) for items in in_parts(sales, "item"))

    prices = regular(pl.col("amount"))
    if "cost" not in lines.columns:
        return prices
    costs = regular(pl.when(pl.col("cost") > 0).then("cost"))
    return prices.join(costs.rename({"price": "cost"}), on="item", how="left")


def regular_prices(lines: pl.DataFrame, levels: pl.DataFrame, calendar: SalesCalendar) -> pl.DataFrame:
    """Return the `prices_and_costs` of all items at one store's level. `levels` is as in `ShelfPrices`."""
    if (levels["level"] == 1).all():
        return prices_and_costs(lines, calendar)
    levelled = lines.join(levels, on=STORE_ITEM).with_columns(pl.col("amount") / pl.col("level"))
    paid = lines.select("item", paid=UNIT_PRICE).drop_nulls()
    return nearest_paid(prices_and_costs(levelled, calendar), paid, ["item"])


def revenues_table(
    prices: pl.DataFrame, discounts: pl.DataFrame, catalogue: pl.DataFrame, usual: pl.DataFrame, name: str
) -> pl.DataFrame:
    """Return the table of what is for sale. The revenue is what a unit earns, after discounts and its cost.

    Args:
        prices: The regular `price` and any `cost` of each `item` (a code) that is for sale.
        discounts: The share of that price that each item's buyers usually save.
        catalogue: For each code, the id as `item`, and any `category` and `name`.
        usual: Each item's features off promotion, or a plan would take last week's displays to stay for good.
        name: The export's name, for messages.
    """
    prices = prices.join(discounts, on="item", how="left").sort("item")
    revenue = pl.col("price") * (1 - pl.col("discount").fill_null(0))
    money = prices.select(revenue.alias("revenue"), pl.exclude("item", "discount"))
    money = money.select(pl.all().round(_DECIMALS))
    table = catalogue[prices["item"]].hstack(money).select("item", *money.columns, *catalogue.columns[1:])
    if "cost" in table and len(table):
        table = _with_margins(table, name)
    features = prices.select("item").join(usual, on="item", how="left", maintain_order="left")
    return table.hstack([column for column in features if column.name not in table])


def _with_margins(table: pl.DataFrame, name: str) -> pl.DataFrame:
    """Take the cost off `revenue`. An item with no cost has its category's median margin."""
    uncosted = table.filter(pl.col("cost").is_null())["item"]
    if len(uncosted) == len(table):
        raise DataError(f"{name}: no item that is for sale has a cost. Correct --cost-col, or drop it.")
    if len(uncosted):
        logger.warning(
            "%s has no cost for %s: %s. Each gets the median percentage margin of its category, or else of "
            "all items. Correct its revenue in the revenues table, where its cost is empty.",
            *[name, counted(len(uncosted), "item"), listed(uncosted)],
        )
    price = pl.col("price")
    cost_share = pl.when(price > 0).then(pl.col("cost") / price)
    is_lone = (cost_share < cost_share.bottom_k(2).max() / DECIMAL_SLIP) & (
        cost_share.count() >= _MIN_COSTED_ITEMS
    )
    tenfold_is_usual = 10 * cost_share > cost_share.median() / 2
    for item, low in table.filter(is_lone, tenfold_is_usual).select("item", "cost").rows():
        logger.warning(
            "%s: the cost of '%s' is %g, a far smaller share of its price than any other item's. Check its "
            "decimal point.",
            *[name, item, low],
        )
    of_category = cost_share.median().over("category") if "category" in table else None
    usual_share = pl.coalesce(of_category, cost_share.median(), 1.0)
    cost = pl.coalesce("cost", price * usual_share)
    table = table.with_columns(revenue=(pl.col("revenue") - cost).round(_DECIMALS))
    losing = table.filter(pl.col("revenue") < 0).sort("revenue", "item")["item"]
    if len(losing):
        logger.warning(
            "The cost is above what a unit sells for in %s of %s: %s. A plan offers such an item only if a "
            "rule requires it, so check those costs.",
            *[f"{len(losing):,}", counted(len(table), "item"), listed(losing)],
        )
    return table


def _prices_of_part(lines: pl.DataFrame, calendar: SalesCalendar) -> pl.DataFrame:
    """Find some items' regular prices. Where stores differ, that of the median recent sale counts."""
    sales = _pool_thin_stores(_priced_sales(lines, calendar))
    price = pl.col("price")
    daily = sales.group_by(*STORE_ITEM, "week", "day").agg(typical(price), pl.sum("recent"))
    weekly = daily.group_by(*STORE_ITEM, "week").agg(typical(price), pl.sum("recent"))
    del daily  # it can be nearly as long as the lines
    by_store = _latest_regular(weekly).filter(pl.col("recent") > 0).sort("price")
    past_half = pl.col("recent").cum_sum() * 2 >= pl.sum("recent")
    return by_store.group_by("item").agg(price.filter(past_half).first())


def _priced_sales(lines: pl.DataFrame, calendar: SalesCalendar) -> pl.DataFrame:
    """Return the `item`, `store`, `day`, `week` (0 is the last) and unit `price` of the lines that count.

    A line is `recent` if it is within the last few weeks of its item's sales.
    """
    weeks = calendar.days.select("day", week=pl.col("weeks_ago").floor().cast(pl.Int32))
    sales = paid_prices(lines).join(weeks, on="day").filter(~is_multibuy(*STORE_ITEM, "week"))
    return sales.with_columns(recent=pl.col("week") < pl.min("week").over("item") + _RECENT_WEEKS)


def _pool_thin_stores(sales: pl.DataFrame) -> pl.DataFrame:
    """Take as one the stores that did not sell an item in every recent week: each alone is out of date."""
    steady = (
        sales.filter("recent").group_by(STORE_ITEM).agg(steady=pl.col("week").n_unique() == _RECENT_WEEKS)
    )
    store = pl.when("steady").then(pl.col("store").cast(pl.Int32)).otherwise(_POOLED)
    return sales.join(steady, on=STORE_ITEM, how="left").with_columns(store=store).drop("steady")


def _latest_regular(weekly: pl.DataFrame) -> pl.DataFrame:
    """Reduce a `price` for each item, store and week with a sale to one for each item and store.

    It is the long-run price, moved to lie between the two highest of the latest weeks. So a rise counts once
    two weeks show it, and a cut once all of them do.
    """
    price = pl.col("price")
    highest_two = price.sort_by("week").head(_RECENT_WEEKS).top_k(2)
    by_store = weekly.group_by(STORE_ITEM).agg(
        typical(price),
        pl.sum("recent"),
        low=highest_two.min(),
        high=highest_two.max(),
    )
    return by_store.with_columns(price.clip("low", "high"))
