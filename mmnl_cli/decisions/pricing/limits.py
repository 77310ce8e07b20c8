"""How far each price may move, and which limit stops it."""

import logging
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats
from mmnl_cli.decisions.pricing.price_list import DIGITS, PriceList
from mmnl_cli.errors import UsageError
from mmnl_cli.messages import counted, listed
from mmnl_cli.model import Model
from mmnl_cli.model.prices import PriceFeatures

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class PriceLimits:
    """All are (items,) arrays, in the catalogue's order. An item that keeps its price has that for both."""

    lower: Floats
    upper: Floats
    lower_names: pl.Series  # what `binding_limit` calls each; null if the item keeps its price
    upper_names: pl.Series
    without_range: Flags  # whether an item keeps its price because the log has no two for it

    @classmethod
    def of(
        cls,
        model: Model,
        price: PriceFeatures,
        price_list: PriceList,
        present: Floats,
        wanted: Flags,
        max_change: float | None,
    ) -> Self:
        """Take the table's limits, or else the log's, for the `wanted` items, and narrow them."""
        ids = price_list.catalogue.items
        min_price = price_list.of_items("min_price")
        max_price = price_list.of_items("max_price")
        has_min = ~np.isnan(min_price)
        has_max = ~np.isnan(max_price)
        if "lowest" not in model.items.details:
            _require_given_limits(ids.filter(wanted & ~(has_min & has_max)))

        lowest, highest = (ends[model.items.find(ids)] for ends in price.logged_range(model))
        varied = lowest < highest
        lowest = np.where(varied, lowest, present)
        highest = np.where(varied, highest, present)
        # A limit in the table holds even where it lies beyond the other end of the logged range.
        lower = np.where(has_min, min_price, np.fmin(lowest, max_price))
        upper = np.where(has_max, max_price, np.fmax(highest, min_price))
        lower_names = np.select([has_min, lower == max_price], ["min_price", "max_price"], "logged_min")
        upper_names = np.select([has_max, upper == min_price], ["max_price", "min_price"], "logged_max")
        without_range = wanted & ~(varied | has_min | has_max)
        free = wanted & ~without_range
        outside = free & ((present < lower) | (present > upper))

        if max_change is not None:
            room = np.abs(present) * max_change
            least, most = (
                pl.Series(present + way).round_sig_figs(DIGITS).to_numpy() for way in (-room, room)
            )
            lower_names = np.where(least > lower, "max_change", lower_names)
            upper_names = np.where(most < upper, "max_change", upper_names)
            lower = np.maximum(lower, least)
            upper = np.minimum(upper, most)
            _report_out_of_reach(ids.filter(free & (lower > upper)))
            free &= lower <= upper
        _report_outside(ids.filter(free & outside))

        return cls(
            lower=np.where(free, lower, present),
            upper=np.where(free, upper, present),
            lower_names=pl.Series(lower_names).set(pl.Series(~free), None),
            upper_names=pl.Series(upper_names).set(pl.Series(~free), None),
            without_range=without_range,
        )

    @property
    def free(self) -> Flags:
        """Whether each item's price is to be set."""
        return self.lower_names.is_not_null().to_numpy()

    def binding(self, prices: Floats) -> pl.Series:
        """The name of the limit that each price is at, or null."""
        at_lower = pl.when(pl.Series(prices == self.lower)).then(self.lower_names)
        return pl.select(at_lower.when(pl.Series(prices == self.upper)).then(self.upper_names)).to_series()


def _require_given_limits(lacking: pl.Series) -> None:
    if len(lacking):
        raise UsageError(
            "The model does not record the range of prices that its log has seen. Refit it, or give the "
            f"revenues table both a min_price and a max_price for {listed(lacking)}."
        )


def _report_out_of_reach(items: pl.Series) -> None:
    if len(items):
        logger.warning(
            "Kept the price of %s that --max-change does not let reach the logged range, or the table's "
            "limits: %s. Allow a larger change, or set min_price and max_price around the price.",
            counted(len(items), "item"),
            listed(items),
        )


def _report_outside(items: pl.Series) -> None:
    if len(items):
        logger.warning(
            "The present price of %s is outside the logged range or the table's limits, and is moved within "
            "them even if that earns less: %s. To allow it, set min_price and max_price around it.",
            counted(len(items), "item"),
            listed(items),
        )
