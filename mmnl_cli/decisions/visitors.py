"""Who visits a shop, in which of its stores, and what they find there.

A plan for a chain is a list of items, of which each store offers those that it stocks. That is what it had on
offer as the model's log ended, unless a table of stock says otherwise.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.decisions.catalogue import Catalogue
from mmnl_cli.decisions.periods import daily_traffic, usual_visits
from mmnl_cli.decisions.stock import Stock
from mmnl_cli.model import Model
from mmnl_cli.model.rows import positions

EVERYBODY = "all"  # the name of the one group, where visitors are in no others

_OF_EACH_VISITOR = ("ids", "in_model", "in_catalogue", "shares", "traffic", "groups", "stores", "shelves")


@dataclass(frozen=True)
class Visitors:
    """Customer types, with their shares of the visits.

    A type has a row for each of its groups, and perhaps for each store that it visits. Where stores or groups
    stock different items, each visitor meets one of the *shelves*, and is offered nothing that it lacks.
    """

    ids: pl.Series
    in_model: Integers  # one past the end for a type that the model has not seen
    in_catalogue: Integers  # one past the end for a type without terms of its own
    shares: Floats
    traffic: Floats  # logged visits a day, which a type's rows divide by their shares; NaN if unknown
    groups: pl.Series | None = None  # the name of each one's group
    stores: Integers | None = None  # as the model's incidence numbers them; by default each type's usual one
    shelves: Integers | None = None  # rows of `stocked`
    stocked: Flags | None = None  # (shelves, items of the shop)

    @classmethod
    def of(
        cls,
        model: Model,
        catalogue: Catalogue,
        ids: pl.Series,
        visits: Floats | None = None,
        groups: pl.Series | None = None,
    ) -> Self:
        """Look the ids up. They count by `visits`, or else by their visits in the model's log."""
        in_model = model.types.find(ids)
        if visits is None:
            visits = usual_visits(model)[in_model]
        if not visits.any():
            visits = np.ones(len(ids))
        of_types = np.bincount(in_model, visits)[in_model]
        parts = np.divide(visits, of_types, out=np.zeros(len(ids)), where=of_types > 0)
        traffic = parts * daily_traffic(model)[in_model]
        return cls(ids, in_model, catalogue.find_types(ids), visits / visits.sum(), traffic, groups)

    def __len__(self) -> int:
        return len(self.shares)

    def __getitem__(self, rows: slice | Integers) -> "Visitors":
        columns = {name: values for name, values in vars(self).items() if name in _OF_EACH_VISITOR}
        return replace(self, **{name: one[rows] for name, one in columns.items() if one is not None})

    @cached_property
    def rows_by_group(self) -> dict[str, Integers]:
        """The rows of each group, in the order in which the groups first appear."""
        if self.groups is None:
            return {EVERYBODY: np.arange(len(self))}
        table = self.groups.to_frame("group").with_row_index("row")
        names, rows = table.group_by("group", maintain_order=True).agg("row")
        return {
            name: of_group.to_numpy().astype(np.int64) for name, of_group in zip(names, rows, strict=True)
        }


def importance_sample(shares: Floats, importance: Floats, size: int) -> tuple[Integers, Floats]:
    """Make `size` evenly spaced draws in proportion to `importance` (systematic sampling; Madow, 1949).

    Returns the rows that were drawn, and the shares with which they stand for all the rows.
    """
    chances = importance / importance.sum()
    evenly_spaced = (np.arange(size) + 0.5) / size
    rows, hits = np.unique(np.searchsorted(chances.cumsum(), evenly_spaced), return_counts=True)
    return rows, hits / size * shares[rows] / chances[rows]


def in_stores(
    visitors: Visitors, model: Model, items: pl.Series, stock: Stock | None, *, divided: bool
) -> Visitors:
    """Give the visitors the shelves that they meet, if those differ.

    Args:
        items: The ids of the shop's items.
        stock: A table by store or by type replaces the model's record. One by group limits it further.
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
