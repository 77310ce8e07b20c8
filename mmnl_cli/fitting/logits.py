"""Plain multinomial logits: one for all types (`pooled`), or one for each (`mle`).

The pooled logit is also the baseline that every model carries, and that `auto` starts from.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from mmnl_cli.arrays import Floats, Reals
from mmnl_cli.errors import DataError
from mmnl_cli.fitting.category_effects import fit_category_effects
from mmnl_cli.fitting.estimate import Estimate, Problem, assemble, balanced, pooled_estimate
from mmnl_cli.fitting.likelihood.log_summary import LogSummary
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.priors import (
    AttributeRegression,
    InterceptTrend,
    Prior,
    intercept_precisions,
    of_items,
    penalised,
    prior_variance,
    ridge_penalty,
)
from mmnl_cli.fitting.solvers import Observer, lbfgs, newton
from mmnl_cli.fitting.tuning import TUNING
from mmnl_cli.fitting.variational import FULL_SHRINKAGE, FactorPosterior, em_iteration, run_em

_BASELINE_TOL = 1e-6
_TOL = 1e-12  # tight, because the coefficients are quoted to several digits
_SHOP_TOL = 1e-8  # with history or categories, passes are long and coefficients are for predicting
_MAX_ITER = 1000

_MLE_MAX_ITEMS = 1000
_MLE_MAX_UTILITIES = 500_000


def fit_pooled(problem: Problem) -> Estimate:
    """Fit `--method pooled`: under the baseline's prior, or under a plain ridge if λ is given."""
    settings = problem.settings
    start = problem.pooled
    if settings.penalty is not None:
        ridge = settings.penalty * problem.summary.observations
        start = replace(start, penalty=settings.penalty, intercept_ridge=ridge, trend=None)
    return solve_pooled(
        problem.likelihood, start, settings.tol, max_iter=settings.max_iter, observe=problem.observer(0)
    )


def solve_pooled(
    likelihood: Likelihood,
    start: Estimate,
    tol: float | None = None,
    *,
    fold: int = 0,
    max_iter: int | None = None,
    observe: Observer | None = None,
) -> Estimate:
    """Find the posterior mode of a pooled logit under the prior of `start`, on the log without `fold`."""
    summary = likelihood.summary
    matrix = start.matrix
    precision = intercept_precisions(summary, start.intercept_ridge, start.regressions)
    if not start.intercept_ridge:  # --lambda 0 asks for maximum likelihood
        precision[summary.feature_rows] = 0
    information = summary.information
    if summary.has_history_or_categories:  # whose features are often 0, and whose categories differ in size
        information = likelihood.multiply(matrix, matrix, fold, curvature=True).rows[:, 0] + 0.1
    variances = np.zeros_like(matrix)
    variances[summary.v_rows, 0] = 1 / (information + precision)[summary.v_rows]
    column = precision[:, None].astype(np.float32)
    prior = Prior.of(summary, np.zeros(0), column, variances, start.trend, start.regressions)
    if tol is None:
        tol = _SHOP_TOL * summary.slack**2 if summary.has_history_or_categories else _TOL
    solution = lbfgs(
        penalised(likelihood, prior.penalty(), fold, pooled=True),
        prior.point(matrix),
        prior.preconditioner(variances * np.float32(summary.observations)),
        tol=tol,
        max_iter=max_iter or _MAX_ITER,
        observe=observe,
    )
    return replace(
        start,
        matrix=solution.point[: summary.row_count],
        solution=solution,
        finding="This is the pooled model: one MNL for everybody.",
        regressions=prior.regressions_at(solution.point),
    )


def solve_baseline(likelihood: Likelihood, start: Estimate, fold: int = 0) -> Estimate:
    """Do as `solve_pooled`, as closely as a start or a rival needs."""
    return solve_pooled(likelihood, start, _BASELINE_TOL * likelihood.summary.slack**2, fold=fold)


def fit_baseline(
    likelihood: Likelihood,
    regressions: tuple[AttributeRegression, ...] = (),
    earlier_spread: float | None = None,
) -> Estimate:
    """Fit the pooled logit and its priors, by empirical Bayes.

    With categories, this also fits their effects, which `likelihood` holds fixed from then on.
    `earlier_spread` is the standard deviation that the items' intercepts had on a log much like this one.
    """
    summary = likelihood.summary
    start = (
        fit_category_effects(likelihood)
        if summary.categories
        else _fit_intercepts(likelihood, earlier_spread)
    )
    start = replace(start, regressions=regressions)
    items = of_items(regressions)
    if items is None:
        return start

    # Variational EM at rank 0 learns how much of the intercepts the attributes explain.
    start = replace(start, trend=InterceptTrend.of(summary, items.design))
    posterior = FactorPosterior.around(summary, start, FULL_SHRINKAGE)
    posterior, _ = run_em(partial(em_iteration, likelihood, 0), posterior, tol=2e-5, max_iter=30)
    learned = pooled_estimate(summary, posterior.means[:, 0], posterior.intercept_ridge)
    learned = replace(learned, trend=start.trend, regressions=posterior.regressions)
    return solve_baseline(likelihood, learned)


