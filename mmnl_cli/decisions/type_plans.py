"""The best assortment for each type by itself.

It is exact, unless λ < 1 and the rules force a loss. Making that least is as hard as the subset-sum problem,
so branch and bound does what it can within a limit.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Flags, Floats, Integers, slices, spans
from mmnl_cli.compiled.threads import in_parallel
from mmnl_cli.decisions.catalogue import Assortments, Catalogue
from mmnl_cli.decisions.market import Market, Sales, Visitors
from mmnl_cli.decisions.rules import Rules
from mmnl_cli.decisions.search.branch_and_bound import branch_and_bound
from mmnl_cli.decisions.search.local_search import Mixture, local_search
from mmnl_cli.decisions.search.optimum import CommonOffers, OfferLists, best_assortments
from mmnl_cli.decisions.search.slots import share_slots
from mmnl_cli.decisions.shop import Category, Shop
from mmnl_cli.model import Model

BLOCK_REVENUES = 2**25  # held at once where categories share slots. Each block opens every market anew

# At so high a utility of no purchase, sales do not compete, and the best set is simply the best liked.
_NO_COMPETITION = 1e9
_WORK_FOR_A_LOSS = 2_000_000  # of branch and bound, for one type: a few milliseconds


class Optima(NamedTuple):
    """The best assortment of each of a block of visitors."""

    assortments: Assortments  # dearest first; empty where the rules allow none
    utilities: Floats  # (offers,)
    feasible: Flags  # (visitors,) whether the rules allow any
    proved: Flags  # (visitors,) whether it is known to be the best


@dataclass(frozen=True)
class TypeOptimiser:
    """Finds the optimum of each visitor to a market, within the rules of its category."""

    market: Market
    category: Category

    def blocks(self, threads: int = 1) -> list[slice]:
        """Divide the visitors so that a block's optima fit in memory."""
        return self.market.blocks(self.category.limits.max_size, threads)

    def optima(self, rows: slice, max_sizes: Integers | None = None) -> Optima:
        """Solve for a block of visitors. With (visitors,) `max_sizes`, each has a limit of its own."""
        block = self.market.among(rows)
        limits = self.category.limits
        outside = block.outside_utilities
        dissimilarity = block.dissimilarity
        if not block.catalogue.has_revenues:
            outside = np.full(len(block), _NO_COMPETITION)
            dissimilarity = 1
        sizes = np.full(len(block), limits.max_size) if max_sizes is None else max_sizes[rows]
        type_vectors = block.vectors.types[block.type_rows]
        found, feasible, proved = best_assortments(
            type_vectors, outside, dissimilarity, self._common_offers, self._own_offers(block), limits, sizes
        )
        if proved.all():
            return Optima(Assortments(found.offsets, found.items), found.utilities, feasible, proved)

        sets = np.split(found.items, found.offsets[1:-1])
        for row in np.flatnonzero(~proved).tolist():
            visitor = block.among(slice(row, row + 1), shares=np.ones(1))
            sets[row], proved[row] = self._least_loss(visitor, int(sizes[row]), sets[row])
        assortments = Assortments(np.cumsum([0, *map(len, sets)]), np.concatenate(sets))
        return Optima(assortments, block.utilities(block.terms(assortments)), feasible, proved)

    def solved(self, max_sizes: Integers | None = None) -> Iterator[tuple[slice, Optima, Sales]]:
        """Yield each block of visitors, with its optima and what they sell."""
        for rows in self.blocks():
            optima = self.optima(rows, max_sizes)
            yield rows, optima, self.market.among(rows).offering_each(optima.assortments).sales()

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

    def _least_loss(self, visitor: Market, max_size: int, start: Integers) -> tuple[Integers, bool]:
        """Improve on one visitor's assortment, as for a group of one, and say whether it is proved."""
        items = np.flatnonzero(open_to_all(visitor, self.category))
        mixture = Mixture.of(visitor, self.category.limits._replace(max_size=max_size), items)
        incumbent = local_search(mixture, [np.isin(items, start)])
        assert incumbent is not None  # the start meets the limits
        offered, bound = branch_and_bound(mixture, incumbent, _WORK_FOR_A_LOSS)
        dearest_first = np.lexsort((-mixture.utilities[offered, 0], -mixture.revenues[offered, 0]))
        return items[offered][dearest_first], math.isclose(mixture.revenue(offered), bound)


