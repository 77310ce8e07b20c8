"""The pooled logit of a log with categories, with random effects for how they differ.

    utility = level(category) + residual(item) + trend · usual
              + (coefficient + deviation(category)) · (value − usual)

`usual` is the item's mean value. Since the trend is free, and the coefficients act on departures from the
usual, neither they nor their deviations depend on how hard the items are shrunk; `priors` says why. The
levels, the residuals and each feature's deviations have prior variances that follow their spread (MacKay
1992). So a category with few rows gets about the common coefficients, and an average level.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mmnl_cli.arrays import Floats
from mmnl_cli.compiled.simd import LANES
from mmnl_cli.fitting.estimate import Estimate, pooled_estimate
from mmnl_cli.fitting.likelihood.category_passes import Deviations, deviating_shards
from mmnl_cli.fitting.likelihood.passes import Likelihood, Sums
from mmnl_cli.fitting.priors import MIN_VARIATION, coefficient_precisions, prior_variance
from mmnl_cli.fitting.solvers import SolverResult, lbfgs
from mmnl_cli.fitting.tuning import TUNING
from mmnl_cli.messages import report_progress

if TYPE_CHECKING:  # it is slow to import, and a fit without categories does not need it
    from scipy.sparse import csr_array

_MAX_UPDATES = 12  # of the priors
_STEPS = 6  # of L-BFGS, between those
_TOL = 1e-5
_VARIANCE_TOL = 0.1  # of the relative change in every prior variance


class _Parameters(NamedTuple):
    """The parts of the solver's point, or of anything that is laid out like it."""

    residuals: Floats  # (items,)
    levels: Floats  # (categories,) which count for nothing without an outside option
    deviations: Floats  # (categories × features,)
    coefficients: Floats  # (features,)
    trend: Floats  # (features,)
    no_purchase: Floats  # (1,), or (0,) if the log has none


class _PriorVariances(NamedTuple):
    residuals: float
    levels: float
    deviations: Floats  # (features,)


def fit_category_effects(likelihood: Likelihood) -> Estimate:
    """Return what the categories have in common, and fix in `likelihood` what each adds to that."""
    summary = likelihood.summary
    model = _RandomEffects(likelihood)
    point = model.guess_from_counts()
    revised = _PriorVariances(1.0, 1.0, np.full(len(summary.feature_names), TUNING.first_deviation_variance))
    for update in range(_MAX_UPDATES):
        variances = revised
        if update <= _MAX_UPDATES / summary.slack + 1:  # they hardly change after the first few
            curvatures = model.sweep(point, curvature=True).rows.astype(float)
        solution = model.improve(point, curvatures, variances)
        point = solution.point
        revised, effective_categories = model.learn_variances(point, curvatures, variances)
        changes = np.hstack(revised) / np.hstack(variances) - 1
        if solution.converged and np.abs(changes).max() < _VARIANCE_TOL * summary.slack**0.5:
            break

    parts = model.split(point)
    common = np.concatenate(parts._replace(levels=0 * parts.levels, deviations=0 * parts.deviations))
    deviations = Deviations(
        options=(model.to_rows @ (point - common))[: summary.option_count],
        coefficients=parts.deviations.reshape(len(parts.levels), len(parts.coefficients)),
        variances_of_means=variances.deviations / effective_categories.clip(min=1),
    )
    likelihood.shards = replace(deviating_shards(likelihood), deviations=deviations)
    intercepts = np.append(np.zeros(len(summary.type_ids)), model.to_rows @ common)[: summary.row_count]
    return pooled_estimate(summary, intercepts, 1 / variances.residuals)


