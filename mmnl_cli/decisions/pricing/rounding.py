"""From the best prices to the best that can be charged within the rules.

If a rule binds, the prices first climb to the best that keep it. Near there, each price adds to profit and
volume almost regardless of the others. A beam search on that approximation proposes price lists, and the
model itself judges them. Where the lists are few enough, all are proposed, and the result is exact.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.decisions.pricing.price_rules import Ladders, Ratios, linked
from mmnl_cli.decisions.pricing.price_search import polished
from mmnl_cli.decisions.pricing.profit import JointProfit, Profit

_FIRST_PENALTY = 30.0  # on a broken rule, as a multiple of the profit's own curvature
_MOST_PENALTIES = 6
_PASSES_FOR_A_PENALTY = 25
_SETTLED = 1e-8  # the share of the profit that a further change of the multipliers would move

_MOST_ENUMERATED = 2**14  # price lists
_MOST_UNDER_FLOOR = 2**18  # which makes a knapsack problem of it, and the beam less sure
_FEWEST_LISTS = 32  # that the beam holds, and that are worth judging together
_MOST_LISTS = 512
_MOST_THOROUGH = 12  # free prices; with more, their errors of rounding make up for each other
_LONGEST_CHAIN = 24  # of tied prices that move together; in a longer one, each moves within its neighbours
_ADJACENT_STEPS = 8  # along a ladder, which a thorough search all tries. Further ones are ever sparser
_TRUSTED_LOSS = 1e-4  # the share of the profit that rounding may be forecast to cost, and not be judged
_LEAST_GAIN = 1e-6  # the share of the profit for which another round is made

# What a price list costs to propose, in the types for which it could be judged instead
_ENUMERATING = 4
_SEARCHING = 1024

_MOST_ROUNDS = 12
_VOLUME_ERROR = 1e-12  # relative, of adding up in another order


class Rounded(NamedTuple):
    """Prices that can be charged, and how profit and volume respond near them."""

    prices: Floats  # (items,)
    spare: Floats  # (categories,) the volume above each floor; negative if no prices were found that keep it
    response: "Response"


@dataclass(frozen=True)
class Response:
    """An approximation around some prices, in which each item's sales fall exponentially with its own."""

    anchor: Floats  # (items,) those prices
    found: Profit  # there

    @cached_property
    def _slopes(self) -> Floats:
        return np.maximum(self.found.sensitivity / self.found.sales.clip(min=1e-300), 1e-12)

    def wanted(self) -> Floats:
        """Return the (items,) price that would earn most, if the others stayed."""
        return self.anchor + self.found.gradient / self.found.sensitivity.clip(min=1e-300)

    def changes(self, prices: Floats, items: Integers | slice = slice(None)) -> tuple[Floats, Floats]:
        """Return what each of the (..., items) prices adds to the profit, and to its category's volume."""
        found, slopes = self.found, self._slopes[items]
        steps = prices - self.anchor[items]
        growth = np.expm1(np.minimum(-slopes * steps, 30))
        sales = found.sales[items]
        profits = sales * steps * (1 + growth) - (found.gradient[items] - sales) * growth / slopes
        return profits, -found.volume_gradient[items] * growth / slopes


