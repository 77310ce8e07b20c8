"""Standard errors of the features' coefficients.

The pooled logit gets the classical ones, from the inverse Hessian. `auto`'s coefficient is the mean over a
population of which the log's types are a sample, so its error also allows for their heterogeneity, and for
the attenuation bias that posterior variance causes.

In a log with times, an item has good and bad weeks, so its sales in one are not independent. The error is
then at least the one that is clustered by runs of periods.
"""

import logging
from dataclasses import replace

import numpy as np

from mmnl_cli.arrays import Floats
from mmnl_cli.compiled.simd import padded
from mmnl_cli.fitting.estimate import Estimate, Problem
from mmnl_cli.fitting.likelihood.category_passes import deviating_shards
from mmnl_cli.fitting.likelihood.log_summary import LogSummary
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.priors import Prior, intercept_precisions, penalised
from mmnl_cli.fitting.solvers import solve_hessian
from mmnl_cli.fitting.tuning import TUNING

logger = logging.getLogger(__name__)

_RTOL = 1e-3
_ROUGH_RTOL = 0.1  # where a fit has factors or is of a shop; a variance's error goes with its square
# Normal noise of variance s² in a difference of two utilities divides a logit's coefficients by √(1 + c² s²)
# (Zeger, Liang and Albert 1988).
_C = 16 * np.sqrt(3) / (15 * np.pi)
_Z = 1.96  # standard errors in the half-width of a 95% interval
_MOST_CLUSTERS = 12  # few and long, since a good spell can last for weeks; each costs a pass
_FEWEST_CLUSTERS = 4
_STEP = 0.05  # in utility, of a finite difference
_LEAST_LEFT = 0.05  # of a cluster's residual, however high its leverage


def cluster_gradients(problem: Problem, estimate: Estimate) -> Floats:
    """Return the loss's (clusters, rows of V) gradient in the intercepts, for some runs of periods."""
    likelihood = problem.likelihood
    rows = problem.summary.v_rows
    periods = len(problem.summary.calendar)
    has_clusters = periods >= _FEWEST_CLUSTERS and problem.settings.method_traits.standard_errors
    gradients = np.zeros((min(periods, _MOST_CLUSTERS) if has_clusters else 0, rows.stop - rows.start))
    for cluster, gradient in enumerate(gradients):
        is_in = np.arange(periods + 1) * len(gradients) // periods == cluster  # a row with no time is in none
        with likelihood.holding(likelihood.fixed._replace(period_weights=1.0 * is_in)):
            gradient[:] = likelihood.gradient(estimate.matrix, pooled=not estimate.rank).rows[
                rows, estimate.rank
            ]
    return gradients


def level_variance(summary: LogSummary, gradients: Floats) -> float:
    """Return the variance that good and bad weeks add to an item's intercept, however much it sold."""
    sold = summary.counts.items.chosen
    rivals = summary.category_totals(sold)[summary.categories.of_items if summary.categories else 0]
    information = sold * (1 - sold / np.maximum(rivals, 1e-300))
    clustered = len(gradients) * gradients[:, : len(sold)].var(axis=0, ddof=1)
    return float(max((clustered - information)[information > 0].sum(), 0) / (information @ information + 1))


def standard_errors(problem: Problem, estimate: Estimate, gradients: Floats) -> Floats:
    """Return the (features,) standard errors in their own units; NaN where an interval would mislead.

    `gradients` are the `cluster_gradients`.
    """
    likelihood = problem.likelihood
    summary = problem.summary
    kind = problem.settings.method_traits.standard_errors
    unknown = np.full(len(summary.feature_names), np.nan)
    if not summary.column_count:
        return unknown
    if kind is None or (problem.settings.penalty or 0) * summary.observations > TUNING.harmless_ridge:
        _sampling_variances(likelihood, problem.pooled)  # for its warnings
        return unknown
    # In a large shop the categories' spread dominates, and a pooled fit's quicker passes do for the rest.
    is_large_shop = summary.categories and summary.is_large
    variances, influences = _sampling_variances(likelihood, problem.pooled if is_large_shop else estimate)
    clustered = variances.copy()
    for feature in np.flatnonzero(np.isfinite(variances) & (len(gradients) > 0)):
        clustered[feature] += _cluster_excess(
            problem, estimate, gradients, influences[feature], variances[feature]
        )
    if kind == "population" and len(summary.type_ids) > 1:
        variances = _population_variances(likelihood, estimate, variances)
    variances = np.maximum(variances, clustered)
    if summary.categories:
        variances = variances + deviating_shards(likelihood).deviations.variances_of_means
    return np.sqrt(variances) / summary.feature_scales


