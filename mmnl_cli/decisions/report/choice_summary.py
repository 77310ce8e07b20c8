"""A plan for one choice beside simpler policies: one assortment for everybody, and those in the log."""

from typing import TYPE_CHECKING

import numpy as np

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.decisions.assortments import Assortments, Sales
from mmnl_cli.decisions.categories import Category
from mmnl_cli.decisions.problem import Types
from mmnl_cli.decisions.report.logged_revenue import logged_revenue
from mmnl_cli.decisions.report.summary import Summary
from mmnl_cli.decisions.shop import Shop

if TYPE_CHECKING:
    from mmnl_cli.decisions.groups.ranges import Range
    from mmnl_cli.decisions.uncertainty.intervals import Intervals

_FEWEST_LOGGED = 10  # observations of the plan's types in the model's sample, for a baseline


class ChoiceSummary(Summary):
    """The summary of a plan for a model without categories."""

    def __init__(self, shop: Shop, types: Types, visits: Floats, intervals: "Intervals | None") -> None:
        super().__init__(shop, types, visits, intervals)
        self._problem = shop.problem(shop.categories[0])
        self._expected_revenues = np.zeros(len(types))

    def add(self, category: Category, rows: Integers, sales: Sales) -> None:
        """Note the assortments of the types in these rows."""
        super().add(category, rows, sales)
        self._expected_revenues[rows] = sales.expected_revenues

    def add_group(self, rows: Integers, found: "Range") -> None:
        """Note the assortment of the group whose members are in these rows."""
        super().add_group(rows, found)
        for block in self._problem.blocks(len(rows)):
            members = self._types[rows[block]]
            sales = self._problem.sales(
                members, Assortments.repeated(found.assortments[0].items, len(members))
            )
            self._expected_revenues[rows[block]] = sales.expected_revenues

    def _opening(self) -> list[str]:
        sizes, whom = self._sizes_for_whom()
        return [f"Recommended {sizes} each for {whom}."]

    def _forecasts(self) -> list[str]:
        served = np.flatnonzero((self._sizes > 0) & (self._visits > 0))
        planned = float(np.average(self._expected_revenues[served], weights=self._visits[served]))
        logged_ratio = self._logged_over_planned(served)
        baselines = {
            "best found for everybody alike": self._revenue_of_one_for_all(served),
            "logged assortments": None if logged_ratio is None else logged_ratio * planned,
        }
        measure = "revenue per visit" if self._shop.catalogue.priced else "chance of a purchase"
        return self._comparison(measure, planned, self._visits[served].sum(), baselines)

    def _revenue_of_one_for_all(self, served: Integers) -> float | None:
        from mmnl_cli.decisions.groups.best import group_assortment
        from mmnl_cli.decisions.groups.group import Group

        if len(served) == 1:
            return None
        found = group_assortment(
            self._problem, Group.of(self._types[served], self._visits[served]), bounded=False
        )
        return None if found is None else found.expected_revenue

    def _logged_over_planned(self, served: Integers) -> float | None:
        """What the logged assortments would earn today, over what the plan earns from those visits.

        The model has only a sample of the log. Which types happen to be in it cancels out of this ratio.
        """
        model = self._problem.model
        if model.logged is None:
            return None
        # A type that is in several groups has several assortments, and counts with their mean.
        distinct_types, which = np.unique(self._types.in_model[served], return_inverse=True)
        visits = np.bincount(which, self._visits[served])
        planned = np.bincount(which, (self._visits * self._expected_revenues)[served]) / visits

        logged_types = model.types.find(model.logged.types)
        in_plan = np.isin(logged_types, distinct_types)
        if in_plan.sum() < _FEWEST_LOGGED:
            return None
        logged = logged_revenue(self._problem, model.logged.filter(in_plan))
        if logged is None:
            return None

        # Reweight the observations, so that each type counts as it does in the plan's own figure.
        logged_types = logged_types[in_plan]
        rows = np.searchsorted(distinct_types, logged_types)
        weights = logged.visits * visits[rows] / self._shop.logged_visits[logged_types]
        planned_total = weights @ planned[rows]
        return float(weights @ logged.expected_revenues / planned_total) if planned_total > 0 else None
