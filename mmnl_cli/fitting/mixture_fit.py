"""The posterior mode of hidden segments about a fit whose own terms stay as they are.

    offset(item, segment) = shift(item) + free(item, segment) + attributes(item) · spreads × tastes(segment)

The *free* offsets are measured from how choices change with the offers. The *tastes* are fixed draws from a
normal distribution, as in a random-coefficients logit (Train 2009, chapter 6), of which only each attribute's
spread is learned. Either part may be left out. `hidden_segments` decides which to use.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from mmnl_cli.arrays import Floats, Integers, Reals
from mmnl_cli.compiled.simd import padded
from mmnl_cli.fitting.likelihood.category_passes import deviating_shards
from mmnl_cli.fitting.likelihood.mixture_kernel import Mixture
from mmnl_cli.fitting.likelihood.passes import Likelihood, MixtureSums
from mmnl_cli.fitting.priors import AttributeRegression
from mmnl_cli.fitting.solvers import diagonal, lbfgs
from mmnl_cli.fitting.tuning import TUNING
from mmnl_cli.messages import report_progress
from mmnl_cli.model.attribute_effects import Design

_MOST_OFFSET = 20.0  # in size, so that products of attractions fit in float32
_NO_SHARE = -200.0  # the log share of a segment that is only padding
_TOL = 1e-7


class Point(NamedTuple):
    """The parameters, or anything that is laid out like them."""

    free: Floats  # (items, segments)
    log_shares: Floats  # (1 + factors, segments)
    free_levels: Floats  # (categories, segments)
    shifts: Floats  # (items,)
    levels: Floats  # (categories,)
    roots: Floats  # (categories,) of the scale less 1
    log_spreads: Floats  # (attributes,)

    def flat(self) -> Floats:
        return np.concatenate([part.ravel() for part in self])

    def like(self, flat: Floats) -> "Point":
        """Undo `flat`, for a point of this shape."""
        parts = np.split(flat, np.cumsum([part.size for part in self])[:-1])
        return Point._make(part.reshape(own.shape) for part, own in zip(parts, self, strict=True))

    def regrouped(self, weights: Floats) -> Self:
        """Make new segments as means of these, by (old segments, new segments) weights."""
        return self._replace(
            free=self.free @ weights,
            log_shares=self.log_shares @ weights,
            free_levels=self.free_levels @ weights,
        )


class Terms(NamedTuple):
    """What a point amounts to, as `model/segments.py` has it."""

    offsets: Floats  # (items, segments)
    log_shares: Floats  # (1 + factors, segments)
    levels: Floats  # (categories, segments)
    scales: Floats  # (categories, 3) as in `Mixture`


class Tastes(NamedTuple):
    """The segments' tastes for the terms of the items' attributes."""

    design: Design
    attributes: Integers  # (terms,) the number of each one's
    draws: Floats  # (terms, segments) at spreads of 1

    @classmethod
    def draw(cls, items: AttributeRegression, count: int, random: np.random.Generator) -> Self:
        """Draw in opposite pairs, as uncorrelated as can be, and so that all attributes count alike."""
        _, attributes = np.unique([term.attribute for term in items.encoding.terms], return_inverse=True)
        normals = random.normal(size=(len(attributes), (count + 1) // 2))
        left, _, right = np.linalg.svd(normals, full_matrices=False)
        draws = np.hstack([left @ right, -left @ right])[:, :count]
        for attribute in range(attributes.max() + 1):
            own = attributes == attribute
            variance = items.design.times(draws * own[:, None]).var(axis=0).mean()
            draws[own] *= np.sqrt(TUNING.attribute_variance / (attributes.max() + 1) / (variance + 1e-12))
        return cls(items.design, attributes, draws)

    def at(self, point: Point) -> Floats:
        """Return the (terms, segments) tastes at a point's spreads."""
        return np.asarray(np.exp(point.log_spreads)[self.attributes, None] * self.draws)


