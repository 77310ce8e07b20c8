"""A group's best assortment at each of several sizes, with a bound for each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mmnl_cli.arrays import Flags, Integers
from mmnl_cli.decisions.groups.best import mixture_of
from mmnl_cli.decisions.groups.demand import SAMPLE, Demand
from mmnl_cli.decisions.groups.group import Group
from mmnl_cli.decisions.problem import AssortmentProblem
from mmnl_cli.decisions.search.branch_and_bound import branch_and_bound
from mmnl_cli.decisions.search.local_search import local_search
from mmnl_cli.decisions.search.mixture import Mixture

_SWAPPED = 32  # the size above which one more slot only adds an item to the set before it


@dataclass(frozen=True)
class Option:
    """The best set found of at most some size."""

    items: Integers
    revenue: float  # as the search saw it, which for a large group is an estimate
    bound: float  # no set of that size earns more from the whole group


NOTHING = Option(np.zeros(0, np.int64), revenue=0.0, bound=0.0)


def best_at_sizes(
    problem: AssortmentProblem, group: Group, sizes: Sequence[int], work_limit: int
) -> list[Option] | None:
    """An option for each of the rising sizes, or None if the rules allow no assortment.

    Branch and bound may do `work_limit` in all. If that is 0, a large group is searched through a stand-in.
    """
    candidates = problem.open_to_all(group.members)
    if not candidates[problem.limits.included].all() or candidates.sum() < problem.limits.min_size:
        return None
    if not candidates.any():
        return [NOTHING] * len(sizes)
    items = np.flatnonzero(candidates)
    demand = Demand.of(problem, group, items)
    whole = work_limit > 0 or len(group.members) <= SAMPLE
    mixture = mixture_of(problem, group, items) if whole else demand.stand_in(problem, group)

    included = np.flatnonzero(mixture.limits.included)
    options: list[Option] = []
    offered = mixture.limits.included
    for size in sizes:
        limited = replace(mixture, limits=mixture.limits._replace(max_size=size))
        found = (
            _grown(limited, offered) if options and size > _SWAPPED else _searched(limited, offered, demand)
        )
        if found is None:
            return None
        offered = found
        bound = demand.bound(included, size)
        if work_limit > 0:
            offered, proved = branch_and_bound(limited, offered, work_limit // len(sizes))
            bound = min(bound, proved)
        options.append(Option(items[offered], mixture.revenue(offered), bound))
    return options


def _searched(mixture: Mixture, smaller: Flags, demand: Demand) -> Flags | None:
    """Search from a smaller set, and from the items that earn most alone."""
    limits = mixture.limits
    if len(limits.caps) > 1:  # which a start would have to respect
        return local_search(mixture, [smaller])
    scores = np.where(limits.included, np.inf, demand.totals.alone)
    leading = np.zeros(len(scores), np.bool_)
    leading[np.argsort(-scores, kind="stable")[: limits.max_size]] = True
    return local_search(mixture, [smaller, leading])


def _grown(mixture: Mixture, smaller: Flags) -> Flags | None:
    return local_search(replace(mixture, limits=mixture.limits._replace(included=smaller)), [smaller])
