"""Shortening the steps of the rows that are far from where they belong.

If a type buys an item far more often than a fit expects, the curvature there is small, and a Newton step
overshoots many times over. A few such rows would force the line search to shorten every row's step. So each
row has a trust region of its own, as in the method of Levenberg and Marquardt.
"""

import numpy as np

from mmnl_cli.arrays import Reals
from mmnl_cli.fitting.estimators.auto.posterior import Posterior

_RADIUS = 0.7  # by which a row's step may move its utilities; results change little from 0.3 to 1


def damped(posterior: Posterior, steps: Reals, gradient: Reals) -> Reals:
    """The (rows, width) `steps` for each unit of gradient, shortened in rows where they would go too far."""
    summary = posterior.summary
    moments = np.square(posterior.means) + posterior.variances

    def mean_moments(rows: slice) -> Reals:
        weights = summary.information[rows]
        return (weights / weights.sum()).astype(moments.dtype) @ moments[rows]

    moves = np.square(steps * gradient)
    squared_lengths = np.zeros(summary.row_count, steps.dtype)  # features are known too well to overshoot
    squared_lengths[summary.type_rows] = moves[summary.type_rows] @ mean_moments(summary.option_rows)
    squared_lengths[summary.option_rows] = moves[summary.option_rows] @ mean_moments(summary.type_rows)
    return steps / np.sqrt(1 + squared_lengths / _RADIUS**2)[:, None]