def _sampling_variances(likelihood: Likelihood, estimate: Estimate) -> tuple[Floats, Floats]:
    """Return the standardised coefficients' variances given the factors; NaN, with a warning, if unbounded.

    They are the diagonal of the inverse Hessian over the coefficients, the items' intercepts and any
    attributes' effects on those. Derived features get none, and no warning: each would take many passes, and
    they overlap too much to be judged one by one. Also returns the (features, rows of V) influences: by how
    much each coefficient moves with the loss's gradient in each intercept and coefficient.
    """
    summary = likelihood.summary
    column = estimate.rank
    regressions = [regression for regression in estimate.regressions if regression.is_of_items]
    ridge = np.zeros_like(estimate.matrix)
    ridge[:, column] = intercept_precisions(summary, estimate.intercept_ridge, regressions)
    ridge[summary.feature_rows][: summary.column_count] = 0
    steps = np.zeros(estimate.matrix.shape)
    steps[summary.v_rows, column] = 1 / (summary.information + ridge[:, column])[summary.v_rows]
    prior = Prior.of(summary, np.ones(column), ridge, steps, estimate.trend, regressions)
    objective = penalised(likelihood, prior.penalty(), pooled=not estimate.rank)
    precondition = prior.preconditioner(steps * summary.observations)
    point = prior.point(estimate.matrix)
    free = np.zeros(point.shape, bool)
    free[summary.v_rows.start :, column] = True

    rtol = _ROUGH_RTOL if estimate.rank or summary.has_history_or_categories else _RTOL
    most = TUNING.max_variance_inflation
    if summary.observations >= 100:  # a standardised variance of 1 then means that nothing is known
        most = min(most, summary.observations)
    variances = np.full(len(summary.feature_names), np.nan)
    influences = np.zeros((len(variances), summary.option_count + len(variances)))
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
        solution = solve_hessian(objective, point, unit, free, precondition, rtol)
        influences[index] = solution[summary.v_rows, column] / summary.observations
        inflation = solution[entry]
        if 0 < inflation < most:
            variances[index] = inflation / summary.observations
        else:
            logger.warning(
                "The log does not pin down the coefficient of '%s': it hardly varies for any item, other "
                "features move in step with it, or it decides the choices. It gets no standard error; "
                "consider dropping a feature.",
                name,
            )
    return variances, influences


def _cluster_excess(
    problem: Problem, estimate: Estimate, gradients: Floats, influence: Floats, sampling: float
) -> float:
    """Return what good and bad weeks add to the `sampling` variance of the coefficient with this influence.

    The sandwich allows for each cluster's leverage, and Student's t for how few of them count (Bell and
    McCaffrey 2002). But the fit absorbs the luck of a lone promotion. So the excess is at least what follows
    if every item's luck in every cluster is as it usually is.
    """
    summary = problem.summary
    size = _STEP / np.abs(influence).max()
    matrix = estimate.matrix.copy()
    matrix[summary.v_rows, estimate.rank] += size * influence
    # By how much the coefficient moves with each intercept in each cluster.
    responses = (cluster_gradients(problem, replace(estimate, matrix=matrix)) - gradients) / size
    leverages = (responses @ influence).clip(min=1e-300)
    leverages /= leverages.sum()

    moves = gradients @ influence
    sandwich = np.square(moves - leverages * moves.sum()) @ (1 / (1 - leverages).clip(min=_LEAST_LEFT))
    luck = len(gradients) * level_variance(summary, gradients)
    usual = luck * np.square(responses[:, : len(summary.item_ids)]).sum()
    shares = leverages + 1 / len(leverages)  # the usual luck is known from all clusters
    return float(max(sandwich - sampling, usual) * _student_factor(shares))


def _population_variances(likelihood: Likelihood, estimate: Estimate, sampling: Floats) -> Floats:
    """Turn the (features,) sampling variances into those of the mean over a population of types.

    This is a random-effects meta-analysis (DerSimonian and Laird 1986), with a type in the place of a study.
    The result is widened for the coefficient's bias, and is NaN where that cannot be done.
    """
    summary = likelihood.summary
    types = summary.type_rows.stop
    coefficients = estimate.intercepts[summary.feature_rows].astype(float)
    slopes, curvatures = _derivatives_by_type(likelihood, estimate)
    fitted = estimate.factors[summary.type_rows] @ estimate.factors[summary.feature_rows].T
    modelled = _modelled_variances(likelihood, estimate)
    utility_variances = _utility_variances(likelihood, estimate)
    variances = np.full(len(sampling), np.nan)
    for feature in np.flatnonzero(np.isfinite(sampling)):
        informed = curvatures[:, feature] > 0
        curvature = curvatures[informed, feature]
        own_estimates = fitted[informed, feature] - slopes[informed, feature] / curvature
        precisions = curvature / summary.type_weights[informed]
        between = max(_excess_variance(own_estimates, precisions), modelled[feature] * types / (types - 1))
        between /= TUNING.heterogeneity_seen
        # Only a part of a type's curvature is left once the items' intercepts are free.
        precisions /= sampling[feature] * curvature.sum()
        # The fit weighs the types by the spread that it modelled, whatever the true one is.
        shares = summary.type_weights[informed] / (modelled[feature] + 1 / precisions)
        shares /= shares.sum()
        variance = np.square(shares) @ (between * _student_factor(shares) + 1 / precisions)
        variances[feature] = _widened_for_bias(
            variance, coefficients[feature], shares @ utility_variances[informed]
        )
    return variances


