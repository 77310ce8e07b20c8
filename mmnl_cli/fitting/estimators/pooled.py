"""One multinomial logit for all types: a method of its own, and the baseline that every model carries."""

from dataclasses import dataclass

import numpy as np

from mmnl_cli.arrays import Floats, Reals
from mmnl_cli.fitting.estimators.factors import Estimate, assemble, penalised
from mmnl_cli.fitting.estimators.intercepts import Trend, decoupled, intercept_variance
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.likelihood.summary import Census
from mmnl_cli.fitting.solvers import Observer, lbfgs

TOL, MAX_ITER = 1e-12, 1000  # tight, because its coefficients are quoted to several digits
BASELINE_TOL = 1e-6

# A standardised feature's coefficient has a prior standard deviation of 10: no shrinkage to speak of, but a
# finite answer where the feature alone decides every choice.
FEATURE_PRECISION = 0.01

_WIDE_VARIANCE = 100.0
_WIDE_TOL = 1e-4
_WELL_COMPARED = 3  # purchases of a typical item, below which a wide prior could only overfit


@dataclass(frozen=True)
class _Candidate:
    """A pooled fit, and the prior variance of intercepts that it was made under."""

    estimate: Estimate
    variance: float


def fit_baseline(likelihood: Likelihood) -> Estimate:
    """The pooled model, under the prior variance that suits the items (MacKay 1992).

    The counts of choices give a first guess of it. But where each item meets only its neighbours on a ladder,
    all are chosen about equally often however far apart the ends are. So a wide prior is tried too.
    """
    census = likelihood.census
    guess, variance = _guess_from_counts(census)
    narrow = _with_revised_prior(likelihood, guess, variance)
    if np.median(census.chosen) < _WELL_COMPARED or narrow.variance > _WIDE_VARIANCE / 10:
        return narrow.estimate
    wide = _fit(likelihood, narrow.estimate.intercepts, _WIDE_VARIANCE, _WIDE_TOL)
    if _log_evidence(census, wide) <= _log_evidence(census, narrow):
        return narrow.estimate
    return _with_revised_prior(likelihood, wide.estimate.intercepts, _WIDE_VARIANCE, rounds=12).estimate


def fit_pooled(
    likelihood: Likelihood,
    penalty: float,
    start: Reals,
    *,
    trend: Trend | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    view: int = 0,
    observe: Observer | None = None,
) -> Estimate:
    """Minimise the mean loss + λ/2 ‖intercepts − their `trend`‖², from the (rows,) intercepts `start`."""
    census = likelihood.census
    matrix = assemble(census, np.zeros((census.rows, 0)), start)
    ridge = penalty * census.observations
    precision = np.zeros((census.rows, 1))
    precision[census.options] = ridge
    precision[census.features] = FEATURE_PRECISION if penalty else 0
    steps = np.zeros_like(matrix)
    steps[census.others, 0] = census.observations / (census.information + precision[:, 0])[census.others]
    solution = lbfgs(
        penalised(likelihood, precision, view, trend=trend),
        matrix,
        decoupled(census, steps, 0),
        tol=TOL if tol is None else tol,
        max_iter=max_iter or MAX_ITER,
        observe=observe,
    )
    finding = "This is the pooled model: one MNL for everybody."
    return Estimate(solution.point, 0, solution, finding, penalty, ridge, trend)


def _guess_from_counts(census: Census) -> tuple[Floats, float]:
    """(rows,) intercepts from how often each option was chosen, against chance; and their variance."""
    lifts = np.log((census.chosen + 0.5) / (census.expected + 0.5))
    intercepts = np.zeros(census.rows)
    variance = 1.0
    for _ in range(30):
        reliabilities = _reliabilities(census, variance)
        intercepts[census.options] = reliabilities * (lifts - np.average(lifts, weights=reliabilities))
        variance = intercept_variance(intercepts[census.options], reliabilities)
    return intercepts, variance


def _with_revised_prior(
    likelihood: Likelihood, intercepts: Reals, variance: float, rounds: int = 5
) -> _Candidate:
    """Fit, and widen the prior for as long as the fitted intercepts call for it."""
    census = likelihood.census
    for _ in range(rounds):
        candidate = _fit(likelihood, intercepts, variance, BASELINE_TOL)
        intercepts = candidate.estimate.intercepts
        shrunk = Trend.of(census).removed_from(intercepts)[census.options]
        variance = intercept_variance(shrunk, _reliabilities(census, variance))
        if variance < 1.25 * candidate.variance:
            break
    return candidate


def _fit(likelihood: Likelihood, start: Reals, variance: float, tol: float) -> _Candidate:
    census = likelihood.census
    penalty = 1 / variance / census.observations
    return _Candidate(fit_pooled(likelihood, penalty, start, trend=Trend.of(census), tol=tol), variance)


def _log_evidence(census: Census, candidate: _Candidate) -> float:
    """Laplace's approximation to the marginal likelihood, with a diagonal Hessian."""
    assert candidate.estimate.solution is not None
    fit = candidate.estimate.solution.history[-1] * census.observations
    occam_factor = np.log1p(candidate.variance * census.information[census.options]).sum() / 2
    return float(-fit - occam_factor)


def _reliabilities(census: Census, variance: float) -> Floats:
    """How far each option's intercept is set by the data rather than by a prior of that variance."""
    return variance / (variance + 1 / (census.chosen + 0.5))