@dataclass(frozen=True)
class Rounding:
    """The choice of prices for one category, or for several that ratios link."""

    profit: JointProfit
    ladders: Ladders  # as the ratios have narrowed them
    ratios: Ratios
    floors: Floats  # (categories,) of the units sold in a visit, or 0
    budget: int  # the offers to a type that may be valued in one round

    def best(self, peak: Floats) -> Rounded:
        """Find the best prices within all the rules, given the best within the limits alone."""
        ladders = self.ladders
        if self._is_exhaustive:
            return self._searched(peak, np.zeros(len(self.floors)))
        results = [self._searched(*self._relaxed(peak))]
        if self.floors.any() and (self._is_thorough or (results[0].spare < 0).any()):
            # The floor may be best kept on another peak. The lowest prices usually sell most.
            results.append(self._searched(*self._relaxed(ladders.kept.clip(ladders.lower, ladders.upper))))
            results.append(self.judged(ladders.lower))
        return min(results, key=_rank)

    def judged(self, prices: Floats) -> Rounded:
        """Make a pass at these prices."""
        found = self.profit.at(prices)
        return Rounded(prices, self._spare(found.volumes), Response(prices, found))

    def _affordable(self, cost: int) -> int:
        """Count the price lists that the budget lets be proposed at this cost, and judged."""
        return self.budget // sum(len(one.items) * (len(one.shares) + cost) for one in self.profit.parts)

    @cached_property
    def _is_exhaustive(self) -> bool:
        """Whether all price lists can be judged."""
        heights = self.ladders.heights()
        rungs = heights[heights > 0] * self.ladders.moduli.shape[1] + 2  # at most
        most = _MOST_UNDER_FLOOR if self.floors.any() else _MOST_ENUMERATED
        return bool(np.log(rungs).sum() < np.log(np.clip(self._affordable(_ENUMERATING), 1, most)))

    @cached_property
    def _is_thorough(self) -> bool:
        """Whether all that the beam holds are judged, and not only the first."""
        is_small = (self.ladders.lower < self.ladders.upper).sum() <= _MOST_THOROUGH
        return self._is_exhaustive or (is_small and self._affordable(_SEARCHING) >= _FEWEST_LISTS)

    @cached_property
    def _width(self) -> int:
        """How many lists the beam holds."""
        if self._is_exhaustive:
            return _MOST_UNDER_FLOOR
        return min(self._affordable(_SEARCHING), _MOST_LISTS) if self._is_thorough else _FEWEST_LISTS

    def _spare(self, volumes: Floats) -> Floats:
        return volumes - self.floors * (1 - _VOLUME_ERROR)

    def _repaired(self, prices: Floats) -> Floats:
        return self.ratios.raised(self.ladders.nearest(prices), self.ladders)

    def _relaxed(self, prices: Floats) -> tuple[Floats, Floats]:
        """Climb within the floors and the ratios, by the method of multipliers (Hestenes, 1969).

        Returns prices that lie between the rungs, and the shadow price of each category's volume.
        """
        ratios, categories = self.ratios, self.profit.categories
        count = len(self.floors)
        if not (self.floors.any() or len(ratios.rows)):
            return prices, np.zeros(count)
        first = self.profit.at(prices)
        lower, upper = self.ladders.lower, self.ladders.upper
        movable = (lower < upper) & (first.sensitivity > 1e-200)
        inverses = np.divide(1, first.sensitivity, out=np.zeros(len(prices)), where=movable)  # of curvature
        of_floors = np.bincount(categories, first.volume_gradient**2 * inverses, count)
        of_rules = np.append(of_floors, inverses[ratios.items] + ratios.factors**2 * inverses[ratios.others])
        weights = _FIRST_PENALTY / np.where(of_rules > 0, of_rules, np.inf)
        multipliers = np.zeros(len(weights))

        def updated_multipliers(prices: Floats, found: Profit) -> Floats:
            slack = np.append(self._spare(found.volumes), ratios.slack(prices))
            return np.maximum(multipliers - weights * slack, 0)

        def cost(updated: Floats) -> float:
            return float((updated**2 / (2 * weights.clip(min=1e-300))).sum())

        def penalty(prices: Floats, found: Profit) -> tuple[float, Floats]:
            updated = updated_multipliers(prices, found)
            gradient = -updated[categories] * found.volume_gradient
            np.add.at(gradient, ratios.items, -updated[count:])
            np.add.at(gradient, ratios.others, updated[count:] * ratios.factors)
            return cost(updated) - cost(multipliers), gradient

        updated = updated_multipliers(prices, first)
        for attempt in range(_MOST_PENALTIES):
            if cost(updated - multipliers) <= _SETTLED * abs(first.total):
                break
            if attempt:  # the start may be far off, where an update says little
                multipliers[:] = updated
            prices = polished(self.profit, prices, lower, upper, 1e-7, penalty, _PASSES_FOR_A_PENALTY)
            updated = updated_multipliers(prices, self.profit.at(prices))
            weights *= 3
        return prices, updated[:count]

    def _searched(self, relaxed: Floats, shadow_prices: Floats) -> Rounded:
        """Propose lists and move to the best, until that gains nothing. The present prices compete too."""
        response = Response(relaxed, self.profit.at(relaxed))
        prices = self._repaired(relaxed)
        if not (self._is_thorough or self.floors.any()):
            loss = -response.changes(prices)[0].sum()
            if loss <= _TRUSTED_LOSS * abs(response.found.total):
                return Rounded(prices, np.zeros(len(shadow_prices)), response)

        results: list[Rounded] = []
        margin = np.zeros(len(shadow_prices))  # by which the approximation has promised too much volume
        for _ in range(_MOST_ROUNDS):
            lists = self._proposals(response, prices, shadow_prices, margin)
            result = self.judged(self._best_of(lists) if self._is_thorough else lists[0])
            prices, _, response = result
            is_stuck = any(np.array_equal(prices, one.prices) for one in results)
            nearly = response.found.total - _LEAST_GAIN * abs(response.found.total)
            is_no_better = any(_rank(one) <= (0, -nearly) for one in results)
            results.append(result)
            if is_stuck or self._is_exhaustive or (is_no_better and (result.spare >= 0).all()):
                break
            margin -= result.spare.clip(max=0) * (len(results) > 1)
        return min(*results, self.judged(self._repaired(self.ladders.kept)), key=_rank)

    def _best_of(self, lists: Floats) -> Floats:
        profits, volumes = self.profit.of_lists(lists)
        return np.asarray(lists[np.lexsort([-profits, _shortfall(self._spare(volumes))])[0]])

    @cached_property
    def _steps(self) -> Integers:
        """How far along a ladder a price may go in one round."""
        height = int(self.ladders.heights().max())
        adjacent = height if self._is_exhaustive else _ADJACENT_STEPS if self._is_thorough else 2
        far = np.geomspace(1, height + 1, 2 * adjacent if self._is_thorough else 0).astype(np.int64)
        steps = np.append(np.arange(adjacent + 1), far)
        return np.unique([steps, -steps - 1])

    def _proposals(self, response: Response, start: Floats, shadow_prices: Floats, margin: Floats) -> Floats:
        """Return promising (lists, items) prices that keep the ratios, the likeliest first.

        Each item in turn tries its rungs in every list, and takes along the prices that ratios tie to it.
        """
        rungs = self.ladders.around(start, self._steps)
        movable = self.ladders.lower < self.ladders.upper
        ties = self.ratios.filter(movable[self.ratios.items] & movable[self.ratios.others])

        in_category = self.profit.categories[:, None] == np.arange(len(shadow_prices))
        profits, volumes = response.changes(start[None])
        spare = self._spare(response.found.volumes + volumes @ in_category) - margin
        beam = _Beam(start[None], profits.sum(axis=1), np.where(self.floors > 0, spare, 1e300))
        chains = linked(len(start), ties.items, ties.others)
        for item in np.flatnonzero(movable).tolist():
            chain = np.flatnonzero(chains == chains[item])
            if len(chain) > _LONGEST_CHAIN:
                chain = np.array([item])
            parents, prices = self._moves(beam.lists, chain, item, np.unique(rungs[:, item]), ties)
            before = np.array(response.changes(beam.lists[:, chain], chain))
            profits, volumes = response.changes(prices, chain) - before[:, parents]
            profits = beam.profits[parents] + profits.sum(axis=1)
            spare = beam.spare[parents] + volumes @ in_category[chain]
            kept = _promising(profits, spare, shadow_prices, self._width)
            beam = _Beam(beam.lists[parents[kept]], profits[kept], spare[kept])
            beam.lists[:, chain] = prices[kept]
        return np.vstack([beam.lists, start])

    def _moves(
        self, lists: Floats, chain: Integers, item: int, rungs: Floats, ties: Ratios
    ) -> tuple[Integers, Floats]:
        """Put the item on each rung in each list. Return the lists' numbers, and their chain's new prices."""
        parents = np.arange(len(lists)).repeat(len(rungs))
        moved = np.tile(rungs, len(lists))
        if len(chain) == 1:
            own = ties.filter((ties.items == item) | (ties.others == item))
            near = np.unique([item, *own.items, *own.others])
            prices = np.where(near == item, moved[:, None], lists[:, near][parents])
            allowed = ~own.among(near).broken(prices).any(axis=1)
            return parents[allowed], moved[allowed, None]
        ladders, ties = self.ladders.among(chain), ties.among(chain)
        prices = lists[:, chain][parents]
        rises = moved > lists[parents, item]
        prices[:, chain.searchsorted(item)] = moved
        prices[rises] = ties.raised(prices[rises], ladders)
        prices[~rises] = ties.lowered(prices[~rises], ladders)

        # Several moves lead to one list, which a random projection tells.
        parents, prices = np.append(parents, np.arange(len(lists))), np.vstack([prices, lists[:, chain]])
        direction = np.random.default_rng(0).random(lists[0].shape)
        outside = np.delete(lists * direction, chain, axis=1).sum(axis=1)
        _, distinct = np.unique(outside[parents] + (prices * direction[chain]).sum(axis=1), return_index=True)
        return parents[distinct], prices[distinct]


class _Beam(NamedTuple):
    """Price lists, with what the approximation says of them."""

    lists: Floats  # (lists, items)
    profits: Floats  # (lists,)
    spare: Floats  # (lists, categories) volume


def _promising(profits: Floats, spare: Floats, shadow_prices: Floats, width: int) -> Integers:
    """Pick the lists that earn most within the floors, and then those that would if volume could be sold."""
    within = np.lexsort([-profits, _shortfall(spare)])[:width]
    with_volume = np.argsort(-profits - spare @ shadow_prices)[:width]
    return np.append(within, np.setdiff1d(with_volume, within))


def _shortfall(spare: Floats) -> Floats:
    return np.asarray(-spare.clip(max=0).sum(axis=-1))


def _rank(result: Rounded) -> tuple[float, float]:
    return float(_shortfall(result.spare)), -result.response.found.total
