"""The choice rule: how utilities become probabilities.

Every probability that a command reports comes from here, as does its derivative. The fitting kernels and the
optimisers have the formula again, each in the form that makes it fast, and the tests hold them to this one.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.model.rows import Vectors

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class LogProbabilities:
    """The log probability of every option in a list of assortments."""

    offers: Floats  # (offers,)
    no_purchase: Floats  # (assortments,) minus infinity where it is no option

    def oversampled(self, offsets: Integers, log_factors: Floats) -> "LogProbabilities":
        """Return those in a log that has each assortment's purchases exp(`log_factors`) times too often."""
        totals = np.logaddexp(self.no_purchase, np.log(-np.expm1(self.no_purchase)) + log_factors)
        offers = self.offers + (log_factors - totals).repeat(np.diff(offsets))
        return LogProbabilities(offers, self.no_purchase - totals)


def logit(
    utilities: Floats,
    offsets: Integers,
    no_purchase: Floats,
    dissimilarity: Floats | float = 1.0,
) -> LogProbabilities:
    """Apply the nested logit (McFadden, 1978), with all offers in one nest and no purchase outside it.

    With the inclusive value I = log Σ exp(uₖ), the log odds of a purchase are λ I − u₀, and a buyer takes
    item j with the chance exp(uⱼ − I). At λ = 1, that is P(j) = exp(uⱼ) / (exp(u₀) + Σ exp(uₖ)).

    Args:
        utilities: (offers,).
        offsets: (assortments + 1,) where each assortment starts among the offers.
        no_purchase: (assortments,) the utility u₀ of the outside option. Minus infinity rules it out.
        dissimilarity: λ, for all assortments or for each.
    """
    result = LogProbabilities(offers=np.empty(len(utilities)), no_purchase=np.empty(len(no_purchase)))
    dissimilarities = np.full(len(no_purchase), dissimilarity, float)
    _nested_log_softmax(offsets, utilities, no_purchase, dissimilarities, result.offers, result.no_purchase)
    return result


class Mix(NamedTuple):
    """Some visits' hidden segments, each of which chooses by `logit`. A model without any has one.

    An item's utility in a segment is `scale` times the model's, plus its offset. Methods take the offsets
    as (items, segments) *attractions*, their exponentials, so that all segments share one exp for an offer.
    """

    shares: Floats  # (visits, segments)
    no_purchase: Floats  # (visits, segments) u₀
    dissimilarity: Floats | float  # λ, for each visit or for all
    scale: Floats | float  # likewise

    def among(self, rows: slice | Integers) -> "Mix":
        """Keep these visits. All must have one λ and scale."""
        return self._replace(shares=self.shares[rows], no_purchase=self.no_purchase[rows])

    def forecast(
        self, utilities: Floats, offsets: Integers, items: Integers, attractions: Floats
    ) -> LogProbabilities:
        """Apply the rule to an assortment for each visit. `items` are the (offers,) rows of `attractions`."""
        if self.shares.shape[1] == 1:
            return logit(utilities, offsets, self.no_purchase[:, 0], self.dissimilarity)
        from scipy.sparse import csr_array

        visits = np.arange(len(self.shares))
        rows = visits.repeat(np.diff(offsets))
        utilities = utilities * np.broadcast_to(self.scale, len(visits))[rows]
        peaks = np.full(len(visits), np.finfo(float).min)  # taken off before exp, so that nothing overflows
        np.maximum.at(peaks, rows, utilities)
        utilities -= peaks[rows]
        weights = csr_array((np.exp(utilities), items, offsets), (len(visits), len(attractions)))
        rates, no_purchase = self._rates(weights @ attractions, peaks)
        of_offers = np.empty(len(items))
        _dot_products(rates, attractions, visits, offsets, items, of_offers)
        with np.errstate(divide="ignore"):
            return LogProbabilities(utilities + np.log(of_offers), np.log(no_purchase))

    def table(self, utilities: Floats, attractions: Floats) -> Floats:
        """Return the probabilities of a (visits, items) table of utilities. All must have one scale."""
        weights, inclusive_values = within_set_probabilities(self.scale * utilities)
        if self.shares.shape[1] == 1:
            log_odds = self.dissimilarity * inclusive_values - self.no_purchase[:, 0]
            return np.multiply(weights, purchase_probabilities(log_odds)[:, None], out=weights)
        rates, _ = self._rates(weights @ attractions, inclusive_values)
        return np.multiply(weights, rates @ attractions.T, out=weights)

    def _rates(self, totals: Floats, log_units: Floats) -> tuple[Floats, Floats]:
        """Return each segment's purchases for a unit of attraction, and each visit's chance of none.

        `totals` are the (visits, segments) attractions of all that is offered, in units of exp(`log_units`).
        """
        totals = totals.clip(min=1e-300)  # less only where nothing is offered
        inclusive_values = np.log(totals) + log_units[:, None]
        log_odds = np.reshape(self.dissimilarity, (-1, 1)) * inclusive_values - self.no_purchase
        no_purchase = (self.shares * purchase_probabilities(-log_odds)).sum(axis=1)
        return self.shares * purchase_probabilities(log_odds) / totals, no_purchase


