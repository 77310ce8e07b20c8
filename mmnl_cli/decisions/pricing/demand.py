"""Profit as a function of the prices, for a search. What is reported comes from `model.probabilities`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.compiled.threads import in_parallel

LARGEST_UTILITY = 300.0  # so that no sum of weights overflows
_BLOCK_OFFERS = 2**16  # which stay in the processor's cache
_KEPT_OFFERS = 2**22  # the most that are kept from one pass to the next


@dataclass(frozen=True)
class Profit:
    """What some prices earn."""

    of_types: Floats  # (types,) weighted by visits
    gradient: Floats  # (items,) of the total
    sensitivity: Floats  # (items,) Σ visits × probability × |∂utility / ∂price|, near the curvature at a peak

    @property
    def total(self) -> float:
        """The sum over types."""
        return float(self.of_types.sum())


@dataclass(frozen=True)
class OfferTable:
    """What a few types are offered, at the present prices."""

    prices: Floats  # (items,)
    utilities: Floats  # (types, items) above no purchase; minus infinity where the item is not offered
    revenues: Floats  # (types, items)
    coefficients: Floats  # (2, types) of the price and of its logarithm
    visits: Floats  # (types,)

    def weights(self, prices: Floats) -> Floats:
        """The (types, items) exp(utility) at other prices."""
        changes = np.array([prices - self.prices, _log(prices) - _log(self.prices)])
        utilities = self.coefficients.T @ changes
        utilities += self.utilities
        return np.exp(np.minimum(utilities, LARGEST_UTILITY, out=utilities), out=utilities)

    def profit(self, prices: Floats) -> Profit:
        """Apply ∂R/∂pⱼ = Pⱼ (1 + (rⱼ − R) ∂uⱼ/∂pⱼ) to each type, whose visit earns R = Σ Pⱼ rⱼ."""
        weights = self.weights(prices)
        earnings = self.revenues + (prices - self.prices)
        earnings *= weights
        ones = np.ones(len(prices))  # a product sums short rows several times as fast as `sum`
        totals = 1 + weights @ ones
        of_visit = earnings @ ones / totals
        scales = self.visits / totals  # which turn a weight into sales

        # A slope ∂u/∂p is the first coefficient, plus the second over the price.
        slope_terms = np.array([ones, np.exp(-_log(prices))])
        scaled = self.coefficients * scales
        through_choices = scaled @ earnings - (scaled * of_visit) @ weights
        return Profit(
            of_types=self.visits * of_visit,
            gradient=scales @ weights + (slope_terms * through_choices).sum(axis=0),
            sensitivity=(slope_terms * (np.abs(scaled) @ weights)).sum(axis=0),
        )


@dataclass(frozen=True)
class Demand:
    """All the types of one choice. Unless they are few, their offers are made afresh in each pass."""

    prices: Floats  # (items,) the present ones
    coefficients: Floats  # (2, types) of the price and of its logarithm
    visits: Floats  # (types,)
    offers: Callable[[Integers], tuple[Floats, Floats]]  # some types' revenues and utilities, as in a table
    threads: int = 1
    _last: dict[bytes, Profit] = field(default_factory=dict, init=False)

    def table(self, types: Integers, visits: Floats | None = None) -> OfferTable:
        """The offers to these types, who may stand for other visits than their own."""
        revenues, utilities = self.offers(types)
        coefficients = np.ascontiguousarray(self.coefficients[:, types])
        visits = self.visits[types] if visits is None else visits
        return OfferTable(self.prices, utilities, revenues, coefficients, visits)

    def among(self, types: Integers) -> "Demand":
        """The demand of these types alone."""
        coefficients = self.coefficients[:, types]
        return Demand(
            self.prices, coefficients, self.visits[types], lambda rows: self.offers(types[rows]), self.threads
        )

    def slopes(self, prices: Floats) -> Floats:
        """Each type's (types,) ∂utility / ∂price, averaged over the items."""
        return self.coefficients[0] + self.coefficients[1] * np.exp(-_log(prices)).mean()

    def profit(self, prices: Floats) -> Profit:
        """Make a pass over all the types, unless the last was at these prices."""
        key = prices.tobytes()
        if key not in self._last:
            self._last.clear()
            self._last[key] = self._pass(prices)
        return self._last[key]

    def _pass(self, prices: Floats) -> Profit:
        def of_blocks(blocks: Integers) -> list[Profit]:
            tables = (
                self._kept[block] if self._kept else self.table(self._blocks[block]) for block in blocks
            )
            return [table.profit(prices) for table in tables]

        shares = np.array_split(np.arange(len(self._blocks)), min(self.threads, len(self._blocks)))
        parts = [part for of_thread in in_parallel(of_blocks, shares) for part in of_thread]
        return Profit(
            of_types=np.concatenate([part.of_types for part in parts]),
            gradient=np.sum([part.gradient for part in parts], axis=0),
            sensitivity=np.sum([part.sensitivity for part in parts], axis=0),
        )

    @cached_property
    def _blocks(self) -> list[Integers]:
        length = max(_BLOCK_OFFERS // len(self.prices), 256)
        return np.split(np.arange(len(self.visits)), range(length, len(self.visits), length))

    @cached_property
    def _kept(self) -> list[OfferTable]:
        if len(self.visits) * len(self.prices) > _KEPT_OFFERS:
            return []
        return [self.table(block) for block in self._blocks]


def _log(prices: Floats) -> Floats:
    """The logarithms. A price of 0 or less has 0, as only a model without them can meet one."""
    return np.log(np.where(prices > 0, prices, 1))
