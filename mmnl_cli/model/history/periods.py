"""The periods by which everybody's sales are counted. A period goes by the time at which it starts.

With dates, a period is a day. Where times are plain numbers, each is a period, unless there are too many.
The length is then a power of 2, so that longer periods are made of whole shorter ones.
"""

import math

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats

DAY = 86_400.0  # in seconds
EACH_TIME = 0.0
_MOST_PERIODS = 500


def period_starts(times: Floats, period: float) -> Floats:
    """The start of the period that each time is in."""
    return times if period == EACH_TIME else np.floor(times / period) * period


def by_period(frame: pl.DataFrame, period: float) -> pl.DataFrame:
    """Move each row's `time` to the start of its period."""
    return frame.with_columns(time=period_starts(frame["time"].to_numpy(), period))


def long_enough(period: float, times: Floats) -> float:
    """The shortest period, from `period` up, that does not split the times into too many."""
    if period == DAY:
        return period
    starts = np.unique(period_starts(times, period))
    while len(starts) > _MOST_PERIODS:
        finest = 2.0 ** math.floor(math.log2(np.diff(starts).min()))
        period = max(2 * period, finest)
        starts = np.unique(period_starts(starts, period))
    return period
