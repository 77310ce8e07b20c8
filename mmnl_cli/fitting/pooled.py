"""One multinomial logit for all types: a method of its own, and the baseline that every model carries."""

import numpy as np

from mmnl_cli.fitting.census import Census
from mmnl_cli.fitting.factors import Estimate, assemble, penalised
from mmnl_cli.fitting.kernel import Reals
from mmnl_cli.fitting.shards import Likelihood
from mmnl_cli.fitting.solvers import Observer, diagonal, lbfgs
from mmnl_cli.model import Floats

# A standardised feature's coefficient has a prior standard deviation of 10: no shrinkage to speak of, but a
# finite answer where the feature alone decides every choice.
FEATURE_PRECISION = 0.01


def fit_pooled(
    likelihood: Likelihood,
    *,
    penalty: float | None = None,
    start: Reals | None = None,
    tol: float = 1e-12,
    max_iter: int = 1000,
    view: int = 0,
    observe: Observer | None = None,
) -> Estimate:
    """Minimise the mean loss + λ/2 ‖intercepts‖². By default λ suits the spread of the items' popularity."""
    census = likelihood.census
    variance, guess = rough_intercepts(census)
    penalty = 1 / variance / census.observations if penalty is None else penalty
    matrix = assemble(census, np.zeros((census.rows, 0)), guess if start is None else start)
    precision = np.zeros((census.rows, 1))
    precision[census.options] = penalty * census.observations
    precision[census.features] = FEATURE_PRECISION if penalty else 0
    steps = np.zeros_like(matrix)
    steps[:, 0] = census.observations / (census.information + precision[:, 0])
    steps[census.types] = 0
    solution = lbfgs(
        penalised(likelihood, precision, view),
        matrix,
        diagonal(steps),
        tol=tol,
        max_iter=max_iter,
        observe=observe,
    )
    finding = "This is the pooled model: one MNL for everybody."
    return Estimate(solution.point, 0, solution, finding, penalty, penalty * census.observations)


def rough_intercepts(census: Census) -> tuple[float, Floats]:
    """The variance of the intercepts, and (rows,) their shrunk values, from the counts alone."""
    lifts = np.log((census.chosen + 0.5) / (census.expected + 0.5))
    noise = 1 / (census.chosen + 0.5)
    variance = 1.0
    for _ in range(30):
        weights = variance / (variance + noise)
        centred = lifts - np.average(lifts, weights=weights)
        variance = intercept_variance(weights * centred, weights)
    intercepts = np.zeros(census.rows)
    intercepts[census.options] = weights * centred
    return variance, intercepts


def intercept_variance(intercepts: Reals, reliabilities: Reals) -> float:
    """MacKay's update of a prior variance. One small imaginary intercept keeps it from vanishing."""
    return float((np.square(intercepts).sum() + 0.1) / (reliabilities.sum() + 1))
