"""Profit and its gradient as functions of the prices, in the form that the search for prices needs.

The forecasts that are reported come from `Market`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Floats, Integers, slices
from mmnl_cli.compiled.threads import in_threads
from mmnl_cli.decisions.market import Market

LARGEST_UTILITY = 300.0  # so that no sum of weights overflows
NO_ATTRACTION = 1e-300  # the sum of weights where nothing is offered, so that it can be divided by
_BLOCK_OFFERS = 2**16  # which stay in the processor's cache
_KEPT_OFFERS = 2**22  # the most that are kept from one pass to the next


class Profit(NamedTuple):
    """What some prices earn."""

    of_types: Floats  # (types,) weighted by their shares
    gradient: Floats  # (items,) of the total
    sensitivity: Floats  # (items,) Σ units sold × |∂utility / ∂price|, near the curvature at a peak
    sales: Floats  # (items,) in units
    volumes: Floats  # (categories,) the sums of those
    volume_gradient: Floats  # (items,) of their category's volume, if that was asked for, or else 0

    @property
    def total(self) -> float:
        """The sum over types."""
        return float(self.of_types.sum())


class OfferTable(NamedTuple):
    """What a few types are offered, at the present prices. As a named tuple, a kernel can take it."""

    prices: Floats  # (items,) of a unit
    units: Floats  # (items,) in a sale
    utilities: Floats  # (types, items) minus infinity where the item is not offered
    revenues: Floats  # (types, items) of a sale
    coefficients: Floats  # (2, types) of the price and of its logarithm
    own_slopes: Floats  # (2, items) what each adds to those
    outside_weights: Floats  # (types,) exp(u₀)
    dissimilarity: float
    shares: Floats  # (types,) of the visits

    def weights(self, prices: Floats) -> Floats:
        """Return the (types, items) exp(utility) at other prices."""
        changes = np.array([prices - self.prices, _log(prices) - _log(self.prices)])
        utilities = self.coefficients.T @ changes
        utilities += self.utilities
        utilities += (self.own_slopes * changes).sum(axis=0)
        return np.exp(np.minimum(utilities, LARGEST_UTILITY, out=utilities), out=utilities)

    def profit(self, prices: Floats, with_volume: bool = False) -> Profit:
        """Apply ∂R/∂pⱼ = Pⱼ (unitsⱼ + (rⱼ − t) ∂uⱼ/∂pⱼ) to each type, whose visit earns R = Σ Pⱼ rⱼ.

        The level t = λ R + (1 − λ) × the mean revenue of a sale is what a further sale takes from the others.
        Volume is the like, with units for revenues that do not move.
        """
        weights = self.weights(prices)
        earnings = self.revenues + self.units * (prices - self.prices)
        earnings *= weights
        ones = np.ones(len(prices))  # a product sums short rows several times as fast as `sum`
        attractions = weights @ ones + NO_ATTRACTION
        earned = earnings @ ones
        totals = self._totals(attractions)
        scales = self.shares / totals  # which turn a weight into sales
        to_level = self.dissimilarity / totals + (1 - self.dissimilarity) / attractions
        sales = self.units * (scales @ weights)

        # A slope ∂u/∂p is the first coefficient, plus the second over the price, plus the item's own slope.
        slope_terms = np.array([ones, np.exp(-_log(prices))])
        slope_terms = np.vstack([slope_terms, (self.own_slopes * slope_terms).sum(axis=0)])
        scaled = np.vstack([self.coefficients * scales, scales])
        through_choices = scaled @ earnings - (scaled * (to_level * earned)) @ weights
        of_volume = np.zeros_like(slope_terms)
        if with_volume:
            levels = to_level * (weights @ self.units)
            of_volume = self.units * (scaled @ weights) - (scaled * levels) @ weights
        return Profit(
            of_types=scales * earned,
            gradient=sales + (slope_terms * through_choices).sum(axis=0),
            sensitivity=self.units * (np.abs(slope_terms) * (np.abs(scaled) @ weights)).sum(axis=0),
            sales=sales,
            volumes=sales.sum(keepdims=True),
            volume_gradient=(slope_terms * of_volume).sum(axis=0),
        )

    def of_lists(self, lists: Floats) -> Floats:
        """Return the (2, lists) profits and volumes of many (lists, items) prices."""
        sums = np.zeros((3, len(lists), len(self.shares)))  # of weights, and of those × revenues and units
        for item, units in enumerate(self.units):
            prices, places = np.unique(lists[:, item], return_inverse=True)
            changes = np.array([prices - self.prices[item], _log(prices) - _log(self.prices)[item]])
            utilities = self.utilities[:, item] + changes.T @ (self.coefficients + self.own_slopes[:, [item]])
            weights = np.exp(np.minimum(utilities, LARGEST_UTILITY))
            revenues = self.revenues[:, item] + units * changes[0, :, None]
            sums += np.array([weights, weights * revenues, weights * units]).take(places, axis=1)
        return np.asarray(sums[1:] / self._totals(sums[0] + NO_ATTRACTION) @ self.shares)

    def _totals(self, attractions: Floats) -> Floats:
        """Return what a weight is divided by to give its probability."""
        return attractions + self.outside_weights * attractions ** (1 - self.dissimilarity)


@dataclass(frozen=True)
class ProfitFunction:
    """The profit of a market. Unless its types are few, their offers are tabulated afresh in each pass."""

    market: Market
    items: Integers  # all that anybody is offered, rising
    prices: Floats  # (items,) the present ones
    coefficients: Floats  # (2, types) of the price and of its logarithm
    own_slopes: Floats  # (2, items) what each adds to the coefficients
    with_volume: bool  # whether the gradient of the volume is wanted too
    threads: int
    _last: dict[bytes, Profit] = field(default_factory=dict, init=False)

    @property
    def shares(self) -> Floats:
        """The (types,) shares of the visits."""
        return self.market.visitors.shares

    def among(self, types: slice | Integers, shares: Floats | None = None) -> "ProfitFunction":
        """Keep these types alone, with their present shares or with new ones."""
        coefficients = np.ascontiguousarray(self.coefficients[:, types])
        return replace(self, market=self.market.among(types, shares), coefficients=coefficients)

    def table(self) -> OfferTable:
        """Tabulate the offers to all the types, who must be few."""
        revenues, utilities = self.market.table(self.items)
        withheld = ~self.market.is_offered(self.items)
        revenues[withheld] = 0
        utilities[withheld] = -np.inf
        return OfferTable(
            self.prices,
            self.market.catalogue.units[self.items],
            utilities,
            revenues,
            self.coefficients,
            self.own_slopes,
            np.exp(self.market.outside_utilities),
            self.market.dissimilarity,
            self.shares,
        )

    def slopes(self, prices: Floats) -> Floats:
        """Return the (types,) ∂utility / ∂price, averaged over the items."""
        inverses = np.exp(-_log(prices))
        own = self.own_slopes[0] + self.own_slopes[1] * inverses
        return self.coefficients[0] + self.coefficients[1] * inverses.mean() + own.mean()

    def at(self, prices: Floats) -> Profit:
        """Make a pass over all the types, unless these are the present prices or those of the last pass."""
        if np.array_equal(prices, self.prices):
            return self._at_present
        key = prices.tobytes()
        if key not in self._last:
            self._last.clear()
            self._last[key] = self._pass(prices)
        return self._last[key]

    def of_lists(self, lists: Floats) -> Floats:
        """Return the (2, lists) profits and volumes of many (lists, items) prices."""
        return np.sum([self._table(block).of_lists(lists) for block in range(len(self._blocks))], axis=0)

    def _pass(self, prices: Floats) -> Profit:
        def of_block(block: int) -> Profit:
            return self._table(block).profit(prices, self.with_volume)

        blocks = range(len(self._blocks))
        of_types, *others = zip(*in_threads(of_block, blocks, self.threads, ahead=len(blocks)), strict=True)
        return Profit(np.concatenate(of_types), *(np.sum(of_blocks, axis=0) for of_blocks in others))

    def _table(self, block: int) -> OfferTable:
        return self._kept[block] if self._kept else self.among(self._blocks[block]).table()

    @cached_property
    def _at_present(self) -> Profit:
        return self._pass(self.prices)

    @cached_property
    def _blocks(self) -> list[slice]:
        return slices(len(self.market), max(_BLOCK_OFFERS // len(self.items), 256))

    @cached_property
    def _kept(self) -> list[OfferTable]:
        if len(self.market) * len(self.items) > _KEPT_OFFERS:
            return []
        return [self.among(rows).table() for rows in self._blocks]


@dataclass(frozen=True)
class JointProfit:
    """The profit of categories whose prices are set together, as a function of one list of prices."""

    parts: Sequence[ProfitFunction]  # of each category
    places: Sequence[Integers]  # of each one's items in the list, which may have others too
    weights: Floats  # (categories,) of a visit to each
    count: int  # of the list's items

    @cached_property
    def categories(self) -> Integers:
        """The (items,) category of each. One that is in none sells nothing, and counts with the first."""
        categories = np.zeros(self.count, np.int64)
        for number, places in enumerate(self.places):
            categories[places] = number
        return categories

    def at(self, prices: Floats) -> Profit:
        """Make a pass over each category."""
        of_types, volumes = [], np.empty(len(self.parts))
        gradient, sensitivity, sales, volume_gradient = of_items = np.zeros((4, self.count))
        for number, (part, places) in enumerate(zip(self.parts, self.places, strict=True)):
            one = Profit._make(self.weights[number] * values for values in part.at(prices[places]))
            of_types.append(one.of_types)
            volumes[number] = one.volumes[0]
            of_items[:, places] = one.gradient, one.sensitivity, one.sales, one.volume_gradient
        return Profit(np.concatenate(of_types), gradient, sensitivity, sales, volumes, volume_gradient)

    def of_lists(self, lists: Floats) -> tuple[Floats, Floats]:
        """Return the (lists,) profits and the (lists, categories) volumes of many (lists, items) prices."""
        found = [
            part.of_lists(lists[:, places]) for part, places in zip(self.parts, self.places, strict=True)
        ]
        profits, volumes = np.stack(found, axis=-1) * self.weights
        return profits.sum(axis=1), volumes


def _log(prices: Floats) -> Floats:
    """Take logarithms. A price of 0 or less has 0, as only a model without them can meet one."""
    return np.log(np.where(prices > 0, prices, 1))
