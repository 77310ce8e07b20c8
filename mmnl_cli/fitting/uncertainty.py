"""Standard errors of the features' population coefficients."""

import logging

import numpy as np

from mmnl_cli.fitting.factors import Estimate, penalised
from mmnl_cli.fitting.shards import Likelihood
from mmnl_cli.fitting.solvers import solve_hessian
from mmnl_cli.model import Floats

logger = logging.getLogger(__name__)

_COLLINEAR = 1e5  # the factor by which other columns may inflate a coefficient's variance


def standard_errors(likelihood: Likelihood, estimate: Estimate) -> Floats:
    """From the inverse Hessian over the coefficients and the item intercepts, in standardised units.

    For the pooled model these are the classical standard errors. Otherwise they are conditional on the
    fitted factors of types, items and features, and so too small to describe a new sample of types.
    """
    census, column = likelihood.census, estimate.rank
    errors = np.full(len(census.feature_names), np.nan)
    if not len(errors):
        return errors
    ridge, steps = np.zeros_like(estimate.matrix), np.zeros(estimate.matrix.shape)
    free = census.features if estimate.intercept_ridge is None else census.others
    ridge[census.options, column] = estimate.intercept_ridge or 0
    steps[free, column] = 1 / (census.information + ridge[:, column])[free]
    objective = penalised(likelihood, ridge)
    for index, name in enumerate(census.feature_names):
        entry, unit = (census.features.start + index, column), np.zeros(steps.shape)
        unit[entry] = 1
        inflation = solve_hessian(objective, estimate.matrix, unit, steps, rtol=1e-3)[entry]
        if 0 < inflation < _COLLINEAR:
            errors[index] = np.sqrt(inflation / census.observations)
        else:
            logger.warning(
                "The log does not pin down the coefficient of '%s': either other features move in step with "
                "it, or it decides every choice. It gets no standard error; consider dropping a feature.",
                name,
            )
    return errors
