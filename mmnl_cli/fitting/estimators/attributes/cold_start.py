"""The row of an id of which nothing is known but its attributes: a *base*, plus their effects.

The design is centred, so the base would be 0 if probabilities were linear in the utilities. They are not, and
the base allows for the id's unknown own part.
"""

import numpy as np

from mmnl_cli.arrays import Floats, Reals
from mmnl_cli.fitting.estimators.attributes.regression import Regression
from mmnl_cli.fitting.estimators.factors import Estimate
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.likelihood.summary import LogSummary
from mmnl_cli.fitting.solvers import diagonal, lbfgs

_STEPS = 8  # of L-BFGS


def own_variances(summary: LogSummary, estimate: Estimate, items: Regression) -> Floats:
    """(rank,) the prior variance of an item's own part in each factor."""
    moments = np.square(estimate.factors[summary.item_rows], dtype=float)
    if estimate.variances is not None:
        moments += estimate.variances[summary.item_rows, : estimate.rank]
    return np.asarray(items.own_share * moments.mean(axis=0))


def new_item_lift(summary: LogSummary, estimate: Estimate, items: Regression) -> float:
    """What doubt about a new item adds to its intercept.

    Turning out well gains an item more share than turning out badly loses it. To second order, a variance of
    s² in its utility is worth ½ (1 − 2 p) s² at the share p. A logged item's utility is also a little in
    doubt, but was fitted to the share that it had.
    """
    type_moments = np.square(estimate.factors[summary.type_rows], dtype=float).mean(axis=0)
    variance = 1 / (estimate.intercept_ridge or np.inf) + type_moments @ own_variances(
        summary, estimate, items
    )
    bought = 1 - summary.counts.no_purchases / summary.observations
    share = bought / summary.mean_size
    return float(max(1 - 2 * share, 0) * variance / 2)


def new_type_factors(likelihood: Likelihood, estimate: Estimate, types: Regression) -> Floats:
    """(rank,) the base that would predict the log best if all its types were new.

    A type's unknown own tastes pull in all directions, so its choices are less certain than those of a type
    that has none. This base flattens the utilities accordingly, as far as the factors can.
    """
    summary = likelihood.summary
    of_types = np.s_[summary.type_rows, : estimate.rank]
    explained = types.design.times(types.effects[:, : estimate.rank])
    matrix = estimate.matrix.copy()

    def objective(base: Reals) -> tuple[float, Reals]:
        matrix[of_types] = explained + base
        sums = likelihood.gradient(matrix)
        value = sums.loss + float(base @ base) / 2  # under one type's prior
        gradient = sums.rows[of_types].sum(axis=0, dtype=float) + base
        return value / summary.observations, gradient / summary.observations

    information = summary.information[summary.v_rows] @ np.square(estimate.factors[summary.v_rows])
    steps = diagonal(summary.observations / (information + 1))
    return np.asarray(lbfgs(objective, np.zeros(estimate.rank), steps, tol=1e-5, max_iter=_STEPS).point)
