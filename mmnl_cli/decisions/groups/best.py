"""A group's best assortment by local search from its members' own optima, and by branch and bound."""

from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Flags, Integers
from mmnl_cli.decisions.assortments import Assortments
from mmnl_cli.decisions.groups.group import ROUNDING, Group, GroupAssortment, systematic_sample, valued
from mmnl_cli.decisions.problem import AssortmentProblem
from mmnl_cli.decisions.search.branch_and_bound import branch_and_bound
from mmnl_cli.decisions.search.local_search import local_search
from mmnl_cli.decisions.search.mixture import Mixture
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
_FEW_SETS = 2**20  # types × sets of items
_SMALL_WORK = 300_000_000  # under a second
_EXACT_PAIRS = 20_000
_EXACT_WORK = 200_000_000_000  # about five minutes

_OVERWHELMING_UTILITY = 700.0  # beside such an item others underflow, and a type's optimum is not certain


class _SearchSpace(NamedTuple):
    mixture: Mixture
    items: Integers  # the catalogue's number for each of the mixture's items
    starts: list[Flags]


def group_assortment(
    problem: AssortmentProblem, group: Group, work_limit: int = 0, *, bounded: bool = True
) -> GroupAssortment | None:
    """The best assortment found for the members together, or None if the rules allow none.

    Args:
        work_limit: That of branch and bound, which follows local search unless this is 0.
        bounded: Whether to work out an upper bound, which costs an optimum for every member.
    """
    candidates = problem.open_to_all(group.members)
    if not candidates[problem.limits.included].all() or not candidates.any():
        return None
    space = _search_space(problem, group, candidates, whole=work_limit > 0)
    offered = local_search(space.mixture, space.starts)
    if offered is None:
        return None
    bound = _mean_of_own_optima(problem, group) if bounded else np.inf
    if work_limit > 0 and not np.isclose(space.mixture.revenue(offered), bound, rtol=ROUNDING, atol=0):
        searched = branch_and_bound(space.mixture, offered, work_limit)
        offered = searched.offered
        bound = min(bound, searched.bound)
    return valued(problem, group, space.items[offered], bound)


def work_for_proof(types: int, items: int, exact: bool | None, *, few_sets_too: bool) -> int:
    """The work that branch and bound may do, which is 0 if it is not to run.

    Unless `exact` says, it runs on a small case, and with `few_sets_too` also where the types are many but
    there are few sets of items to try.
    """
    if exact:
        if types * items > _EXACT_PAIRS:
            raise UsageError(
                f"--exact takes groups of up to {_EXACT_PAIRS:,} types × items, and one has "
                f"{types:,} × {items:,}. Drop it: local search reports its gap to a bound."
            )
        return _EXACT_WORK
    if exact is not None or items > _SMALL_ITEMS:
        return 0
    few_sets = types * items <= _EXACT_PAIRS and types * 2**items <= _FEW_SETS
    return _SMALL_WORK if types * items <= _SMALL_PAIRS or (few_sets_too and few_sets) else 0


def _mean_of_own_optima(problem: AssortmentProblem, group: Group) -> float:
    """An upper bound: what the group would earn if each member had an assortment of its own."""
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


def _search_space(problem: AssortmentProblem, group: Group, candidates: Flags, whole: bool) -> _SearchSpace:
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

    mixture = mixture_of(problem, group, items)
    included = mixture.limits.included
    starts = [included]
    for own_items in np.split(own_optima.items, own_optima.offsets[1:-1]):
        starts.append(np.isin(items, own_items) | included)
    return _SearchSpace(mixture, items, starts)


def mixture_of(problem: AssortmentProblem, group: Group, items: Integers) -> Mixture:
    """The group's problem over these items, in the form that the searches take."""
    members = group.members
    offers = problem.offers(members, Assortments.repeated(items, len(members)))
    no_purchase = problem.no_purchase_utilities[members.in_model]
    utilities = offers.utilities.reshape(len(members), -1) - no_purchase[:, None]
    revenues = offers.revenues.reshape(len(members), -1)
    return Mixture(group.shares, utilities.T.copy(), revenues.T.copy(), problem.limits.among(items))


def _sample(group: Group, count: int) -> Group:
    """Return up to `count` members, by systematic sampling, with the shares that they stand for."""
    if len(group.members) <= count:
        return group
    rows, shares = systematic_sample(group.shares, count)
    return Group(group.members[rows], shares)


def _shortlist(
    problem: AssortmentProblem, group: Group, candidates: Flags, length: int, starts: Assortments
) -> Integers:
    """The `length` most promising candidates, and any more that the rules or the starts need.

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
