"""One assortment for all the types of a group, with a bound on how much better any other could do.

Local search finds it, and in small cases branch and bound proves it. A large group is searched on a sample,
and the result is then valued on all of its types. A group's assortments in all categories are its *range*.
"""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.compiled.threads import in_threads
from mmnl_cli.decisions.catalogue import Assortments
from mmnl_cli.decisions.market import Market, Visitors
from mmnl_cli.decisions.search import large_groups
from mmnl_cli.decisions.search.branch_and_bound import branch_and_bound
from mmnl_cli.decisions.search.local_search import Mixture, local_search
from mmnl_cli.decisions.search.optimum import Limits
from mmnl_cli.decisions.search.slots import share_slots
from mmnl_cli.decisions.shop import Category, Exploration, Shop
from mmnl_cli.decisions.type_plans import TypeOptimiser, open_to_all, relative_gaps
from mmnl_cli.errors import UsageError

LARGEST_SWAPPED_SIZE = 32  # above which one more slot only adds an item to the set before it

_ROUNDING = 1e-12  # a relative difference below this is none

# Local search
_STARTS = 8  # types whose own optimum is a start
_SMALLEST_SAMPLE = 128
_LARGEST_SAMPLE = 2048
_SHORTLIST = 512  # items
_MANY_ITEMS = 1024  # beyond which a search needs a shortlist
_ROUND_WORK = 30_000_000  # the types × items × assortment size that a round of swaps should cost

# Branch and bound can take exponential time. Its work is counted in items looked at, so that runs repeat.
_SMALL_ITEMS = 32
_SMALL_PAIRS = 400  # types × items
_FEW_SETS = 2**20  # types × sets of items
_SMALL_WORK = 300_000_000  # under a second
_EXACT_PAIRS = 20_000
_EXACT_WORK = 200_000_000_000  # about five minutes


class Solution(NamedTuple):
    """The best set that a search found."""

    items: Integers
    revenue: float  # as the search saw it, which for a large group is an estimate
    bound: float  # no set within the limits earns more from the whole group


_EMPTY = Solution(np.zeros(0, np.int64), revenue=0.0, bound=0.0)


@dataclass(frozen=True)
class GroupAssortment:
    """A group's assortment, dearest first. Its figures are for one visit, averaged over the group."""

    items: Integers  # (offers,)
    revenues: Floats  # (offers,) of a sale; a mean where types differ
    probabilities: Floats  # (offers,)
    expected_revenue: float
    bound: float  # no assortment within the rules earns more

    @classmethod
    def of(cls, group: Market, items: Integers, bound: float = np.inf) -> Self:
        """Forecast the sales of these items to all of the group."""
        if not len(items):
            return cls(items, np.zeros(0), np.zeros(0), 0.0, max(bound, 0.0))
        demand = group.offering(items).demand()
        probabilities = demand.probabilities[items]
        earnings = demand.earnings[items]
        if bound - earnings.sum() <= _ROUNDING * np.abs(earnings).sum():
            bound = earnings.sum()

        # A revenue that all types share is taken from the catalogue, and so is free of rounding.
        listed_revenues = group.listed_revenues(items)
        is_bought = probabilities > np.finfo(float).tiny
        means = np.divide(earnings, probabilities, out=listed_revenues.copy(), where=is_bought)
        revenues = np.where(np.isclose(means, listed_revenues, rtol=1e-10, atol=0), listed_revenues, means)
        order = np.lexsort((-probabilities, -revenues))
        return cls(items[order], revenues[order], probabilities[order], float(earnings.sum()), float(bound))


@dataclass(frozen=True)
class Range:
    """A group's assortments. The lists have an entry for each of the shop's categories."""

    assortments: list[GroupAssortment]
    feasible: list[bool]  # whether the rules allow any assortment
    gaps: list[float]  # each category's own, or if they share slots the whole range's
    gap: float  # how far the whole range falls short of its bound, as a share. At 0 it is proved the best

    @property
    def expected_revenues(self) -> Floats:
        """The (categories,) revenue of a visit to each."""
        return np.array([assortment.expected_revenue for assortment in self.assortments])


