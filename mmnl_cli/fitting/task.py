"""What an estimator is given."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mmnl_cli.fitting.factors import Estimate
from mmnl_cli.fitting.pooled import fit_pooled
from mmnl_cli.fitting.request import Settings
from mmnl_cli.fitting.shards import Likelihood
from mmnl_cli.fitting.solvers import Observer


@dataclass(frozen=True)
class Task:
    """An estimator is a function from a Task to an Estimate."""

    likelihood: Likelihood
    settings: Settings
    first_rank: int
    strength: float | None  # of shrinkage, where an earlier fit has chosen it
    pooled: Estimate  # the baseline, already fitted
    start: Estimate | None  # an earlier model, lined up with this log
    observe: Callable[[Estimate, float], None]  # to be told of each iterate and its objective

    def refit_pooled(self, penalty: float | None = None, **options: Any) -> Estimate:
        """`fit_pooled` from the baseline, and by default with its penalty."""
        penalty = self.pooled.penalty if penalty is None else penalty
        return fit_pooled(self.likelihood, penalty or 0.0, self.pooled.intercepts, **options)

    def observer(self, rank: int) -> Observer:
        """`observe`, for a solver whose points are matrices of this rank."""
        return lambda matrix, objective: self.observe(Estimate(matrix, rank), objective)
