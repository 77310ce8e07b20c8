"""The pooled model of a log with categories, with a hierarchical prior on how they differ.

    utility = level(category) + own(item) + trend · usual
              + (coefficient + deviation(category)) · (value − usual)

`usual` is the item's mean value. Since the trend is free, and the coefficients act on departures from the
usual, neither they nor their deviations depend on how hard the items are shrunk; `intercepts.py` says why.
The levels, the items' own parts, and each feature's deviations have prior variances that follow their spread
(MacKay 1992). So a category with few rows gets about the common coefficients, and an average level.
"""

from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Floats
from mmnl_cli.compiled.vectors import LANES
from mmnl_cli.fitting.estimators.categories.parameters import ParameterMap, Parameters
from mmnl_cli.fitting.estimators.factors import Estimate, assemble
from mmnl_cli.fitting.estimators.intercepts import (
    FEATURE_PRECISION,
    Trend,
    coefficient_precisions,
    prior_variance,
)
from mmnl_cli.fitting.likelihood.passes import Likelihood, Query, Sums
from mmnl_cli.fitting.likelihood.shop.deviations import Deviations, deviating_shards
from mmnl_cli.fitting.solvers import Solution, lbfgs
from mmnl_cli.messages import report_progress

_ROUNDS = 12
_STEPS = 6  # of L-BFGS, between updates of the priors
_TOL = 1e-5
_SETTLED = 0.1  # a relative change of every prior variance
_FIRST_DEVIATION = 0.01  # the variance of a standardised coefficient's


class _Variances(NamedTuple):
    """The variances of the priors."""

    items: float
    levels: float
    deviations: Floats  # (features,)


def fit_deviations(likelihood: Likelihood) -> tuple[Estimate, Deviations]:
    """What the categories have in common, as a pooled estimate, and what each adds to that."""
    summary = likelihood.summary
    mapping = ParameterMap.of(summary)
    point = _guess_from_counts(mapping)
    revised = _Variances(1.0, 1.0, np.full(len(summary.feature_names), _FIRST_DEVIATION))
    for _ in range(_ROUNDS):
        variances = revised
        curvatures = _sweep(likelihood, mapping.to_rows @ point, curvature=True).rows.astype(float)
        solution = _steps(likelihood, mapping, point, curvatures, _precisions(mapping, variances))
        point = solution.point
        reliabilities = _reliabilities(mapping, curvatures, variances)
        revised = _revised(mapping.split(point), reliabilities)
        changes = np.hstack(revised) / np.hstack(variances) - 1
        if solution.converged and np.abs(changes).max() < _SETTLED:
            break

    parts = mapping.split(point)
    common = np.concatenate(parts._replace(levels=0 * parts.levels, deviations=0 * parts.deviations))
    intercepts = (mapping.to_rows @ common)[: summary.row_count - len(summary.type_ids)]
    matrix = assemble(
        summary, np.zeros((summary.row_count, 0)), np.pad(intercepts, (len(summary.type_ids), 0))
    )
    ridge = 1 / variances.items
    estimate = Estimate(
        matrix,
        0,
        solution,
        penalty=ridge / summary.observations,
        intercept_ridge=ridge,
        trend=Trend.of(summary),
    )
    deviations = Deviations(
        options=(mapping.to_rows @ (point - common))[: summary.option_count],
        coefficients=parts.deviations.reshape(reliabilities.deviations.shape),
        variances_of_means=variances.deviations / reliabilities.deviations.sum(axis=0).clip(min=1),
    )
    return estimate, deviations


def _steps(
    likelihood: Likelihood, mapping: ParameterMap, point: Floats, curvatures: Floats, precisions: Floats
) -> Solution:
    """Take a few steps under these priors. The preconditioner knows how the parts trade off."""
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import splu

    scale = 1 / likelihood.summary.observations
    hessian = (mapping.curvature(curvatures) + diags_array(precisions)) * scale
    factored = splu(hessian.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0)  # its dense rows come last

    def objective(point: Floats) -> tuple[float, Floats]:
        sums = _sweep(likelihood, mapping.to_rows @ point, curvature=False)
        prior = precisions * point
        value = sums.loss + float(prior @ point) / 2
        return value * scale, (mapping.to_rows.T @ sums.rows + prior) * scale

    return lbfgs(objective, point, lambda _, vector: factored.solve(vector), tol=_TOL, max_iter=_STEPS)


