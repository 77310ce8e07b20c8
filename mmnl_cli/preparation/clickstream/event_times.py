"""Events' times on one scale, and the attribution window: how long after a view a click belongs to it."""

import logging
from datetime import timedelta

import polars as pl

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.options import Duration
from mmnl_cli.tables.table import Table
from mmnl_cli.tables.time_cells import TIME, dates_from_numbers

logger = logging.getLogger(__name__)

_MICROSECONDS = 1e6  # in a second
_DAY = 86_400 * _MICROSECONDS
_LEAST_DATE = 19_000_000  # as a number. A counter passes through smaller ones, such as Excel's days.


def attribution_window(within: str | float | timedelta) -> Duration:
    """Read how long after an item was shown a choice of it still belongs to that assortment."""
    window = Duration.parse(within)
    if not window.length >= 0:
        raise UsageError(
            f"--within is '{within}', which is no length of time. Write it like 90s, 30m, 2h or 7d."
        )
    return window


class EventClock:
    """Reads times as floats: microseconds since 1970 in UTC if they are dates, and otherwise as they are."""

    def __init__(self) -> None:
        self.has_dates: bool | None = None  # None until a time has been read
        self._unix_tick: float | None = None  # in microseconds, where dates are written as Unix times
        self._may_count_days = True  # until a plain number is read that is none of Excel's days

    def read(self, table: Table, name: str, date_col: str | None = None) -> pl.Series:
        """Read the column's times, with null for an empty cell. Raises DataError if their kind changes.

        `date_col` has the dates, if the column has only the time of day.
        """
        if date_col:
            days = table.times(date_col, local=True).cast(pl.Date).cast(pl.String)
            table = table.with_frame((days + " " + table.column(name).cast(pl.String)).to_frame(name))
        written = table.times(name)
        if written.null_count() == len(written):
            return written.cast(pl.Float64)
        times = written
        if written.dtype.is_float() and self._may_be_dates(written):
            times = self._as_dates(table, name, written)
        has_dates = times.dtype == TIME
        if self.has_dates not in (None, has_dates):
            kinds = ["plain numbers", "dates"]
            raise DataError(
                f"{table.place(0)}: '{name}' holds {kinds[has_dates]}, but the events before have "
                f"{kinds[not has_dates]}. Write all times one way."
            )
        self.has_dates = has_dates
        if self._may_count_days and not has_dates:
            self._may_count_days = dates_from_numbers(times).dtype == TIME
        return times.to_physical().cast(pl.Float64)

    def is_exact(self, times: pl.Series) -> pl.Series:
        """Mark the times that are known to name an instant, and not a whole day or a numbered period."""
        return (times % _DAY != 0) & bool(self.has_dates)

    def span(self, window: Duration) -> float:
        """Return the window's length on this scale. Plain numbers are taken to count seconds."""
        if window.length in (0, float("inf")):
            return window.length
        if not self.has_dates:
            if self.has_dates is False and self._may_count_days and window.in_seconds:
                logger.warning(
                    "The times are read as seconds, but may be a spreadsheet's days. If so, format them as "
                    "dates. If not, give --within %g, with no unit.",
                    window.length,
                )
            return window.length
        if window.in_seconds:
            return window.length * _MICROSECONDS
        if self._unix_tick is None:
            length = f"{window.length:g}"
            raise UsageError(f"The times are dates, so give --within a unit: {length}s or {length}m.")
        return window.length * self._unix_tick

    def restored(self, times: pl.Expr) -> pl.Expr:
        """Turn times on this scale into those of a log."""
        return times.cast(pl.Int64).cast(TIME) if self.has_dates else times

    def _may_be_dates(self, numbers: pl.Series) -> bool:
        if self.has_dates is not None:
            return self.has_dates
        # Excel's times of day are long fractions, where a counter of seconds stops at milliseconds.
        has_long_fractions = ((numbers - numbers.round(3)).abs() > 1e-6).any()
        return (numbers >= _LEAST_DATE).any() or has_long_fractions

    def _as_dates(self, table: Table, name: str, numbers: pl.Series) -> pl.Series:
        """Return datetimes if the numbers are Unix times, Excel's or dates in digits, or else the numbers."""
        dates = dates_from_numbers(numbers)
        if dates.dtype != TIME:
            return numbers
        strays = dates.is_null() & numbers.is_not_null()
        table.refuse_cells(
            table.column(name), strays, "is not a date like the others", "Correct it, or remove the row."
        )
        tick = float((dates.to_physical() / numbers).drop_nulls()[0])
        for unix_tick in (1e6, 1e3, 1, 1e-3):
            if abs(tick / unix_tick - 1) < 1e-6:
                self._unix_tick = unix_tick
        return dates
