"""Where visitors shop, and what they find there.

A plan for a chain is a list of items, of which each store offers those that it stocks. That is what it had on
offer as the model's log ended, unless a table of stock says otherwise.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags
from mmnl_cli.decisions.market import Visitors
from mmnl_cli.decisions.stock import Stock
from mmnl_cli.model import Model
from mmnl_cli.model.rows import positions


def in_stores(
    visitors: Visitors, model: Model, items: pl.Series, stock: Stock | None, *, divided: bool
) -> Visitors:
    """Give the visitors the shelves that they meet, if those differ.

    Args:
        items: The shop's.
        stock: One by store or by type replaces the model's record. One by group limits it further.
        divided: Whether a type gets a row for each store that it visits, or keeps one for its main store.
    """
    held_by = stock and stock.held_by
    in_stock = stock.rows.filter("in_stock") if stock else pl.DataFrame()
    places = pl.DataFrame({"row": np.arange(len(visitors)), "type": visitors.ids})
    places = places.with_columns(group=pl.lit(visitors.groups, pl.String), store=pl.lit(None, pl.String))
    stores = model.stores if held_by != "type" else None
    if stores and (held_by == "store" or len(stores.stock)):
        places = _visits(places, stores.visits, stores.ids, divided=divided)
        visitors = visitors[places["row"].to_numpy()]
        parts = places["part"].to_numpy()
        visitors = replace(visitors, shares=visitors.shares * parts, traffic=visitors.traffic * parts)
        if model.incidence and divided:
            visitors = replace(visitors, stores=positions(places["store"], model.incidence.stores))
    elif held_by != "group":
        return visitors

    places = places.select("store", pl.col("group") if held_by == "group" else pl.lit("").alias("group"))
    shelves = places.unique(maintain_order=True).with_row_index("shelf")
    stocked = np.ones((len(shelves), len(items)), np.bool_)
    if held_by in ("group", "store"):
        stocked = _holding(shelves[held_by], in_stock["holder"], in_stock["item"], items)
    if stores and held_by != "store":
        as_logged = _holding(shelves["store"], stores.stock["store"], stores.stock["item"], items)
        as_logged[:, ~items.is_in(stores.stock["item"].implode()).to_numpy()] = True
        if held_by == "group":
            as_logged[shelves["store"].eq_missing(shelves["group"]).to_numpy()] = True
        stocked &= as_logged
    rows = places.join(shelves, on=places.columns, nulls_equal=True, maintain_order="left")["shelf"]
    return replace(visitors, shelves=rows.to_numpy().astype(np.int64), stocked=stocked)


def _visits(places: pl.DataFrame, visits: pl.DataFrame, stores: pl.Series, *, divided: bool) -> pl.DataFrame:
    """Give each row its type's stores, with the `part` of its visits in each. A group may be a store."""
    if not divided:
        visits = visits.sort("count", descending=True, maintain_order=True).unique("type", keep="first")
    at_group = pl.col("group").is_in(stores.implode())
    places = places.drop("store").with_columns(type=pl.when(~at_group.fill_null(False)).then("type"))
    places = places.join(visits, on="type", how="left", maintain_order="left_right")
    part = (pl.col("count") / pl.col("count").sum().over("row")).fill_null(1)
    return places.with_columns(store=pl.when(at_group).then("group").otherwise("store"), part=part)


def _holding(holders: pl.Series, held_by: pl.Series, held: pl.Series, items: pl.Series) -> Flags:
    """Mark the (holders, items) that are among the pairs `held_by` and `held`. A null holder has all."""
    distinct = holders.drop_nulls().unique()
    table = np.zeros((len(distinct) + 1, len(items) + 1), np.bool_)
    table[positions(held_by, distinct), positions(held, items)] = True
    table[-1] = True
    return table[positions(holders, distinct), :-1]
