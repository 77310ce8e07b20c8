"""How attractive the logged assortments were, which a model of purchases needs to place no purchase.

An assortment's attraction A is the sum of exp(utility) over its offers.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Codes, Floats, Reals
from mmnl_cli.fitting.likelihood.passes import AnyShard, Likelihood, Scores
from mmnl_cli.fitting.likelihood.shop.deviations import deviating_shards

_MOST_LOG = 600  # of an attraction or its inverse, so that weighted sums of them fit in float64


class Attraction(NamedTuple):
    """Weighted summaries of log A over logged assortments. Each is (groups,)."""

    mean: Floats
    standard_deviation: Floats
    harmonic: Floats  # −log of the mean of 1 / A


def logged_attraction(likelihood: Likelihood, matrix: Reals, *, by_type: bool) -> Attraction:
    """The summaries for each type, or for one group of them all."""
    segments = likelihood.score([matrix], _totals)
    groups = segments.types if by_type else np.zeros_like(segments.types)
    return _summaries(groups, segments.totals)


def category_attraction(likelihood: Likelihood, matrix: Reals) -> Attraction:
    """The summaries for each category; NaN for one that has no assortment."""
    assert likelihood.summary.categories is not None
    count = len(likelihood.summary.categories)
    likelihood.passes += 1
    segments = deviating_shards(likelihood).score_categories([likelihood.utility_sides(matrix)], _totals)
    with np.errstate(invalid="ignore", divide="ignore"):
        return _summaries(segments.types, segments.totals, count)


def _summaries(groups: Codes, totals: Floats, count: int = 0) -> Attraction:
    weight, sums, squares, inverses = (np.bincount(groups, column, count) for column in totals.T)
    mean = sums / weight
    variance = squares / weight - mean**2
    return Attraction(mean, np.sqrt(variance.clip(min=0)), np.log(weight) - np.log(inverses))


def _totals(shard: AnyShard, scores: Sequence[Scores]) -> Floats:
    """(segments, 4): Σ w, Σ w log A, Σ w (log A)² and Σ w / A."""
    log_sums = scores[0].log_sums
    inverses = np.exp(-log_sums.clip(-_MOST_LOG, _MOST_LOG))
    starts = shard.row_offsets[:-1].astype(np.int64)
    terms = 1, log_sums, log_sums**2, inverses
    return np.column_stack([np.add.reduceat(shard.row_weights[0] * term, starts) for term in terms])
