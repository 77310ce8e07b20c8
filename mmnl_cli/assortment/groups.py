"""One assortment for all the types of a group, with a bound on how much better any other could do."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.assortment.assortments import Assortments
from mmnl_cli.assortment.problem import AssortmentProblem, Types
from mmnl_cli.assortment.search.branch_and_bound import branch_and_bound
from mmnl_cli.assortment.search.local_search import local_search
from mmnl_cli.assortment.search.mixture import Mixture
from mmnl_cli.errors import UsageError

_STARTS = 8  # members whose own optimum is a start

# A large group is searched on a sample of its types and a shortlist of items, and then valued in full.
_SMALLEST_SAMPLE = 128
_LARGEST_SAMPLE = 2048
_SHORTLIST = 512
_ROUND_WORK = 30_000_000  # the types × items × assortment size that a round of swaps should cost

# Branch and bound can take exponential time. Its work is counted in items looked at, so that runs repeat.
_SMALL_ITEMS = 32
_SMALL_PAIRS = 400
_SMALL_WORK = 300_000_000  # under a second
_EXACT_PAIRS = 20_000
_EXACT_WORK = 200_000_000_000  # about five minutes

_ROUNDING = 1e-12  # a relative difference below this is none
_OVERWHELMING_UTILITY = 700.0  # beside such an item others underflow, and a type's optimum is not certain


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
        """Return the assortment without items."""
        return cls(np.zeros(0, np.int64), np.zeros(0), np.zeros(0), expected_revenue=0.0, bound=0.0)

    @property
    def gap(self) -> float:
        """How far the revenue falls short of the bound, as a share of it. At 0 it is proved the best."""
        shortfall = self.bound - self.expected_revenue
        if shortfall == 0:
            return 0.0
        return shortfall / max(abs(self.bound), abs(self.expected_revenue))


@dataclass(frozen=True)
class _Group:
    members: Types
    shares: Floats  # (members,) of the group's visits, summing to 1


class _SearchSpace(NamedTuple):
    mixture: Mixture
    items: Integers  # the catalogue's number for each of the mixture's items
    starts: list[Flags]


def group_assortment(
    problem: AssortmentProblem, members: Types, visits: Floats, *, exact: bool | None, bounded: bool = True
) -> GroupAssortment | None:
    """Return the best assortment found for the members together, or None if the rules allow none.

    Args:
        visits: (members,) how much each counts.
        exact: Whether branch and bound follows local search. With None, it does if the case is small.
        bounded: Whether to work out an upper bound, which costs an optimum for every member.
    """
    group = _Group(members, shares=visits / visits.sum())
    candidates = problem.allowed & problem.catalogue.available_to_all(members.in_catalogue)
    if not candidates[problem.limits.included].all() or not candidates.any():
        return None
    work_limit = _work_limit(len(members), candidates.sum(), exact)

    space = _search_space(problem, group, candidates, whole=work_limit > 0)
    offered = local_search(space.mixture, space.starts)
    if offered is None:
        return None
    bound = _mean_of_own_optima(problem, group) if bounded else np.inf
    if work_limit > 0 and not np.isclose(space.mixture.revenue(offered), bound, rtol=_ROUNDING, atol=0):
        searched = branch_and_bound(space.mixture, offered, work_limit)
        offered = searched.offered
        bound = min(bound, searched.bound)
    return _valued(problem, group, space.items[offered], bound)


def _work_limit(types: int, items: int, exact: bool | None) -> int:
    """Return the work that branch and bound may do, which is 0 if it is not to run."""
    if exact:
        if types * items > _EXACT_PAIRS:
            raise UsageError(
                f"--exact takes groups of up to {_EXACT_PAIRS:,} types × items, and one has "
                f"{types:,} × {items:,}. Drop it: local search reports its gap to a bound."
            )
        return _EXACT_WORK
    if exact is None and items <= _SMALL_ITEMS and types * items <= _SMALL_PAIRS:
        return _SMALL_WORK
    return 0


def _mean_of_own_optima(problem: AssortmentProblem, group: _Group) -> float:
    """Return an upper bound: what the group would earn if each member had an assortment of its own."""
    dearest = max(np.nanmax(problem.catalogue.revenues), 0.0)
    bound = 0.0
    for block in problem.blocks(len(group.members)):
        members = group.members[block]
        optima = problem.optima(members)
        expected_revenues = problem.sales(members, optima.assortments).expected_revenues
        uncertain = optima.assortments.rows[optima.utilities > _OVERWHELMING_UTILITY]
        expected_revenues[uncertain] = dearest
        bound += float(group.shares[block] @ expected_revenues)
    return bound


def _search_space(problem: AssortmentProblem, group: _Group, candidates: Flags, whole: bool) -> _SearchSpace:
    """Set up the search: over all members and candidates if `whole`, and else over as many as is quick."""
    own_optima = problem.optima(_sample(group, _STARTS).members).assortments
    items = np.flatnonzero(candidates)
    if not whole:
        size = max(int(own_optima.sizes.max()), 1)
        length = min(max(_SHORTLIST, 2 * size), len(items))
        affordable_types = _ROUND_WORK // (length * size)
        group = _sample(group, int(np.clip(affordable_types, _SMALLEST_SAMPLE, _LARGEST_SAMPLE)))
        if length < len(items):
            items = _shortlist(problem, group, candidates, length, own_optima)

    mixture = _mixture(problem, group, items)
    included = mixture.limits.included
    starts = [included]
    for own_items in np.split(own_optima.items, own_optima.offsets[1:-1]):
        starts.append(np.isin(items, own_items) | included)
    return _SearchSpace(mixture, items, starts)


def _mixture(problem: AssortmentProblem, group: _Group, items: Integers) -> Mixture:
    members = group.members
    offers = problem.offers(members, Assortments.repeated(items, len(members)))
    no_purchase = problem.no_purchase_utilities[members.in_model]
    utilities = offers.utilities.reshape(len(members), -1) - no_purchase[:, None]
    revenues = offers.revenues.reshape(len(members), -1)
    return Mixture(group.shares, utilities.T.copy(), revenues.T.copy(), problem.limits.among(items))


def _sample(group: _Group, count: int) -> _Group:
    """Return up to `count` members, by systematic sampling, with the shares that they stand for."""
    if len(group.members) <= count:
        return group
    evenly_spaced = (np.arange(count) + 0.5) / count
    rows, hits = np.unique(np.searchsorted(group.shares.cumsum(), evenly_spaced), return_counts=True)
    return _Group(group.members[rows], shares=hits / count)


def _shortlist(
    problem: AssortmentProblem, group: _Group, candidates: Flags, length: int, starts: Assortments
) -> Integers:
    """Return the `length` most promising candidates, and any more that the rules or the starts need.

    Those come first that earn most in the members' own optima, and then the dearest.
    """
    earned = np.zeros(len(candidates))
    for block in problem.blocks(len(group.members)):
        members = group.members[block]
        optima = problem.optima(members).assortments
        earnings = problem.sales(members, optima).earnings * group.shares[block][optima.rows]
        earned += np.bincount(optima.items, earnings, len(earned))
    items = np.flatnonzero(candidates)
    revenues = problem.terms(group.members[:1], Assortments.repeated(items, 1)).revenues
    ranked = items[np.lexsort((-revenues, -earned[items]))]

    limits = problem.limits
    needed = [np.flatnonzero(limits.included), starts.items[candidates[starts.items]]]
    for category in range(len(limits.caps)):  # so that the minimum size can be met under the caps
        needed.append(ranked[limits.categories[ranked] == category][: limits.min_size])
    return np.union1d(ranked[:length], np.concatenate(needed))


def _valued(problem: AssortmentProblem, group: _Group, items: Integers, bound: float) -> GroupAssortment:
    """Forecast the sales of these items over all the members."""
    probabilities = np.zeros(len(items))
    earnings = np.zeros(len(items))
    lowest_revenues = np.full(len(items), np.inf)
    highest_revenues = np.full(len(items), -np.inf)
    for block in problem.blocks(len(group.members)):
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
    if bound - expected_revenue <= _ROUNDING * np.abs(earnings).sum():
        bound = expected_revenue
    order = np.lexsort((-probabilities, -revenues))
    return GroupAssortment(items[order], revenues[order], probabilities[order], expected_revenue, bound)
