"""One multinomial logit for all types: a method of its own, and the baseline that every model carries."""

import numpy as np

from mmnl_cli.fitting.census import Census
from mmnl_cli.fitting.factors import Estimate, assemble, penalised
from mmnl_cli.fitting.kernel import Reals
from mmnl_cli.fitting.shards import Likelihood
from mmnl_cli.fitting.solvers import Observer, diagonal, lbfgs

TOL, MAX_ITER = 1e-12, 1000  # tight, because its coefficients are quoted to several digits
BASELINE_TOL = 1e-6

# A standardised feature's coefficient has a prior standard deviation of 10: no shrinkage to speak of, but a
# finite answer where the feature alone decides every choice.
FEATURE_PRECISION = 0.01


def fit_baseline(likelihood: Likelihood) -> Estimate:
    """The pooled model, under a prior that suits the spread of the items' popularity.

    The counts give a first guess of that spread. It is too low where items differ widely, so it is revised.
    """
    census = likelihood.census
    lifts = np.log((census.chosen + 0.5) / (census.expected + 0.5))
    variance, intercepts = 1.0, np.zeros(census.rows)
    for _ in range(30):
        weights = _reliabilities(census, variance)
        intercepts[census.options] = weights * (lifts - np.average(lifts, weights=weights))
        variance = intercept_variance(intercepts[census.options], weights)
    for _ in range(5):
        estimate = fit_pooled(likelihood, 1 / variance / census.observations, intercepts, tol=BASELINE_TOL)
        intercepts, before = estimate.intercepts, variance
        variance = intercept_variance(intercepts[census.options], _reliabilities(census, variance))
        if variance < 1.25 * before:
            break
    return estimate


def fit_pooled(
    likelihood: Likelihood,
    penalty: float,
    start: Reals,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    view: int = 0,
    observe: Observer | None = None,
) -> Estimate:
    """Minimise the mean loss + λ/2 ‖intercepts‖², from the (rows,) intercepts `start`."""
    census = likelihood.census
    matrix, ridge = assemble(census, np.zeros((census.rows, 0)), start), penalty * census.observations
    precision = np.zeros((census.rows, 1))
    precision[census.options] = ridge
    precision[census.features] = FEATURE_PRECISION if penalty else 0
    steps = np.zeros_like(matrix)
    steps[census.others, 0] = census.observations / (census.information + precision[:, 0])[census.others]
    solution = lbfgs(
        penalised(likelihood, precision, view),
        matrix,
        diagonal(steps),
        tol=TOL if tol is None else tol,
        max_iter=max_iter or MAX_ITER,
        observe=observe,
    )
    finding = "This is the pooled model: one MNL for everybody."
    return Estimate(solution.point, 0, solution, finding, penalty, ridge)


def intercept_variance(intercepts: Reals, reliabilities: Reals) -> float:
    """MacKay's update of a prior variance. One small imaginary intercept keeps it from vanishing."""
    return float((np.square(intercepts).sum() + 0.1) / (reliabilities.sum() + 1))


def _reliabilities(census: Census, variance: float) -> Reals:
    """How far each option's intercept is set by the data rather than by a prior of that variance."""
    return variance / (variance + 1 / (census.chosen + 0.5))
