"""Comparing two fits on observations that neither has seen."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mmnl_cli.arrays import Floats, Reals
from mmnl_cli.fitting.likelihood.kernel import Shard
from mmnl_cli.fitting.likelihood.passes import Likelihood, Scores

_ROUNDING = 1e-6  # in log loss


@dataclass(frozen=True)
class Gain:
    """By how much one fit's log loss is below another's, for an observation.

    The standard error is that of these types' further choices. Treating the types as a sample would hide any
    effect that only one of them carries, however many observations showed it.
    """

    mean: float
    standard_error: float

    @property
    def is_clear(self) -> bool:
        """Whether the first fit is the better by more than a standard error."""
        return self.mean > self.standard_error + _ROUNDING

    @property
    def is_clear_loss(self) -> bool:
        """Whether it is the worse by as much."""
        return -self.mean > self.standard_error + _ROUNDING


def held_out_gain(likelihood: Likelihood, fits: Sequence[Reals], rivals: Sequence[Reals]) -> Gain:
    """The gain of `fits` over `rivals`, which each have a matrix for fold 1, fold 2 and so on."""
    totals = np.zeros(3)
    for fold, pair in enumerate(zip(fits, rivals, strict=True), 1):
        paired = partial(_paired_totals, fold=fold, within=likelihood.folds.scored_within(fold))
        totals += likelihood.score(pair, paired, fold).totals.sum(axis=0)
    weight, gain, variance = totals
    return Gain(gain / weight, math.sqrt(variance) / weight) if weight else Gain(0.0, 0.0)


def _paired_totals(shard: Shard, scores: Sequence[Scores], *, fold: int, within: int) -> Floats:
    """(segments, 3): the weight held out, the summed gain on it, and that sum's variance."""
    fit, rival = scores
    weights = shard.choice_weights[within] - shard.choice_weights[fold]
    gains = weights * (fit.choices - rival.choices)
    variances = gains * (fit.choices - rival.choices) * shard.choice_unit_weights
    starts = shard.choice_offsets[:-1].astype(np.int64)
    return np.column_stack([np.add.reduceat(values, starts) for values in (weights, gains, variances)])