def _widened_for_bias(variance: float, coefficient: float, utility_variance: float) -> float:
    """Return the variance at which a 95% interval about the coefficient allows for its attenuation too.

    The posterior variance of a type's utilities acts as more noise in its choices, and so attenuates every
    coefficient. That is right for predicting, but the population's true coefficient lies further from 0. The
    interval is the shortest that covers it 95% of the time (Armstrong and Kolesár 2020). Where types are so
    little known that the bias is large and dominates, there is none.
    """
    attenuation = np.sqrt(1 + _C**2 * 2 * utility_variance) - 1
    squared_bias = (coefficient * attenuation) ** 2
    if attenuation > TUNING.max_attenuation and squared_bias > TUNING.dominant_bias**2 * variance:
        return np.nan
    variance += TUNING.bias_error**2 * squared_bias
    return float(variance * (biased_half_width(np.sqrt(squared_bias / variance)) / _Z) ** 2)


def biased_half_width(bias: float) -> float:
    """Return the half-width of a 95% interval about an estimate with this bias, both in standard errors."""
    from scipy.special import chndtrix

    return float(np.sqrt(chndtrix(0.95, 1, bias**2)))  # the squared error is a noncentral χ²


def _student_factor(shares: Floats) -> float:
    """Return by how much Student's t widens a variance, since few types show their spread only roughly."""
    from scipy.special import stdtrit

    effective_types = shares.sum() ** 2 / np.square(shares).sum()
    return float(stdtrit(max(effective_types - 1, 1), 0.975) / _Z) ** 2


def _utility_variances(likelihood: Likelihood, estimate: Estimate) -> Floats:
    """Return each type's posterior variance of a utility, averaged over its offers by their curvature."""
    summary = likelihood.summary
    if estimate.variances is None:
        return np.zeros(summary.type_rows.stop)
    rank = estimate.rank
    means = estimate.factors
    variances = estimate.variances[:, :rank]
    # Var(u v) = Var(u) (v² + Var v) + u² Var v. A last column adds up the weights.
    moments = np.zeros((summary.row_count, padded(2 * rank + 1)), estimate.matrix.dtype)
    moments[:, : 2 * rank] = np.hstack([means**2 + variances, variances])
    moments[summary.feature_rows] *= TUNING.coefficient_noise
    moments[summary.option_rows, 2 * rank] = 1
    sums = likelihood.multiply(estimate.matrix, moments, curvature=True).rows[summary.type_rows].astype(float)
    own = np.hstack([variances[summary.type_rows], means[summary.type_rows] ** 2])
    return np.asarray((own * sums[:, : 2 * rank]).sum(axis=1) / sums[:, 2 * rank].clip(min=1e-30))


def _derivatives_by_type(likelihood: Likelihood, estimate: Estimate) -> tuple[Floats, Floats]:
    """Return the loss's (types, features) first and second derivatives in a type's own coefficient."""
    summary = likelihood.summary
    count = len(summary.feature_names)
    picker = np.zeros((summary.row_count, padded(count)), estimate.matrix.dtype)
    picker[summary.feature_rows, :count] = np.eye(count)
    first = likelihood.multiply(estimate.matrix, picker).rows
    second = likelihood.multiply(estimate.matrix, picker, curvature=True).rows
    return first[summary.type_rows, :count].astype(float), second[summary.type_rows, :count].astype(float)


def _modelled_variances(likelihood: Likelihood, estimate: Estimate) -> Floats:
    """Return the (features,) variance of the coefficients over types, with their posterior variances."""
    summary = likelihood.summary
    loadings = estimate.factors[summary.feature_rows].astype(float)
    squares = np.square(estimate.factors[summary.type_rows] @ loadings.T)
    if estimate.variances is not None:
        squares += estimate.variances[summary.type_rows, : estimate.rank] @ np.square(loadings).T
    return np.average(squares, axis=0, weights=summary.type_weights)


def _excess_variance(estimates: Floats, precisions: Floats) -> float:
    """Return how much more the estimates vary than their precisions explain, from Cochran's Q."""
    total = precisions.sum()
    q = precisions @ np.square(estimates - precisions @ estimates / total)
    scale = total - precisions @ precisions / total
    return max(float((q - (len(estimates) - 1)) / scale), 0.0) if scale > 0 else 0.0
