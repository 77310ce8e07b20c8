"""What a fit with history or with categories gathers of a log, beside its `Counts`."""

from typing import TYPE_CHECKING, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Codes
from mmnl_cli.logs.choice_log import ChoiceLog
from mmnl_cli.logs.log_reader import LogReader

if TYPE_CHECKING:
    from mmnl_cli.model.ledger import LedgerBuilder


class ShopCounts:
    """A log's history and its offers by category, each only if the reader's options ask for it."""

    def __init__(self) -> None:
        self.history: LedgerBuilder | None = None  # from the first row that has a time
        self.offers: list[pl.DataFrame] = []  # of an `item` code, a `category` and a `weight`
        self._dated = False

    def add(self, log: ChoiceLog, reader: LogReader) -> None:
        """Take in the batch that the reader has just given."""
        columns = reader.shop_columns
        if columns.categories is not None:
            self.offers.append(_offers_by_category(log, columns.categories))
        if reader.options.with_visits and np.isfinite(log.times_or_unknown()).any():
            self._accumulator(dated=reader.review.dated).add(
                log,
                sampled_visits=reader.review.sampled == "no_purchases",
                earlier_visits=columns.earlier_visits,
                total_visits=columns.total_visits,
            )

    def absorb(self, other: Self, types: Codes, items: Codes) -> None:
        """Take in another part of the log, whose codes are `types` and `items` here."""
        self.offers += [frame.with_columns(item=items[frame["item"].to_numpy()]) for frame in other.offers]
        if other.history:
            self._accumulator(dated=other._dated).absorb(other.history, types, items)

    def _accumulator(self, *, dated: bool) -> "Accumulator":
        if self.history is None:
            from mmnl_cli.model.ledger import LedgerBuilder

            self.history = LedgerBuilder(dated=dated)
            self._dated = dated
        return self.history


def _offers_by_category(log: ChoiceLog, categories: pl.Series) -> pl.DataFrame:
    """How often each item is on offer in each category. Sorting is only for an item's second category."""
    codes = categories.rank("dense").fill_null(0).to_numpy()
    rows = np.arange(len(log), dtype=np.int32).repeat(log.sizes)
    examples = np.zeros(log.items.max() + 1, np.int32)  # a row that offers each item
    examples[log.items] = rows
    agrees = codes[examples][log.items] == codes[rows]
    weights = np.bincount(log.items, log.weights[rows] * agrees)
    offered = np.flatnonzero(weights)
    others = np.flatnonzero(~agrees)
    columns = {
        "item": np.append(offered, log.items[others]).astype(np.int32),
        "category": categories.gather(np.append(examples[offered], rows[others])),
        "weight": np.append(weights[offered], log.weights[rows[others]]),
    }
    return pl.DataFrame(columns).group_by("item", "category").sum()
