"""Reading a column of days, weeks or months, in a table of sales or of promotions."""

import re
from dataclasses import dataclass

import polars as pl

from mmnl_cli.preparation.coded_table import CodedTable
from mmnl_cli.tables.roles import bare_key, columns_called, usual_names
from mmnl_cli.tables.table import Table
from mmnl_cli.tables.time_cells import TIME

WEEK = 7.0  # in days
MONTH = 365.25 / 12

_LENGTHS = {"week|wk|woche": WEEK, "month|monat": MONTH, "^day": 1.0}  # by the column's name
_YEAR_AND_NUMBER = r"(?i)^((?:19|20)\d\d)[-/ ]?(?:w|wk|week|m)? ?(\d\d?)$"  # 2024-W05, 202405
_NUMBERED_WEEK = r"(?i)^(?:\d{4}[-/ ]?)?(?:w|wk|week) ?(\d+)$"  # Week 5, 2024-W05


@dataclass(frozen=True)
class Periods:
    """The period of each row."""

    times: pl.Series  # dates, or plain numbers; null for an empty cell
    length: float | None  # in days, if the column's name or spelling shows it
    are_ends: bool  # whether a date is its period's last day, and not its first

    @property
    def dated(self) -> bool:
        """Whether the times are dates."""
        return self.times.dtype.is_temporal()

    def days(self) -> pl.Series:
        """Return the times as days since 1970, or as the whole numbers that they are."""
        return (self.times.dt.date().to_physical() if self.dated else self.times.floor()).cast(pl.Int64)

    def spans(self, length: float | None) -> pl.DataFrame:
        """Return the first `day` and the `last_day` of periods of this length. A number is its own span."""
        days = self.days()
        if not self.dated or length is None:
            return pl.DataFrame({"day": days, "last_day": days})
        step = "1mo" if length == MONTH else f"{round(length)}d"
        if self.are_ends:
            first = (days + 1).cast(pl.Date).dt.offset_by(f"-{step}").cast(pl.Int64)
            return pl.DataFrame({"day": first, "last_day": days})
        return pl.DataFrame(
            {"day": days, "last_day": days.cast(pl.Date).dt.offset_by(step).cast(pl.Int64) - 1}
        )


def read_periods(table: CodedTable, column: str) -> Periods:
    """Read dates, plain numbers, or numbered weeks or months, whose year may have a column of its own."""
    name = bare_key(column)
    length = next((days for word, days in _LENGTHS.items() if re.search(word, name)), None)
    text = table.dictionary(column).ids(column)
    if _all_match(text, _NUMBERED_WEEK):
        length = WEEK
    codes = table.codes(column)
    if length in (WEEK, MONTH) and _all_match(text, _YEAR_AND_NUMBER):
        years, numbers = (text.str.extract(_YEAR_AND_NUMBER, part).cast(pl.Int32) for part in (1, 2))
        if (dates := _first_days(years, numbers, length)) is not None and _all_match(text, ".{6}"):
            return Periods(dates.gather(codes), length, are_ends=False)
    times = table.parse(column, _times)
    for year in columns_called(table.rows.frame.columns, usual_names("year"))[:1]:
        is_numbered = length in (WEEK, MONTH) and times.dtype.is_float()
        if is_numbered and (dates := _first_days(table.numbers(year), times, length)) is not None:
            return Periods(dates, length, are_ends=False)
    return Periods(times, length, are_ends=re.search("(?<!cal)(?<!sp)end", name) is not None)


def _all_match(text: pl.Series, pattern: str) -> bool:
    return text.str.contains(pattern).all()


def _times(cells: Table, column: str) -> pl.Series:
    text = cells.ids(column)
    if _all_match(text, _NUMBERED_WEEK):
        return text.str.extract(_NUMBERED_WEEK).cast(pl.Float64)
    times = cells.times(column, local=True)
    return times.dt.truncate("1d") if times.dtype.is_temporal() else times


def _first_days(years: pl.Series, numbers: pl.Series, length: float | None) -> pl.Series | None:
    """Return the first day of each month or ISO week, or None if these cannot be such years and numbers."""
    least, most = (0, 53) if length == WEEK else (1, 12)
    if not (years.is_between(1900, 2200).all() and numbers.is_between(least, most).all()):
        return None
    if length == MONTH:
        return pl.select(pl.date(years, numbers, 1).cast(TIME)).to_series()
    first_monday = pl.date(years, 1, 4).dt.truncate("1w")
    return pl.select(first_monday.cast(TIME) + pl.duration(weeks=numbers.cast(pl.Int64) - 1)).to_series()
