"""Standard errors of the features' population coefficients."""

import logging

import numpy as np

from mmnl_cli.arrays import Floats
from mmnl_cli.compiled.vectors import padded
from mmnl_cli.fitting.estimators.attributes.hierarchy import Hierarchy
from mmnl_cli.fitting.estimators.factors import Estimate
from mmnl_cli.fitting.estimators.intercepts import coefficient_precisions, decoupled, intercept_precisions
from mmnl_cli.fitting.estimators.penalties import penalised
from mmnl_cli.fitting.estimators.quantiles import biased_half_width, student_half_width
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.solvers import solve_hessian

logger = logging.getLogger(__name__)

_RTOL = 1e-3
_ROUGH_RTOL = 0.1  # where a fit has factors or is of a shop; a variance's error goes with its square
_COLLINEAR = 1e5  # the factor by which other columns may inflate a coefficient's variance
_UNKNOWN = 1.0  # a variance of a standardised coefficient at which hardly anything is known of it
_MANY_OBSERVATIONS = 100
# Normal noise of variance s² in a difference of two utilities divides a logit's coefficients by √(1 + c² s²)
# (Zeger, Liang and Albert 1988).
_C = 16 * np.sqrt(3) / (15 * np.pi)
# Doubt about a coefficient is noise in proportion to the feature itself, and so flattens it more than other
# noise does: by the feature's kurtosis to first order, which is 3 if it is normal, and by about 4 in
# simulations.
_COEFFICIENT_NOISE = 4
_SPREAD_SEEN = (
    0.8  # of the types' true variance in a coefficient; in simulations other tastes absorb the rest
)
_BIAS_ERROR = 0.3  # how far the estimate of a bias may be out, as a share of it
_MOST_FLATTENING = 0.05  # beyond which that estimate cannot be trusted
_DOMINANT_BIAS = 2  # standard errors, beyond which an interval rests on that estimate


def sampling_variances(likelihood: Likelihood, estimate: Estimate) -> Floats:
    """(features,) of the standardised coefficients, given the factors. NaN, with a warning, if there is none.

    They are the diagonal of the inverse Hessian over the coefficients, the items' intercepts and any
    attributes' effects on those. For the pooled model they are the classical ones. Derived features get none,
    and no warning: each would take many passes, and they overlap too much to be judged one by one.
    """
    summary = likelihood.summary
    column = estimate.rank
    regressions = tuple(regression for regression in estimate.regressions if regression.is_of_items)
    ridge = np.zeros_like(estimate.matrix)
    ridge[:, column] = intercept_precisions(
        summary, estimate.intercept_ridge or 0, item_attributes=bool(regressions)
    )
    ridge[summary.derived_rows, column] = coefficient_precisions(summary)[summary.column_count :]
    steps = np.zeros(estimate.matrix.shape)
    steps[summary.v_rows, column] = 1 / (summary.information + ridge[:, column])[summary.v_rows]
    hierarchy = Hierarchy.of(regressions, np.ones(column), ridge, steps)
    penalty = hierarchy.penalty(ridge, trend=estimate.trend)
    objective = penalised(likelihood, penalty, pooled=not estimate.rank)
    precondition = hierarchy.preconditioner(decoupled(summary, steps, column), 1)
    point = hierarchy.stacked(estimate.matrix)
    free = np.zeros(point.shape, bool)
    free[summary.v_rows.start :, column] = True

    rtol = _ROUGH_RTOL if estimate.rank or summary.is_of_shop else _RTOL
    most = _COLLINEAR
    if summary.observations >= _MANY_OBSERVATIONS:
        most = min(most, _UNKNOWN * summary.observations)
    variances = np.full(len(summary.feature_names), np.nan)
    for index, name in enumerate(summary.feature_names[: summary.column_count]):
        if name in summary.decisive_features:
            logger.warning(
                "'%s' decides every purchase, so its coefficient has no finite estimate and gets no standard "
                "error. Check that it does not record the choice itself; if it does, drop the feature.",
                name,
            )
            continue
        entry = summary.feature_rows.start + index, column
        unit = np.zeros(point.shape)
        unit[entry] = 1
        inflation = solve_hessian(objective, point, unit, free, precondition, rtol)[entry]
        if 0 < inflation < most:
            variances[index] = inflation / summary.observations
        else:
            logger.warning(
                "The log does not pin down the coefficient of '%s': it hardly varies for any item, other "
                "features move in step with it, or it decides the choices. It gets no standard error; "
                "consider dropping a feature.",
                name,
            )
    return variances


