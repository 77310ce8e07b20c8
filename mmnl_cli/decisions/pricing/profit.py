"""Profit and its gradient as functions of the prices, in the form that the search for prices needs.

The forecasts that are reported come from `Market`.
"""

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


@dataclass(frozen=True)
class Profit:
    """What some prices earn."""

    of_types: Floats  # (types,) weighted by their shares
    gradient: Floats  # (items,) of the total
    sensitivity: Floats  # (items,) Σ units sold × |∂utility / ∂price|, near the curvature at a peak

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

    def profit(self, prices: Floats) -> Profit:
        """Apply ∂R/∂pⱼ = Pⱼ (unitsⱼ + (rⱼ − t) ∂uⱼ/∂pⱼ) to each type, whose visit earns R = Σ Pⱼ rⱼ.

        The level t = λ R + (1 − λ) × the mean revenue of a sale is what a further sale takes from the others.
        """
        weights = self.weights(prices)
        earnings = self.revenues + self.units * (prices - self.prices)
        earnings *= weights
        ones = np.ones(len(prices))  # a product sums short rows several times as fast as `sum`
        attractions = weights @ ones + NO_ATTRACTION
        earned = earnings @ ones
        totals = attractions + self.outside_weights * attractions ** (1 - self.dissimilarity)
        of_visit = earned / totals
        levels = self.dissimilarity * of_visit + (1 - self.dissimilarity) * (earned / attractions)
        scales = self.shares / totals  # which turn a weight into sales

        # A slope ∂u/∂p is the first coefficient, plus the second over the price, plus the item's own slope.
        slope_terms = np.array([ones, np.exp(-_log(prices))])
        slope_terms = np.vstack([slope_terms, (self.own_slopes * slope_terms).sum(axis=0)])
        scaled = np.vstack([self.coefficients * scales, scales])
        through_choices = scaled @ earnings - (scaled * levels) @ weights
        return Profit(
            of_types=self.shares * of_visit,
            gradient=self.units * (scales @ weights) + (slope_terms * through_choices).sum(axis=0),
            sensitivity=self.units * (np.abs(slope_terms) * (np.abs(scaled) @ weights)).sum(axis=0),
        )


@dataclass(frozen=True)
class ProfitFunction:
    """The profit of a market. Unless its types are few, their offers are tabulated afresh in each pass."""

    market: Market
    items: Integers  # all that anybody is offered, rising
    prices: Floats  # (items,) the present ones
    coefficients: Floats  # (2, types) of the price and of its logarithm
    threads: int = 1
    own_slopes: Floats = field(kw_only=True)  # (2, items) what each adds to the coefficients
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
            float(self.market.dissimilarity),
            self.shares,
        )

    def slopes(self, prices: Floats) -> Floats:
        """Return the (types,) ∂utility / ∂price, averaged over the items."""
        inverses = np.exp(-_log(prices))
        own = self.own_slopes[0] + self.own_slopes[1] * inverses
        return self.coefficients[0] + self.coefficients[1] * inverses.mean() + own.mean()

    def at(self, prices: Floats) -> Profit:
        """Make a pass over all the types, unless the last was at these prices."""
        key = prices.tobytes()
        if key not in self._last:
            self._last.clear()
            self._last[key] = self._pass(prices)
        return self._last[key]

    def _pass(self, prices: Floats) -> Profit:
        def of_block(block: int) -> Profit:
            table = self._kept[block] if self._kept else self.among(self._blocks[block]).table()
            return table.profit(prices)

        blocks = range(len(self._blocks))
        parts = list(in_threads(of_block, blocks, self.threads, ahead=len(blocks)))
        return Profit(
            of_types=np.concatenate([part.of_types for part in parts]),
            gradient=np.sum([part.gradient for part in parts], axis=0),
            sensitivity=np.sum([part.sensitivity for part in parts], axis=0),
        )

    @cached_property
    def _blocks(self) -> list[slice]:
        return slices(len(self.market), max(_BLOCK_OFFERS // len(self.items), 256))

    @cached_property
    def _kept(self) -> list[OfferTable]:
        if len(self.market) * len(self.items) > _KEPT_OFFERS:
            return []
        return [self.among(rows).table() for rows in self._blocks]


def _log(prices: Floats) -> Floats:
    """Take logarithms. A price of 0 or less has 0, as only a model without them can meet one."""
    return np.log(np.where(prices > 0, prices, 1))
