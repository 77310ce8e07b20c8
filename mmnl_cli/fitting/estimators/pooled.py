"""One multinomial logit for all types: a method of its own, and the baseline that every model carries."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mmnl_cli.arrays import Floats, Reals
from mmnl_cli.fitting.estimators.attributes.hierarchy import Hierarchy
from mmnl_cli.fitting.estimators.attributes.regression import Regression, of_items
from mmnl_cli.fitting.estimators.auto.posterior import FULL_SHRINKAGE, Posterior
from mmnl_cli.fitting.estimators.auto.rounds import variational_round
from mmnl_cli.fitting.estimators.categories.baseline import fit_deviations
from mmnl_cli.fitting.estimators.factors import Estimate, assemble
from mmnl_cli.fitting.estimators.intercepts import (
    Trend,
    coefficient_precisions,
    decoupled,
    intercept_precisions,
    intercept_variance,
)
from mmnl_cli.fitting.estimators.penalties import penalised
from mmnl_cli.fitting.estimators.problem import Problem
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.likelihood.shop.deviations import deviating_shards
from mmnl_cli.fitting.likelihood.summary import LogSummary
from mmnl_cli.fitting.solvers import Observer, lbfgs

TOL = 1e-12  # tight, because its coefficients are quoted to several digits
MAX_ITER = 1000
BASELINE_TOL = 1e-6
_SHOP_TOL = 1e-8  # with history or categories, passes are long and coefficients are for predicting

_LEAST_INFORMATION = 0.1
_MOST_ROUNDS = 30
_ROUND_TOL = 2e-5
_WIDE_VARIANCE = 100.0
_WIDE_TOL = 1e-4
_MUCH_WIDER = 1.25
_WELL_COMPARED = 3  # purchases of a typical item, below which a wide prior could only overfit


@dataclass(frozen=True)
class _Candidate:
    """A pooled fit, and the prior variance of intercepts that it was made under."""

    estimate: Estimate
    variance: float


def fit_pooled_method(problem: Problem) -> Estimate:
    """`--method pooled`: under the baseline's prior, or under a plain penalty if λ is given."""
    settings = problem.settings
    baseline = problem.pooled
    return _fit_pooled(
        problem.likelihood,
        (baseline.penalty or 0.0) if settings.penalty is None else settings.penalty,
        baseline.intercepts,
        trend=baseline.trend if settings.penalty is None else None,
        regressions=baseline.regressions,
        tol=settings.tol,
        max_iter=settings.max_iter,
        observe=problem.observer(0),
    )


def refit_baseline(problem: Problem, *, tol: float | None = None, fold: int = 0) -> Estimate:
    """The baseline again, under its own prior: to another tolerance, or without a fold."""
    baseline = problem.pooled
    return _fit_pooled(
        problem.likelihood,
        baseline.penalty or 0.0,
        baseline.intercepts,
        trend=baseline.trend,
        regressions=baseline.regressions,
        tol=tol,
        fold=fold,
    )


def fit_baseline(
    likelihood: Likelihood, regressions: tuple[Regression, ...] = (), earlier_spread: float | None = None
) -> Estimate:
    """The pooled model, under the priors that suit the log. It gives any categories their deviations.

    `earlier_spread` is the standard deviation that the items' intercepts had on a log much like this one.
    """
    if likelihood.summary.categories:
        by_ids, deviations = fit_deviations(likelihood)
        likelihood.shards = replace(deviating_shards(likelihood), deviations=deviations)
    else:
        by_ids = _fit_by_ids(likelihood, earlier_spread)
    by_ids = replace(by_ids, regressions=regressions)
    if items := of_items(regressions):
        return _with_item_attributes(
            likelihood, replace(by_ids, trend=Trend.of(likelihood.summary, items.design))
        )
    return by_ids


def _with_item_attributes(likelihood: Likelihood, start: Estimate) -> Estimate:
    """Learn how much of the intercepts the attributes explain, by `auto`'s rounds at rank 0."""
    summary = likelihood.summary
    posterior = Posterior.around(summary, start, FULL_SHRINKAGE, 1 / (start.intercept_ridge or 1))
    for _ in range(_MOST_ROUNDS):
        before = posterior
        posterior = variational_round(likelihood, before, fold=0).posterior
        if posterior.distance(before) <= _ROUND_TOL:
            break
    penalty = 1 / posterior.intercept_tau / summary.observations
    intercepts = posterior.means[:, 0]
    return _fit_pooled(
        likelihood,
        penalty,
        intercepts,
        trend=posterior.trend,
        regressions=posterior.regressions,
        tol=BASELINE_TOL,
    )