def open_to_all(group: Market, category: Category) -> Flags:
    """Mark the items that may be offered to every type in the group."""
    items = category.allowed & group.catalogue.available_to_all(group.visitors.in_catalogue)
    if category.skip_bought:
        bought = group.bought_before().items
        items[bought] &= category.limits.included[bought]
    return items


def shared_sizes(shop: Shop, visitors: Visitors, threads: int) -> Iterator[tuple[slice, Integers | None]]:
    """Yield blocks of visitors, each with the (visitors, categories) slots that earn most in all.

    If the categories do not compete for slots, there is one block, with None.
    """
    slots = shop.total_size
    if slots is None or not len(visitors):
        yield slice(0, len(visitors)), None
        return
    fewest = np.array([category.limits.fewest for category in shop.categories])
    most = np.array([min(category.limits.max_size, slots) for category in shop.categories])
    offsets = np.append(0, np.cumsum(most - fewest + 1))
    for rows in slices(len(visitors), BLOCK_REVENUES // int(offsets[-1])):
        yield rows, fewest + _spare_slots(shop, visitors[rows], slots, offsets, threads)


def _spare_slots(shop: Shop, visitors: Visitors, slots: int, offsets: Integers, threads: int) -> Integers:
    """Return the (visitors, categories) slots that each category gets beyond the fewest that it needs."""

    def solve(category: Category) -> tuple[Floats, Flags]:
        return _revenue_by_size(shop.market(category, visitors), category, slots)

    revenues = np.empty((len(visitors), offsets[-1]))
    spare = np.full(len(visitors), slots)
    for place, (by_size, feasible) in enumerate(shop.in_each_category(solve, "Trying each size", threads)):
        category = shop.categories[place]
        revenues[:, offsets[place] : offsets[place + 1]] = category.weight * by_size
        spare -= category.limits.fewest * feasible
    parts = slices(len(visitors), math.ceil(len(visitors) / threads))
    return np.vstack(in_parallel(lambda rows: share_slots(revenues[rows], offsets, spare[rows]), parts))


def _revenue_by_size(market: Market, category: Category, slots: int) -> tuple[Floats, Flags]:
    """Return the (visitors, sizes) best revenues from the fewest items up, and who can meet the rules.

    It solves for the largest size, and then for each size that is too small to hold that optimum.
    """
    fewest = category.limits.fewest
    most = min(category.limits.max_size, slots)
    best, sizes, feasible = _best_revenues(market, category, np.full(len(market), most))
    revenues = np.repeat(best[:, None], most - fewest + 1, axis=1)
    rows, smaller = spans(np.full(len(market), fewest), np.maximum(sizes, fewest))
    revenues[rows, smaller - fewest], _, _ = _best_revenues(market.among(rows), category, smaller)
    return revenues, feasible


def _best_revenues(market: Market, category: Category, max_sizes: Integers) -> tuple[Floats, Integers, Flags]:
    """Return the revenue and the size of each visitor's optimum, and whether it has one."""
    revenues = np.empty(len(market))
    sizes = np.empty(len(market), np.int64)
    feasible = np.empty(len(market), np.bool_)
    for rows, optima, sales in TypeOptimiser(market, category).solved(max_sizes):
        revenues[rows] = sales.expected_revenues
        sizes[rows] = optima.assortments.sizes
        feasible[rows] = optima.feasible
    return revenues, sizes, feasible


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
        return TypeOptimiser(
            shop.market(category, Visitors.of(of_model, catalogue, truth.types.ids)), category
        )

    def mean_revenue(planner: TypeOptimiser) -> float:
        total = 0.0
        for rows in planner.blocks():
            market = true.market.among(rows).offering_each(planner.optima(rows).assortments)
            total += market.sales().expected_revenues.sum()
        return total / len(truth.types)

    believed = optimiser(model, believed_rate)
    true = optimiser(truth, true_rate)
    return mean_revenue(believed), mean_revenue(true)
