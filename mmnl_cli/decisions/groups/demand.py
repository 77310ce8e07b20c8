"""One look at all of a large group: a small mixture that can stand for it, and bounds on what it can earn.

A plain sample would miss the few customers who buy a rare item. So the sample is corrected by a difference
estimator: to each item is added what it earns from the whole group less what it earns from the sample, both
with every item on offer. What is left to chance is only how items take sales from each other, which grows as
the square of a type's chance of buying. Types are drawn in proportion to that.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.decisions.groups.best import mixture_of
from mmnl_cli.decisions.groups.group import Group, systematic_sample
from mmnl_cli.decisions.problem import AssortmentProblem
from mmnl_cli.decisions.search.mixture import Mixture

SAMPLE = 512  # types
_BLOCK_PAIRS = 2**18  # few enough to stay in the processor's cache
_UTILITY_RANGE = 300.0  # within which no sum of weights overflows
_NEGLIGIBLE_UTILITY = -40.0  # at which items take nothing from each other
_ROUNDING = 1e-13  # more than the relative error of a sum


class _Totals(NamedTuple):
    together: Floats  # (items,) what each earns with all on offer
    alone: Floats  # (items,) what each earns as the only offer, with a loss counted as 0
    ceiling: Floats  # (1,) what the group would earn if each type had its own best set, of any size


@dataclass(frozen=True)
class Demand:
    """What a group would buy of some items, for one visit."""

    items: Integers  # rising
    totals: _Totals
    purchase_probabilities: Floats  # (members,) with all on offer

    @classmethod
    def of(cls, problem: AssortmentProblem, group: Group, items: Integers) -> Self:
        """Go through all the members, a block at a time."""
        totals = _Totals(np.zeros(len(items)), np.zeros(len(items)), np.zeros(1))
        probabilities = np.empty(len(group.members))
        length = max(_BLOCK_PAIRS // len(items), 1)
        for start in range(0, len(group.members), length):
            block = slice(start, start + length)
            revenues, utilities = problem.table(group.members[block], items)
            weights = np.exp(utilities.clip(-_UTILITY_RANGE, _UTILITY_RANGE, out=utilities), out=utilities)
            _add_up(group.shares[block], weights, revenues, totals, probabilities[block])
            if weights.max() >= np.exp(_UTILITY_RANGE):  # the ratios of clipped weights prove nothing
                totals.ceiling[0] = np.inf
        return cls(items, totals, probabilities)

    def bound(self, included: Integers, size: int) -> float:
        """What no set can beat that has at most `size` items, among them those at these places.

        No item earns more beside others than it does alone.
        """
        alone = self.totals.alone
        others = np.sort(np.delete(alone, included))[::-1]
        without_rivalry = alone[included].sum() + others[: size - len(included)].sum()
        return float(min(without_rivalry, self.totals.ceiling[0]))

    def stand_in(self, problem: AssortmentProblem, group: Group) -> Mixture:
        """A mixture of few types, from which every set earns about what it does from the group."""
        importance = group.shares * self.purchase_probabilities.clip(min=1e-100) ** 2
        importance /= importance.sum()
        rows, draws = systematic_sample(importance, SAMPLE)
        sample = Group(group.members[rows], shares=draws * group.shares[rows] / importance[rows])
        mixture = mixture_of(problem, sample, self.items)

        # The correction takes the form of one more type, who hardly ever buys but then pays a great deal.
        correction = self.totals.together - Demand.of(problem, sample, self.items).totals.together
        return Mixture(
            shares=np.append(mixture.shares, 1.0),
            utilities=np.column_stack([mixture.utilities, np.full(len(self.items), _NEGLIGIBLE_UTILITY)]),
            revenues=np.column_stack([mixture.revenues, correction / np.exp(_NEGLIGIBLE_UTILITY)]),
            limits=mixture.limits,
        )


@kernel
def _add_up(
    shares: Floats, weights: Floats, revenues: Floats, totals: _Totals, probabilities: Floats
) -> None:
    """Add (types, items) weights and revenues to the totals, and fill in the (types,) probabilities."""
    items = weights.shape[1]
    for row in range(len(shares)):
        attraction = 0.0
        for item in range(items):
            attraction += weights[row, item]
        probabilities[row] = attraction / (1 + attraction)
        for item in range(items):
            earned = shares[row] * weights[row, item] * revenues[row, item]
            totals.together[item] += earned / (1 + attraction)
            totals.alone[item] += max(earned, 0.0) / (1 + weights[row, item])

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
        totals.ceiling[0] += shares[row] * level
