"""How attractive the logged assortments were, which a model of purchases needs to place no purchase.

An assortment's attraction A is the sum of exp(utility) over its offers.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mmnl_cli.arrays import Floats, Reals
from mmnl_cli.fitting.likelihood.passes import AnyShard, Likelihood, Scores


@dataclass(frozen=True)
class Attraction:
    """Weighted summaries of log A over logged assortments. Each is (groups,)."""

    mean: Floats
    standard_deviation: Floats
    harmonic: Floats  # −log of the mean of 1 / A


def logged_attraction(likelihood: Likelihood, matrix: Reals, *, by_type: bool) -> Attraction:
    """The summaries for each type, or for one group of them all."""
    segments = likelihood.score([matrix], _totals)
    groups = segments.types if by_type else np.zeros_like(segments.types)
    weights, sums, squares, log_inverses = segments.totals.T
    weight = np.bincount(groups, weights)
    mean = np.bincount(groups, sums) / weight
    variance = np.bincount(groups, squares) / weight - mean**2
    log_inverse = np.full(len(weight), -np.inf)
    np.logaddexp.at(log_inverse, groups, log_inverses)
    return Attraction(mean, np.sqrt(variance.clip(min=0)), np.log(weight) - log_inverse)


def _totals(shard: AnyShard, scores: Sequence[Scores]) -> Floats:
    """(segments, 4): Σ w, Σ w log A, Σ w (log A)² and log Σ w / A."""
    log_sums = scores[0].log_sums
    weights = shard.row_weights[0]
    starts = shard.row_offsets[:-1].astype(np.int64)
    lengths = np.diff(starts, append=len(weights))

    def total(values: Floats | int) -> Floats:
        return np.add.reduceat(weights * values, starts)

    # 1 / A is taken relative to the segment's weakest assortment, so that it cannot overflow.
    weakest = np.minimum.reduceat(log_sums, starts)
    relative_inverses = np.exp(weakest.repeat(lengths) - log_sums)
    log_inverses = np.log(total(relative_inverses)) - weakest
    return np.column_stack([total(1), total(log_sums), total(log_sums**2), log_inverses])
