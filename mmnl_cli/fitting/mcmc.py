"""A hierarchical Bayes logit on the items' attributes, for conjoint surveys and other thin logs.

Each type has a part-worth for every term of the items' attributes, for the outside option and for every
feature. The kernel's V is held at a basis with a column for each of those, so that its U is the table of
part-worths, and the chain needs only its gradient. The part-worths and the items' residual intercepts move by
Langevin dynamics, and their distribution over types by Gibbs steps.

The posterior predictive probability is the mean over the draws. A logit at the mean part-worths is surer than
that, since it forgets how little is known of each type. So the model gets those means as ordinary factors,
multiplied by the temperature, below 1, at which the logit comes closest to the posterior predictive.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Integers, Reals
from mmnl_cli.fitting.estimate import Estimate, Problem, assemble, gram
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.priors import AttributeRegression, of_items, of_types
from mmnl_cli.fitting.solvers import SolverResult
from mmnl_cli.fitting.tuning import TUNING
from mmnl_cli.fitting.variational import FactorPosterior, with_new_variances
from mmnl_cli.messages import report_progress

# The chain takes about a thousand passes, and gives each type every part-worth.
_MAX_OFFERS = 1_000_000
_MAX_PART_WORTHS = 127  # of one type
_MAX_TYPE_TERMS = 300
_MAX_IN_ALL = 1_000_000  # types × part-worths

_BURN_IN_EPOCHS = 8
_TRIAL_EPOCHS = 6
_FINAL_EPOCHS = 24
_DRAWS = 6  # of the population in an epoch, for which the loss's curvature is measured once
_STEPS = 4  # of the dynamics, between draws of the population
_STEP = 0.9  # in posterior standard deviations along the stiffest direction; the dynamics are stable up to 2
_FRICTION = 0.5
_CONTENDERS = 4  # options of an assortment that a type takes seriously, at most


def is_promising(problem: Problem, start: Estimate) -> bool:
    """Return whether attributes explain much of the tastes, types are little known, and a chain is cheap."""
    summary = problem.summary
    items = of_items(start.regressions)
    types = of_types(start.regressions)
    if items is None or items.residual_share > TUNING.max_residual_share or problem.settings.rank:
        return False
    part_worths = len(items.encoding) + summary.row_count - summary.item_rows.stop
    in_all = part_worths * len(summary.type_ids)
    return bool(
        summary.observations < TUNING.observations_for_normality * in_all
        and summary.counts.offers <= _MAX_OFFERS
        and part_worths <= min(_MAX_PART_WORTHS, problem.likelihood.affordable_rank)
        and in_all <= _MAX_IN_ALL
        and (types is None or len(types.encoding) <= _MAX_TYPE_TERMS)
    )


@dataclass(frozen=True)
class Heterogeneity:
    """One draw of the distribution of part-worths over types, and the Gibbs step to the next.

    Type i's part-worths are θ_i ~ N(mean + Γᵀ x_i, Σ), where x_i are its own attributes. Σ is a full matrix,
    with the prior of Huang and Wand (2013): an inverse Wishart whose scale is learned, here one for each
    attribute. The rows of Γ have the covariance Σ too, times a learned share for each of the types'
    attributes.
    """

    weights: Floats  # (types,) how many each stands for
    groups: Integers  # (part-worths,) alike for those of one attribute
    mean: Floats  # (part-worths,)
    precision: Floats  # (part-worths, part-worths) Σ⁻¹
    scales: Floats  # (part-worths,) the diagonal of the inverse Wishart's scale
    regression: AttributeRegression | None  # on the types' attributes. Its shares are in units of Σ.
    design: Floats  # (types, their terms) x, with no columns if there are none
    effects: Floats  # (their terms, part-worths) Γ

    @classmethod
    def around(
        cls, part_worths: Reals, weights: Floats, groups: Integers, regression: AttributeRegression | None
    ) -> Self:
        """Start wider than these (types, part-worths) estimates, which have been shrunk."""
        size = len(groups)
        design = np.zeros((len(weights), 0))
        if regression:
            design = regression.design.times(np.eye(len(regression.shares)))
        scales = np.full(size, float(TUNING.wishart_degrees))
        effects = np.zeros((design.shape[1], size))
        mean = np.average(part_worths, axis=0, weights=weights)
        covariance = 2 * gram(part_worths - mean, weights) / weights.sum() + np.eye(size) / 2
        return cls(weights, groups, mean, np.linalg.inv(covariance), scales, regression, design, effects)

    @cached_property
    def centres(self) -> Reals:
        """The (types, part-worths) prior means."""
        return np.asarray(self.mean + self.design @ self.effects, np.float32)

    def next_draw(self, part_worths: Reals, random: np.random.Generator) -> Self:
        """Draw the covariance and then the means, given the (types, part-worths) θ."""
        return self._draw_covariance(part_worths, random)._draw_centres(part_worths, random)

    def _draw_covariance(self, part_worths: Reals, random: np.random.Generator) -> Self:
        prior_degrees = TUNING.wishart_degrees + len(self.groups) - 1
        scatter = gram(part_worths - self.centres, self.weights) + np.diag(self.scales)
        if self.regression:
            scatter += gram(self.effects, 1 / self.regression.shares)
        precision = _wishart(prior_degrees + self.weights.sum() + len(self.effects), scatter, random)
        rates = (
            np.bincount(self.groups, precision.diagonal()) + 1 / 50
        )  # a prior that keeps the scales finite
        scales = (prior_degrees * np.bincount(self.groups) + 1) / rates  # their conditional mean
        return replace(self, precision=precision, scales=scales[self.groups])

    def _draw_centres(self, part_worths: Reals, random: np.random.Generator) -> Self:
        """Draw from a multivariate regression, whose first coefficient is the mean."""
        regressors = np.column_stack([np.ones(len(part_worths)), self.design])
        prior = np.append(0, 1 / self.regression.shares if self.regression else [])
        covariance = np.linalg.inv(gram(regressors, self.weights) + np.diag(prior))
        expected = covariance @ ((regressors.T * self.weights) @ part_worths)
        whitening = np.linalg.cholesky(self.precision)
        noise = np.linalg.solve(whitening.T, random.standard_normal(expected.shape).T).T
        coefficients = expected + np.linalg.cholesky(covariance) @ noise

        regression = self.regression
        if regression:
            squares = np.square(expected[1:] @ whitening).sum(axis=1)
            reliabilities = len(self.groups) * (1 - prior * covariance.diagonal())[1:]
            shares = regression.group_variances(squares, reliabilities).clip(min=1e-6)
            regression = replace(regression, shares=shares)
        return replace(self, mean=coefficients[0], effects=coefficients[1:], regression=regression)


def _wishart(degrees: float, inverse_scale: Floats, random: np.random.Generator) -> Floats:
    """Draw by Bartlett's decomposition. `scipy.stats` takes longer to import than a small chain to run."""
    size = len(inverse_scale)
    triangle = np.tril(random.standard_normal((size, size)), -1)
    triangle[np.diag_indices(size)] = np.sqrt(random.chisquare(degrees - np.arange(size)))
    root = np.linalg.solve(np.linalg.cholesky(inverse_scale).T, triangle)
    return root @ root.T


