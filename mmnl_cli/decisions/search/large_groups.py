"""One pass over a large group, which gives bounds on its revenue and a small mixture to search in its place.

A plain sample would miss the few customers who buy a rare item. So the sample is corrected by a difference
estimator (Särndal, Swensson and Wretman, 1992): to each item is added what it earns from the whole group less
what it earns from the sample, both with every item on offer, and net of what nesting makes it take from the
others. What is left to chance is only how items take sales from each other. Types are drawn in proportion to
that, which in a plain logit grows as the square of their chance of buying.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.compiled.jit import kernel, step
from mmnl_cli.compiled.simd import exp, log
from mmnl_cli.decisions.market import Market
from mmnl_cli.decisions.search.local_search import Mixture
from mmnl_cli.decisions.search.optimum import Limits

SURROGATE_TYPES = 512
_UTILITY_RANGE = 300.0  # within which no sum of weights overflows


class _Sums(NamedTuple):
    together: Floats  # (items,) what each earns with all on offer, net as above
    alone: Floats  # (items,) what each earns as the only offer, with a loss counted as 0
    ceiling: Floats  # (1,) what the group would earn if each type had its own best set, of any size


class _Table(NamedTuple):
    shares: Floats  # (types,)
    outside: Floats  # (types,) exp(u₀)
    weights: Floats  # (items, types)
    powers: Floats  # (items, types) the weights to the power of λ
    revenues: Floats  # (items, types)
    dissimilarity: float


@dataclass(frozen=True)
class LargeGroup:
    """A group, with what some items earn from one of its visits."""

    group: Market
    items: Integers  # rising
    sums: _Sums
    purchase_probabilities: Floats  # (visitors,) with all the items on offer

    @classmethod
    def of(cls, group: Market, items: Integers) -> Self:
        """Go through all the group's visitors, a block at a time."""
        sums = _Sums(np.zeros(len(items)), np.zeros(len(items)), np.zeros(1))
        probabilities = []
        dissimilarity = group.dissimilarity
        for block in group.segment_blocks(len(items)):
            revenues, utilities = (np.ascontiguousarray(table.T) for table in block.table(items))
            weights = np.exp(utilities.clip(-_UTILITY_RANGE, _UTILITY_RANGE, out=utilities))
            powers = weights if dissimilarity == 1 else np.exp(dissimilarity * utilities)
            outside = np.exp(block.outside_utilities)
            table = _Table(block.visitors.shares, outside, weights, powers, revenues, dissimilarity)
            probabilities.append(np.empty(len(block)))
            _add_up(table, sums, probabilities[-1], *np.empty((2, len(block))))
            sums.ceiling[0] += table.shares @ _best_revenues(table)
            if weights.max() >= np.exp(_UTILITY_RANGE):  # the ratios of clipped weights prove nothing
                sums.ceiling[0] = np.inf
        by_segment = np.concatenate(probabilities).reshape(len(group), -1)
        return cls(group, items, sums, (by_segment * group.mix.shares).sum(axis=1))

    def bounds(self, included: Flags, sizes: Sequence[int]) -> Floats:
        """Bound the revenue of any set that has the (items,) that are included, for each largest size.

        No item earns more beside others than it does alone.
        """
        alone = self.sums.alone
        without_rivalry = np.append(alone[included].sum(), np.sort(alone[~included])[::-1]).cumsum()
        added = np.minimum(sizes, len(alone)) - included.sum()
        return np.asarray(np.minimum(without_rivalry[added], self.sums.ceiling[0]))

    def surrogate(self, limits: Limits) -> Mixture:
        """Make a mixture of few types, from which every set earns about what it does from the group."""
        purchases = self.purchase_probabilities.clip(min=1e-100)
        rivalry = self.group.dissimilarity * purchases + (1 - self.group.dissimilarity)
        sample = self.group.sample(self.group.visitors.shares * purchases * rivalry, SURROGATE_TYPES)
        corrections = self.sums.together - LargeGroup.of(sample, self.items).sums.together
        return replace(Mixture.of(sample, limits, self.items), corrections=corrections)


@kernel
def _add_up(table: _Table, sums: _Sums, probabilities: Floats, rates: Floats, diverted: Floats) -> None:
    """Add to the items' sums, and fill in the (types,) probabilities. The last two are scratch space."""
    outside, dissimilarity = table.outside, table.dissimilarity
    types = range(len(table.shares))
    for row in types:
        probabilities[row] = diverted[row] = 0.0
    for item in range(len(table.weights)):
        for row in types:
            probabilities[row] += table.weights[item, row]
            diverted[row] += table.weights[item, row] * table.revenues[item, row]
    for row in types:
        attraction, earned = probabilities[row], diverted[row]
        denominator = _denominator(attraction, outside[row], dissimilarity)
        probabilities[row] = attraction / denominator
        diverted[row] = (1 - dissimilarity) * (earned / attraction - earned / denominator)
        rates[row] = table.shares[row] / denominator

    for item in range(len(table.weights)):
        together = alone = 0.0
        for row in types:
            revenue, power = table.revenues[item, row], table.powers[item, row]
            together += rates[row] * table.weights[item, row] * (revenue - diverted[row])
            alone += table.shares[row] * max(revenue, 0.0) * power / (outside[row] + power)
        sums.together[item] += together
        sums.alone[item] += alone


def _best_revenues(table: _Table) -> Floats:
    """Return what each type would earn from its own best set, which without limits is revenue-ordered."""
    order = np.argsort(-table.revenues[:, 0])
    if (table.revenues != table.revenues[:, :1]).any():
        orders = np.argsort(-table.revenues, axis=0)
        weights = np.ascontiguousarray(np.take_along_axis(table.weights, orders, axis=0))
        revenues = np.ascontiguousarray(np.take_along_axis(table.revenues, orders, axis=0))
        table = table._replace(weights=weights, revenues=revenues)
        order = np.arange(len(order))
    best, attraction, earned = np.zeros((3, len(table.shares)))
    _try_prefixes(table, order, best, attraction, earned)
    return np.asarray(best)


@kernel
def _try_prefixes(table: _Table, order: Integers, best: Floats, attraction: Floats, earned: Floats) -> None:
    """Add the items in this order, and keep in `best` the most that each type earns on the way."""
    _, outside, weights, _, revenues, dissimilarity = table
    for item in order:
        for row in range(len(best)):
            attraction[row] += weights[item, row]
            earned[row] += weights[item, row] * revenues[item, row]
        if dissimilarity == 1:  # apart, so that it vectorises
            for row in range(len(best)):
                best[row] = max(best[row], earned[row] / (attraction[row] + outside[row]))
            continue
        for row in range(len(best)):  # the best set has no item below 1 − λ of its mean revenue
            revenue = revenues[item, row]
            if revenue > best[row] and revenue * attraction[row] >= (1 - dissimilarity) * earned[row]:
                denominator = _denominator(attraction[row], outside[row], dissimilarity)
                best[row] = max(best[row], earned[row] / denominator)


@step
def _denominator(attraction: float, outside: float, dissimilarity: float) -> float:
    """What an item's weight is divided by to give its probability."""
    if dissimilarity == 1:
        return attraction + outside
    return attraction + outside * exp((1 - dissimilarity) * log(attraction))
