"""What an estimator is given."""

from collections.abc import Callable
from dataclasses import dataclass

from mmnl_cli.arrays import Flags
from mmnl_cli.fitting.estimators.factors import Estimate
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.likelihood.shop.members import MemberLikelihood
from mmnl_cli.fitting.likelihood.summary import LogSummary
from mmnl_cli.fitting.settings import Settings
from mmnl_cli.fitting.solvers import Observer
from mmnl_cli.logs.log_columns import WeightKind


@dataclass(frozen=True)
class EarlierOwnFactors:
    """Those that an earlier model's categories have, for a warm start."""

    categories: Flags  # (the log's categories,) which have them
    shrinkage: float
    start: Callable[[MemberLikelihood], Estimate]  # lines them up with those categories' members


@dataclass(frozen=True)
class Problem:
    """An estimator is a function from a Problem to an Estimate."""

    likelihood: Likelihood
    settings: Settings
    given_weights: WeightKind | None  # the kind of weights, if the user named it
    first_rank: int  # to start with, unless the log is too small for it
    pooled: Estimate  # the baseline, already fitted
    start: Estimate | None  # an earlier model, lined up with this log
    resuming: bool  # whether that model is a checkpoint
    shrinkage: float | None  # `auto`'s, where that model has chosen it on a log like this one
    observe: Callable[[Estimate, float], None]  # to be told of each iterate and its objective
    earlier_own: EarlierOwnFactors | None = None
    unfinished_passes: int = 0  # that the earlier model had made, if it was cut short

    @property
    def summary(self) -> LogSummary:
        """The log's ids and counts."""
        return self.likelihood.summary

    def observer(self, rank: int) -> Observer:
        """`observe`, for a solver whose points are matrices of this rank."""
        rows = slice(self.summary.row_count)  # below which are any attributes' effects
        return lambda point, objective: self.observe(Estimate(point[rows], rank), objective)
