"""Setting a shop's prices: in one category at a time, or in several together where ratios link them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.decisions.pricing.price_list import PriceLimits, RuleTable
from mmnl_cli.decisions.pricing.price_rules import Ladders, Ratios, linked
from mmnl_cli.decisions.pricing.price_search import best_prices
from mmnl_cli.decisions.pricing.profit import JointProfit, ProfitFunction
from mmnl_cli.decisions.pricing.rounding import Rounded, Rounding
from mmnl_cli.decisions.scenarios import Scenario
from mmnl_cli.decisions.shop import Category
from mmnl_cli.errors import UsageError
from mmnl_cli.model.prices import PriceCoefficients, PriceFeatures

# Types whose demand rises with price are said to drive a category if they put this share of its prices at
# their ceilings, or bring this share of its profit.
_DRIVING_SHARE = 0.25

_MOST_SEGMENTS = 2**17  # of all types together; beyond that, prices are set for a sample of the types
_JUDGED_OFFERS = 2**23  # in the price lists that are compared at a time, for all of a model's categories


class _Part(NamedTuple):
    """A category in which prices can be set."""

    category: Category
    items: Integers  # all that are offered, as the shop's catalogue numbers them
    profit: ProfitFunction
    volume: float  # the units sold in a visit, at the present prices


class PriceSetting:
    """The prices, which are set when it is made. Each category's thread fills in its places in the arrays."""

    def __init__(
        self,
        scenario: Scenario,
        price: PriceFeatures,
        limits: PriceLimits,
        rules: RuleTable | None,
        min_volume: float | None,
        threads: int,
    ) -> None:
        shop = scenario.shop
        self._scenario = scenario
        self._price = price
        self._limits = limits
        self._rules = rules
        self._ratios = rules.ratios if rules else Ratios.none()
        self._min_volume = min_volume or 0.0
        self._threads = max(threads // len(shop.categories), 1)
        if rules:
            named = np.union1d(rules.ratios.items, rules.ratios.others)
            rules.refuse_clash(limits, named, limits.free[named])

        count = len(limits.present)
        self.prices = limits.ladders.kept.copy()
        self.is_set = np.zeros(count, np.bool_)
        self.binding = np.full(count, "", object)  # the name of any limit or rule that holds each price
        self.would_rise = np.zeros(count, np.bool_)  # rather than fall, without that
        self.driven = np.zeros(count, np.bool_)  # up, by types whose demand rises with price
        self.rising = np.zeros(count, np.bool_)  # its own demand, so that an item keeps its price
        self.rising_categories = np.zeros(len(shop.categories), np.bool_)  # which keep all theirs
        self._groups = self._linked_categories()
        list(shop.in_each_category(self._set_group, "Pricing", threads))

    def _linked_categories(self) -> Integers:
        """Label the (categories,) alike where a ratio ties two free prices of theirs."""
        categories = self._scenario.shop.categories
        of_items = np.full(len(self.prices), -1)
        for category in categories:
            of_items[category.items] = category.number
        of_items[~self._limits.free] = -1
        ends = of_items[[self._ratios.items, self._ratios.others]]
        return linked(len(categories), *ends[:, (ends >= 0).all(axis=0)])

    def _set_group(self, category: Category) -> None:
        """Set the prices of the category and of those linked to it, if it is the first of them."""
        group = np.flatnonzero(self._groups == self._groups[category.number])
        if group[0] != category.number:
            return
        categories = [self._scenario.shop.categories[number] for number in group]
        parts = [part for one in categories if (part := self._open(one))]

        # The group's list has both ends of each of its rules. An end in another group is not free.
        own = np.concatenate([one.items for one in categories])
        ends = np.array([self._ratios.items, self._ratios.others])
        items = np.union1d(own, ends[:, np.isin(ends, own).any(axis=0)])
        is_set = self.is_set[items] & np.isin(items, own)
        if self._rules:
            self._rules.refuse_clash(self._limits, items, is_set)
        if not parts:
            return

        ladders = self._limits.ladders.among(items).holding(~is_set)
        rounding = self._rounding(parts, items, ladders)
        result = rounding.best(self._peak(parts, rounding.profit.places, rounding.ladders))
        if (result.spare < 0).any():
            self._require_present_prices(parts, items, rounding, result)
            result = rounding.judged(ladders.kept)  # which only their rounding takes below the floor
        self._record(items, is_set, ladders, rounding, result)

    def _peak(self, parts: Sequence[_Part], places: Sequence[Integers], ladders: Ladders) -> Floats:
        """Find the best prices within the limits alone, and note those that rising demand drives up."""
        peak = ladders.lower.copy()
        for part, own in zip(parts, places, strict=True):
            lower, upper = ladders.lower[own], ladders.upper[own]
            peak[own] = best_prices(part.profit, lower, upper)
            self.driven[part.items] = _driven(part.profit, peak[own], lower, upper)
        return peak

    def _open(self, category: Category) -> _Part | None:
        """Open the category's market, and mark the prices to set: the free ones that somebody is offered."""
        if not self._limits.free[category.items].any():
            return None
        market = self._scenario.market(category)
        offered = np.unique(market.assortments.items)
        if not len(offered):
            return None
        has_floor = self._min_volume > 0
        if market.segments > 1 and not has_floor:  # which a sample could not be sure to keep
            market = market.sample(market.visitors.shares, _MOST_SEGMENTS // market.segments)
        market = market.by_segment()
        items = category.items[offered]
        present = self._limits.present[items]
        coefficients = np.array(self._price.coefficients(market.vectors, market.type_rows))
        own_slopes = np.array(self._price.own_slopes(market.vectors, market.item_rows[offered]))
        profit = ProfitFunction(market, offered, present, coefficients, own_slopes, has_floor, self._threads)
        if profit.shares @ profit.slopes(present) >= 0:
            self.rising_categories[category.number] = True
            return None

        today = profit.at(present)
        free = self._limits.free[items] & (today.sensitivity > 0)
        of_items = PriceCoefficients(*(own_slopes + (coefficients @ profit.shares)[:, None]))
        self.rising[items] = free & (of_items.slopes(present) >= 0) & own_slopes.any(axis=0)
        self.is_set[items] = free & ~self.rising[items]
        return _Part(category, items, profit, today.sales.sum()) if self.is_set[items].any() else None

    def _rounding(self, parts: Sequence[_Part], items: Integers, ladders: Ladders) -> Rounding:
        ratios = self._ratios.among(items)
        weights = np.array([part.category.weight for part in parts]).clip(min=1e-9)
        places = [items.searchsorted(part.items) for part in parts]
        profit = JointProfit([part.profit for part in parts], places, weights, len(items))
        floors = self._min_volume * weights * [part.volume for part in parts]
        budget = _JUDGED_OFFERS * len(parts) // len(self._scenario.shop.model.categories)
        return Rounding(profit, ratios.narrowed(ladders), ratios, floors, budget)

    def _require_present_prices(
        self, parts: Sequence[_Part], items: Integers, rounding: Rounding, closest: Rounded
    ) -> None:
        """Where no other prices keep the floors, raise UsageError if a rule forbids the present ones."""
        limits, ratios = self._limits, rounding.ratios
        ladders = limits.ladders.among(items)
        outside = self.is_set[items] & ((ladders.kept < ladders.lower) | (ladders.kept > ladders.upper))
        causes = [limits.describe(item) for item in items[outside].tolist()]
        causes += ratios.filter(ratios.broken(ladders.kept)).in_words(limits.ids.gather(items))
        if not causes:
            return
        short = int(closest.spare.argmin())
        most = self._min_volume * (1 + closest.spare[short] / rounding.floors[short])
        where = f" in '{parts[short].category.name}'" if self._scenario.shop.model.by_category else ""
        raise UsageError(
            f"--min-volume {self._min_volume:g} cannot be met{where}. The present prices break a rule "
            f"({'; '.join(causes[:3])}), and those within the limits keep at most "
            f"{np.floor(1000 * most) / 1000:.1%} of the units{limits.ending_clause}. "
            "Ask for less, or loosen the rule."
        )

    def _record(
        self, items: Integers, is_set: Flags, ladders: Ladders, rounding: Rounding, result: Rounded
    ) -> None:
        """Keep the prices, and name what forbids each the next rung, if that would earn more."""
        prices, response, limits = result.prices, result.response, self._limits
        ratios, categories = rounding.ratios, rounding.profit.categories
        rises = response.wanted() > prices
        nexts = np.where(rises, ladders.above(prices, strictly=True), ladders.below(prices, strictly=True))
        profits, volumes = np.subtract(response.changes(nexts), response.changes(prices))

        names = np.full(len(items), "", object)
        names[(result.spare[categories] + volumes < 0) & (self._min_volume > 0)] = "min_volume"
        of_ratios = np.where(ratios.is_max, "max_ratio", "min_ratio")
        for ends, broken in [
            (ratios.items, ratios.broken(nexts, prices)),
            (ratios.others, ratios.broken(prices, nexts)),
        ]:
            names[ends[broken]] = of_ratios[broken]
        of_limits = np.where(rises, limits.upper_names.gather(items), limits.lower_names.gather(items))
        room = np.where(rises, limits.upper[items] - prices, prices - limits.lower[items]) * ladders.ticks
        of_limits[(prices == ladders.kept) & (room.round(6) >= 1)] = "ending"
        names = np.where((nexts < ladders.lower) | (nexts > ladders.upper), of_limits, names)

        self.prices[items[is_set]] = prices[is_set]
        self.binding[items[is_set]] = np.where(profits > 0, names, "")[is_set]
        self.would_rise[items[is_set]] = rises[is_set]


def _driven(profit: ProfitFunction, best: Floats, lower: Floats, upper: Floats) -> Flags:
    """Mark the prices that the other types would have lower, if those with rising demand matter."""
    rising = profit.slopes(best) >= 0
    movable = lower < upper
    if not (rising.any() and movable.any()):
        return np.zeros(len(best), np.bool_)
    of_all = profit.at(best)
    of_rising = profit.among(np.flatnonzero(rising)).at(best)
    pushed_up = movable & (best > lower) & (of_all.gradient <= of_rising.gradient)
    fills_ceilings = (pushed_up & (best == upper)).sum() >= _DRIVING_SHARE * movable.sum()
    brings_profit = of_rising.total >= _DRIVING_SHARE * of_all.total > 0
    return pushed_up & (fills_ceilings or brings_profit)