def _fit_by_ids(likelihood: Likelihood, earlier_spread: float | None) -> Estimate:
    """The pooled model without attributes, under the prior variance that suits the items (MacKay 1992).

    The counts of choices give a first guess of it. But where each item meets only its neighbours on a ladder,
    all are chosen about equally often however far apart the ends are. So a wide prior is tried too.
    """
    summary = likelihood.summary
    guess, variance = _guess_from_counts(summary)
    narrow = _with_revised_prior(likelihood, guess, variance)
    if np.median(summary.chosen) < _WELL_COMPARED or narrow.variance > _WIDE_VARIANCE / 10:
        return narrow.estimate
    spread = narrow.estimate.intercepts[summary.item_rows].std()
    if earlier_spread is not None and earlier_spread <= _MUCH_WIDER * spread:  # it found no ladder
        return narrow.estimate
    wide = _fit(likelihood, narrow.estimate.intercepts, _WIDE_VARIANCE, _WIDE_TOL)
    evidence = partial(_log_evidence, summary)
    # A very long ladder may need a prior that is wider still, before it beats the narrow one.
    if evidence(wide) <= evidence(narrow) and _revised_variance(summary, wide) <= _WIDE_VARIANCE:
        return narrow.estimate
    wide = _with_revised_prior(likelihood, wide.estimate.intercepts, _WIDE_VARIANCE, rounds=12)
    return max(wide, narrow, key=evidence).estimate


def _fit_pooled(
    likelihood: Likelihood,
    penalty: float,
    start: Reals,
    *,
    trend: Trend | None = None,
    regressions: tuple[Regression, ...] = (),
    tol: float | None = None,
    max_iter: int | None = None,
    fold: int = 0,
    observe: Observer | None = None,
) -> Estimate:
    """Minimise the mean loss + λ/2 ‖own intercepts − their `trend`‖², from the (rows,) `start`."""
    summary = likelihood.summary
    matrix = assemble(summary, np.zeros((summary.row_count, 0)), start)
    ridge = penalty * summary.observations
    precision = intercept_precisions(summary, ridge, item_attributes=of_items(regressions) is not None)[
        :, None
    ]
    precision[summary.feature_rows, 0] = coefficient_precisions(summary) if penalty else 0
    information = summary.information
    if summary.is_of_shop:  # whose features are often 0, and whose categories differ in size
        information = (
            likelihood.multiply(matrix, matrix, fold, curvature=True).rows[:, 0] + _LEAST_INFORMATION
        )
    variances = np.zeros_like(matrix)
    variances[summary.v_rows, 0] = 1 / (information + precision[:, 0])[summary.v_rows]
    hierarchy = Hierarchy.of(regressions, np.zeros(0), precision.astype(np.float32), variances)
    steps = decoupled(summary, variances * np.float32(summary.observations), 0)
    solution = lbfgs(
        penalised(likelihood, hierarchy.penalty(precision, trend=trend), fold, pooled=True),
        hierarchy.stacked(matrix),
        hierarchy.preconditioner(steps, summary.observations),
        tol=(_SHOP_TOL if summary.is_of_shop else TOL) if tol is None else tol,
        max_iter=max_iter or MAX_ITER,
        observe=observe,
    )
    finding = "This is the pooled model: one MNL for everybody."
    matrix = solution.point[: summary.row_count]
    return Estimate(
        matrix,
        0,
        solution,
        finding,
        penalty,
        ridge,
        trend,
        regressions=hierarchy.regressions_at(solution.point),
    )


def _guess_from_counts(summary: LogSummary) -> tuple[Floats, float]:
    """(rows,) intercepts from how often each option was chosen, against chance; and their variance."""
    lifts = np.log((summary.chosen + 0.5) / (summary.expected + 0.5))
    intercepts = np.zeros(summary.row_count)
    variance = 1.0
    for _ in range(30):
        reliabilities = _reliabilities(summary, variance)
        intercepts[summary.option_rows] = reliabilities * (lifts - np.average(lifts, weights=reliabilities))
        variance = intercept_variance(intercepts[summary.option_rows], reliabilities)
    return intercepts, variance


def _with_revised_prior(
    likelihood: Likelihood, intercepts: Reals, variance: float, rounds: int = 5
) -> _Candidate:
    """Fit, and widen the prior for as long as the fitted intercepts call for it."""
    for _ in range(rounds):
        candidate = _fit(likelihood, intercepts, variance, BASELINE_TOL)
        intercepts = candidate.estimate.intercepts
        variance = _revised_variance(likelihood.summary, candidate)
        if variance < 1.25 * candidate.variance:
            break
    return candidate


def _revised_variance(summary: LogSummary, candidate: _Candidate) -> float:
    shrunk = Trend.of(summary).removed_from(candidate.estimate.intercepts)[summary.option_rows]
    return intercept_variance(shrunk, _reliabilities(summary, candidate.variance))


def _fit(likelihood: Likelihood, start: Reals, variance: float, tol: float) -> _Candidate:
    summary = likelihood.summary
    penalty = 1 / variance / summary.observations
    return _Candidate(_fit_pooled(likelihood, penalty, start, trend=Trend.of(summary), tol=tol), variance)


def _log_evidence(summary: LogSummary, candidate: _Candidate) -> float:
    """Laplace's approximation to the marginal likelihood, with a diagonal Hessian."""
    assert candidate.estimate.solution is not None
    fit = candidate.estimate.solution.history[-1] * summary.observations
    occam_factor = np.log1p(candidate.variance * summary.information[summary.option_rows]).sum() / 2
    return float(-fit - occam_factor)


def _reliabilities(summary: LogSummary, variance: float) -> Floats:
    """How far each option's intercept is set by the data rather than by a prior of that variance."""
    return variance / (variance + 1 / (summary.chosen + 0.5))
