"""Which category each of a log's items is in, and so each of its assortments."""

import logging
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Codes, Floats
from mmnl_cli.errors import DataError
from mmnl_cli.logs.choice_log import ChoiceLog
from mmnl_cli.messages import counted, listed
from mmnl_cli.model.categories import commonest_categories
from mmnl_cli.model.rows import positions
from mmnl_cli.tables.cells.scalars import natural_ranking

logger = logging.getLogger(__name__)

NO_CATEGORY = "(none)"


@dataclass(frozen=True)
class LogCategories:
    """The categories of a log, each of which has at least one item."""

    ids: pl.Series
    of_items: Codes  # (items,)

    @classmethod
    def of(cls, offers: list[pl.DataFrame], item_ids: pl.Series, log_name: str) -> Self:
        """Put each item where it is mostly offered. `ShopCounts` has the `offers`."""
        totals = pl.concat(offers).drop_nulls("category").group_by("item", "category").sum()
        if totals.is_empty():
            raise DataError(
                f"{log_name}: every row's category is empty. Name the right column in --category-col, or "
                "drop --by-category."
            )
        ranked = totals.sort("weight", "category", descending=[True, False])
        homes = ranked.group_by("item").agg(pl.first("category"), pl.len())
        every = pl.DataFrame({"item": np.arange(len(item_ids), dtype=np.int32), "id": item_ids})
        items = every.join(homes, on="item", how="left", maintain_order="left")
        _warn_of_unclear_categories(items, log_name)
        item_categories = items["category"].fill_null(NO_CATEGORY)
        ids = item_categories.unique()
        ids = ids.gather(natural_ranking(ids))
        return cls(ids, positions(item_categories, ids).astype(np.int32))

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def ids_of_items(self) -> pl.Series:
        """(items,) the id of each one's category."""
        return self.ids.gather(self.of_items)

    def totals(self, of_items: Floats) -> Floats:
        """Add up (items, ...) values in each category, to give (categories, ...)."""
        totals = np.zeros((len(self), *of_items.shape[1:]))
        np.add.at(totals, self.of_items, of_items)
        return totals

    def of_assortments(self, log: ChoiceLog) -> Codes:
        """(observations,) the category that most of each one's items are in."""
        return commonest_categories(self.of_items[log.items], log.offsets, unknown=len(self))


def _warn_of_unclear_categories(items: pl.DataFrame, log_name: str) -> None:
    in_several = items.filter(pl.col("len") > 1)["id"].sort()
    if len(in_several):
        logger.warning(
            "%s has %s in more than one category: %s. Each is put in the one in which it is mostly "
            "offered. To keep them apart, give an item another id in each category.",
            log_name,
            counted(len(in_several), "item"),
            listed(in_several),
        )
    in_none = items.filter(pl.col("category").is_null())["id"].sort()
    if len(in_none):
        logger.warning(
            "%s has %s only in rows with an empty category: %s. They are fitted as the category '%s'.",
            log_name,
            counted(len(in_none), "item"),
            listed(in_none),
            NO_CATEGORY,
        )
