"""The best prices in one category, whose items compete with each other and with no others."""

from dataclasses import dataclass, replace

import numpy as np

from mmnl_cli.arrays import Flags, Floats, Integers, spans
from mmnl_cli.decisions.categories import Category
from mmnl_cli.decisions.pricing.demand import Demand
from mmnl_cli.decisions.pricing.limits import PriceLimits
from mmnl_cli.decisions.pricing.rounding import rounded
from mmnl_cli.decisions.pricing.search import best_prices
from mmnl_cli.decisions.problem import AssortmentProblem
from mmnl_cli.decisions.whatif.scenario import Scenario
from mmnl_cli.model.prices import PriceFeatures

# Types whose demand rises with price are said to drive a category if they put this share of its prices at
# their ceilings, or bring this share of its profit.
_DRIVING_SHARE = 0.25


@dataclass(frozen=True)
class CategoryPrices:
    """The prices that were set. The arrays are empty if none was."""

    items: Integers  # as the shop's catalogue numbers them
    best: Floats
    rounded: Floats
    driven: Flags  # whether types whose demand rises with price have pushed each up
    demand_rises: bool = False  # on the whole, so that the category is left as it is


_NONE = CategoryPrices(np.zeros(0, np.int64), np.zeros(0), np.zeros(0), np.zeros(0, np.bool_))


@dataclass(frozen=True)
class PriceProblem:
    """What is common to all categories."""

    scenario: Scenario
    price: PriceFeatures
    present: Floats  # (items,)
    limits: PriceLimits
    decimals: int
    threads: int  # for one category

    def solve(self, category: Category, problem: AssortmentProblem) -> CategoryPrices:
        """Set the prices of the category's free items that somebody is offered."""
        if not self.limits.free[category.items].any():
            return _NONE
        offered = np.unique(self.scenario.assortments(category, problem).items)
        if not len(offered):
            return _NONE
        items = category.items[offered]
        demand = self._demand(category, problem, offered)
        if demand.visits @ demand.slopes(demand.prices) >= 0:
            return replace(_NONE, demand_rises=True)

        free = self.limits.free[items] & (demand.profit(demand.prices).sensitivity > 0)
        lower = np.where(free, self.limits.lower[items], demand.prices)
        upper = np.where(free, self.limits.upper[items], demand.prices)
        best = best_prices(demand, lower, upper)
        driven = _driven(demand, best, lower, upper)
        prices = rounded(demand, best, lower, upper, self.decimals)
        return CategoryPrices(items[free], best[free], prices[free], driven[free])

    def _demand(self, category: Category, problem: AssortmentProblem, offered: Integers) -> Demand:
        scenario = self.scenario
        assortments = scenario.assortments(category, problem)
        columns = np.searchsorted(offered, assortments.items)

        def offers(visitors: Integers) -> tuple[Floats, Floats]:
            revenues, utilities = problem.table(scenario.types[visitors], offered)
            withheld = np.isnan(revenues)
            if scenario.plan.made_for != "everybody":
                audiences = scenario.audiences[visitors]
                rows, places = spans(assortments.offsets[audiences], assortments.offsets[audiences + 1])
                planned = np.zeros_like(withheld)
                planned[rows, columns[places]] = True
                withheld |= ~planned
            revenues[withheld] = 0
            utilities[withheld] = -np.inf
            return revenues, utilities

        coefficients = np.array(self.price.coefficients(problem.model.vectors(), scenario.types.in_model))
        present = self.present[category.items[offered]]
        return Demand(present, coefficients, scenario.visitors.weights, offers, self.threads)


def _driven(demand: Demand, best: Floats, lower: Floats, upper: Floats) -> Flags:
    """Mark the prices that the other types would have lower, if those with rising demand matter."""
    rising = demand.slopes(best) >= 0
    movable = lower < upper
    if not (rising.any() and movable.any()):
        return np.zeros(len(best), np.bool_)
    of_all = demand.profit(best)
    of_rising = demand.among(np.flatnonzero(rising)).profit(best)
    pushed_up = movable & (best > lower) & (of_all.gradient <= of_rising.gradient)
    fills_ceilings = (pushed_up & (best == upper)).sum() >= _DRIVING_SHARE * movable.sum()
    brings_profit = of_rising.total >= _DRIVING_SHARE * of_all.total > 0
    return pushed_up & (fills_ceilings or brings_profit)
