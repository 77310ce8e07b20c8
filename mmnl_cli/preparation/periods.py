"""Reading a column of days, weeks or months, in till lines or a table of sales or of promotions."""

import logging
import re
from dataclasses import dataclass, replace

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.messages import counted
from mmnl_cli.preparation.coded_table import CodedTable
from mmnl_cli.tables.roles import bare_key, columns_called, usual_names
from mmnl_cli.tables.scalar_cells import are_nearly_all, first, is_missing
from mmnl_cli.tables.table import Table
from mmnl_cli.tables.time_cells import TIME, without_zero_dates
from mmnl_cli.tables.totals import is_total_label

logger = logging.getLogger(__name__)

WEEK = 7.0  # in days
MONTH = 365.25 / 12
END_BEFORE_START = ("the end is before the start", "Correct it, or check --date-order")  # a cause and its fix

_YEARS = (1900, 2200)
_LENGTHS = {"week|wk|woche": WEEK, "month|monat": MONTH, "^day": 1.0}  # by the column's name
_YEAR_AND_NUMBER = r"(?i)^((?:19|20)\d\d)[-/ ]?(?:w|wk|week|m)? ?(\d\d?)$"  # 2024-W05, 202405
_NUMBERED_WEEK = r"(?i)^(?:\d{4}[-/ ]?)?(?:w|wk|week) ?(\d+)$"  # Week 5, 2024-W05
# Week ending, SalesEnd and WKEND, but not a word that only has those letters, as in vendor_week.
_NAMES_AN_END = re.compile(r"End|(?i:(?:^|[^a-z]|week|wk|month|period)end|enddate|end$)")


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
        return day_numbers(self.times).cast(pl.Int64)

    def spans(self, length: float | None) -> pl.DataFrame:
        """Return the first `day` and the `last_day` of periods of this length. A number is its own span."""
        days = self.days()
        if not self.dated or length is None:
            return pl.DataFrame({"day": days, "last_day": days})
        step = "1mo" if length == MONTH else f"{round(length)}d"
        if self.are_ends:
            first = (days + 1).cast(pl.Date).dt.offset_by(f"-{step}").cast(pl.Int64)
            return pl.DataFrame({"day": first, "last_day": days})
        last = days.cast(pl.Date).dt.offset_by(step).cast(pl.Int64) - 1
        return pl.DataFrame({"day": days, "last_day": last})


def day_numbers(times: pl.Series) -> pl.Series:
    """Return days since 1970. Where times are plain numbers, each whole number stands for a day."""
    if times.dtype.is_temporal():
        return times.dt.date().to_physical()
    return times.floor().cast(pl.Int64, strict=False)


def week_numbers(days: pl.Expr) -> pl.Expr:
    """Number the weeks from Monday to Sunday. Day 0 was a Thursday."""
    return (days + 3) // 7


def without_labelled_totals(table: CodedTable, time_col: str) -> CodedTable:
    """Leave out the lines that have a word such as Total where their time belongs."""
    times = table.dictionary(time_col).column(time_col)
    if times.dtype != pl.String or not (labels := is_total_label(times)).any():
        return table
    totals = labels.gather(table.codes(time_col))
    logger.info("Left out %s of totals.", counted(totals.sum(), "line"))
    return table.filter(~totals)


def read_periods(table: CodedTable, column: str) -> Periods:
    """Read dates, plain numbers, or numbered weeks or months, whose year may have a column of its own."""
    name = bare_key(column)
    length = next((days for word, days in _LENGTHS.items() if re.search(word, name)), None)
    cells = table.dictionary(column)
    text = cells.ids(column)
    if are_nearly_all(text.str.contains(_NUMBERED_WEEK)):
        length = WEEK
    if are_nearly_all(text.str.contains(_YEAR_AND_NUMBER)):
        years, numbers = (text.str.extract(_YEAR_AND_NUMBER, part).cast(pl.Int32) for part in (1, 2))
        length = length or (WEEK if (numbers > 12).any() else None)
        if (dates := _first_days(years, numbers, length)) is not None:
            _refuse_unread(cells, cells.column(column), dates.is_null())
            return Periods(dates.gather(table.codes(column)), length, are_ends=False)
    times = table.parse(column, _times)
    for year in columns_called(table.rows.frame.columns, usual_names("year"))[:1]:
        if times.dtype.is_float() and (dates := _first_days(table.numbers(year), times, length)) is not None:
            is_year = table.numbers(year).is_between(*_YEARS)
            _refuse_unread(table.rows, table.cells(year), ~is_year)
            _refuse_unread(table.rows, table.cells(column), is_year & dates.is_null())
            return Periods(dates, length, are_ends=False)
    return Periods(times, length, are_ends=_NAMES_AN_END.search(column) is not None)


