"""A round: one update of a posterior's variances, means and priors. `posterior.py` has the mathematics."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Reals
from mmnl_cli.fitting.estimators.attributes.hierarchy import Hierarchy
from mmnl_cli.fitting.estimators.attributes.regression import of_items
from mmnl_cli.fitting.estimators.auto.damping import damped
from mmnl_cli.fitting.estimators.auto.posterior import Posterior
from mmnl_cli.fitting.estimators.intercepts import (
    coefficient_precisions,
    decoupled,
    intercept_precisions,
    intercept_variance,
)
from mmnl_cli.fitting.estimators.penalties import penalised
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.likelihood.summary import LogSummary
from mmnl_cli.fitting.solvers import lbfgs

# Of τ, for the history's features. They are made of a type's own choices, so coefficients of its own would
# explain when it happened to buy. That predicts worse, and crowds out its tastes.
_DERIVED_SHARE = 1e-4
_STEPS = 3  # of L-BFGS, between updates of the variances. The next round evaluates a fourth.


class Round(NamedTuple):
    """The outcome of one round."""

    posterior: Posterior
    objectives: list[float]  # before its first step, and after each that was evaluated


class Curvatures(NamedTuple):
    """What the curvature of the loss implies for each entry. Both are laid out as the means are."""

    variances: Reals  # given the attributes' effects
    doubt: Reals  # the ridge that the other side's variances put on its mean, in the summed loss


def variational_round(likelihood: Likelihood, posterior: Posterior, fold: int) -> Round:
    """One round on the log without `fold`: new variances, a few steps on the means, and new priors.

    The factors' own priors, τ_c, stay as they are. `Posterior.realigned` updates those, between rounds.
    """
    summary = posterior.summary
    intercept = posterior.rank  # the column

    # 1. One pass finds each entry's variance, and the ridge that the other side's variances put on its mean.
    prior, variances, doubt = _curvatures_of_parameters(likelihood, posterior, fold)

    # 2. The means take a few steps on the loss plus the prior and that ridge, preconditioned by the
    # variances.
    hierarchy = Hierarchy.of(posterior.regressions, posterior.tau, prior, variances)
    penalty = hierarchy.penalty(prior, doubt, posterior.trend)
    start = hierarchy.stacked(posterior.means)
    objective = penalised(likelihood, penalty, fold)
    at_start = objective(start)
    _, gradient = at_start
    steps = damped(posterior, variances * np.float32(summary.observations), gradient[: summary.row_count])
    precondition = hierarchy.preconditioner(decoupled(summary, steps, intercept), summary.observations)
    solution = lbfgs(
        objective, start, precondition, tol=1e-9, max_iter=_STEPS, at_start=at_start, ends_on_trust=True
    )
    means = solution.point[: summary.row_count]

    # 3. The priors of the intercepts and of the attributes follow their spread.
    regressions = hierarchy.learned(solution.point, posterior.trend)
    intercept_tau = hierarchy.intercept_tau(solution.point, posterior.trend)
    if intercept_tau is None:
        reliabilities = 1 - variances[summary.option_rows, intercept] / posterior.intercept_tau
        shrunk = posterior.trend.removed_from(means[:, intercept])[summary.option_rows]
        intercept_tau = intercept_variance(shrunk, reliabilities)

    # 4. Each side's variances answer to the other's old ones, and whole steps would swing to and fro.
    halfway = np.sqrt(_whole_variances(summary, hierarchy, variances) * posterior.variances)
    revised = replace(
        posterior, means=means, variances=halfway, intercept_tau=intercept_tau, regressions=regressions
    )
    return Round(revised, solution.history)


def with_new_variances(likelihood: Likelihood, posterior: Posterior, fold: int) -> Posterior:
    """The same means, with the variances that the curvature there implies."""
    prior, variances, _ = _curvatures_of_parameters(likelihood, posterior, fold)
    hierarchy = Hierarchy.of(posterior.regressions, posterior.tau, prior, variances)
    regressions = hierarchy.regressions_at(hierarchy.stacked(posterior.means))
    variances = _whole_variances(posterior.summary, hierarchy, variances)
    variances[:, posterior.rank] = 0
    return replace(posterior, variances=variances, regressions=regressions)


def _curvatures_of_parameters(
    likelihood: Likelihood, posterior: Posterior, fold: int
) -> tuple[Reals, Reals, Reals]:
    """The prior's precision, and the `Curvatures` under it."""
    prior = _prior_precision(posterior)
    variances, doubt = curvatures(
        likelihood, posterior.means, posterior.variances, prior, posterior.shrinkage, fold
    )
    # The padding and the types' column of ones are no parameters. A variance of 0 holds them still.
    variances[:, posterior.rank + 1 :] = 0
    for values in prior, variances, doubt:
        values[posterior.summary.type_rows, posterior.rank] = 0
    return prior, variances, doubt


def _whole_variances(summary: LogSummary, hierarchy: Hierarchy, variances: Reals) -> Reals:
    """Turn those of `Curvatures`, in place, into the posterior's."""
    # A survey weight has multiplied all of a type's terms, but tells no more about the type.
    variances[summary.type_rows] *= summary.type_weights[:, None]
    hierarchy.add_doubt(variances)
    return variances


def curvatures(
    likelihood: Likelihood, means: Reals, variances: Reals, prior: Reals, shrinkage: float, fold: int = 0
) -> Curvatures:
    """Minimise the expected loss in each entry's variance, given the other side's. `prior` is a precision.

    For U_ic, the new variance is 1 / (prior + Σ_j W_ij (V_jc² + b_jc)), and the ridge on its mean is
    shrinkage × Σ_j W_ij b_jc. The same holds for V with the sides exchanged.
    """
    width = means.shape[1]
    moments = np.hstack([means * means + variances, variances])  # (rows, 2 × width)
    sums = likelihood.multiply(means, moments, fold, curvature=True).rows
    return Curvatures(1 / (prior + sums[:, :width]), np.float32(shrinkage) * sums[:, width:])


def _prior_precision(posterior: Posterior) -> Reals:
    """Of each entry's own part, which without attributes is all of it."""
    summary = posterior.summary
    rank = posterior.rank
    precision = np.ones_like(posterior.means)
    precision[summary.type_rows] = summary.type_weights[:, None]
    precision[summary.v_rows, :rank] = 1 / posterior.tau
    precision[summary.derived_rows, :rank] /= _DERIVED_SHARE
    for regression in posterior.regressions:
        precision[regression.rows, :rank] /= regression.own_share
    item_attributes = of_items(posterior.regressions) is not None
    intercepts = intercept_precisions(summary, 1 / posterior.intercept_tau, item_attributes=item_attributes)
    precision[summary.option_rows, rank] = intercepts[summary.option_rows]
    precision[summary.feature_rows, rank] = coefficient_precisions(summary)
    return precision