def best_ranges(shop: Shop, visitors: Visitors, exact: bool | None, threads: int) -> list[Range]:
    """Find the best range for each of the visitors' groups.

    `exact` forces or forbids branch and bound, which otherwise runs on small cases.
    """
    if shop.total_size is not None:
        return _ranges_sharing_slots(shop, visitors, shop.total_size, exact, threads)
    for_groups = max(threads // len(shop.categories), 1)

    def search(category: Category) -> list[GroupAssortment | None]:
        groups = shop.market(category, visitors).groups()
        return list(in_threads(lambda group: _best(shop, group, category, exact), groups, for_groups))

    ranges = []
    for found in zip(*shop.in_each_category(search, "Choosing", threads // for_groups), strict=True):
        nothing = GroupAssortment(_EMPTY.items, np.zeros(0), np.zeros(0), expected_revenue=0.0, bound=0.0)
        assortments = [assortment or nothing for assortment in found]
        feasible = [assortment is not None for assortment in found]
        gaps = [float(relative_gaps(one.expected_revenue, one.bound)) for one in assortments]
        bound = _total(shop, [assortment.bound for assortment in assortments])
        ranges.append(Range(assortments, feasible, gaps, _gap(shop, assortments, bound)))
    return ranges


def explored_ranges(
    shop: Shop, visitors: Visitors, draw: int, exact: bool | None, threads: int
) -> list[Range]:
    """Like `best_ranges`, under a draw for each group. The gaps are the draw's, and forecasts the model's."""
    ranges = []
    for name, rows in visitors.rows_by_group.items():
        exploring = replace(shop, exploration=Exploration(draw + zlib.crc32(name.encode()), separate=False))
        ranges += best_ranges(exploring, visitors[rows], exact, threads)
    chosen = [[Solution(one.items, 0.0, np.inf) for one in found.assortments] for found in ranges]
    valued = _valued(shop, visitors, chosen, threads)
    return [
        replace(found, assortments=assortments) for found, assortments in zip(ranges, valued, strict=True)
    ]


def search_group(
    group: Market, category: Category, work_limit: int = 0, *, bounded: bool = True
) -> GroupAssortment | None:
    """Search from the types' own optima for the group's assortment. Returns None if the rules allow none.

    Args:
        work_limit: For branch and bound, which follows local search unless this is 0.
        bounded: Whether to work out an upper bound, which costs an optimum for every type.
    """
    candidates = open_to_all(group, category)
    if not candidates[category.limits.included].all() or not candidates.any():
        return None
    some_types = group.sample(group.visitors.shares, _STARTS)
    own_optima = TypeOptimiser(some_types, category, proves=False).optima(slice(None)).assortments
    sample, items = group, np.flatnonzero(candidates)
    if not work_limit:
        sample, items = _affordable_search(group, category, candidates, own_optima)

    mixture = Mixture.of(sample, category.limits, items)
    included = mixture.limits.included
    starts = [np.isin(items, own) | included for own in np.split(own_optima.items, own_optima.offsets[1:-1])]
    offered = local_search(mixture, [included, *starts])
    if offered is None:
        return None
    bound = _bound(group, category, candidates) if bounded else np.inf
    if work_limit and not np.isclose(mixture.revenue(offered), bound, rtol=_ROUNDING, atol=0):
        offered, proved = branch_and_bound(mixture, offered, work_limit)
        bound = min(bound, proved)
    return GroupAssortment.of(group, items[offered], bound)


def _best(shop: Shop, group: Market, category: Category, exact: bool | None) -> GroupAssortment | None:
    """Choose the search. A whole shop's customers seldom buy in any one category, so a sample misses them."""
    limits = category.limits
    items = int(open_to_all(group, category).sum())
    is_whole_shop = shop.model.by_category or shop.model.history is not None
    if is_whole_shop and min(items, limits.max_size) == 0 and limits.fewest == 0:
        return GroupAssortment.of(group, _EMPTY.items, _EMPTY.bound)
    work_limit = _work_for_proof(len(group), items, exact, few_sets_too=is_whole_shop)
    if not is_whole_shop or work_limit or len(group) <= large_groups.SURROGATE_TYPES or items > _MANY_ITEMS:
        return search_group(group, category, work_limit)
    found = _best_at_sizes(group, category, [limits.max_size], work_limit)
    return GroupAssortment.of(group, found[0].items, found[0].bound) if found else None


def _work_for_proof(types: int, items: int, exact: bool | None, *, few_sets_too: bool) -> int:
    """Return the work that branch and bound may do, which is 0 if it is not to run.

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


def _bound(group: Market, category: Category, candidates: Flags) -> float:
    """Bound the group's revenue, where possible by what each type would earn from its own assortment."""
    if group.segments > 1 or (group.stockists()[candidates] < 1).any():
        included = np.flatnonzero(category.limits.included[candidates])
        summed = large_groups.LargeGroup.of(group, np.flatnonzero(candidates))
        return summed.bound(included, category.limits.max_size)
    optimiser = TypeOptimiser(group, category)
    return math.fsum(
        group.visitors.shares[rows] @ optimiser.optima(rows).bounds for rows in optimiser.blocks()
    )


def _affordable_search(
    group: Market, category: Category, candidates: Flags, starts: Assortments
) -> tuple[Market, Integers]:
    """Return as large a sample of the types, and as long a shortlist of the items, as is quick to search.

    The shortlist has what earns most in the types' own optima, then the dearest, and all that the rules or
    the starts need.
    """
    items = np.flatnonzero(candidates)
    size = max(int(starts.sizes.max()), 1)
    length = min(max(_SHORTLIST, 2 * size), len(items))
    sample_size = np.clip(_ROUND_WORK // (length * size * group.segments), _SMALLEST_SAMPLE, _LARGEST_SAMPLE)
    sample = group.sample(group.visitors.shares, int(sample_size))
    if length == len(items):
        return sample, items

    earned = np.zeros(len(candidates))
    optimiser = TypeOptimiser(sample, category, proves=False)
    for rows in optimiser.blocks():
        earned += sample.among(rows).offering_each(optimiser.optima(rows).assortments).demand().earnings
    revenues = sample.listed_revenues(items)
    ranked = items[np.lexsort((-revenues, -earned[items]))]

    limits = category.limits
    needed = [np.flatnonzero(limits.included), starts.items[candidates[starts.items]]]
    for capped in range(len(limits.caps)):  # so that the minimum size can be met under the caps
        needed.append(ranked[limits.categories[ranked] == capped][: limits.min_size])
    return sample, np.union1d(ranked[:length], np.concatenate(needed))


# Categories that share slots


def _ranges_sharing_slots(
    shop: Shop, visitors: Visitors, slots: int, exact: bool | None, threads: int
) -> list[Range]:
    def search(category: Category) -> list[list[Solution] | None]:
        sizes = range(category.limits.fewest, min(category.limits.max_size, slots) + 1)
        found = []
        for group in shop.market(category, visitors).groups():
            items = int(open_to_all(group, category).sum())
            work_limit = _work_for_proof(len(group), items, exact, few_sets_too=True)
            found.append(_best_at_sizes(group, category, sizes, work_limit))
        return found

    by_group = list(zip(*shop.in_each_category(search, "Trying each size", threads), strict=True))
    chosen, bounds = zip(*(_share(shop, slots, found) for found in by_group), strict=True)
    ranges = []
    for found, bound, assortments in zip(
        by_group, bounds, _valued(shop, visitors, chosen, threads), strict=True
    ):
        gap = _gap(shop, assortments, bound)
        ranges.append(Range(assortments, [one is not None for one in found], [gap] * len(found), gap))
    return ranges


def _best_at_sizes(
    group: Market, category: Category, sizes: Sequence[int], work_limit: int
) -> list[Solution] | None:
    """Find a solution for each of the rising sizes. Returns None if the rules allow no assortment.

    Branch and bound may do `work_limit` in all. If that is 0, a large group is searched through a surrogate.
    """
    limits = category.limits
    candidates = open_to_all(group, category)
    if not candidates[limits.included].all() or candidates.sum() < limits.min_size:
        return None
    if not candidates.any():
        return [_EMPTY] * len(sizes)
    items = np.flatnonzero(candidates)
    summed = large_groups.LargeGroup.of(group, items)
    is_whole = work_limit or len(group) <= large_groups.SURROGATE_TYPES
    mixture = Mixture.of(group, limits, items) if is_whole else summed.surrogate(limits)
    included = np.flatnonzero(mixture.limits.included)

    solutions: list[Solution] = []
    offered = mixture.limits.included
    for size in sizes:
        limited = replace(mixture, limits=mixture.limits._replace(max_size=size))
        if solutions and size > LARGEST_SWAPPED_SIZE:
            found = local_search(
                replace(limited, limits=limited.limits._replace(included=offered)), [offered]
            )
        else:
            found = local_search(limited, [offered, *_best_alone(limited.limits, summed.sums.alone)])
        if found is None:
            return None
        offered = found
        bound = summed.bound(included, size)
        if work_limit:
            offered, proved = branch_and_bound(limited, offered, work_limit // len(sizes))
            bound = min(bound, proved)
        solutions.append(Solution(items[offered], mixture.revenue(offered), bound))
    return solutions


def _best_alone(limits: Limits, earnings_alone: Floats) -> list[Flags]:
    """Make a start of the items that earn most as the only offer, unless there are caps to respect."""
    if len(limits.caps) > 1:
        return []
    scores = np.where(limits.included, np.inf, earnings_alone)
    leading = np.zeros(len(scores), np.bool_)
    leading[np.argsort(-scores, kind="stable")[: limits.max_size]] = True
    return [leading]


def _share(shop: Shop, slots: int, found: Sequence[list[Solution] | None]) -> tuple[list[Solution], float]:
    """Choose one solution for each category, and bound what any sharing of the slots could earn."""
    needed = sum(category.limits.fewest for category, one in zip(shop.categories, found, strict=True) if one)
    by_category = [solutions or [_EMPTY] for solutions in found]
    counts = [len(solutions) for solutions in by_category]
    weights = np.repeat([category.weight for category in shop.categories], counts)
    flat = [solution for solutions in by_category for solution in solutions]
    figures = weights * np.array([[one.revenue for one in flat], [one.bound for one in flat]])
    offsets = np.append(0, np.cumsum(counts))
    by_revenue, by_bound = offsets[:-1] + share_slots(figures, offsets, np.full(2, slots - needed))
    return [flat[place] for place in by_revenue], math.fsum(figures[1, by_bound])


# Valuing a range


def _valued(
    shop: Shop, visitors: Visitors, chosen: Sequence[list[Solution]], threads: int
) -> list[list[GroupAssortment]]:
    """Forecast the sales of each group's solution in each category."""

    def value(category: Category) -> list[GroupAssortment]:
        groups = shop.market(category, visitors).groups()
        solutions = [of_group[category.number] for of_group in chosen]
        return [
            GroupAssortment.of(group, one.items, one.bound)
            for group, one in zip(groups, solutions, strict=True)
        ]

    return list(map(list, zip(*shop.in_each_category(value, "Valuing", threads), strict=True)))


def _total(shop: Shop, figures: list[float]) -> float:
    """Add up a figure for a visit to each category into one for a visit to the shop."""
    weights = [category.weight for category in shop.categories]
    return math.fsum(np.multiply(weights, figures))


def _gap(shop: Shop, assortments: list[GroupAssortment], bound: float) -> float:
    revenue = _total(shop, [assortment.expected_revenue for assortment in assortments])
    turnover = _total(shop, [float(np.abs(one.revenues) @ one.probabilities) for one in assortments])
    return 0.0 if bound - revenue <= _ROUNDING * turnover else float(relative_gaps(revenue, bound))
