"""When each line was sold: from one column, or from a date and a time of day."""

import logging
from collections.abc import Collection
from dataclasses import dataclass
from datetime import timedelta

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.preparation.till.options import TransactionOptions
from mmnl_cli.preparation.till.reading.coded_table import CodedTable
from mmnl_cli.tables.cells.scalars import first, is_missing, trimmed
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.roles import columns_called, find_column, sure_columns, usual_names
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

_NO_DAY = r"^(1899-12-3[01]|1900-01-0[01]|1970-01-01)[ T]"  # what spreadsheets put before a bare time
_CLOCK = r"""(?ix) ^
    (?<hour> \d\d? ) (?: [:.h] (?<minute> \d\d ) (?: [:.] (?<second> \d\d (?:[.,]\d+)? ) )? )?
    \s* (?: (?<half> [ap] ) \.? m \.? )?
    \s* (?: Z | [a-z]{3,4} | [+-]\d\d:?\d\d )? $"""
_DAY_SECONDS = 86_400
_LINES_COMPARED = 200_000


@dataclass(frozen=True)
class TimeColumns:
    """The column of times or dates, and any with the time of day that belongs to those dates."""

    time: str
    clock: str | None = None
    clock_is_named: bool = False


def find_time_columns(
    table: CodedTable, sample: Table, options: TransactionOptions, taken: Collection[str]
) -> TimeColumns:
    """Find the columns. Many tills write a date, and under `time` only the time of day."""
    if options.clock_col:
        sample.column(options.clock_col, flag="--clock-col")
        time = options.time_col or next(iter(sure_columns(sample, "time", taken)), None)
        return TimeColumns(_required(sample, time, taken), options.clock_col, clock_is_named=True)
    if options.time_col is not None:
        clocks = [_required(sample, options.time_col, taken)]
    else:
        clocks = columns_called(sample.frame.columns, usual_names("clock"))
    for clock in clocks:
        dates = sure_columns(sample, "time", [*taken, *clocks])
        if dates and _is_time_of_day(table, sample, clock, dates[0]):
            logger.info("Took '%s' for the date, and '%s' for the time of day.", dates[0], clock)
            return TimeColumns(dates[0], clock if options.clock_col is None else None)
    has_no_times = sample.has("time") and "time" not in map(name_key, sure_columns(sample, "time"))
    if options.time_col is None and sample.has("date") and (has_no_times or not sample.has("time")):
        return TimeColumns("date")
    return TimeColumns(_required(sample, options.time_col, taken))


def _required(sample: Table, named: str | None, taken: Collection[str]) -> str:
    return find_column(sample, "time", named, required=True, taken=taken) or "time"


def _is_time_of_day(table: CodedTable, sample: Table, clock: str, date: str) -> bool:
    """Whether the column `clock` divides the days of `date`. Numbers may instead count periods."""
    cells = sample.column(clock).drop_nulls()
    if cells.is_empty() or cells.dtype.is_nested():
        return False
    text = trimmed(cells)
    numbers = text.filter(~is_missing(text)).cast(pl.Float64, strict=False)
    if numbers.has_nulls():
        return 2 * _seconds(cells).count() > len(cells)
    if numbers.is_empty() or numbers.max() > 240_000:  # type: ignore[operator]
        return False
    spelled = {"clock": clock, "date": date}
    lines = pl.DataFrame(
        {
            role: table.spellings[name_key(name)].gather(table.codes(name).head(_LINES_COMPARED))
            for role, name in spelled.items()
        }
    ).drop_nulls()
    varies_within_a_day = lines.n_unique() > lines["date"].n_unique()
    # A till that sells once a day shows nothing by that, but no count of periods runs from 915 to 1605.
    only_a_clock_would = numbers.is_between(100, 2400).all() and not _seconds(cells).has_nulls()
    return varies_within_a_day or (only_a_clock_would and lines["date"].is_unique().all())


def read_times(table: CodedTable, columns: TimeColumns) -> pl.Series:
    """Each line's time as it is written, whatever its zone, or its number if times are numbers."""
    dates = table.distinct(columns.time).times(columns.time, local=True)
    times = dates.gather(table.codes(columns.time))
    if columns.clock is None or not dates.dtype.is_temporal():
        return times
    if not columns.clock_is_named and (dates != dates.dt.truncate("1d")).any():
        return times  # the dates have their own time of day
    since_midnight = table.parse(columns.clock, lambda cells: _read_clock(cells, columns.time))
    return times.dt.truncate("1d") + since_midnight.fill_null(timedelta(0))


def _read_clock(cells: Table, date: str) -> pl.Series:
    """The table's one column as durations since midnight."""
    column = cells.ids(cells.frame.columns[0])
    seconds = _seconds(column)
    bad = seconds.is_null() & ~is_missing(column)
    if bad.any():
        raise DataError(
            f"{cells.place(first(bad))}: '{column.name}' is '{column[first(bad)]}', which is no time of day. "
            f"Write 14:05 or 1405, or go by '{date}' alone.",
            flags=["--time-col", date, "--clock-col", ""],
        )
    return (seconds * 1e6).round().cast(pl.Int64).cast(pl.Duration("us"))


def _seconds(column: pl.Series) -> pl.Series:
    """The seconds since midnight of 2:35 pm, 14:35:02, 1435, 143502 or 0.6, and null for no clock."""
    text = trimmed(column).str.replace(_NO_DAY, "")
    text = text.set(is_missing(text), None)
    numbers = text.cast(pl.Float64, strict=False)
    all_numbers = numbers.null_count() == text.null_count()
    if all_numbers and numbers.is_between(0, 1, closed="left").all():  # a spreadsheet's share of a day
        return (numbers * _DAY_SECONDS).round()
    if all_numbers and (numbers == numbers.floor()).all():
        parts = _parts_of_digits(numbers, width=text.str.strip_suffix(".0").str.len_bytes())
    else:
        parts = _parts_of_text(text)
    hour, minute, second = pl.col("hour"), pl.col("minute"), pl.col("second")
    seconds = hour * 3600 + minute * 60 + second
    is_shown = (minute < 60) & (second < 61) & seconds.is_between(0, _DAY_SECONDS)
    last_second = _DAY_SECONDS - 1  # 24:00 still belongs to its date
    return parts.select(pl.when(is_shown).then(seconds.clip(upper_bound=last_second))).to_series()


def _parts_of_digits(numbers: pl.Series, width: pl.Series) -> pl.DataFrame:
    """Read hours; hours and minutes; or those and seconds. The longest value says which the column has."""
    missing_digits = 0 if (width > 4).any() else 2 if (width > 2).any() else 4
    digits = numbers * 10**missing_digits
    return pl.DataFrame({"hour": digits // 10_000, "minute": digits // 100 % 100, "second": digits % 100})


def _parts_of_text(text: pl.Series) -> pl.DataFrame:
    def number(name: str) -> pl.Expr:
        return pl.col(name).str.replace(",", ".").cast(pl.Float64)

    start_of_half = pl.when(pl.col("half").str.to_lowercase() == "p").then(12).otherwise(0)
    hour = pl.when(pl.col("half").is_null()).then(number("hour"))
    parts = text.str.extract_groups(_CLOCK).struct.unnest()
    return parts.select(
        hour=hour.otherwise(number("hour") % 12 + start_of_half),
        minute=number("minute").fill_null(0),
        second=number("second").fill_null(0),
    )
