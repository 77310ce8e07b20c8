"""What every summary of a plan has: which items are in it, and what they are predicted to bring."""

from abc import ABC, abstractmethod
from threading import Lock
from typing import TYPE_CHECKING

import numpy as np

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.decisions.assortments import Sales
from mmnl_cli.decisions.categories import Category
from mmnl_cli.decisions.cautions import warn_of_doubtful_items
from mmnl_cli.decisions.problem import Types
from mmnl_cli.decisions.shop import Shop
from mmnl_cli.messages import counted

if TYPE_CHECKING:
    from mmnl_cli.decisions.groups.ranges import Range
    from mmnl_cli.decisions.uncertainty.intervals import Intervals

_FAR_LARGER = 1.5  # times the largest logged assortment
_EXPLORING = "The plan explores: it gives up some predicted revenue now, to learn what sells."


class Summary(ABC):
    """Takes note of a plan block by block, from any thread, and then describes it.

    Args:
        types: Those that the plan is for. A type in several groups is there once for each.
        visits: (types,) how much each counts.
        intervals: Those that were asked for, if any.
    """

    def __init__(self, shop: Shop, types: Types, visits: Floats, intervals: "Intervals | None") -> None:
        self._shop = shop
        self._intervals = intervals
        self._types = types
        self._visits = visits
        self._sizes = np.zeros(len(types))  # in all categories together
        self._largest = 0  # of the assortments
        self._gaps: list[float] = []  # of each group that has an assortment
        self._earned = 0.0  # from all the visits
        self._errors = np.zeros(1)  # of that, in each draw
        self._recommended = np.zeros(len(shop.catalogue.items), np.bool_)
        self._item_earnings = np.zeros(len(shop.catalogue.items))  # with losses counted as 0
        self._lock = Lock()

    def add(self, category: Category, rows: Integers, sales: Sales) -> None:
        """Note the assortments of the types in these rows."""
        assortments = sales.assortments
        earnings = sales.earnings * self._visits[rows][assortments.rows]
        self._add(category, rows, assortments.sizes, assortments.items, earnings)

    def add_group(self, rows: Integers, found: "Range") -> None:
        """Note the range of the group whose members are in these rows."""
        visits = self._visits[rows].sum()
        for category, assortment in zip(self._shop.categories, found.assortments, strict=True):
            earnings = visits * assortment.revenues * assortment.probabilities
            self._add(category, rows, np.array([len(assortment.items)]), assortment.items, earnings)
        if self._sizes[rows].any():
            self._gaps.append(found.gap)

    def add_errors(self, category: Category, rows: Integers, errors: Floats) -> None:
        """Note the (draws, rows) errors of what these types earn, or the (draws, 1) of their mean."""
        visits = self._visits[rows]
        total = errors @ (visits.sum(keepdims=True) if errors.shape[1] == 1 else visits)
        with self._lock:
            self._errors = self._errors + category.weight * total

    def warn(self) -> None:
        """Say which of the recommended items are in doubt, once all have been noted."""
        shop = self._shop
        warn_of_doubtful_items(
            shop.model,
            shop.catalogue,
            self._item_earnings,
            self._recommended,
            exploring=shop.rules.explore,
        )

    def text(self) -> str:
        """The summary in a few lines. Its baselines can take about as long as the plan did."""
        if not self._visits[self._sizes > 0].any():
            return "Recommended nothing."
        if self._shop.knows_no_purchase:
            forecasts = self._forecasts()
        else:
            forecasts = ["Give --no-purchase-rate to see the chance of a purchase."]
        basis = [_EXPLORING] if self._shop.rules.explore else self._optimality()
        return "\n".join([*self._opening(), *basis, *forecasts, *self._cautions()])

    @abstractmethod
    def _opening(self) -> list[str]: ...

    @abstractmethod
    def _forecasts(self) -> list[str]: ...

    def _add(
        self, category: Category, rows: Integers, sizes: Integers, items: Integers, earnings: Floats
    ) -> None:
        by_item = category.weight * np.bincount(items, earnings.clip(min=0), len(category.items))
        with self._lock:
            self._sizes[rows] += sizes
            self._largest = int(sizes.max(initial=self._largest))
            self._earned += category.weight * earnings.sum()
            self._recommended[category.items[items]] = True
            self._item_earnings[category.items] += by_item

    def _sizes_for_whom(self) -> tuple[str, str]:
        """Return such words as `2 to 3 items` and `10 types`."""
        served = self._sizes > 0
        smallest, largest = self._sizes[served].min(), self._sizes[served].max()
        sizes = counted(largest, "item")
        if smallest < largest:
            sizes = f"{smallest:,.0f} to {sizes}"
        return sizes, counted(len(self._gaps), "group") if self._gaps else counted(served.sum(), "type")

    def _optimality(self) -> list[str]:
        if not self._gaps:
            return []
        unproved = [gap for gap in self._gaps if gap > 0]
        if not unproved:
            return ["Each is proved to be the best possible."]
        proved = len(self._gaps) - len(unproved)
        return [
            f"Proved the best possible: {proved:,} of {len(self._gaps):,}. "
            f"The largest gap to an upper bound is {max(unproved):.2%}."
        ]

    def _comparison(
        self, measure: str, planned: float, visits: float, baselines: dict[str, float | None]
    ) -> list[str]:
        """A line for the plan's mean over so many visits, and one for each known baseline."""
        number_format = ".2%" if measure.startswith("chance") else ",.4f"

        def line(name: str, value: float) -> str:
            return f"  {name:<32}{value:>12{number_format}}"

        lines = [f"Predicted {measure} (a forecast, not a measurement):", line("these assortments", planned)]
        if self._intervals:
            [low], [high] = self._intervals.ends_of_totals(
                np.array([planned]), self._errors[:, None] / visits
            )
            lines[-1] += f"  ({100 * self._intervals.level:g}% interval: {low:,.4f} to {high:,.4f})"
        for name, value in baselines.items():
            if value is not None:
                lines.append(line(name, value) + (f"  {value / planned - 1:+z7.1%}" if planned > 0 else ""))
        return lines

    def _cautions(self) -> list[str]:
        info = self._shop.model.info
        largest_logged = info.get("statistics", {}).get("max_assortment_size")
        only_samples = info.get("log", {}).get("sampled") == "alternatives"
        if only_samples or not largest_logged or self._largest <= _FAR_LARGER * largest_logged:
            return []
        return [
            f"Caution: assortments hold up to {counted(self._largest, 'item')}, and no logged one had more "
            f"than {largest_logged:,.0f}. Customers may not take in so many; see --max-size."
        ]
