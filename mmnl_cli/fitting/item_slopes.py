"""Each item's own slopes on the features, for a log of totals by store and period.

Such a log has no customers whose tastes could make one item more elastic than another, but it has enough
sales to measure that directly. The slopes add to the category's coefficients, and are shrunk towards them
(Montgomery 1997). One week's units are far from independent, so their information is
discounted by how much more the score varies between periods than it would if they were.
"""

from dataclasses import replace

import numpy as np

from mmnl_cli.arrays import Floats, Reals
from mmnl_cli.fitting.estimate import Estimate
from mmnl_cli.fitting.likelihood.log_summary import LogSummary
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.solvers import diagonal, lbfgs
from mmnl_cli.fitting.tuning import TUNING

_FEWEST_PERIODS = 12
_CLUSTERS = 12  # into which the periods are dealt, in runs
_RUN = 2
_STEPS = 20  # of L-BFGS
_ALL_PERIODS = np.zeros(0)


def with_item_slopes(likelihood: Likelihood, estimate: Estimate) -> Estimate:
    """Fix the items' slopes in the likelihood, if the log suits. Returns the estimate that goes with them."""
    summary = likelihood.summary
    periods = len(summary.calendar)
    has_rivals = len(summary.item_ids) > summary.category_count
    if summary.period_days is None or not summary.column_count or periods < _FEWEST_PERIODS or not has_rivals:
        return estimate

    fit = _SlopeFit(likelihood, estimate)
    information = fit.information[:, 1:]
    rough = fit.solve(np.zeros_like(fit.information), information.mean(axis=0) / 4 + 1)
    clusters = np.arange(periods + 1) // _RUN % _CLUSTERS
    scores = [fit.loss(rough, 1.0 * (clusters == cluster))[1][:, 1:] for cluster in np.unique(clusters[:-1])]
    score_variances = len(scores) * np.var(scores, axis=0, ddof=1).sum(axis=0)
    dispersions = (score_variances / (information.sum(axis=0) + 1)).clip(min=1)

    coefficients = estimate.intercepts[summary.feature_rows][: summary.column_count]
    # A feature that does little on average may still do much for one item, so all get the same scope.
    variations = information.sum(axis=0) + 1
    variances = TUNING.slope_spread**2 * (variations @ np.square(coefficients) + 1) / variations
    point = fit.solve(rough, dispersions / variances)
    likelihood.fixed = likelihood.fixed._replace(slopes=point[:, 1:].copy())
    likelihood.slope_errors = 1 / np.sqrt(information / dispersions + 1 / variances)
    return replace(estimate, matrix=fit.matrix_at(point))


class _SlopeFit:
    """The loss as a function of (items, 1 + features): a change of utility at usual values, and slopes."""

    def __init__(self, likelihood: Likelihood, estimate: Estimate) -> None:
        self._likelihood = likelihood
        self._estimate = estimate
        summary = likelihood.summary
        self._usual = summary.usual_values[: len(summary.item_ids), : summary.column_count]
        self.information = _information(summary)

    def matrix_at(self, point: Floats) -> Reals:
        """Return the estimate's matrix with the intercepts that go with the point."""
        matrix = self._estimate.matrix.copy()
        changes = point[:, 0] - (point[:, 1:] * self._usual).sum(axis=1)
        matrix[self._likelihood.summary.item_rows, self._estimate.rank] += changes
        return matrix

    def loss(self, point: Floats, period_weights: Floats = _ALL_PERIODS) -> tuple[float, Floats]:
        """Return the loss in these periods, and its gradient."""
        likelihood = self._likelihood
        fixed = likelihood.fixed._replace(slopes=point[:, 1:], period_weights=period_weights)
        with likelihood.holding(fixed):
            sums = likelihood.slope_gradient(self.matrix_at(point))
        gradient = sums.rows.astype(float)
        gradient[:, 1:] -= gradient[:, :1] * self._usual
        return sums.loss, gradient

    def solve(self, start: Floats, ridges: Floats) -> Floats:
        """Take some steps towards the posterior mode, under these (features,) ridges on the slopes."""
        precisions = np.append(self._estimate.intercept_ridge, ridges)
        scale = 1 / self._likelihood.summary.observations

        def objective(point: Floats) -> tuple[float, Floats]:
            loss, gradient = self.loss(point)
            prior = precisions * point
            return (loss + float(np.vdot(prior, point)) / 2) * scale, (gradient + prior) * scale

        steps = diagonal(1 / (self.information + precisions) / scale)
        return lbfgs(objective, start, steps, tol=1e-7, max_iter=_STEPS).point


def _information(summary: LogSummary) -> Floats:
    """Return roughly the loss's (items, 1 + features) second derivatives: sales × the values' variance."""
    values = summary.counts.values
    offered = summary.offered[:, None]
    variances = (values.squares / offered - np.square(values.sums / offered)).clip(min=0)
    standardised = variances / np.square(summary.feature_scales[: summary.column_count])
    return summary.counts.items.chosen[:, None] * np.pad(standardised, ((0, 0), (1, 0)), constant_values=1)
