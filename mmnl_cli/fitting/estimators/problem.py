"""What an estimator is given."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mmnl_cli.fitting.estimators.factors import Estimate
from mmnl_cli.fitting.estimators.pooled import fit_pooled
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.settings import Settings
from mmnl_cli.fitting.solvers import Observer
from mmnl_cli.logs.options import WeightKind


@dataclass(frozen=True)
class Task:
    """An estimator is a function from a Task to an Estimate."""

    likelihood: Likelihood
    settings: Settings
    weights: WeightKind | None  # as the user gave it
    first_rank: int
    strength: float | None  # of shrinkage, where an earlier fit has chosen it
    pooled: Estimate  # the baseline, already fitted
    start: Estimate | None  # an earlier model, lined up with this log
    resuming: bool  # whether that model is a checkpoint
    observe: Callable[[Estimate, float], None]  # to be told of each iterate and its objective

    def refit_pooled(self, penalty: float | None = None, **options: Any) -> Estimate:
        """`fit_pooled` from the baseline: under its prior, or under a plain `penalty`."""
        if penalty is not None:
            return fit_pooled(self.likelihood, penalty, self.pooled.intercepts, **options)
        pooled = self.pooled
        return fit_pooled(
            self.likelihood, pooled.penalty or 0.0, pooled.intercepts, trend=pooled.trend, **options
        )

    def observer(self, rank: int) -> Observer:
        """`observe`, for a solver whose points are matrices of this rank."""
        return lambda matrix, objective: self.observe(Estimate(matrix, rank), objective)