class Momentum:
    """The momentum of parameters with a row for each id, in units in which it is standard normal."""

    def __init__(self, ids: pl.Series, columns: int, random: np.random.Generator) -> None:
        self._shape = len(ids), columns
        self._random = random
        # Noise is dealt out in the order of the ids, so that the order of the log does not matter.
        self._places = ids.rank("ordinal").to_numpy().astype(np.int64) - 1
        self.values = self.noise()

    def noise(self) -> Reals:
        """Draw a fresh momentum."""
        return self._random.standard_normal(self._shape, np.float32)[self._places]


class Langevin:
    """Underdamped Langevin dynamics for given masses, in the BAOAB scheme (Leimkuhler and Matthews 2013).

    The scheme is exact for a normal posterior. With short steps it is close enough for a logit's to need no
    Metropolis correction.
    """

    def __init__(self, masses: Reals, duration: Reals | float, axes: Reals) -> None:
        """Each of the (ids, columns) masses holds along one of the orthonormal (columns, columns) axes.

        A step's `duration` is for all ids, or (ids, 1).
        """
        self._lengths = duration / np.sqrt(masses)
        self._axes = axes
        self._persistence = np.exp(-_FRICTION * duration, dtype=np.float32)
        self._renewal = np.sqrt(1 - self._persistence**2)

    def step(self, gradient: Reals, momentum: Momentum) -> Reals:
        """Update the momentum by the gradient of minus the log posterior, and return the parameters' move."""
        kicked = momentum.values - self._scaled(gradient)
        momentum.values = self._persistence * kicked + self._renewal * momentum.noise()
        return self._scaled(kicked + momentum.values) / 2

    def _scaled(self, vectors: Reals) -> Reals:
        return (vectors @ self._axes * self._lengths) @ self._axes.T