def _sweep(likelihood: Likelihood, intercepts: Floats, *, curvature: bool) -> Sums:
    """The loss, and its (rows of V,) first or second derivatives in these intercepts."""
    likelihood.passes += 1
    report_progress(f"Fitting: pass {likelihood.passes}, how the categories differ")
    u = np.zeros((len(likelihood.summary.type_ids), LANES), np.float32)
    v = np.zeros((len(intercepts), LANES), np.float32)
    u[:, 0] = 1
    v[:, 0] = intercepts
    sums = deviating_shards(likelihood).shards.sweep(Query(u, v, u, v, 0, curvature, pooled=True))
    return Sums(sums.rows[len(u) :, 0], sums.loss)


def _guess_from_counts(mapping: ParameterMap) -> Floats:
    """Intercepts from how often each item was chosen, against chance. Each category starts at its level."""
    summary = mapping.summary
    categories = summary.categories
    assert categories is not None
    point = np.zeros(sum(mapping.sizes))
    parts = mapping.split(point)
    counts = summary.counts.items
    parts.items[:] = np.log((summary.chosen + 1) / (summary.expected + 1))[: len(counts.chosen)]
    if summary.no_purchase:
        purchases = categories.totals(counts.chosen)
        rows = categories.totals(counts.expected)
        sizes = categories.totals(counts.offered) / rows
        offset = summary.counts.sampling_offsets / summary.observations
        odds = np.log((purchases + 0.5) / ((rows - purchases).clip(min=0) + 0.5) / sizes) - offset
        parts.no_purchase[:] = -odds.mean()
        parts.levels[:] = odds - odds.mean()
    return point


def _precisions(mapping: ParameterMap, variances: _Variances) -> Floats:
    precisions = np.full(sum(mapping.sizes), FEATURE_PRECISION)
    parts = mapping.split(precisions)
    parts.items[:] = 1 / variances.items
    parts.levels[:] = 1 / variances.levels
    parts.deviations[:] = np.tile(1 / variances.deviations, len(parts.levels))
    parts.coefficients[:] = coefficient_precisions(mapping.summary)
    return precisions


class _Reliabilities(NamedTuple):
    """How far each parameter is set by the log rather than by its prior."""

    items: Floats
    levels: Floats
    deviations: Floats  # (categories, features)


def _reliabilities(mapping: ParameterMap, curvatures: Floats, variances: _Variances) -> _Reliabilities:
    summary = mapping.summary
    categories = summary.categories
    assert categories is not None

    def reliability(curvature: Floats, variance: Floats | float) -> Floats:
        return curvature * variance / (curvature * variance + 1)

    items = reliability(curvatures[: len(summary.item_ids)], variances.items)
    levels = reliability(categories.totals(items) / variances.items, variances.levels)
    # A category's items lose one degree of freedom between them: to its level, or since it has none.
    lost = (levels if summary.no_purchase else 1) / categories.totals(items).clip(min=1)
    within = (curvatures[summary.option_count :] * mapping.within_items).reshape(len(categories), -1)
    return _Reliabilities(
        items * (1 - lost[categories.of_items]), levels, reliability(within, variances.deviations)
    )


def _revised(parts: Parameters, reliabilities: _Reliabilities) -> _Variances:
    squares = np.square(parts.deviations).reshape(reliabilities.deviations.shape).sum(axis=0)
    return _Variances(
        items=prior_variance(np.square(parts.items).sum(), reliabilities.items.sum()),
        levels=prior_variance(np.square(parts.levels).sum(), reliabilities.levels.sum()),
        deviations=(squares + _FIRST_DEVIATION) / (reliabilities.deviations.sum(axis=0) + 1),
    )
