"""A whole shop's plan beside its present range."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from mmnl_cli.arrays import Flags, Floats
from mmnl_cli.decisions.categories import counted_categories
from mmnl_cli.decisions.cautions import MATERIAL_SHARE, doubtful_items
from mmnl_cli.decisions.problem import Types
from mmnl_cli.decisions.report.details import item_labels
from mmnl_cli.decisions.report.present_range import earnings_of_range, present_range
from mmnl_cli.decisions.report.summary import Summary
from mmnl_cli.decisions.shop import Shop
from mmnl_cli.messages import counted, listed

if TYPE_CHECKING:
    from mmnl_cli.decisions.uncertainty.intervals import Intervals

_NAMED = 3  # of the items that are added, and of those dropped
_BEST_SELLERS = 0.01  # of the present range


class RangeSummary(Summary):
    """The summary of a plan by category, or of one range for all."""

    def __init__(
        self, shop: Shop, types: Types, visits: Floats, intervals: "Intervals | None", threads: int
    ) -> None:
        super().__init__(shop, types, visits, intervals)
        self._threads = threads

    @cached_property
    def _present(self) -> Flags:
        return present_range(self._shop)

    @cached_property
    def _present_earnings(self) -> Floats:
        return earnings_of_range(self._shop, self._present, self._types, self._visits, self._threads)

    @cached_property
    def _logged_sales(self) -> Floats:
        rows = self._shop.model.items.find(self._shop.catalogue.items)
        return np.nan_to_num(np.append(self._shop.model.items.detail("chosen"), 0)[rows])

    def _opening(self) -> list[str]:
        shop = self._shop
        sizes, whom = self._sizes_for_whom()
        used = sum(self._recommended[category.items].any() for category in shop.categories)
        where = f", in {used:,} of {counted_categories(len(shop.categories))}" if shop.by_category else ""
        each = "for everybody" if len(self._gaps) == 1 else f"each for {whom}"
        return [f"Recommended {sizes} {each}{where}.", *self._changes()]

    def _optimality(self) -> list[str]:
        if len(self._gaps) != 1:
            return super()._optimality()
        [gap] = self._gaps
        if gap == 0:
            return ["It is proved to be the best possible."]
        return [f"It is not proved the best possible: the gap to an upper bound is {100 * gap:.2g}%."]

    def _changes(self) -> list[str]:
        added = self._recommended & ~self._present
        dropped = self._present & ~self._recommended
        adds = drops = "none"
        if added.any():
            adds = f"{added.sum():,}, highest earning first: {self._named(added, self._item_earnings)}"
        if dropped.any():
            drops = f"{dropped.sum():,}, best selling first: {self._named(dropped, self._logged_sales)}"
        opening = f"Against the present range of {counted(self._present.sum(), 'item')}, the plan"
        return [opening, f"  adds {adds}", f"  drops {drops}"]

    def _named(self, items: Flags, importance: Floats) -> str:
        names = item_labels(self._shop).fill_null(self._shop.catalogue.items)
        ranked = np.flatnonzero(items)[np.argsort(-importance[items], kind="stable")]
        return listed(names.gather(ranked), _NAMED)

    def _cautions(self) -> list[str]:
        return [*self._doubtful_caution(), *self._best_seller_caution(), *super()._cautions()]

    def _doubtful_caution(self) -> list[str]:
        """Say how much of the plan rests on doubtful items, or of the present range if it skips them."""
        shop = self._shop
        if not shop.rules.skip_doubtful:
            whose, earnings, fix = "plan", self._item_earnings, " --skip-doubtful leaves them out."
        elif shop.knows_no_purchase:
            whose, earnings, fix = "present range", self._present_earnings.clip(min=0), ""
        else:
            return []
        doubtful = doubtful_items(shop.model, shop.catalogue) & (earnings > 0)
        if earnings[doubtful].sum() <= MATERIAL_SHARE * earnings.sum():
            return []
        return [
            f"Caution: {earnings[doubtful].sum() / earnings.sum():.0%} of the {whose}'s forecast is from "
            f"{counted(doubtful.sum(), 'item')} with few sales or no recent one, which a model tends to "
            f"overrate.{fix}"
        ]

    def _best_seller_caution(self) -> list[str]:
        sales = self._logged_sales * self._present
        if not self._gaps or not sales.any():  # only a group's shelves can lack one
            return []
        best_sellers = sales >= np.quantile(sales[self._present], 1 - _BEST_SELLERS)
        excluded = self._shop.catalogue.items.is_in(list(self._shop.rules.exclude)).to_numpy()
        dropped = best_sellers & self._present & ~self._recommended & ~excluded
        if not dropped.any():
            return []
        return [
            f"Caution: the plan drops {counted(dropped.sum(), 'best seller')}, with "
            f"{sales[dropped].sum() / sales.sum():.0%} of the present range's sales: "
            f"{self._named(dropped, sales)}. The model cannot see that an item brings customers in; "
            "--include keeps it."
        ]

    def _forecasts(self) -> list[str]:
        baseline = float(self._present_earnings.sum()) if self._present.any() else None
        measure = "revenue per visit" if self._shop.catalogue.priced else "purchases per visit"
        visits = self._visits.sum()
        return self._comparison(measure, self._earned / visits, visits, {"the present range": baseline})
