"""The best assortment for each type by itself.

It is exact for a nested logit, unless λ < 1 and the rules force a loss. That is NP-hard, and so is a type
with hidden segments. Branch and bound then proves what it can within a limit.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Flags, Floats, Integers, offsets_of, slices, spans
from mmnl_cli.decisions.catalogue import Assortments, Catalogue
from mmnl_cli.decisions.market import Market
from mmnl_cli.decisions.rules import Rules
from mmnl_cli.decisions.search.branch_and_bound import branch_and_bound
from mmnl_cli.decisions.search.knapsack import Menu, choose
from mmnl_cli.decisions.search.local_search import Mixture, local_search
from mmnl_cli.decisions.search.optimum import CommonOffers, OfferLists, best_assortments
from mmnl_cli.decisions.search.segment_search import search_segments
from mmnl_cli.decisions.shop import Category, Shop
from mmnl_cli.decisions.visitors import Visitors
from mmnl_cli.model import Model

BLOCK_REVENUES = 2**25  # held at once where categories share slots. Each block opens every market anew

# At so high a utility of no purchase, sales do not compete, and the best set is simply the best liked.
_NO_COMPETITION = 1e9
_OVERWHELMING_UTILITY = 700.0  # beside such an item others underflow, so that its revenue is no bound

# Branch and bound, whose work is counted in items looked at
_WORK_FOR_A_LOSS = 2_000_000  # a few milliseconds
_WORK_FOR_SEGMENTS = 30_000_000
_MOST_PROOFS = 1000  # types × categories, up to which those with segments get it
_MOST_PROVED_ITEMS = 64


class Optima(NamedTuple):
    """The best assortment of each of a block of visitors."""

    assortments: Assortments  # dearest first; empty where the rules allow none
    feasible: Flags  # (visitors,) whether the rules allow any
    revenues: Floats  # (visitors,) what it earns
    bounds: Floats  # (visitors,) no assortment earns more
    proved: Flags  # (visitors,) whether it is known to be the best

    @property
    def gaps(self) -> Floats:
        """The (visitors,) share of its bound by which each may fall short."""
        return np.where(self.proved, 0.0, relative_gaps(self.revenues, self.bounds))


def relative_gaps(revenues: Floats | float, bounds: Floats | float) -> Floats:
    """Return how far revenues fall short of their bounds, as a share of the larger in size."""
    return (bounds - revenues) / np.maximum(np.abs(bounds), np.abs(revenues)).clip(min=np.finfo(float).tiny)


@dataclass(frozen=True)
class TypeOptimiser:
    """Finds the optimum of each visitor to a market, within the rules of its category."""

    market: Market
    category: Category
    proves: bool | None = None  # whether types with segments get branch and bound. By default, if it is cheap

    def blocks(self, threads: int = 1) -> list[slice]:
        """Divide the visitors so that a block's optima fit in memory."""
        is_sparse = self.market.segments == 1 and self.market.stocked is None
        size = self.category.limits.max_size if is_sparse else len(self.category.allowed)
        return self.market.blocks(size, threads)

    def optima(self, rows: slice, max_sizes: Integers | None = None) -> Optima:
        """Solve for a block of visitors. With (visitors,) `max_sizes`, each has a limit of its own."""
        block = self.market.among(rows)
        sizes = np.full(len(block), self.category.limits.max_size) if max_sizes is None else max_sizes[rows]
        # Where all visitors buy, whatever is offered, the best liked items will do for every segment.
        if block.segments == 1 or np.isinf(block.outside_utilities).any() or not sizes.any():
            return self._with_proofs(block, sizes, self._of_logits(block, sizes), _WORK_FOR_A_LOSS)
        optima = self._of_mixtures(block, sizes)
        return self._with_proofs(block, sizes, optima, _WORK_FOR_SEGMENTS) if self.seeks_proofs else optima

    @property
    def seeks_proofs(self) -> bool:
        """Whether types with segments get branch and bound."""
        if self.proves is not None:
            return self.proves
        proofs = len(self.market) * len(self.market.rule.model.categories)
        return proofs <= _MOST_PROOFS and bool(self.category.allowed.sum() <= _MOST_PROVED_ITEMS)

    def _of_logits(self, block: Market, sizes: Integers) -> Optima:
        """Solve exactly, but for losses where λ < 1. Any segments are ignored."""
        has_revenues = block.catalogue.has_revenues
        found = best_assortments(
            block.vectors.types[block.type_rows],
            block.outside_utilities if has_revenues else np.full(len(block), _NO_COMPETITION),
            block.dissimilarity if has_revenues else 1.0,
            self._common_offers,
            self._own_offers(block),
            self.category.limits,
            sizes,
        )
        assortments = Assortments(found.offsets, found.items[: found.offsets[-1]])
        revenues = found.revenues
        if not has_revenues:
            revenues = block.offering_each(assortments).sales().expected_revenues
        bounds = np.where(found.proved, revenues, 0.0)  # what is not proved is a loss
        if (overwhelmed := found.peaks > _OVERWHELMING_UTILITY).any():
            bounds[overwhelmed] = max(np.nanmax(block.catalogue.revenues), 0.0)
        return Optima(assortments, found.feasible, revenues, bounds, found.proved)

    def _of_mixtures(self, block: Market, sizes: Integers) -> Optima:
        """Search locally for visitors with segments. Few results are proved."""
        items = np.flatnonzero(self.category.allowed)
        revenues, utilities = block.table(items)
        own = self._own_offers(block)
        withheld = Assortments(own.offsets, own.items).filter(np.isnan(own.revenues))
        utilities[withheld.rows, np.searchsorted(items, withheld.items)] = -np.inf
        limits = self.category.limits.among(items)
        attractions = block.segment_attractions(items)
        offered, feasible, bounds = search_segments(
            revenues, utilities, block.mix, attractions, limits, sizes
        )

        rows, places = offered.nonzero()
        places = places[np.lexsort((-utilities[offered], -revenues[offered], rows))]
        assortments = Assortments.from_pairs(rows, items[places], len(block))
        earned = block.offering_each(assortments).sales().expected_revenues
        return Optima(assortments, feasible, earned, bounds, proved=earned >= bounds)

    @cached_property
    def _common_offers(self) -> CommonOffers:
        catalogue = self.market.catalogue
        revenues = catalogue.revenues[: len(catalogue.items)]
        items = np.flatnonzero(self.category.allowed & ~np.isnan(revenues))
        return CommonOffers.of(items, revenues[items], self.market.common_vectors(items))

    def _own_offers(self, block: Market) -> OfferLists:
        """List what the common offers cannot stand for. A revenue is NaN where the item is withheld."""
        included = self.category.limits.included
        offers = block.exceptions(self.category.allowed, also=np.flatnonzero(included))
        own = offers.assortments
        if self.category.skip_bought:
            width = len(included)
            bought = block.bought_before()
            was_bought = np.isin(own.rows * width + own.items, bought.rows * width + bought.items)
            offers.revenues[was_bought & ~included[own.items]] = np.nan
        return OfferLists(own.offsets, own.items, offers.revenues, block.utilities(offers))

    def _with_proofs(self, block: Market, sizes: Integers, optima: Optima, work_limit: int) -> Optima:
        """Go on from each assortment that is not proved, as for a group of one."""
        if optima.proved.all():
            return optima
        sets = optima.assortments.to_lists()
        for row in np.flatnonzero(~optima.proved).tolist():
            visitor = block.among(slice(row, row + 1), shares=np.ones(1))
            items = np.flatnonzero(open_to_all(visitor, self.category))
            mixture = Mixture.of(visitor, self.category.limits._replace(max_size=int(sizes[row])), items)
            incumbent = local_search(mixture, [np.isin(items, sets[row])])
            assert incumbent is not None  # the start meets the limits
            offered, bound = branch_and_bound(mixture, incumbent, work_limit)
            mean_utilities = mixture.utilities[offered] @ mixture.shares
            sets[row] = items[offered][np.lexsort((-mean_utilities, -mixture.revenues[offered, 0]))]
            optima.revenues[row] = mixture.revenue(offered)
            optima.bounds[row] = min(optima.bounds[row], bound)
            optima.proved[row] = math.isclose(optima.revenues[row], bound)
        return optima._replace(assortments=Assortments.from_lists(sets))


