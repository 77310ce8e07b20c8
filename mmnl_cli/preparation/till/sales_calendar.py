"""How long before the end of an export each of its days was."""

from dataclasses import dataclass
from typing import Self

import polars as pl

_DAYS_A_WEEK = 7
_SHORT_EXPORT_WEEKS = 14  # plain numbers are taken to span at least so many, if there are enough of them


@dataclass(frozen=True)
class Calendar:
    """The days with a sale, on a scale of weeks."""

    days: pl.DataFrame  # day, and weeks_ago: 0 on the last
    day_in_weeks: float  # the length of one day
    weeks: float  # the length of the export

    @classmethod
    def of(cls, days: pl.Series, *, dated: bool) -> Self:
        """Make the calendar from each line's day number.

        Plain numbers do not say whether they count days or weeks, and may jump, as from 202552 to 202601.
        They are counted off in order: a few stand for a week each, and many for as little as a day.
        """
        days = days.unique().drop_nulls().cast(pl.Int64).sort(descending=True)
        if dated:
            days_ago = days[0] - days
            per_week = _DAYS_A_WEEK
        else:
            days_ago = pl.int_range(len(days), eager=True)
            per_week = min(max(len(days) // _SHORT_EXPORT_WEEKS, 1), _DAYS_A_WEEK)
        # Rounded, so that whole weeks are whole numbers.
        weeks_ago = (days_ago / per_week).round(9)
        frame = pl.DataFrame({"day": days, "weeks_ago": weeks_ago})
        return cls(frame, day_in_weeks=1 / per_week, weeks=(days_ago[-1] + 1) / per_week)
