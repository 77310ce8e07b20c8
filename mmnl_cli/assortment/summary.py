"""What a plan is predicted to earn, beside simpler policies, and where to doubt it."""

from collections.abc import Sequence
from threading import Lock

import numpy as np

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.assortment.assortments import Sales
from mmnl_cli.assortment.cautions import warn_of_doubtful_items
from mmnl_cli.assortment.groups import group_assortment
from mmnl_cli.assortment.logged_revenue import logged_revenue
from mmnl_cli.assortment.problem import AssortmentProblem, Types
from mmnl_cli.wording import counted

_FAR_LARGER = 1.5  # times the largest logged assortment
_FEWEST_LOGGED = 10  # observations of the plan's types in the model's sample, for a baseline


class PlanSummary:
    """Takes note of a plan block by block, from any thread, and then describes it.

    Args:
        types: Those that the plan is for. A type in several groups is there once for each.
        visits: (types,) how much each counts. By default that is its number of visits in the log.
        gaps: For a plan of groups, the gap of each group that has an assortment.
    """

    def __init__(
        self,
        problem: AssortmentProblem,
        types: Types,
        visits: Floats | None = None,
        gaps: Sequence[float] = (),
    ) -> None:
        self._problem = problem
        self._types = types
        self._gaps = gaps
        # A type with no record counts as one visit, and so does an unseen one.
        observations = np.nan_to_num(problem.model.types.detail("observations"), nan=1)
        unsampled = problem.model.types.detail("visits")
        observations = np.where(np.isnan(unsampled), observations, unsampled)
        self._logged_visits = np.append(observations, 1)  # (the model's types + 1,)
        self._visits = self._logged_visits[types.in_model] if visits is None else visits
        if not self._visits.any():  # all are cold; beside types from the log, those count for nothing
            self._visits = np.ones(len(types))

        self._expected_revenues = np.zeros(len(types))
        self._sizes = np.zeros(len(types))
        self._recommended = np.zeros(len(problem.allowed), np.bool_)
        self._item_earnings = np.zeros(len(problem.allowed))
        self._lock = Lock()

    def add(self, rows: slice | Integers, sales: Sales) -> None:
        """Note the assortments of the types in these rows."""
        assortments = sales.assortments
        self._expected_revenues[rows] = sales.expected_revenues
        self._sizes[rows] = assortments.sizes
        self._recommended[assortments.items] = True
        earnings = sales.earnings.clip(min=0) * self._visits[rows][assortments.rows]
        with self._lock:
            self._item_earnings += np.bincount(assortments.items, earnings, len(self._item_earnings))

    def warn(self) -> None:
        """Say which of the recommended items are in doubt, once all have been noted."""
        warn_of_doubtful_items(self._problem, self._item_earnings, self._recommended)

    def text(self) -> str:
        """Return the summary in a few lines. It takes a search for the best assortment for everybody."""
        served = np.flatnonzero((self._sizes > 0) & (self._visits > 0))
        if not len(served):
            return "Recommended nothing."
        lines = [self._opening(), *self._optimality(), *self._forecasts(served), *self._size_caution()]
        return "\n".join(lines)

    def _opening(self) -> str:
        served = self._sizes > 0
        smallest, largest = self._sizes[served].min(), self._sizes[served].max()
        sizes = counted(largest, "item")
        if smallest < largest:
            sizes = f"{smallest:,.0f} to {sizes}"
        whom = counted(len(self._gaps), "group") if self._gaps else counted(served.sum(), "type")
        return f"Recommended {sizes} each for {whom}."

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

    def _forecasts(self, served: Integers) -> list[str]:
        if not self._problem.knows_no_purchase:
            return ["Give --no-purchase-rate to see the chance of a purchase."]
        priced = self._problem.catalogue.priced
        measure = "revenue per visit" if priced else "chance of a purchase"
        number_format = ",.4f" if priced else ".2%"
        planned = float(np.average(self._expected_revenues[served], weights=self._visits[served]))

        def line(name: str, value: float) -> str:
            return f"  {name:<32}{value:>12{number_format}}"

        def baseline(name: str, value: float) -> str:
            change = f"  {value / planned - 1:+z7.1%}" if planned > 0 else ""
            return line(name, value) + change

        lines = [f"Predicted {measure} (a forecast, not a measurement):", line("these assortments", planned)]
        one_for_all = self._revenue_of_one_for_all(served)
        if one_for_all is not None:
            lines.append(baseline("best found for everybody alike", one_for_all))
        logged_ratio = self._logged_over_planned(served)
        if logged_ratio is not None:
            lines.append(baseline("logged assortments", logged_ratio * planned))
        return lines

    def _revenue_of_one_for_all(self, served: Integers) -> float | None:
        if len(served) == 1:
            return None
        members = self._types[served]
        found = group_assortment(self._problem, members, self._visits[served], exact=False, bounded=False)
        return None if found is None else found.expected_revenue

    def _logged_over_planned(self, served: Integers) -> float | None:
        """Return what the logged assortments would earn today, over what the plan earns from those visits.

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
        weights = logged.visits * visits[rows] / self._logged_visits[logged_types]
        planned_total = weights @ planned[rows]
        return float(weights @ logged.expected_revenues / planned_total) if planned_total > 0 else None

    def _size_caution(self) -> list[str]:
        largest_logged = self._problem.model.info.get("statistics", {}).get("max_assortment_size")
        largest = self._sizes.max()
        only_samples = self._problem.model.info.get("log", {}).get("sampled") == "alternatives"
        if only_samples or not largest_logged or largest <= _FAR_LARGER * largest_logged:
            return []
        return [
            f"Caution: assortments hold up to {counted(largest, 'item')}, and no logged one had more than "
            f"{largest_logged:,.0f}. Customers may not take in so many; see --max-size."
        ]
