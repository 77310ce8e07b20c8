"""The sets of one category that are worth their use of the budgets: its Pareto frontier.

Where few sets meet the limits, all are listed. Otherwise a search takes each item in turn, adds it to or
drops it from every set so far, and keeps the sets that no other dominates. That would be exact if items did
not take sales from each other. Since they do, it goes round again while that gains. It also starts from the
solutions of knapsack problems in which each item is worth what it adds to the best set so far.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmnl_cli.arrays import Flags, Floats, Integers, slices
from mmnl_cli.decisions.market import DENSE_BLOCK
from mmnl_cli.decisions.search.knapsack import Menu, choose, undominated
from mmnl_cli.decisions.search.local_search import Mixture
from mmnl_cli.decisions.search.optimum import Limits

UTILITY_RANGE = 600.0  # within which a sum of weights neither overflows nor underflows
_MOST_ROUNDS = 4
_MOST_KNAPSACKS = 6
_NUDGE = 0.01  # the share of an item's weight by which its marginal revenue is measured
_MOST_SETS = 256  # that a search carries from one item to the next
_PRICE_RANGE = 100.0  # times a budget's mean price along the frontier, and as far below
_NO_ATTRACTION = 1e-300  # that of the empty set, so that it can be divided by


def least_uses(limits: Limits, costs: Floats) -> tuple[Floats, Flags]:
    """Find the least of each budget that a set can use, given the (items, budgets) costs.

    The limits form a matroid, so taking the cheapest items first is exact. Returns the (sizes, budgets) uses
    at each size that the limits allow, from the fewest up, and each budget's cheapest set of any size.
    """
    free = np.flatnonzero(~limits.included)
    spare = limits.caps - np.bincount(limits.categories[limits.included], minlength=len(limits.caps))
    included = len(costs) - len(free)
    uses = []
    sets = np.tile(limits.included, (costs.shape[1], 1))
    for of_items, cheapest in zip(costs.T, sets, strict=True):
        order = free[np.lexsort((*costs[free].T, of_items[free]))]
        for capped in range(1, len(spare)):
            order = np.delete(order, np.flatnonzero(limits.categories[order] == capped)[spare[capped] :])
        by_count = np.append(of_items[limits.included].sum(), of_items[order]).cumsum()
        uses.append(by_count[limits.fewest - included : limits.max_size - included + 1])
        cheapest[order[: limits.fewest - included + uses[-1].argmin()]] = True
    return np.transpose(uses), sets


@dataclass(frozen=True)
class Frontier:
    """A mixture, and what its sets may use. A set is a row of (items,) flags."""

    mixture: Mixture
    costs: Floats  # (items, budgets), of either sign
    allowances: Floats  # (budgets,) the most that a set's costs may sum to

    def of_all_sets(self, work_limit: int) -> tuple[Flags, Floats] | None:
        """Return the frontier and its revenues, unless sets × (types + items) would exceed the work limit."""
        if np.abs(self.mixture.utilities).max(initial=0) > UTILITY_RANGE:
            return None
        costs, allowances = self._constraints
        sets = self.mixture.limits.included[None]
        uses = sets @ costs
        for item, savable in zip(self._free, self._later_savings, strict=True):
            larger = sets.copy()
            larger[:, item] = True
            sets, uses = np.vstack([sets, larger]), np.vstack([uses, uses + costs[item]])
            hopeful = (uses - savable <= allowances).all(axis=1)
            sets, uses = sets[hopeful], uses[hopeful]
            if len(sets) * sum(self.mixture.utilities.shape) > work_limit:
                return None
        return self._best_of(sets)

    def near(self, starts: Flags) -> tuple[Flags, Floats]:
        """Search from some sets within the mixture's limits. Returns a frontier and its revenues."""
        sets, revenues = self._best_of(np.vstack([starts, *self._linearised(starts[-1])]))
        for _ in range(_MOST_ROUNDS if len(self._free) else 0):
            before = revenues
            sets, revenues = self._best_of(np.vstack([sets, self._round(sets if len(sets) else starts)]))
            if np.array_equal(before, revenues):
                break
        return sets, revenues

    def _linearised(self, offered: Flags) -> Iterator[Flags]:
        """Yield sets that make the most of the allowances, if those bind, each item at its marginal revenue.

        That is averaged over the sets so far, or the search would swing between large sets and small ones.
        """
        costs, allowances = self._constraints
        free, included = self._free, self.mixture.limits.included
        left = allowances - included @ costs
        if (costs[free].clip(min=0).sum(axis=0) <= left).all():
            return
        options = Menu(np.zeros((2 * len(free), len(left))), np.zeros(2 * len(free)))  # out, and in
        options.uses[1::2] = costs[free]
        for _ in range(_MOST_KNAPSACKS):
            sums = self._sums(offered[None])
            nudged = self._earnings(sums + _NUDGE * self._terms[free])
            slopes = (nudged - self._earnings(sums)) / _NUDGE
            options.revenues[1::2] *= 0.5
            options.revenues[1::2] += slopes + self.mixture.corrections[free]
            chosen, _ = choose(options, 2 * np.arange(len(free) + 1), left)
            if chosen is None or np.array_equal(chosen % 2, offered[free]):
                return
            offered = included.copy()
            offered[free] = chosen % 2
            yield offered

    def _round(self, sets: Flags) -> Flags:
        """Flip each free item in turn. A set may break a limit while later items could mend that."""
        costs, allowances = self._constraints
        settled = self.mixture.limits.included.copy()
        sums = self._sums(sets)
        revenues = self._revenues(sets, sums)
        for item, savable in zip(self._free, self._later_savings, strict=True):
            flipped = sets.copy()
            flipped[:, item] ^= True
            changed = sums + np.where(flipped[:, item, None, None], 1.0, -1.0) * self._terms[item]
            # Where the leaver took every sale, what the others weigh is lost in rounding, so they count as 0.
            changed *= changed[:, :1] > 1e-9 * sums[:, :1]
            sets, sums = np.vstack([sets, flipped]), np.vstack([sums, changed])
            revenues = np.append(revenues, self._revenues(flipped, changed))

            settled[item] = True
            hopeful = np.flatnonzero(((sets & settled) @ costs - savable <= allowances).all(axis=1))
            kept = hopeful[_thinned(Menu(sets[hopeful] @ costs, revenues[hopeful]))]
            sets, sums, revenues = sets[kept], sums[kept], revenues[kept]
        return sets

    def _best_of(self, sets: Flags) -> tuple[Flags, Floats]:
        """Keep the sets that fit and that no other dominates, the thriftiest first. Values them afresh."""
        costs, allowances = self._constraints
        sets = sets[(sets @ costs <= allowances).all(axis=1)]
        revenues = np.empty(len(sets))
        for rows in slices(len(sets), DENSE_BLOCK // sum(self.mixture.utilities.shape)):
            revenues[rows] = self._revenues(sets[rows], self._sums(sets[rows]))
        kept = _frontier(Menu(sets @ self.costs, revenues))[::-1]
        return sets[kept], revenues[kept]

    def _sums(self, sets: Flags) -> Floats:
        """Return each type's Σ w and Σ r·w, as (sets, 2, types)."""
        return np.tensordot(sets, self._terms, 1)

    def _revenues(self, sets: Flags, sums: Floats) -> Floats:
        return np.asarray(self._earnings(sums) + sets @ self.mixture.corrections)

    def _earnings(self, sums: Floats) -> Floats:
        """Return the revenues of sets with these sums, but for the mixture's corrections."""
        mixture = self.mixture
        attractions = sums[:, 0] + _NO_ATTRACTION
        outside = np.exp(mixture.outside_utilities) * attractions ** (1 - mixture.dissimilarity)
        return np.asarray((sums[:, 1] / (attractions + outside)) @ mixture.shares)

    @cached_property
    def _terms(self) -> Floats:
        weights = np.exp(self.mixture.utilities.clip(-UTILITY_RANGE, UTILITY_RANGE))
        return np.stack([weights, weights * self.mixture.revenues], axis=1)

    @cached_property
    def _constraints(self) -> tuple[Floats, Floats]:
        """The costs and the allowances, with a further budget for each size or cap that can bind."""
        limits = self.mixture.limits
        members = limits.categories[:, None] == np.arange(len(limits.caps))
        members[:, 0] = True
        costs = np.column_stack([members, -np.ones(len(members))])
        allowances = np.array([limits.max_size, *limits.caps[1:], -limits.min_size])
        binds = costs[limits.included].sum(axis=0) + costs[self._free].clip(min=0).sum(axis=0) > allowances
        return np.hstack([self.costs, costs[:, binds]]), np.append(self.allowances, allowances[binds])

    @cached_property
    def _free(self) -> Integers:
        return np.flatnonzero(~self.mixture.limits.included)

    @cached_property
    def _later_savings(self) -> Floats:
        """For each free item, the most that those after it can take off a set's costs."""
        savings = -self._constraints[0][self._free].clip(max=0)
        return savings[::-1].cumsum(axis=0)[::-1] - savings


def _frontier(menu: Menu) -> Integers:
    """List the options that no other dominates, from the highest revenue down."""
    return undominated(menu, np.lexsort((menu.uses.sum(axis=1), -menu.revenues)), len(menu.revenues))


def _thinned(menu: Menu) -> Integers:
    """Like `_frontier`. Of too long a one, keep the best at each of many prices, and some evenly spaced."""
    kept = _frontier(menu)
    if len(kept) <= _MOST_SETS:
        return kept
    uses, revenues = menu.uses[kept], menu.revenues[kept]
    mean_prices = np.ptp(revenues) / np.ptp(uses, axis=0).clip(min=1e-100)
    exponents = np.random.default_rng(0).uniform(-1, 1, (_MOST_SETS // 2, uses.shape[1]))
    scores = revenues - (mean_prices * _PRICE_RANGE**exponents) @ (uses - uses.min(axis=0)).T
    evenly_spaced = np.linspace(0, len(kept) - 1, _MOST_SETS // 2).astype(np.int64)
    return kept[np.union1d(scores.argmax(axis=1), evenly_spaced)]