def _fit_intercepts(likelihood: Likelihood, earlier_spread: float | None) -> Estimate:
    """Fit the pooled logit without attributes, under the prior variance that has the most evidence.

    The counts of choices give a first guess of that. But on a ladder, where each item meets only its
    neighbours in quality, all are chosen about equally often however far apart the ends are. So a wide prior
    is tried too.
    """
    summary = likelihood.summary
    wide_variance = TUNING.wide_variance
    narrow = _widen_prior(likelihood, *_guess_from_counts(summary), most_fits=5)
    is_wide_already = 1 / narrow.intercept_ridge > wide_variance / 10
    if np.median(summary.chosen) < TUNING.purchases_for_wide_prior or is_wide_already:
        return narrow
    spread = narrow.intercepts[summary.item_rows].std()
    if earlier_spread is not None and earlier_spread <= TUNING.clear_widening * spread:
        return narrow  # the earlier fit found no ladder
    wide = solve_pooled(likelihood, pooled_estimate(summary, narrow.intercepts, 1 / wide_variance), tol=1e-4)
    evidence = partial(_log_evidence, summary)
    # A very long ladder may need a prior that is wider still, before it beats the narrow one.
    if evidence(wide) <= evidence(narrow) and _revised_variance(summary, wide) <= wide_variance:
        return narrow
    wide = _widen_prior(likelihood, wide.intercepts, wide_variance, most_fits=12)
    return max(wide, narrow, key=evidence)


def _guess_from_counts(summary: LogSummary) -> tuple[Floats, float]:
    """Guess the (rows,) intercepts from how often each option was chosen, and their prior variance."""
    lifts = np.log((summary.chosen + 0.5) / (summary.expected + 0.5))
    intercepts = np.zeros(summary.row_count)
    variance = 1.0
    for _ in range(30):
        reliabilities = _reliabilities(summary, variance)
        intercepts[summary.option_rows] = reliabilities * (lifts - np.average(lifts, weights=reliabilities))
        variance = prior_variance(np.square(intercepts[summary.option_rows]).sum(), reliabilities.sum())
    return intercepts, variance


def _widen_prior(likelihood: Likelihood, intercepts: Reals, variance: float, most_fits: int) -> Estimate:
    """Fit, and widen the prior for as long as the fitted intercepts call for it."""
    summary = likelihood.summary
    for _ in range(most_fits):
        estimate = solve_baseline(likelihood, pooled_estimate(summary, intercepts, 1 / variance))
        revised = _revised_variance(summary, estimate)
        if revised < TUNING.clear_widening * variance:
            break
        intercepts = estimate.intercepts
        variance = revised
    return estimate


def _revised_variance(summary: LogSummary, estimate: Estimate) -> float:
    assert estimate.trend is not None
    shrunk = estimate.trend.removed_from(estimate.intercepts)[summary.option_rows]
    return prior_variance(
        np.square(shrunk).sum(), _reliabilities(summary, 1 / estimate.intercept_ridge).sum()
    )


def _reliabilities(summary: LogSummary, variance: float) -> Floats:
    """Return how far each option's intercept is set by the data, and not by a prior of that variance."""
    return variance / (variance + 1 / (summary.chosen + 0.5))


def _log_evidence(summary: LogSummary, estimate: Estimate) -> float:
    """Return Laplace's approximation to the log marginal likelihood, with a diagonal Hessian."""
    assert estimate.solution is not None
    fit = estimate.solution.history[-1] * summary.observations
    occam_factor = np.log1p(summary.information[summary.option_rows] / estimate.intercept_ridge).sum() / 2
    return float(-fit - occam_factor)


def fit_mle(problem: Problem) -> Estimate:
    """Fit a separate logit for each type by Newton's method: problem (11) of Kallus and Udell (2016).

    U is the whole table of utilities, and V is held at the identity. The types' Hessians do not mix.
    """
    likelihood = problem.likelihood
    settings = problem.settings
    summary = problem.summary
    types = summary.type_rows
    options = summary.option_count
    penalty = TUNING.mle_ridge / summary.observations if settings.penalty is None else settings.penalty
    utilities = np.zeros((len(summary.type_ids), options))
    start = assemble(summary, np.vstack([utilities, np.eye(options)]), dtype=float)
    ridge = np.zeros((summary.row_count, 1))
    ridge[types] = penalty * summary.observations

    def inverse_diagonal(matrix: Reals) -> Reals:
        curvature = likelihood.multiply(matrix, start, curvature=True).rows
        inverse = np.zeros_like(matrix)
        inverse[types, :options] = summary.observations / (curvature[types, :options] + ridge[types] + 1e-12)
        return inverse

    solution = newton(
        penalised(likelihood, ridge_penalty(ridge)),
        start,
        inverse_diagonal,
        tol=settings.tol_or(1e-8),
        max_iter=settings.max_iter or 100,
        observe=problem.observer(options),
    )
    rank = max(summary.max_rank, 1)
    centring = np.eye(options) - 1 / options
    factors = balanced(solution.point[types, :options], centring)[:, :rank]
    finding = "Each type has a multinomial logit of its own, which borrows nothing from the others."
    return Estimate(assemble(summary, factors, dtype=float), rank, solution, finding, penalty)


def check_mle_size(name: str, types: int, items: int) -> None:
    """Refuse a log, as soon as the ids read so far show it, that is too large for a table of utilities."""
    if items > _MLE_MAX_ITEMS or types * items > _MLE_MAX_UTILITIES:
        raise DataError(
            f"{name} has at least {types:,} types and {items:,} items. --method mle fits a utility for "
            f"every pair, and takes {_MLE_MAX_ITEMS:,} items and {_MLE_MAX_UTILITIES:,} pairs at most. "
            "Use --method auto."
        )
