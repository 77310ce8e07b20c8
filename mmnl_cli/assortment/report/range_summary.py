"""A whole shop's plan beside its present range."""

import numpy as np

from mmnl_cli.arrays import Flags, Floats
from mmnl_cli.assortment.categories import counted_categories
from mmnl_cli.assortment.problem import Types
from mmnl_cli.assortment.report.details import item_labels
from mmnl_cli.assortment.report.present_range import present_range, revenue_of_range
from mmnl_cli.assortment.report.summary import Summary
from mmnl_cli.assortment.shop import Shop
from mmnl_cli.wording import counted, listed

_NAMED = 3  # of the items that are added, and of those dropped


class RangeSummary(Summary):
    """The summary of a plan by category, or of one range for all."""

    def __init__(self, shop: Shop, types: Types, visits: Floats, threads: int) -> None:
        super().__init__(shop, types, visits)
        self._threads = threads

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
        shop = self._shop
        present = present_range(shop)
        rows = shop.model.items.find(shop.catalogue.items)
        sales = np.nan_to_num(np.append(shop.model.items.detail("chosen"), 0)[rows])
        names = item_labels(shop).fill_null(shop.catalogue.items)

        def line(change: str, items: Flags, importance: Floats, order: str) -> str:
            if not items.any():
                return f"  {change} none"
            ranked = np.flatnonzero(items)[np.argsort(-importance[items], kind="stable")]
            return f"  {change} {len(ranked):,}, {order} first: {listed(names.gather(ranked), _NAMED)}"

        return [
            f"Against the present range of {counted(present.sum(), 'item')}, the plan",
            line("adds", self._recommended & ~present, self._item_earnings, "highest earning"),
            line("drops", present & ~self._recommended, sales, "best selling"),
        ]

    def _forecasts(self) -> list[str]:
        shop = self._shop
        present = present_range(shop)
        baseline = (
            revenue_of_range(shop, present, self._types, self._visits, self._threads)
            if present.any()
            else None
        )
        measure = "revenue per visit" if shop.catalogue.priced else "purchases per visit"
        return self._comparison(measure, self._earned / self._visits.sum(), {"the present range": baseline})