@dataclass(frozen=True)
class MixtureFit:
    """The loss of segments about one matrix of factors, with their priors."""

    likelihood: Likelihood
    matrix: Reals
    rank: int
    shift_ridge: float
    tastes: Tastes | None = None
    free_deviation: float = 0.0  # of the free offsets' prior; at 0 they stay as they are
    trusts_factors: bool = True  # whether the types' factors have not been fitted too closely to these rows
    fold: int = 0  # to leave out
    stride: int = 1  # one in so many parts of the log is read

    def start(self, count: int) -> Point:
        """Return the point at which so many segments are all alike, but for their attributes."""
        summary = self.likelihood.summary
        items = len(summary.item_ids)
        categories = summary.category_count
        factors = min(self.rank, TUNING.mixing_factors) * self.trusts_factors
        return Point(
            free=np.zeros((items, count)),
            log_shares=np.zeros((1 + factors, count)),
            free_levels=np.zeros((categories, count)),
            shifts=np.zeros(items),
            levels=np.zeros(categories),
            roots=np.full(categories, TUNING.first_scale_root * self.trusts_factors),
            log_spreads=np.zeros(self.tastes.attributes.max() + 1 if self.tastes else 0),
        )

    def terms(self, point: Point) -> Terms:
        """Work out the segments' terms. A change of scale leaves the usual utilities and log odds alone."""
        utilities, inclusive_values, outside = self._usual
        dissimilarities = self._dissimilarities
        scales = 1 + np.square(point.roots)
        outside_scales = np.where(dissimilarities < 1, 1, scales)
        own = dissimilarities * outside_scales / scales
        shifts = point.shifts - (scales[self.likelihood.summary.item_categories] - 1) * utilities
        offsets = point.free + shifts[:, None]
        if self.tastes:
            offsets += self.tastes.design.times(self.tastes.at(point))
        levels = point.levels + (outside_scales - 1) * outside + (dissimilarities - own) * inclusive_values
        return Terms(
            offsets.clip(-_MOST_OFFSET, _MOST_OFFSET),
            point.log_shares,
            point.free_levels + levels[:, None],
            np.column_stack([scales, own, outside_scales]),
        )

    def even_levels(self, terms: Terms) -> Floats:
        """Return the levels at which all segments would have the usual log odds of a fit without them."""
        summary = self.likelihood.summary
        utilities = self._usual[0][:, None]
        rows = summary.category_totals(summary.counts.items.expected)
        offered = (summary.offered / rows[summary.item_categories])[:, None]
        scales = terms.scales[:, :1]
        in_segments = offered * np.exp(scales[summary.item_categories] * utilities + terms.offsets)
        without = np.log(summary.category_totals(offered * np.exp(utilities)))
        return np.asarray(scales * without - np.log(summary.category_totals(in_segments)))

    def loss(self, point: Point, fold: int | None = None) -> float:
        """Return the loss on the log without `fold`, by default the fit's own."""
        return float(self._sums(self.terms(point), self.fold if fold is None else fold).loss)

    def count_rows(self) -> float:
        """Return how many rows the log's observations have been merged into. It reads next to none."""
        return replace(self, stride=2**31)._sums(self.terms(self.start(1)), 0).rows

    def held_out_loss(self, point: Point) -> float:
        """Return the loss on the rows that the fit leaves out."""
        return self.loss(point, self.likelihood.folds.scored_within(self.fold)) - self.loss(point)

    def solve(self, start: Point, iterations: int) -> Point:
        """Take so many steps of L-BFGS towards the posterior mode."""
        precisions, steps = (part.flat() for part in self._priors(start))
        scale = self.stride / self.likelihood.summary.observations

        def objective(flat: Floats) -> tuple[float, Floats]:
            report_progress(f"Fitting: pass {self.likelihood.passes}, {start.free.shape[1]} hidden segments")
            loss, gradient = self._gradient(start.like(flat))
            prior = precisions * flat
            return (loss + float(prior @ flat) / 2) * scale, (gradient.flat() + prior) * scale

        solution = lbfgs(objective, start.flat(), diagonal(steps / scale), tol=_TOL, max_iter=iterations)
        return start.like(solution.point)

    def _sums(self, terms: Terms, fold: int) -> MixtureSums:
        count = terms.offsets.shape[1]

        def widened(values: Floats) -> Reals:
            wide = np.zeros((len(values), padded(count)), np.float32)
            wide[:, :count] = values
            return wide

        log_shares = widened(terms.log_shares)
        log_shares[0, count:] = _NO_SHARE
        attractions = np.exp(widened(terms.offsets))
        mixture = Mixture(attractions, log_shares, widened(terms.levels), terms.scales, self.stride)
        sums = self.likelihood.mix(self.matrix, mixture, fold, pooled=not self.rank)
        return sums._replace(
            offsets=sums.offsets[:, :count],
            log_shares=sums.log_shares[:, :count],
            levels=sums.levels[:, :count],
        )

    def _gradient(self, point: Point) -> tuple[float, Point]:
        """Return the loss, and its gradient by the chain rule through `terms`."""
        terms = self.terms(point)
        sums = self._sums(terms, self.fold)
        utilities, inclusive_values, outside = self._usual
        of_shifts = sums.offsets.sum(axis=1)
        of_levels = sums.levels.sum(axis=1)
        scales, own, _ = terms.scales.T
        of_scales = sums.scales[:, 0] - self.likelihood.summary.category_totals(of_shifts * utilities)
        if_nested = -own / scales * (sums.scales[:, 1] - of_levels * inclusive_values)
        of_scales += np.where(self._dissimilarities < 1, if_nested, sums.scales[:, 2] + of_levels * outside)
        of_spreads: Reals = np.zeros(0)
        if self.tastes:
            of_terms = self.tastes.design.transposed_times(sums.offsets) * self.tastes.at(point)
            of_spreads = np.bincount(self.tastes.attributes, of_terms.sum(axis=1))
        gradient = sums.offsets, sums.log_shares, sums.levels, of_shifts, of_levels
        return float(sums.loss), Point(*gradient, 2 * point.roots * of_scales, of_spreads)

    def _priors(self, point: Point) -> tuple[Point, Point]:
        """Return the prior precisions, and the steps for a unit of gradient: 0 for what is fixed."""
        summary = self.likelihood.summary
        count = point.free.shape[1]
        sales = summary.counts.items.chosen / self.stride
        purchases = summary.category_totals(sales)
        is_free = self.free_deviation > 0
        free = 1 / self.free_deviation**2 if is_free else 1
        parts = [  # each one's precision, roughly its information, and whether it is free
            (free, sales[:, None] / count, is_free),
            (TUNING.share_precision, purchases.sum() / count / 2, is_free),
            (free, purchases[:, None] / count, is_free and summary.no_purchase),
            (self.shift_ridge, sales, True),
            (TUNING.feature_precision, purchases, summary.no_purchase),
            (TUNING.scale_root_precision, purchases / 2, self.trusts_factors),
            (TUNING.log_spread_precision, purchases.sum() / 500, True),
        ]
        precisions = [np.full(own.shape, part[0]) for own, part in zip(point, parts, strict=True)]
        steps = [
            moves / (prior + information)
            for prior, (_, information, moves) in zip(precisions, parts, strict=True)
        ]
        return Point(*precisions), Point(*steps)

    @property
    def _dissimilarities(self) -> Floats:
        rates = self.likelihood.rates
        return rates.dissimilarities if rates else np.ones(self.likelihood.summary.category_count)

    @cached_property
    def _usual(self) -> tuple[Floats, Floats, Floats]:
        """The average type's (items,) utilities, and (categories,) inclusive values and outside options."""
        summary = self.likelihood.summary
        items = len(summary.item_ids)
        intercepts = self.matrix[:, self.rank].astype(float)
        utilities = (
            intercepts[summary.item_rows] + summary.usual_values[:items] @ intercepts[summary.feature_rows]
        )
        if summary.categories:
            utilities += deviating_shards(self.likelihood).deviations.options[:items]
        nothing = np.zeros(summary.category_count)
        outside = nothing + intercepts[summary.no_purchase_row] if summary.no_purchase else nothing
        rates = self.likelihood.rates
        return (
            utilities,
            rates.usual_values if rates else nothing,
            outside - (rates.constants if rates else 0),
        )

    def under(self, free_deviation: float) -> Self:
        """Return the same fit under another prior of the free offsets."""
        return replace(self, free_deviation=free_deviation)