class _RandomEffects:
    """The model's loss and priors, as functions of one vector of `_Parameters`."""

    def __init__(self, likelihood: Likelihood) -> None:
        from scipy.sparse import block_array, csr_array, eye_array, kron

        summary = likelihood.summary
        categories = summary.categories
        assert categories is not None
        self._likelihood = likelihood
        self._summary = summary
        self._categories = categories

        items = len(summary.item_ids)
        features = len(summary.feature_names)
        slopes = len(categories) * features
        self._sizes = [items, len(categories), slopes, features, features, int(summary.no_purchase)]
        usual = summary.usual_values[:items]
        places = np.arange(items), categories.of_items
        levels = csr_array((np.full(items, float(summary.no_purchase)), places), (items, len(categories)))
        columns = categories.of_items[:, None] * features + np.arange(features)
        places = np.arange(items).repeat(features), columns.ravel()
        in_category = csr_array((usual.ravel(), places), (items, slopes))
        common = kron(np.ones((len(categories), 1)), eye_array(features))
        # The linear map from the parameters to the intercepts of the shards' rows of V. It has a row of
        # blocks each for the items, no purchase and the features, and a column for each of `_Parameters`.
        blocks = [
            [eye_array(items), levels, -in_category, -csr_array(usual), csr_array(usual), None],
            [None, None, None, None, None, eye_array(int(summary.no_purchase))],
            [None, None, eye_array(slopes), common, None, None],
        ]
        self.to_rows = block_array(blocks, format="csr")
        self._within_items = self._shares_within_items().ravel()

    def _shares_within_items(self) -> Floats:
        """Return the (categories, features) share of a feature's variance that is within items."""
        summary = self._summary
        values = summary.counts.values
        offered = summary.offered[:, None]
        within = self._categories.totals(values.squares - values.sums**2 / offered).clip(min=0)
        usual = (summary.usual_values * summary.feature_scales)[: len(offered), : summary.column_count]
        between = self._categories.totals(offered * usual**2)
        shares = (within / (within + between + 1e-300)).clip(min=MIN_VARIATION)
        return np.pad(shares, ((0, 0), (0, len(summary.derived))), constant_values=1)

    def split(self, point: Floats) -> _Parameters:
        """Return the parts of a point, as views of it."""
        return _Parameters(*np.split(point, np.cumsum(self._sizes)[:-1]))

    def guess_from_counts(self) -> Floats:
        """Guess a point from how often each item was chosen, and each category bought in."""
        summary = self._summary
        point = np.zeros(sum(self._sizes))
        parts = self.split(point)
        counts = summary.counts.items
        parts.residuals[:] = np.log((summary.chosen + 1) / (summary.expected + 1))[: len(counts.chosen)]
        if summary.no_purchase and self._likelihood.rates is None:  # or else the rates have the levels
            purchases = self._categories.totals(counts.chosen)
            rows = self._categories.totals(counts.expected)
            sizes = self._categories.totals(counts.offered) / rows
            offset = summary.counts.sampling_offsets / summary.observations
            odds = np.log((purchases + 0.5) / ((rows - purchases).clip(min=0) + 0.5) / sizes) - offset
            parts.no_purchase[:] = -odds.mean()
            parts.levels[:] = odds - odds.mean()
        return point

    def sweep(self, point: Floats, *, curvature: bool) -> Sums:
        """Return the loss, and its first or second derivative in the intercept of each row of V."""
        self._likelihood.passes += 1
        report_progress(f"Fitting: pass {self._likelihood.passes}, how the categories differ")
        u = np.zeros((len(self._summary.type_ids), LANES), np.float32)
        v = np.zeros((self.to_rows.shape[0], LANES), np.float32)
        u[:, 0] = 1
        v[:, 0] = self.to_rows @ point
        query = self._likelihood.query((u, v), (u, v), 0, curvature)._replace(pooled=True)
        sums = deviating_shards(self._likelihood).shards.sweep(query)
        return Sums(sums.rows[len(u) :, 0], sums.loss)

    def improve(self, point: Floats, curvatures: Floats, variances: _PriorVariances) -> SolverResult:
        """Take a few steps under these priors, preconditioned by an approximate sparse Hessian."""
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import splu

        precisions = np.full(len(point), TUNING.feature_precision)
        parts = self.split(precisions)
        parts.residuals[:] = 1 / variances.residuals
        parts.levels[:] = 1 / variances.levels
        parts.deviations[:] = np.tile(1 / variances.deviations, len(parts.levels))
        parts.coefficients[:] = coefficient_precisions(self._summary)

        scale = 1 / self._summary.observations
        hessian = (self._hessian(curvatures) + diags_array(precisions)) * scale
        factored = splu(
            hessian.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0
        )  # its dense rows come last

        def objective(point: Floats) -> tuple[float, Floats]:
            sums = self.sweep(point, curvature=False)
            prior = precisions * point
            value = sums.loss + float(prior @ point) / 2
            return value * scale, (self.to_rows.T @ sums.rows + prior) * scale

        return lbfgs(objective, point, lambda _, vector: factored.solve(vector), tol=_TOL, max_iter=_STEPS)

    def _hessian(self, curvatures: Floats) -> "csr_array":
        """Approximate the loss's Hessian in the parameters, from its diagonal in the rows' intercepts."""
        from scipy.sparse import diags_array

        # A coefficient leaves an item's utility at its usual values alone, so only its own row counts.
        options = self._summary.option_count
        moves_options = np.repeat([1.0, 1, 0, 0, 1, 1], self._sizes)
        of_options = self.to_rows[:options] @ diags_array(moves_options)
        of_features = self.to_rows[options:]
        return (
            of_options.T @ diags_array(curvatures[:options]) @ of_options
            + of_features.T @ diags_array(curvatures[options:] * self._within_items) @ of_features
        )

    def learn_variances(
        self, point: Floats, curvatures: Floats, variances: _PriorVariances
    ) -> tuple[_PriorVariances, Floats]:
        """Return MacKay's update, and the effective number of categories for each feature."""
        summary = self._summary
        categories = self._categories

        def reliability(curvature: Floats, variance: Floats | float) -> Floats:
            return curvature * variance / (curvature * variance + 1)

        items = reliability(curvatures[: len(summary.item_ids)], variances.residuals)
        levels = reliability(categories.totals(items) / variances.residuals, variances.levels)
        # A category's items lose one degree of freedom between them: to its level, or since it has none.
        lost = (levels if summary.no_purchase else 1) / categories.totals(items).clip(min=1)
        items *= 1 - lost[categories.of_items]
        within = (curvatures[summary.option_count :] * self._within_items).reshape(len(categories), -1)
        effective_categories = reliability(within, variances.deviations).sum(axis=0)

        parts = self.split(point)
        squares = np.square(parts.deviations).reshape(within.shape).sum(axis=0)
        revised = _PriorVariances(
            residuals=prior_variance(np.square(parts.residuals).sum(), items.sum()),
            levels=prior_variance(np.square(parts.levels).sum(), levels.sum()),
            deviations=(squares + TUNING.first_deviation_variance) / (effective_categories + 1),
        )
        return revised, effective_categories
