"""When and where each row of a log was observed: its period and its store, which together are its *occasion*.

Both are numbered from 0, and the number after the last stands for an unknown one.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Codes, Floats, Hashes
from mmnl_cli.logs.choice_log import ChoiceLog

DAY = 86_400.0  # in seconds
_MONDAY = 4 * DAY  # the first of 1970
_LENGTHS = (7 * DAY, DAY, DAY / 24)  # of a period
_FEWEST_PERIODS = 12  # below which a shorter length is taken
_MOST_PERIODS = 210


@dataclass(frozen=True)
class Calendar:
    """The periods of a log that have a row. There are none if it has no times."""

    starts: Floats  # (periods,) rising
    length: float  # of a period, in the units of the log's times

    @classmethod
    def of(cls, moments: Floats, *, dated: bool, finely: bool = False) -> Self:
        """Divide a log's distinct times into weeks, or in a short log or `finely`, days or hours.

        Each plain number is a period. Where there would be too many, they are doubled in length.
        """
        if len(moments) < 2:
            return cls(moments, 1.0)
        origin, length = moments[0], float(np.median(np.diff(moments)))
        if dated:
            is_daily = length >= DAY  # so that hours would add nothing
            span = moments[-1] - moments[0]
            lengths = [one for one in _LENGTHS if one <= (length if finely else span / (_FEWEST_PERIODS - 1))]
            origin, length = _MONDAY, max(lengths, default=DAY if is_daily else _LENGTHS[-1])
        elif len(moments) <= _MOST_PERIODS:
            return cls(moments, length)

        while len(starts := np.unique((moments - origin) // length) * length + origin) > _MOST_PERIODS:
            length *= 2
        return cls(starts, length)

    def __len__(self) -> int:
        return len(self.starts)

    def periods_of(self, times: Floats) -> Codes:
        """Return the period of each time."""
        periods = (np.searchsorted(self.starts, times, side="right") - 1).clip(min=0)
        return np.where(np.isfinite(times), periods, len(self)).astype(np.int32)


def store_keys(ids: pl.Series) -> Hashes:
    """Return the number that stands for each store in a `ChoiceLog`. It needs no vocabulary."""
    return ids.hash().to_numpy(writable=True)


def occasions_of(log: ChoiceLog, calendar: Calendar, known_stores: Hashes) -> Codes:
    """Return the (observations, 2) period and store of each. `known_stores` has the rising `store_keys`."""
    occasions = np.zeros((len(log), 2), np.int32)
    if len(calendar):
        occasions[:, 0] = calendar.periods_of(log.times_or_unknown())
    if len(known_stores):
        keys = log.stores_or_unknown()
        places = np.searchsorted(known_stores, keys).clip(max=len(known_stores) - 1)
        occasions[:, 1] = np.where(known_stores[places] == keys, places, len(known_stores))
    return occasions
