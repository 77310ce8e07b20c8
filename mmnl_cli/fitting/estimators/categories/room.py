"""Which categories get factors of their own, and how many. A large shop has too many members for all to."""

from functools import partial

import numpy as np

from mmnl_cli.arrays import Flags
from mmnl_cli.compiled.vectors import LANES
from mmnl_cli.fitting.estimators.auto.settling import MOST_RANK
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.likelihood.shop.deviations import deviating_shards
from mmnl_cli.fitting.likelihood.shop.member_shards import members_and_repeats
from mmnl_cli.fitting.likelihood.summary import LogSummary

_MOST_ENTRIES = 3_200_000  # of the members' matrix, which each step of the solver goes through many times
_FEWEST_REPEATS = 10  # purchases by types that had bought in the category, below which it shows no tastes


def with_most_repeats(likelihood: Likelihood) -> Flags:
    """(categories,) those with the most repeat purchases, as many as there is room for.

    They are taken whole, since picking members by what they bought would bias the fit.
    """
    summary = likelihood.summary
    assert summary.categories is not None
    count = partial(members_and_repeats, survey=summary.weights == "survey")
    segments = deviating_shards(likelihood).score_categories([], count)
    members, repeats = (
        np.bincount(segments.types, column, len(summary.categories)) for column in segments.totals.T
    )
    rows = members + np.bincount(summary.categories.of_items)
    room = _entries(likelihood) // LANES
    chosen = np.zeros(len(rows), bool)
    for category in np.argsort(-repeats, kind="stable"):
        if repeats[category] >= _FEWEST_REPEATS and (rows[category] <= room or not chosen.any()):
            chosen[category] = True
            room -= rows[category]
    return chosen


def most_own_rank(whole: Likelihood, of_members: LogSummary) -> int:
    """The highest rank that there is room for with these members."""
    width = max(_entries(whole) // of_members.row_count // LANES, 1) * LANES
    return min(width - 1, MOST_RANK)


def _entries(whole: Likelihood) -> int:
    return min(_MOST_ENTRIES, (whole.affordable_rank + 1) * whole.summary.row_count)
