"""A chain's stores: who visits each, and which items it stocks."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import polars as pl


@dataclass(frozen=True)
class StoreRanges:
    """The stores of a log, by id. An item that `stock` does not list, such as a new one, is in all."""

    visits: pl.DataFrame  # type, store, and the `count` of its rows in the log
    stock: pl.DataFrame  # store, item

    @classmethod
    def of(cls, visits: pl.DataFrame, offers: pl.DataFrame, lately: float) -> Self:
        """Take a store to stock what it has offered `lately`, a length of time that bridges a sell-out.

        `offers` has the last `time` at which each `store` offered each `item`, and the item's `category`.
        That time is counted back from the store's last row in the category, or from the item's last offer
        anywhere, so that one which is put on sale again returns to its stores.
        """
        time = pl.col("time")
        end = pl.min_horizontal(time.max().over("store", "category"), time.max().over("item"))
        stock = offers.filter(time >= end - lately).select("store", "item")
        stock = stock.filter(pl.len().over("item") < visits["store"].n_unique())
        return cls(visits.select("type", "store", count="weight").sort("type", "store"), stock.sort(pl.all()))

    @cached_property
    def ids(self) -> pl.Series:
        """The stores' ids."""
        return self.visits["store"].unique().sort()

    def as_groups(self) -> pl.DataFrame:
        """Return a table of groups, with `group`, `type` and `weight`, in which each store is one."""
        return self.visits.select("type", group="store", weight="count").sort("group", maintain_order=True)
