"""A group of types, and what one assortment is forecast to sell to it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.decisions.assortments import Assortments
from mmnl_cli.decisions.problem import AssortmentProblem, Types

ROUNDING = 1e-12  # a relative difference below this is none


@dataclass(frozen=True)
class Group:
    """Types that have to share an assortment."""

    members: Types
    shares: Floats  # (members,) of the group's visits, summing to 1

    @classmethod
    def of(cls, members: Types, visits: Floats) -> Self:
        """Weigh the members by their visits."""
        return cls(members, visits / visits.sum())


@dataclass(frozen=True)
class GroupAssortment:
    """A group's assortment, dearest first. Figures are for one visit, averaged over the members."""

    items: Integers  # (offers,)
    revenues: Floats  # (offers,) of a sale; a mean where members differ
    probabilities: Floats  # (offers,)
    expected_revenue: float
    bound: float  # no assortment within the rules earns more

    @classmethod
    def empty(cls) -> Self:
        """The assortment without items."""
        return cls(np.zeros(0, np.int64), np.zeros(0), np.zeros(0), expected_revenue=0.0, bound=0.0)

    @property
    def gap(self) -> float:
        """How far the revenue falls short of the bound, as a share of it. At 0 it is proved the best."""
        return relative_gap(self.expected_revenue, self.bound)


def relative_gap(revenue: float, bound: float) -> float:
    """How far the revenue falls short of the bound, as a share of it."""
    return 0.0 if bound == revenue else (bound - revenue) / max(abs(bound), abs(revenue))


def systematic_sample(importance: Floats, count: int) -> tuple[Integers, Floats]:
    """Make `count` evenly spaced draws by chances that sum to 1. Returns the rows and their shares."""
    evenly_spaced = (np.arange(count) + 0.5) / count
    rows, hits = np.unique(np.searchsorted(importance.cumsum(), evenly_spaced), return_counts=True)
    return rows, hits / count


def valued(problem: AssortmentProblem, group: Group, items: Integers, bound: float) -> GroupAssortment:
    """Forecast the sales of these items over all the members."""
    if not len(items):
        return replace(GroupAssortment.empty(), bound=max(bound, 0.0))
    probabilities = np.zeros(len(items))
    earnings = np.zeros(len(items))
    lowest_revenues = np.full(len(items), np.inf)
    highest_revenues = np.full(len(items), -np.inf)
    for block in problem.blocks(len(group.members), size=len(items)):
        members = group.members[block]
        sales = problem.sales(members, Assortments.repeated(items, len(members)))
        shape = (len(members), len(items))
        probabilities += group.shares[block] @ sales.probabilities.reshape(shape)
        earnings += group.shares[block] @ sales.earnings.reshape(shape)
        lowest_revenues = np.minimum(lowest_revenues, sales.revenues.reshape(shape).min(axis=0))
        highest_revenues = np.maximum(highest_revenues, sales.revenues.reshape(shape).max(axis=0))

    mean_revenues = earnings / np.where(probabilities > 0, probabilities, 1)
    # Clipping keeps a revenue that all members share free of rounding.
    revenues = mean_revenues.clip(lowest_revenues, highest_revenues)
    expected_revenue = float(earnings.sum())
    if bound - expected_revenue <= ROUNDING * np.abs(earnings).sum():
        bound = expected_revenue
    order = np.lexsort((-probabilities, -revenues))
    return GroupAssortment(items[order], revenues[order], probabilities[order], expected_revenue, bound)