def population_variances(likelihood: Likelihood, estimate: Estimate, sampling: Floats) -> Floats:
    """(features,) of each coefficient as the mean over a population, of which the log's types are a sample.

    This is a random-effects meta-analysis (DerSimonian and Laird 1986), with a type in the place of a study.
    The result is widened for the coefficient's bias, and is NaN where that cannot be done.
    """
    summary = likelihood.summary
    types = summary.type_rows.stop
    if types == 1:
        return sampling
    coefficients = estimate.intercepts[summary.feature_rows].astype(float)
    slopes, curvatures = _derivatives_by_type(likelihood, estimate)
    fitted = estimate.factors[summary.type_rows] @ estimate.factors[summary.feature_rows].T
    modelled = _modelled_variances(likelihood, estimate)
    doubts = _utility_variances(likelihood, estimate)
    variances = np.full(len(sampling), np.nan)
    for feature in np.flatnonzero(np.isfinite(sampling)):
        informed = curvatures[:, feature] > 0
        curvature = curvatures[informed, feature]
        own_estimates = fitted[informed, feature] - slopes[informed, feature] / curvature
        precisions = curvature / summary.type_weights[informed]
        between = max(_excess_variance(own_estimates, precisions), modelled[feature] * types / (types - 1))
        between /= _SPREAD_SEEN
        # Only a part of a type's curvature is left once the items' intercepts are free.
        precisions /= sampling[feature] * curvature.sum()
        # The fit weighs the types by the spread that it modelled, whatever the true one is.
        shares = summary.type_weights[informed] / (modelled[feature] + 1 / precisions)
        shares /= shares.sum()
        variance = np.square(shares) @ (between * _student_factor(shares) + 1 / precisions)
        variances[feature] = _widened_for_bias(variance, coefficients[feature], shares @ doubts[informed])
    return variances


def _widened_for_bias(variance: float, coefficient: float, doubt: float) -> float:
    """The variance at which a 95% interval about the coefficient allows for its bias too.

    What is unknown about a type's tastes, a variance of `doubt` in each utility, acts as more noise in its
    choices, and so flattens every coefficient. That is right for predicting, but the population's true
    coefficient lies further from 0. The interval is the shortest that covers it 95% of the time (Armstrong
    and Kolesár 2020). Where types are so little known that the bias is large and dominates, there is none.
    """
    flattening = np.sqrt(1 + _C**2 * 2 * doubt) - 1
    squared_bias = (coefficient * flattening) ** 2
    if flattening > _MOST_FLATTENING and squared_bias > _DOMINANT_BIAS**2 * variance:
        return np.nan
    variance += _BIAS_ERROR**2 * squared_bias
    return float(variance * (biased_half_width(np.sqrt(squared_bias / variance)) / 1.96) ** 2)


def _student_factor(shares: Floats) -> float:
    """How much wider in variance Student's t makes an interval, since few types show their spread roughly."""
    effective_types = shares.sum() ** 2 / np.square(shares).sum()
    return (student_half_width(max(effective_types - 1, 1)) / 1.96) ** 2


def _utility_variances(likelihood: Likelihood, estimate: Estimate) -> Floats:
    """(types,) the posterior variance of an offer's utility, averaged by how much each offer matters."""
    summary = likelihood.summary
    if estimate.variances is None:
        return np.zeros(summary.type_rows.stop)
    rank = estimate.rank
    means = estimate.factors
    variances = estimate.variances[:, :rank]
    # Var(u v) = Var(u) (v² + Var v) + u² Var v. A last column adds up the weights.
    moments = np.zeros((summary.row_count, padded(2 * rank + 1)), estimate.matrix.dtype)
    moments[:, : 2 * rank] = np.hstack([means**2 + variances, variances])
    moments[summary.feature_rows] *= _COEFFICIENT_NOISE
    moments[summary.option_rows, 2 * rank] = 1
    sums = likelihood.multiply(estimate.matrix, moments, curvature=True).rows[summary.type_rows].astype(float)
    own = np.hstack([variances[summary.type_rows], means[summary.type_rows] ** 2])
    return np.asarray((own * sums[:, : 2 * rank]).sum(axis=1) / sums[:, 2 * rank].clip(min=1e-30))


def _derivatives_by_type(likelihood: Likelihood, estimate: Estimate) -> tuple[Floats, Floats]:
    """(types, features) each: the loss's first and second derivatives in a type's own coefficient."""
    summary = likelihood.summary
    count = len(summary.feature_names)
    picker = np.zeros((summary.row_count, padded(count)), estimate.matrix.dtype)
    picker[summary.feature_rows, :count] = np.eye(count)
    first = likelihood.multiply(estimate.matrix, picker).rows
    second = likelihood.multiply(estimate.matrix, picker, curvature=True).rows
    return first[summary.type_rows, :count].astype(float), second[summary.type_rows, :count].astype(float)


def _modelled_variances(likelihood: Likelihood, estimate: Estimate) -> Floats:
    """(features,) the variance over types of their coefficients, counting what is unknown about each."""
    summary = likelihood.summary
    loadings = estimate.factors[summary.feature_rows].astype(float)
    squares = np.square(estimate.factors[summary.type_rows] @ loadings.T)
    if estimate.variances is not None:
        squares += estimate.variances[summary.type_rows, : estimate.rank] @ np.square(loadings).T
    return np.average(squares, axis=0, weights=summary.type_weights)


def _excess_variance(estimates: Floats, precisions: Floats) -> float:
    """How much more the estimates vary than their precisions explain, from Cochran's Q."""
    total = precisions.sum()
    q = precisions @ np.square(estimates - precisions @ estimates / total)
    room = total - precisions @ precisions / total
    return max(float((q - (len(estimates) - 1)) / room), 0.0) if room > 0 else 0.0