def purchase_probabilities(log_odds: Floats) -> Floats:
    """Return the chances of a purchase, given their log odds λ I − u₀."""
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-log_odds))


def within_set_probabilities(utilities: Floats) -> tuple[Floats, Floats]:
    """Split each row of a (types, items) table of utilities, which is overwritten, into two parts.

    Returns the chance of each item given that one of the row is chosen, and the row's inclusive value. By the
    independence of irrelevant alternatives, that value can stand for the whole row in `logit`. A row of minus
    infinities has chances of 0.
    """
    peaks = utilities.max(axis=1, initial=np.finfo(float).min)
    utilities -= peaks[:, None]
    chances = np.exp(utilities, out=utilities)
    totals = chances.sum(axis=1).clip(min=1)  # less only where nothing is offered
    chances /= totals[:, None]
    return chances, peaks + np.log(totals)


class Attractions(NamedTuple):
    """A (types, items) table of utilities, in the form that values many of its subsets at once."""

    chances: Floats  # (types, items) of each item, given that one of all is chosen
    log_odds: Floats  # (types,) of a purchase, with all on offer
    dissimilarity: float

    @classmethod
    def of(cls, utilities: Floats, no_purchase: Floats, dissimilarity: float) -> "Attractions":
        """Take the utilities, which are overwritten, and the (types,) u₀."""
        chances, values = within_set_probabilities(utilities)
        return cls(chances, dissimilarity * values - no_purchase, dissimilarity)

    def rates(self, totals: Floats) -> Floats:
        """Return the factors from `chances` to probabilities, given their (types, subsets) totals."""
        totals = totals.clip(min=1e-300)  # less only where nothing is offered
        with np.errstate(over="ignore"):
            outside = np.exp(-self.log_odds)[:, None]
            totals += outside if self.dissimilarity == 1 else outside * totals ** (1 - self.dissimilarity)
        return np.reciprocal(totals, out=totals)

    def probabilities(self) -> Floats:
        """Return the (types, items) chances of a purchase of each, with all on offer."""
        return self.chances * purchase_probabilities(self.log_odds)[:, None]


def logit_derivatives(
    probabilities: Floats, moved: Integers, slopes: Floats, dissimilarity: float = 1.0
) -> Floats:
    """Return the (moved, items) derivatives of the probabilities, summed over types, in some items' prices.

    A type's Pⱼ moves with the utility uₖ by Pⱼ (δⱼₖ − λ Pₖ − (1 − λ) Pₖ / P), where P is the chance of any
    purchase. At λ = 1, that is the plain logit's Pⱼ (δⱼₖ − Pₖ).

    Args:
        probabilities: (types, items).
        moved: The items whose prices move.
        slopes: (types, moved) the derivatives of their utilities, times each type's weight in the sum.
        dissimilarity: λ.
    """
    purchases = probabilities.sum(axis=1, keepdims=True).clip(min=np.finfo(float).tiny)
    diverted = probabilities * (dissimilarity + (1 - dissimilarity) / purchases)
    direct = probabilities[:, moved] * slopes
    derivatives = -direct.T @ diverted
    derivatives[np.arange(len(moved)), moved] += direct.sum(axis=0)
    return derivatives


def inclusive_values(utilities: Floats, offsets: Integers) -> Floats:
    """Return log Σ exp(utility) over each assortment, none of which may be empty.

    `utilities` is (offers,) or (types, offers), and the result has assortments in place of offers.
    """
    peaks = np.maximum.reduceat(utilities, offsets[:-1], axis=-1)  # taken off, so that nothing overflows
    attractions = np.exp(utilities - peaks.repeat(np.diff(offsets), axis=-1))
    return peaks + np.log(np.add.reduceat(attractions, offsets[:-1], axis=-1))


