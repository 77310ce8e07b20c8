"""One assortment for all the types of a group, with a bound on how much better any other could do.

Local search finds it, and in small cases branch and bound proves it. A large group is searched on a sample,
and the result is then valued on all of its types. A group's assortments in all categories are its *range*.
"""

import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeVar

import numpy as np

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.compiled.threads import in_threads
from mmnl_cli.decisions.budgets import CHANGES, SIZE, Budgets, Candidates
from mmnl_cli.decisions.catalogue import Assortments
from mmnl_cli.decisions.market import Market
from mmnl_cli.decisions.present_range import PresentRange, shared_range
from mmnl_cli.decisions.search import large_groups
from mmnl_cli.decisions.search.branch_and_bound import branch_and_bound
from mmnl_cli.decisions.search.frontier import Frontier, least_uses
from mmnl_cli.decisions.search.knapsack import Menu
from mmnl_cli.decisions.search.local_search import Mixture, local_search
from mmnl_cli.decisions.search.optimum import Limits
from mmnl_cli.decisions.shop import Category, Exploration, Shop
from mmnl_cli.decisions.type_plans import TypeOptimiser, open_to_all, relative_gaps
from mmnl_cli.decisions.visitors import Visitors
from mmnl_cli.errors import UsageError

Result = TypeVar("Result")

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

# Sets × (types + items) up to which all sets are tried, where budgets tell items apart
_FEW_TRIED = 2**22
_MOST_TRIED = 2**25

_NO_ITEMS = np.zeros(0, np.int64)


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
    gaps: list[float]  # each category's own, or if they share a budget the whole range's
    gap: float  # how far the whole range falls short of its bound, as a share. At 0 it is proved the best

    @property
    def expected_revenues(self) -> Floats:
        """The (categories,) revenue of a visit to each."""
        return np.array([assortment.expected_revenue for assortment in self.assortments])


class _Shortlist(NamedTuple):
    """What the search of one category yields for a group, where categories share budgets."""

    candidates: Candidates
    likely: GroupAssortment  # the one that will probably be chosen, already valued
    present: Integers | None  # the items on offer now, if changes are limited and the rules allow these