@dataclass(frozen=True)
class _Epoch:
    """What the chain did in some steps."""

    part_worths: Reals  # (types, part-worths) their mean over the epoch
    intercepts: Reals  # (items,) the mean of the residual intercepts
    last_part_worths: Reals  # one draw
    heterogeneity: Heterogeneity  # one draw
    loss: float  # at the last draw


class Chain:
    """The state of the Markov chain. It can go on from a part of the log to the whole."""

    def __init__(self, likelihood: Likelihood, start: Estimate, seed: int) -> None:
        """Start from an estimate with item attributes, which also gives the residual intercepts' prior."""
        summary = likelihood.summary
        items = of_items(start.regressions)
        assert items is not None
        terms = len(items.encoding)
        others = summary.row_count - summary.item_rows.stop
        self._likelihood = likelihood
        self._summary = summary
        self._start = start
        self._items = items
        self._basis = np.zeros((summary.row_count, terms + others), np.float32)
        self._basis[summary.item_rows, :terms] = items.design.times(np.eye(terms, dtype=np.float32))
        self._basis[summary.item_rows.stop :, terms:] = np.eye(others)

        columns = start.rank + 1
        loadings = np.vstack([items.effects, start.matrix[summary.item_rows.stop :]])[:, :columns]
        part_worths = start.matrix[summary.type_rows, :columns] @ loadings.T
        explained = items.design.times(items.effects[:, start.rank])
        self._state = self._matrix(part_worths, start.intercepts[summary.item_rows] - explained)
        self._recent_part_worths = part_worths
        groups = np.append(items.encoding.groups, items.encoding.groups.max() + 1 + np.arange(others))
        self._heterogeneity = Heterogeneity.around(
            part_worths, summary.type_weights, groups, of_types(start.regressions)
        )
        self._random = np.random.default_rng(seed)
        self._type_momentum = Momentum(summary.type_ids, part_worths.shape[1], self._random)
        self._item_momentum = Momentum(summary.item_ids, 1, self._random)

    @classmethod
    def burnt_in(cls, problem: Problem, start: Estimate, fold: int) -> Self:
        """Run a new chain until it has forgotten its start, on the log without `fold`."""
        chain = cls(problem.likelihood, start, problem.settings.seed)
        for _ in range(_BURN_IN_EPOCHS):
            chain._epoch(fold)
        return chain

    def trial_posterior(self, fold: int) -> FactorPosterior:
        """Draw a rough posterior on the log without `fold`, to be scored on it."""
        return self._as_factors([self._epoch(fold) for _ in range(_TRIAL_EPOCHS)], fold)

    def final_estimate(self) -> Estimate:
        """Draw the estimate on the whole log."""
        self._epoch(fold=0)  # to take in any rows that were held out
        epochs = [self._epoch(fold=0) for _ in range(_FINAL_EPOCHS)]
        estimate = self._as_factors(epochs, fold=0).estimate()
        losses = [epoch.loss / self._summary.observations for epoch in epochs]
        solution = SolverResult(estimate.matrix, losses, True, "the chain has run its length")
        return replace(estimate, solution=solution, by_mcmc=True)

    def _matrix(self, part_worths: Reals, intercepts: Reals) -> Reals:
        """Build the kernel's matrix for these (types, part-worths) values and (items,) intercepts."""
        summary = self._summary
        matrix = assemble(summary, self._basis, np.zeros(summary.row_count))
        matrix[summary.type_rows, : part_worths.shape[1]] = part_worths
        matrix[summary.item_rows, part_worths.shape[1]] = intercepts
        return matrix

    def _epoch(self, fold: int) -> _Epoch:
        summary = self._summary
        size = self._basis.shape[1]
        of_part_worths = np.s_[summary.type_rows, :size]
        of_intercepts = np.s_[summary.item_rows, size : size + 1]
        part_worths = self._state[of_part_worths]  # views, which move the state
        intercepts = self._state[of_intercepts]
        weights = summary.type_weights[:, None].astype(np.float32)
        ridge = self._start.intercept_ridge

        _, first_axes = np.linalg.eigh(self._heterogeneity.precision.astype(np.float32))
        curvature = self._curvature(first_axes, fold)
        item_dynamics = Langevin(curvature[of_intercepts] + ridge, _STEP / 2, np.ones((1, 1), np.float32))

        part_worth_sum = np.zeros_like(part_worths)
        intercept_sum = np.zeros_like(intercepts)
        for _ in range(_DRAWS):
            precision = self._heterogeneity.precision.astype(np.float32)
            type_dynamics = self._type_dynamics(precision, curvature[of_part_worths] / weights, first_axes)
            for _ in range(_STEPS):
                sums = self._likelihood.gradient(self._state, fold)
                of_prior = (part_worths - self._heterogeneity.centres) @ precision
                gradient = sums.rows[of_part_worths] / weights + of_prior
                part_worths += type_dynamics.step(gradient, self._type_momentum)
                gradient = sums.rows[of_intercepts] + ridge * intercepts
                intercepts += item_dynamics.step(gradient, self._item_momentum)
            self._heterogeneity = self._heterogeneity.next_draw(part_worths, self._random)
            part_worth_sum += part_worths
            intercept_sum += intercepts
        report_progress(f"Fitting: pass {self._likelihood.passes}, drawing part-worths")
        self._recent_part_worths = part_worth_sum / _DRAWS
        mean_intercepts = intercept_sum[:, 0] / _DRAWS
        return _Epoch(
            self._recent_part_worths, mean_intercepts, part_worths.copy(), self._heterogeneity, sums.loss
        )

    def _curvature(self, axes: Reals, fold: int) -> Reals:
        """Return about the most that the loss curves along these axes of the part-worths, and in intercepts.

        That is where choices are least certain: at part-worths of 0 or, for large assortments, of half their
        size.
        """
        summary = self._summary
        intercepts = self._state[summary.item_rows, len(axes)]
        squares = assemble(summary, np.square(self._basis @ axes), np.zeros(summary.row_count))
        points = [self._matrix(share * self._recent_part_worths, intercepts) for share in (0, 0.5)]
        return np.maximum(
            *(self._likelihood.multiply(at, squares, fold, curvature=True).rows for at in points)
        )

    def _type_dynamics(self, precision: Reals, curvature: Reals, curvature_axes: Reals) -> Langevin:
        """Give the part-worths masses that are diagonal along the present principal axes of Σ.

        A type's few comparisons curve the loss in few directions, and more sharply than its masses show. The
        largest frequency is then about the edge of the Marchenko-Pastur law.
        """
        summary = self._summary
        options = np.clip(summary.mean_size + summary.no_purchase, 2, _CONTENDERS)
        comparisons = summary.counts.types.observations / summary.type_weights * (options - 1)
        precisions, axes = np.linalg.eigh(precision)
        curvature = curvature @ np.square(curvature_axes.T @ axes)
        masses = curvature + precisions
        frequencies = 1 + np.sqrt(
            (curvature / masses).sum(axis=1) / comparisons.clip(min=1), dtype=np.float32
        )
        return Langevin(masses, _STEP / frequencies[:, None], axes)

    def _as_factors(self, epochs: Sequence[_Epoch], fold: int) -> FactorPosterior:
        """Summarise the epochs as a variational posterior, with the temperature as its shrinkage."""
        summary = self._summary
        part_worths = np.mean([epoch.part_worths for epoch in epochs], axis=0)
        residuals = np.mean([epoch.intercepts for epoch in epochs], axis=0)
        temperature = self._temperature(part_worths, residuals, [epoch.last_part_worths for epoch in epochs])

        draws = [epoch.heterogeneity for epoch in epochs]
        covariance = np.mean([np.linalg.inv(draw.precision) for draw in draws], axis=0)
        types = draws[-1].regression
        if types:
            shares = [draw.regression.shares for draw in draws if draw.regression]
            types = types.with_shares(1, np.mean(shares, axis=0))
            covariance /= types.residual_share
        mean = np.average(part_worths, axis=0, weights=summary.type_weights)
        to_factors, loadings = self._principal_axes(part_worths - mean, covariance)

        # U and V take equal parts of the temperature. A new type is then fitted well under U's usual prior.
        to_factors *= np.sqrt(temperature)
        loadings *= np.sqrt(temperature)
        factors = self._basis @ loadings
        factors[summary.type_rows] = (part_worths - mean) @ to_factors
        intercepts = self._basis @ mean
        intercepts[summary.item_rows] += residuals
        means = assemble(summary, factors, temperature * intercepts)

        terms = slice(len(self._items.encoding))
        items = self._items.with_effects(loadings[terms], temperature * mean[terms])
        items = items.with_shares(1e-3, items.shares / (1 - items.residual_share))  # next to no residuals
        regressions: tuple[AttributeRegression, ...] = (items,)
        if types:
            effects = np.mean([draw.effects for draw in draws], axis=0) @ to_factors
            regressions += (types.with_effects(effects, intercepts=0),)
        tau = np.square(factors[summary.v_rows]).mean(axis=0)
        start = self._start
        posterior = FactorPosterior(
            summary, temperature, means, 0 * means, tau, start.intercept_ridge, start.trend, regressions
        )
        return with_new_variances(self._likelihood, posterior, fold)

    def _principal_axes(self, deviations: Reals, covariance: Floats) -> tuple[Floats, Floats]:
        """Return two (part-worths, rank) maps: from `deviations` to U, and from the basis to V.

        U's prior is the standard normal, and V's columns are orthogonal over the logged offers.
        """
        summary = self._summary
        information = summary.information / summary.information[summary.type_rows].sum()
        root = np.linalg.cholesky(covariance)
        moments, rotation = np.linalg.eigh(gram(self._basis @ root, information))
        to_factors = np.linalg.solve(root.T, rotation)
        squared_moves = moments * (information[summary.type_rows] @ np.square(deviations @ to_factors))
        kept = np.flatnonzero(squared_moves > TUNING.negligible_utility**2)[::-1]
        return to_factors[:, kept], (root @ rotation)[:, kept]

    def _temperature(self, part_worths: Reals, intercepts: Reals, draws: Sequence[Reals]) -> float:
        """Bisect for the temperature with the least cross-entropy from the posterior predictive.

        There, both expect the same utility of a choice. Each type is shown its neighbour's assortments,
        because its own are the very ones about which most is known.
        """
        types = self._summary.type_rows
        by_id = self._summary.type_ids.arg_sort().to_numpy()
        neighbours = np.empty_like(by_id)
        neighbours[by_id] = np.roll(by_id, 1)
        at_means = self._matrix(part_worths[neighbours], intercepts)

        def expected_utility(part_worths: Reals, intercepts: Reals) -> float:
            """Return the sum over the log, as the means judge it, less a constant."""
            sums = self._likelihood.multiply(self._matrix(part_worths[neighbours], intercepts), at_means)
            return float((sums.rows[types] * at_means[types]).sum(dtype=float))

        target = np.mean([expected_utility(draw, intercepts) for draw in draws])
        temperature = 0.5
        for halving in range(2, 11):
            is_too_sure = expected_utility(temperature * part_worths, temperature * intercepts) > target
            temperature += -(0.5**halving) if is_too_sure else 0.5**halving
        return temperature