def open_to_all(group: Market, category: Category) -> Flags:
    """Mark the items that may be offered to every type in the group, and that one of its stores stocks."""
    items = category.allowed & group.available_to_all
    if category.skip_bought:
        bought = group.bought_before().items
        items[bought] &= category.limits.included[bought]
    return items


def shared_slots(
    shop: Shop, visitors: Visitors, threads: int
) -> Iterator[tuple[slice, Integers | None, Floats | None]]:
    """Yield blocks of visitors, with the (visitors, categories) slots that earn most, and each one's gap.

    If the categories do not compete for slots, there is one block, with None for both.
    """
    slots = shop.total_size
    if slots is None or not len(visitors):
        yield slice(0, len(visitors)), None, None
        return
    fewest = np.array([category.limits.fewest for category in shop.categories])
    most = np.array([min(category.limits.max_size, slots) for category in shop.categories])
    offsets = offsets_of(most - fewest + 1)
    for rows in slices(len(visitors), BLOCK_REVENUES // int(offsets[-1])):
        spare, gaps = _spare_slots(shop, visitors[rows], slots, offsets, threads)
        yield rows, fewest + spare, gaps


def _spare_slots(
    shop: Shop, visitors: Visitors, slots: int, offsets: Integers, threads: int
) -> tuple[Integers, Floats]:
    """Return the (visitors, categories) slots beyond the fewest that each needs, and the visitors' gaps."""

    def solve(category: Category) -> tuple[Floats, Flags]:
        return _figures_by_size(TypeOptimiser(shop.market(category, visitors), category), slots)

    figures = revenues, bounds = np.empty((2, len(visitors), offsets[-1]))
    spare = np.full(len(visitors), slots)
    for place, (by_size, feasible) in enumerate(shop.in_each_category(solve, "Trying each size", threads)):
        category = shop.categories[place]
        figures[:, :, offsets[place] : offsets[place + 1]] = category.weight * by_size
        spare -= category.limits.fewest * feasible

    _, extra = spans(np.zeros(len(offsets) - 1, np.int64), np.diff(offsets))
    uses = extra[:, None].astype(np.float64)
    given = np.empty((len(visitors), len(offsets) - 1), np.int64)
    gaps = np.empty(len(visitors))
    for row, limits in enumerate(spare[:, None].astype(np.float64)):
        options, bound = choose(Menu(uses, revenues[row]), offsets, limits)
        assert options is not None  # no spare slot need be used
        if not np.array_equal(revenues[row], bounds[row]):
            bound = choose(Menu(uses, bounds[row]), offsets, limits).bound
        given[row] = extra[options]
        gaps[row] = relative_gaps(math.fsum(revenues[row, options]), bound)
    return given, gaps


def _figures_by_size(optimiser: TypeOptimiser, slots: int) -> tuple[Floats, Flags]:
    """Return the (2, visitors, sizes) revenues and bounds from the fewest items up, and who has any.

    It solves for the largest size, and then for each smaller one that is not proved to do as well.
    """
    market, limits = optimiser.market, optimiser.category.limits
    most = min(limits.max_size, slots)
    figures = np.empty((2, len(market), most - limits.fewest + 1))
    feasible = np.empty(len(market), np.bool_)
    enough = np.empty(len(market), np.int64)
    for block in optimiser.blocks():
        optima = optimiser.optima(block, np.full(len(market), most))
        figures[:, block] = _figures(optima)[:, :, None]
        feasible[block] = optima.feasible
        enough[block] = np.where(optima.proved, optima.assortments.sizes.clip(min=limits.fewest), most)

    rows, sizes = spans(np.full(len(market), limits.fewest), enough)
    optimiser = TypeOptimiser(market.among(rows), optimiser.category, optimiser.seeks_proofs)
    for block in optimiser.blocks():
        figures[:, rows[block], sizes[block] - limits.fewest] = _figures(optimiser.optima(block, sizes))
    return figures, feasible


def _figures(optima: Optima) -> Floats:
    return np.array([optima.revenues, np.where(optima.proved, optima.revenues, optima.bounds)])


def true_revenues(
    model: Model,
    truth: Model,
    catalogue: Catalogue,
    rules: Rules,
    believed_rate: float | None,
    true_rate: float | None,
) -> tuple[float, float]:
    """Return what the model's optima earn if the truth does the choosing, and what the truth's own earn.

    Both are means over the truth's types. The rates are of no purchase, for a model that has not learned it.
    """

    def optimiser(of_model: Model, rate: float | None) -> TypeOptimiser:
        shop = Shop.open(of_model, catalogue, rules, rate)
        [category] = shop.categories
        visitors = Visitors.of(of_model, catalogue, truth.types.ids)
        return TypeOptimiser(shop.market(category, visitors), category)

    def mean_revenue(planner: TypeOptimiser) -> float:
        total = 0.0
        for rows in planner.blocks():
            market = true.market.among(rows).offering_each(planner.optima(rows).assortments)
            total += market.sales().expected_revenues.sum()
        return total / len(truth.types)

    believed = optimiser(model, believed_rate)
    true = optimiser(truth, true_rate)
    return mean_revenue(believed), mean_revenue(true)
