"""One pass over a large group, which gives bounds on its revenue and a small mixture to search in its place.

A plain sample would miss the few customers who buy a rare item. So the sample is corrected by a difference
estimator (Särndal, Swensson and Wretman, 1992): to each item is added what it earns from the whole group less
what it earns from the sample, both with every item on offer. What is left to chance is only how items take
sales from each other, which grows as the square of a type's chance of buying. Types are drawn in proportion
to that.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from mmnl_cli.arrays import Floats, Integers, slices
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.decisions.market import DENSE_BLOCK, Market
from mmnl_cli.decisions.search.local_search import Mixture
from mmnl_cli.decisions.search.optimum import Limits

SURROGATE_TYPES = 512
_UTILITY_RANGE = 300.0  # within which no sum of weights overflows
_NEGLIGIBLE_UTILITY = -40.0  # at which items take nothing from each other
_ROUNDING = 1e-13  # more than the relative error of a sum


class _Sums(NamedTuple):
    together: Floats  # (items,) what each earns with all on offer
    alone: Floats  # (items,) what each earns as the only offer, with a loss counted as 0
    ceiling: Floats  # (1,) what the group would earn if each type had its own best set, of any size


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
        probabilities = np.empty(len(group))
        for rows in slices(len(group), DENSE_BLOCK // len(items)):
            revenues, utilities = group.among(rows).table(items)
            weights = np.exp(utilities.clip(-_UTILITY_RANGE, _UTILITY_RANGE, out=utilities), out=utilities)
            _add_up(group.visitors.shares[rows], weights, revenues, sums, probabilities[rows])
            if weights.max() >= np.exp(_UTILITY_RANGE):  # the ratios of clipped weights prove nothing
                sums.ceiling[0] = np.inf
        return cls(group, items, sums, probabilities)

    def bound(self, included: Integers, size: int) -> float:
        """Bound the revenue of any set of at most `size` items that has those at the `included` places.

        No item earns more beside others than it does alone.
        """
        alone = self.sums.alone
        others = np.sort(np.delete(alone, included))[::-1]
        without_rivalry = alone[included].sum() + others[: size - len(included)].sum()
        return float(min(without_rivalry, self.sums.ceiling[0]))

    def surrogate(self, limits: Limits) -> Mixture:
        """Make a mixture of few types, from which every set earns about what it does from the group."""
        importance = self.group.visitors.shares * self.purchase_probabilities.clip(min=1e-100) ** 2
        sample = self.group.sample(importance, SURROGATE_TYPES)
        mixture = Mixture.of(sample, limits, self.items)
        # The correction takes the form of one more type, who hardly ever buys but then pays a great deal.
        correction = self.sums.together - LargeGroup.of(sample, self.items).sums.together
        return Mixture(
            shares=np.append(mixture.shares, 1.0),
            utilities=np.column_stack([mixture.utilities, np.full(len(self.items), _NEGLIGIBLE_UTILITY)]),
            revenues=np.column_stack([mixture.revenues, correction / np.exp(_NEGLIGIBLE_UTILITY)]),
            limits=mixture.limits,
        )


@kernel
def _add_up(shares: Floats, weights: Floats, revenues: Floats, sums: _Sums, probabilities: Floats) -> None:
    """Add (types, items) weights and revenues to the sums, and fill in the (types,) probabilities."""
    items = weights.shape[1]
    for row in range(len(shares)):
        attraction = 0.0
        for item in range(items):
            attraction += weights[row, item]
        probabilities[row] = attraction / (1 + attraction)
        for item in range(items):
            earned = shares[row] * weights[row, item] * revenues[row, item]
            sums.together[item] += earned / (1 + attraction)
            sums.alone[item] += max(earned, 0.0) / (1 + weights[row, item])

        # Dinkelbach's method: offer what is worth more than the level, and raise that to what it earns.
        level = 0.0
        while True:
            earned = 0.0
            total = 1.0
            for item in range(items):
                weight = weights[row, item] * (revenues[row, item] > level * (1 + _ROUNDING))
                earned += weight * revenues[row, item]
                total += weight
            if not earned / total > level:
                break
            level = earned / total
        sums.ceiling[0] += shares[row] * level