@dataclass(frozen=True)
class RangePlanner:
    """Finds the best range for each group."""

    shop: Shop
    budgets: Budgets
    present: PresentRange
    exact: bool | None  # forces or forbids the search for a proof, which otherwise runs on small cases
    threads: int

    def ranges(self, visitors: Visitors) -> list[Range]:
        """Find the range of each of the visitors' groups."""
        return self._within_budgets(visitors) if self.budgets.by_flag else self._by_category(visitors)

    def explored_ranges(self, visitors: Visitors, draw: int) -> list[Range]:
        """Like `ranges`, under a draw for each group. The gaps are the draw's, and forecasts the model's."""
        ranges = []
        for name, rows in visitors.rows_by_group.items():
            exploration = Exploration(draw + zlib.crc32(name.encode()), separate=False)
            ranges += replace(self, shop=replace(self.shop, exploration=exploration)).ranges(visitors[rows])
        chosen = [[one.items for one in found.assortments] for found in ranges]
        valued = self._valued(visitors, chosen)
        return [replace(found, assortments=of_group) for found, of_group in zip(ranges, valued, strict=True)]

    def _by_category(self, visitors: Visitors) -> list[Range]:
        """Solve each category by itself."""
        nothing = GroupAssortment(_NO_ITEMS, np.zeros(0), np.zeros(0), expected_revenue=0.0, bound=0.0)
        ranges = []
        for found in self._searched(visitors, self._best):
            assortments = [assortment or nothing for assortment in found]
            feasible = [assortment is not None for assortment in found]
            gaps = [float(relative_gaps(one.expected_revenue, one.bound)) for one in assortments]
            bound = math.fsum(self.shop.weights * [assortment.bound for assortment in assortments])
            ranges.append(Range(assortments, feasible, gaps, self._gap(assortments, bound)))
        return ranges

    def _best(self, group: Market, category: Category, _present: Flags) -> GroupAssortment | None:
        """Search one category. A whole shop's types seldom buy in it, so a plain sample would miss them."""
        limits = category.limits
        candidates = open_to_all(group, category)
        items = int(candidates.sum())
        is_whole_shop = self.shop.model.by_category or self.shop.model.history is not None
        if is_whole_shop and min(items, limits.max_size) == 0 and limits.fewest == 0:
            return GroupAssortment.of(group, _NO_ITEMS, 0.0)
        work_limit = _work_for_proof(len(group), items, self.exact, few_sets_too=is_whole_shop)
        is_large = len(group) > large_groups.SURROGATE_TYPES and not work_limit
        if not (is_whole_shop and is_large) or items > _MANY_ITEMS:
            return search_group(group, category, work_limit)
        if not candidates[limits.included].all() or not items:
            return None
        summed = large_groups.LargeGroup.of(group, np.flatnonzero(candidates))
        sets, bounds = _best_at_sizes(summed.surrogate(limits), summed, [limits.max_size], work_limit)
        return GroupAssortment.of(group, summed.items[sets[0]], bounds[0]) if len(sets) else None

    def _within_budgets(self, visitors: Visitors) -> list[Range]:
        """List the sets that are worth having in each category, and then choose among them."""
        searched = self._searched(visitors, self._shortlist)
        candidates = [[one.candidates for one in of_group] for of_group in searched]
        whom = [""] if visitors.groups is None else [f" for '{name}'" for name in visitors.rows_by_group]
        chosen, bounds = zip(*map(self.budgets.shared, candidates, whom), strict=True)
        valued = self._valued(visitors, chosen, [[one.likely for one in of_group] for of_group in searched])
        if CHANGES in self.budgets.by_flag:  # a search on a sample can end below where it began
            unchanged = [self._present_sets(one) or sets for one, sets in zip(searched, chosen, strict=True)]
            pairs = zip(valued, self._valued(visitors, unchanged, valued), strict=True)
            valued = [max(pair, key=self._revenue) for pair in pairs]

        ranges = []
        for categories, bound, assortments in zip(candidates, bounds, valued, strict=True):
            gap = self._gap(assortments, bound)
            feasible = [one.feasible for one in categories]
            ranges.append(Range(assortments, feasible, [gap] * len(categories), gap))
        return ranges

    def _shortlist(self, group: Market, category: Category, present: Flags) -> _Shortlist:
        """Find one category's candidates, and value a likely one while its market is open.

        That is the one which earns most, or the empty one under a total size, which seldom has room for it.
        """
        budgets = self.budgets
        is_open = open_to_all(group, category)
        items = np.flatnonzero(is_open)
        costs, of_none = budgets.costs(category, items, present)
        limits = category.limits.among(items)
        limits = limits._replace(max_size=min(limits.max_size, int(budgets.by_flag.get(SIZE, len(items)))))
        if not is_open[category.limits.included].all() or limits.largest < limits.fewest:
            nothing = Candidates.only(_NO_ITEMS, of_none, 0.0, feasible=False)
            return _Shortlist(nothing, GroupAssortment.of(group, _NO_ITEMS), None)

        may_stay = CHANGES in budgets.by_flag and is_open[present].all() and limits.allows(present[items])
        kept = np.flatnonzero(present) if may_stay else None
        if limits.largest == limits.included.sum():
            forced = GroupAssortment.of(group, items[limits.included])
            uses = limits.included @ costs + of_none
            revenue = category.weight * forced.expected_revenue
            return _Shortlist(Candidates.only(items[limits.included], uses, revenue), forced, kept)

        sets, revenues, bounds = self._sets(group, category, items, limits, costs, budgets.limits - of_none)
        by_size = least_uses(limits, costs)[0] + of_none
        has_room = len(sets) > 0 and budgets.tell_items_apart
        likely = GroupAssortment.of(group, items[sets[revenues.argmax()]] if has_room else _NO_ITEMS)
        if budgets.by_flag.get(CHANGES) == 0:  # no set but the present one can fit
            revenues, bounds = np.full(len(sets), likely.expected_revenue), None
        found = Menu(sets @ costs + of_none, category.weight * revenues)
        bounding = None if bounds is None else Menu(by_size, category.weight * bounds)
        return _Shortlist(Candidates(items, sets, found, bounding, by_size.min(axis=0)), likely, kept)

    def _sets(
        self, group: Market, category: Category, items: Integers, limits: Limits, costs: Floats, room: Floats
    ) -> tuple[Flags, Floats, Floats | None]:
        """Return the sets that earn most for what they use, their revenues, and if unproved a bound by size.

        The costs are (items, budgets), and `room` is what each budget allows if no other category uses any.
        """
        exact, only_counts = self.exact, not self.budgets.tell_items_apart
        work_limit = _work_for_proof(len(group), len(items), exact, few_sets_too=True)
        is_whole = work_limit or len(group) <= large_groups.SURROGATE_TYPES
        summed = None if is_whole else large_groups.LargeGroup.of(group, items)
        mixture = summed.surrogate(category.limits) if summed else Mixture.of(group, category.limits, items)
        frontier = Frontier(replace(mixture, limits=limits), costs, room)
        seeks_proof = not only_counts and is_whole and exact is not False
        if seeks_proof and (proved := frontier.of_all_sets(_MOST_TRIED if exact else _FEW_TRIED)):
            return *proved, None

        summed = summed or large_groups.LargeGroup.of(group, items)
        sizes = range(limits.fewest, limits.largest + 1)
        if only_counts:
            sets, bounds = _best_at_sizes(mixture, summed, sizes, work_limit)
            return sets, np.array([mixture.revenue(offered) for offered in sets]), bounds
        _, starts = least_uses(limits, costs)
        bounds = summed.bounds(limits.included, sizes)
        if is_whole:  # the best set of any use is then cheap to find. It is a start, and has a closer bound
            best = search_group(group, category, work_limit)
            assert best is not None
            starts, bounds = np.vstack([starts, np.isin(items, best.items)]), bounds.clip(max=best.bound)
        return *frontier.near(starts), bounds

    def _present_sets(self, shortlists: Sequence[_Shortlist]) -> list[Integers] | None:
        """Return a group's present items in each category, unless a rule or a budget forbids them."""
        sets = [one.present for one in shortlists if one.present is not None]
        if len(sets) < len(shortlists):
            return None
        in_shop = [one.items[items] for one, items in zip(self.shop.categories, sets, strict=True)]
        return sets if self.budgets.allow_keeping(np.concatenate(in_shop)) else None

    def _searched(
        self, visitors: Visitors, search: Callable[[Market, Category, Flags], Result]
    ) -> list[tuple[Result, ...]]:
        """Search for each group in each category, given the items that it has there now."""
        for_groups = max(self.threads // len(self.shop.categories), 1)
        assignments = self.present.assignments(visitors)

        def in_category(category: Category) -> list[Result]:
            def of_group(group: Market) -> Result:
                present = shared_range(group)
                return search(group, self.present.keeping(category, present), present)

            market = self.present.on_offer(self.shop.market(category, visitors), category, assignments)
            return list(in_threads(of_group, market.groups(), for_groups))

        found = self.shop.in_each_category(in_category, "Choosing", self.threads // for_groups)
        return list(zip(*found, strict=True))

    def _valued(
        self,
        visitors: Visitors,
        chosen: Sequence[list[Integers]],
        known: Sequence[list[GroupAssortment]] = (),
    ) -> list[list[GroupAssortment]]:
        """Forecast the sales of each group's items in each category, unless they are `known` already."""

        def value(category: Category) -> list[GroupAssortment]:
            sets = [of_group[category.number] for of_group in chosen]
            forecasts = [of_group[category.number] for of_group in known]
            if known and all(map(np.array_equal, sets, (np.sort(one.items) for one in forecasts))):
                return forecasts
            return list(map(GroupAssortment.of, self.shop.market(category, visitors).groups(), sets))

        by_category = self.shop.in_each_category(value, "Valuing", self.threads)
        return list(map(list, zip(*by_category, strict=True)))

    def _revenue(self, assortments: list[GroupAssortment]) -> float:
        """Return what a visit to the shop earns, given an assortment in each category."""
        return math.fsum(self.shop.weights * [one.expected_revenue for one in assortments])

    def _gap(self, assortments: list[GroupAssortment], bound: float) -> float:
        revenue = self._revenue(assortments)
        turnover = self.shop.weights @ [np.abs(one.revenues) @ one.probabilities for one in assortments]
        return 0.0 if bound - revenue <= _ROUNDING * turnover else float(relative_gaps(revenue, bound))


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
    starts = [np.isin(items, own) | included for own in own_optima.to_lists()]
    offered = local_search(mixture, [included, *starts])
    if offered is None:
        return None
    bound = _bound(group, category, candidates) if bounded else np.inf
    if work_limit and not np.isclose(mixture.revenue(offered), bound, rtol=_ROUNDING, atol=0):
        offered, proved = branch_and_bound(mixture, offered, work_limit)
        bound = min(bound, proved)
    return GroupAssortment.of(group, items[offered], bound)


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
    if group.segments > 1 or (group.stocked_shares[candidates] < 1).any():
        summed = large_groups.LargeGroup.of(group, np.flatnonzero(candidates))
        return float(summed.bounds(category.limits.included[candidates], [category.limits.max_size])[0])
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


def _best_at_sizes(
    mixture: Mixture, summed: large_groups.LargeGroup, sizes: Sequence[int], work_limit: int
) -> tuple[Flags, Floats]:
    """Return a set and a bound for each of the rising sizes, or no set if the limits allow none.

    Branch and bound may do `work_limit` in all.
    """
    offered = mixture.limits.included
    sets = np.empty((len(sizes), len(offered)), np.bool_)
    bounds = summed.bounds(offered, sizes)
    for place, size in enumerate(sizes):
        limited = replace(mixture, limits=mixture.limits._replace(max_size=size))
        if place and size > LARGEST_SWAPPED_SIZE:
            extending = replace(limited, limits=limited.limits._replace(included=offered))
            found = local_search(extending, [offered])
        else:
            found = local_search(limited, [offered, *_best_alone(limited.limits, summed.sums.alone)])
        if found is None:
            return sets[:0], bounds
        offered = found
        if work_limit:
            offered, proved = branch_and_bound(limited, offered, work_limit // len(sizes))
            bounds[place] = min(bounds[place], proved)
        sets[place] = offered
    return sets, bounds


def _best_alone(limits: Limits, earnings_alone: Floats) -> list[Flags]:
    """Make a start of the items that earn most as the only offer, unless there are caps to respect."""
    if len(limits.caps) > 1:
        return []
    scores = np.where(limits.included, np.inf, earnings_alone)
    leading = np.zeros(len(scores), np.bool_)
    leading[np.argsort(-scores, kind="stable")[: limits.max_size]] = True
    return [leading]