def _times(cells: Table, column: str) -> pl.Series:
    text = cells.ids(column)
    if are_nearly_all(text.str.contains(_NUMBERED_WEEK)):
        weeks = text.str.extract(_NUMBERED_WEEK).cast(pl.Float64)
        _refuse_unread(cells, cells.column(column), weeks.is_null())
        return weeks
    times = cells.times(column, local=True)
    return times.dt.truncate("1d") if times.dtype.is_temporal() else times


def _refuse_unread(table: Table, cells: pl.Series, is_unread: pl.Series) -> None:
    bad = is_unread.fill_null(False) & ~is_missing(cells)
    if bad.any():
        finding = f"is '{cells[first(bad)]}', which is not a period like the others"
        table.refuse_cells(cells, bad, finding, "Correct it, or remove the row.")


def _first_days(years: pl.Series, numbers: pl.Series, length: float | None) -> pl.Series | None:
    """Return the first day of each month or ISO week, or None if these cannot be such years and numbers.

    One pair may be a mistake, whose day is null.
    """
    least, most = (0, 53) if length == WEEK else (1, 12)
    is_valid = years.is_between(*_YEARS) & numbers.is_between(least, most)
    mistakes = pl.DataFrame({"year": years, "number": numbers}).filter(~is_valid).n_unique()
    if length not in (WEEK, MONTH) or mistakes > 1 or not are_nearly_all(is_valid):
        return None
    year, number = (pl.when(is_valid).then(part).cast(pl.Int64) for part in (years, numbers))
    monday = pl.date(year, 1, 4).dt.truncate("1w") + pl.duration(weeks=number - 1)
    return pl.select((monday if length == WEEK else pl.date(year, number, 1)).cast(TIME)).to_series()


def promotion_days(
    table: CodedTable, columns: dict[str, str], export: CodedTable, lines: pl.DataFrame
) -> pl.DataFrame:
    """Return the first `day` and the `last_day` of each promotion, on the export's scale. Null is open.

    Args:
        table: The promotions.
        columns: The table's column for any of the roles `period`, `start` and `end`.
        export: The table that they are joined to.
        lines: The `time` and `day` of each of the export's rows, and its `last_day` if it is a period's.
    """
    if "period" in columns and not {"start", "end"} <= columns.keys():
        column = columns["period"]
        periods = read_periods(table, column)
        if (own := _as_in_export(periods, column, export, lines)) is not None:
            return own
        days = periods.days().unique()
        is_weekly = len(days) > 2 and (days % 7).n_unique() == 1
        read, spans = [periods], periods.spans(periods.length or (WEEK if is_weekly else None))
    else:
        read = []
        spans = pl.select(day=pl.repeat(None, len(table), dtype=pl.Int64)).with_columns(last_day="day")
        for limit, role in (("day", "start"), ("last_day", "end")):
            if role in columns:
                cells = without_zero_dates(table.dictionaries[columns[role]])
                table = replace(table, dictionaries=table.dictionaries | {columns[role]: cells})
                read.append(periods := read_periods(table, columns[role]))
                spans = spans.with_columns(periods.spans(periods.length)[limit])
    dated = lines["time"].dtype.is_temporal()
    if any(periods.dated != dated for periods in read if periods.times.count()):
        raise DataError(
            f"Of {table.name} and {export.name}, only one has dates, and the other numbers. Write both "
            "alike, or give numbered weeks their year, as in 2026-W05."
        )
    return spans


def _as_in_export(
    periods: Periods, column: str, export: CodedTable, lines: pl.DataFrame
) -> pl.DataFrame | None:
    """Return the days of periods that the export has too, under the same numbers or dates."""
    days = periods.days()
    last_days = lines.get_column("last_day", default=lines["day"])
    if not periods.dated:
        own = read_periods(export, column) if export.rows.has(column) else None
        labels = [own.days()] if own and not own.dated else []
    else:
        within = days.filter(days.is_between(lines["day"].min(), last_days.max())).unique()
        ends = [lines["day"], last_days] if (last_days > lines["day"]).any() else []
        labels = [end for end in ends if 2 * within.is_in(end.unique().implode()).sum() > len(within)]
    if not labels:
        return None
    known = pl.DataFrame({"label": labels[0], "day": lines["day"], "last_day": last_days}).cast(pl.Int64)
    # An export of one year may start in the week 52 of the year before.
    is_near = (pl.col("day") - pl.col("day").quantile(0.5, "nearest")).abs() < 6 * MONTH
    known = known.with_columns(is_near=is_near.over("label")).drop_nulls()
    if known.filter(~pl.col("is_near"))["label"].n_unique() > 2:
        raise DataError(f"{export.name}: '{column}' starts again each year. Give the promotions a year.")
    known = known.filter("is_near").group_by("label").agg(pl.min("day"), pl.max("last_day"))
    spans = days.to_frame("label").join(known, "label", "left", maintain_order="left")
    before = pl.when(pl.col("label").is_not_null()).then(known.select(pl.min("day") - 1).item())
    return spans.select(pl.col("day", "last_day").fill_null(before))  # the others are before it began
