"""Regular prices, and margins where costs are known, as a table for `recommend`."""

import logging

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.messages import counted, listed
from mmnl_cli.preparation.till.lines import Till
from mmnl_cli.preparation.till.revenues.regular_prices import regular_prices
from mmnl_cli.preparation.till.sales_calendar import Calendar

logger = logging.getLogger(__name__)

_DECIMALS = 4


def prices_and_costs(lines: pl.DataFrame, calendar: Calendar) -> pl.DataFrame:
    """Each `item`'s regular `price` and, if the lines have costs, its regular `cost` or null.

    Suppliers fund promotions, so a cost dips as a price does, and is found in the same way. Tills write a
    cost of 0 where none was entered.
    """
    prices = regular_prices(lines, calendar)
    if "cost" not in lines.columns:
        return prices
    costs = regular_prices(lines.with_columns(amount=pl.when(pl.col("cost") > 0).then("cost")), calendar)
    return prices.join(costs.rename({"price": "cost"}), on="item", how="left")


def revenues_table(till: Till, prices: pl.DataFrame, delisted: pl.Series) -> pl.DataFrame:
    """`item`, `revenue` and `price`, and any `cost`, `category` and `name`, of what is for sale."""
    prices = prices.filter(~pl.col("item").is_in(delisted.implode())).sort("item")
    codes = prices["item"]
    money = pl.exclude("item").round(_DECIMALS)
    table = prices.select(till.items.gather(codes).alias("item"), money)
    table = table.with_columns(revenue="price", category=till.item_categories.gather(codes))
    if "cost" in table.columns and len(table):
        table = _with_margins(table, till.table.name)
    table = table.select("item", "revenue", pl.exclude("item", "revenue"))
    if till.categories.is_empty():
        table = table.drop("category")
    if till.item_names is not None:
        table = table.with_columns(name=till.item_names.gather(codes))
    return table


def _with_margins(table: pl.DataFrame, name: str) -> pl.DataFrame:
    """Make `revenue` the price less the cost. An item with no cost has the median margin of its like."""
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
    usual_share = pl.coalesce(cost_share.median().over("category"), cost_share.median(), 1.0)
    cost = pl.coalesce("cost", price * usual_share)
    table = table.with_columns(revenue=(price - cost).round(_DECIMALS))
    losing = table.filter(pl.col("revenue") < 0).sort("revenue", "item")["item"]
    if len(losing):
        logger.warning(
            "The cost is above the regular price for %s of %s: %s. A plan offers such an item only if a rule "
            "requires it, so check those costs.",
            *[f"{len(losing):,}", counted(len(table), "item"), listed(losing)],
        )
    return table