def offer_utilities(
    vectors: Vectors, types: Integers, offsets: Integers, items: Integers, feature_values: Floats
) -> Floats:
    """Return the (offers,) utilities, by the formula in docs/model.md.

    Args:
        vectors: The model, as `Model.vectors` gives it.
        types: (assortments,) rows of `vectors.types`.
        offsets: (assortments + 1,) where each assortment starts among the offers.
        items: (offers,) rows of `vectors.items`.
        feature_values: (features, offers).
    """
    utilities = np.empty(len(items))
    _dot_products(vectors.types, vectors.items, types, offsets, items, utilities)
    if len(vectors.features):
        sizes = np.diff(offsets)
        filled = np.flatnonzero(sizes)
        coefficients = vectors.features @ vectors.types.take(types[filled], axis=0).T
        utilities += (feature_values * np.repeat(coefficients, sizes[filled], axis=1)).sum(axis=0)
    if vectors.slopes is not None:
        utilities += np.einsum("fo,of->o", feature_values, vectors.slopes[items])
    if vectors.trend:
        unseen = np.flatnonzero(items >= vectors.trend.first_unseen)
        of_types = vectors.types[types[np.searchsorted(offsets, unseen, side="right") - 1]]
        utilities[unseen] += (feature_values[:, unseen] * (vectors.trend.features @ of_types.T)).sum(axis=0)
    if (bonuses := vectors.bonuses) is not None:
        _add_bonuses(*_parts(bonuses), types, offsets, items, utilities)
    return utilities


def utility_table(vectors: Vectors, types: Integers, items: Integers, feature_values: Floats) -> Floats:
    """Return the (types, items) `offer_utilities`, where each item has the same (features, items) values."""
    # With each item's column contiguous, sums over a few items are many times quicker.
    utilities = vectors.offers(items, feature_values.T) @ vectors.types.take(types, axis=0).T
    if (bonuses := vectors.bonuses) is not None:
        places = np.full(len(vectors.items), -1)
        places[items] = np.arange(len(items))
        _add_bonuses_to_table(*_parts(bonuses), types, places, utilities)
    return np.asarray(utilities.T)


def _parts(bonuses: "csr_array") -> tuple[Integers, Integers, Floats]:
    return (
        bonuses.indptr.astype(np.int64, copy=False),
        bonuses.indices.astype(np.int64, copy=False),
        bonuses.data,
    )


@kernel
def _add_bonuses_to_table(
    starts: Integers, bought: Integers, bonuses: Floats, types: Integers, places: Integers, utilities: Floats
) -> None:
    for column in range(len(types)):
        for entry in range(starts[types[column]], starts[types[column] + 1]):
            if places[bought[entry]] >= 0:
                utilities[places[bought[entry]], column] += bonuses[entry]


@kernel
def _add_bonuses(
    starts: Integers,
    bought: Integers,
    bonuses: Floats,
    types: Integers,
    offsets: Integers,
    items: Integers,
    utilities: Floats,
) -> None:
    for row in range(len(types)):
        start, end = starts[types[row]], starts[types[row] + 1]
        if start == end:
            continue
        for offer in range(offsets[row], offsets[row + 1]):
            place = start + np.searchsorted(bought[start:end], items[offer])
            if place < end and bought[place] == items[offer]:
                utilities[offer] += bonuses[place]


@kernel
def _dot_products(
    type_vectors: Floats,
    item_vectors: Floats,
    types: Integers,
    offsets: Integers,
    items: Integers,
    out: Floats,
) -> None:
    for row in range(len(types)):
        type_vector = type_vectors[types[row]]
        for offer in range(offsets[row], offsets[row + 1]):
            item_vector = item_vectors[items[offer]]
            total = 0.0
            for dimension in range(len(type_vector)):
                total += type_vector[dimension] * item_vector[dimension]
            out[offer] = total


@kernel
def _nested_log_softmax(
    offsets: Integers,
    utilities: Floats,
    no_purchase: Floats,
    dissimilarities: Floats,
    out_offers: Floats,
    out_no_purchase: Floats,
) -> None:
    for row in range(len(no_purchase)):
        offers = range(offsets[row], offsets[row + 1])
        peak = -math.inf  # taken off before exp, so that nothing overflows
        for offer in offers:
            peak = max(peak, utilities[offer])
        if peak == -math.inf:  # nothing can be bought
            for offer in offers:
                out_offers[offer] = -math.inf
            out_no_purchase[row] = 0
            continue

        total = 0.0
        for offer in offers:
            total += math.exp(utilities[offer] - peak)
        inclusive_value = peak + math.log(total)
        log_odds = dissimilarities[row] * inclusive_value - no_purchase[row]
        excess = math.log1p(math.exp(-abs(log_odds)))
        for offer in offers:
            out_offers[offer] = utilities[offer] - inclusive_value + (min(log_odds, 0) - excess)
        out_no_purchase[row] = min(-log_odds, 0) - excess
