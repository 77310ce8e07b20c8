"""Parsing dates, times and times of day, as people and spreadsheets write them.

Libraries guess at 03/04/2026 one cell at a time. Here the whole column decides which part is the day, and a
column that does not show it is refused.
"""

from datetime import datetime

import polars as pl

from mmnl_cli.tables.scalar_cells import (
    BadCell,
    StrayCells,
    are_nearly_all,
    distinct_values,
    finite,
    first,
    is_missing,
    locating_rows,
    refuse_strays,
    trimmed,
)

TIME = pl.Datetime("us")
# What databases, .NET and spreadsheets write for no date.
_ZERO_DATE = r"^(0000[-/.]?00[-/.]?00|00[-/.]00[-/.](00)?00|0001-01-01|1899-12-30|1900-01-00)([ T].*)?$"

_ISO_YEAR = r"^\d{4}-"
_ISO_TIMES = ("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S")
_ISO_FRACTIONS = tuple(f"{layout}%.f" for layout in _ISO_TIMES)  # these read both, but far more slowly
_UTC_MARKS = ("Z", " UTC", "+00:00", "+00")
_OFFSET = r"(:\d\d(?:\.\d+)?) ?[+-]\d\d(?::?\d\d)?$"  # the group is the end of the clock time
_MONTH_ONLY = r"^(\d{4}-\d\d)$"
_NAMED_MONTH_ONLY = r"(?i)^([a-z]{3,9})[ -](\d{4})$"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MINUTE_AND_SECOND = r"[:.h] (?<minute> \d\d ) (?: [:.] (?<second> \d\d (?:[.,]\d+)? ) )?"
_HALF_OF_DAY = r"\s* (?: (?<half> [ap] ) \.? m \.? )?"
_CLOCK_TIME = rf"""(?ix) ^ (?<hour> \d\d? ) (?: {_MINUTE_AND_SECOND} )? {_HALF_OF_DAY}
    \s* (?: Z | [a-z]{{3,4}} | [+-]\d\d:?\d\d )? $"""
_DIGITS_OR_CLOCK_TIME = rf"(?ix) ^ (?: \d{{1,6}} (?:\.0)? | \d\d? {_MINUTE_AND_SECOND} {_HALF_OF_DAY} ) $"
# What spreadsheets put before a bare time.
_NO_DAY = r"^(1899-12-3[01]|1900-01-0[01]|1904-01-0[12]|1970-01-01)[ T]"
# Which of a date's three parts is the day depends on the column, so they are named by position.
_DATE_AND_TIME = rf"""(?ix) ^
    (?: (?:mon|tue|wed|thu|fri|sat|sun) [a-z]* ,? \s+ )?
    (?<left>   \d{{1,4}} | [a-z]{{3,9}} ) (?:st|nd|rd|th)? (?<mark> [-/.\s年] ) \s*
    (?<middle> \d{{1,2}} | [a-z]{{3,9}} ) (?:st|nd|rd|th)? [-/.,\s月]+
    (?<right>  \d{{1,4}} ) 日?
    (?:                                                 # the time of day
        (?: T | ,?\s+ )
        (?<hour> \d{{1,2}} ) {_MINUTE_AND_SECOND} {_HALF_OF_DAY}
        \s* (?: Z | UTC | GMT | (?<zone> [a-z]{{2,3}} T ) )?  # the zone
        \s* (?: (?<sign> [+-] ) (?<zone_hours> \d\d? ) :? (?<zone_minutes> \d\d )? )?
        (?: \[ [\w/+-]+ \] )?                           # its name, which Java adds to the offset
    )? $"""
# Hours ahead of UTC. Names that several zones share, such as CST, IST and BST, have no entry.
_ZONE_HOURS = {
    "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7,
    "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11,
}  # fmt: skip
_PLAIN_NUMBER = r"^-?\d+([.,]\d+)?$"
_YEAR_MONTH_DAY = {  # where each order has them
    "dmy": ("right", "middle", "left"),
    "mdy": ("right", "left", "middle"),
    "ymd": ("left", "middle", "right"),
}
_EXCEL_DAY_OF_1970 = 25_569  # Excel counts days from 1899
_SECONDS_PER_DAY = 86_400


def parse_times(values: pl.Series, order: str | None, *, local: bool) -> tuple[pl.Series, str | None]:
    """Return the values as datetimes, and the order of day and month if it was given or is now known.

    Plain numbers come back as floats. Times with a zone are given in UTC, or with `local` keep their clock
    time. Raises BadCell for a value that is no date, or if no date shows which part is the day.
    """
    if isinstance(values.dtype, pl.Datetime):
        zoned = values if local or not values.dtype.time_zone else values.dt.convert_time_zone("UTC")
        return zoned.dt.replace_time_zone(None).cast(TIME), order
    if values.dtype == pl.Date:
        return values.cast(TIME), order
    if values.dtype.is_numeric():
        return finite(values.cast(pl.Float64)), order
    text = trimmed(values)
    times = _parse_iso(text, local)
    if times is not None:
        return times, order
    text = text.set(is_missing(text), None)
    numbers = text.cast(pl.Float64, strict=False)
    if are_nearly_all(numbers.is_not_null().filter(text.is_not_null())):
        words = numbers.is_null() & text.is_not_null()
        refuse_strays(text, words, "but the other times are numbers")
        return finite(numbers), order
    distinct = distinct_values(text)
    with locating_rows(distinct, text):
        days = distinct.str.replace(_MONTH_ONLY, "$1-01").str.replace(_NAMED_MONTH_ONLY, "1 $1 $2")
        times, order = _parse_any_order(days, order, local)
    return text.replace_strict(distinct, times, default=None, return_dtype=TIME), order


def without_zero_dates(cells: pl.Series) -> pl.Series:
    """Return the cells of a column that need not have a date, with null for 0000-00-00 and the like."""
    if cells.dtype not in (pl.String, pl.Date, pl.Datetime):
        return cells
    return cells.clone().scatter(trimmed(cells).str.contains(_ZERO_DATE).arg_true(), None)


def looks_like_times(values: pl.Series) -> bool:
    """Say whether the first values are dates or numbers, and not lists, or words such as "morning"."""
    if values.dtype != pl.String:
        return values.dtype.is_numeric() or values.dtype in (pl.Date, pl.Datetime)
    sample = trimmed(values.drop_nulls().head(100))
    return bool((sample.str.contains(_DATE_AND_TIME) | sample.str.contains(_PLAIN_NUMBER)).any())


def dates_from_numbers(numbers: pl.Series) -> pl.Series:
    """Return datetimes if nearly all the numbers are of a size that only dates have, or else the numbers.

    Among datetimes, a number that is no date becomes null.
    """

    def within(low: float, high: float) -> pl.Series | None:
        fits = numbers.is_between(low, high)
        return numbers.set(~fits.fill_null(True), None) if are_nearly_all(fits) else None

    for scale, layout in ((1, "%Y%m%d"), (1e6, "%Y%m%d%H%M%S")):
        if (digits := within(1900_00_00 * scale, 2200_00_00 * scale)) is not None:
            times = (
                digits.cast(pl.Int64).cast(pl.String).str.to_datetime(layout, time_unit="us", strict=False)
            )
            if are_nearly_all(times.is_not_null().filter(numbers.is_not_null())):
                return times
    for per_second in (1, 1e3, 1e6, 1e9):
        if (ticks := within(3e8 * per_second, 5e9 * per_second)) is not None:  # Unix times, 1979 to 2128
            return (ticks * (1e6 / per_second)).cast(pl.Int64).cast(TIME)
    days = within(30_000, 60_000)  # Excel's, from 1982 to 2064
    # A counter passes through that range, and so has numbers just outside it.
    if days is not None and days.count() == numbers.is_between(20_000, 70_000).sum():
        seconds = ((days - _EXCEL_DAY_OF_1970) * _SECONDS_PER_DAY).round().cast(pl.Int64)
        return (seconds * 1_000_000).cast(TIME)
    return numbers


def _parse_iso(text: pl.Series, local: bool) -> pl.Series | None:
    """Read a column that is all in one ISO layout, which is fast. Returns None for any other."""
    sample = text.drop_nulls().head(1)
    if not sample.str.contains(_ISO_YEAR).all():
        return None
    layouts = [*_ISO_TIMES, *_ISO_FRACTIONS, "%Y-%m-%d"]
    if mark := next((mark for mark in _UTC_MARKS if sample.str.ends_with(mark).any()), None):
        text = text.str.strip_suffix(mark)
    elif sample.str.contains(_OFFSET).any() and local:
        text = text.str.replace(_OFFSET, "$1")
    elif sample.str.contains(_OFFSET).any():
        layouts = [f"{layout}%#z" for layout in _ISO_FRACTIONS]
    sample = text.drop_nulls().head(1)
    for layout in layouts:
        if not sample.str.to_datetime(layout, strict=False).has_nulls():
            times = text.str.to_datetime(layout, time_unit="us", strict=False)
            times = times.dt.replace_time_zone(None)
            ancient = text.filter(times < datetime(1000, 1, 1))  # %Y takes 31-03-26 for the year 31
            if times.null_count() == text.null_count() and ancient.str.contains(_ISO_YEAR).all():
                return times
    return None


def _parse_any_order(distinct: pl.Series, order: str | None, local: bool) -> tuple[pl.Series, str | None]:
    """Try each order of day and month that could be meant, and accept the result if it is the only one."""
    fields = distinct.str.extract_groups(_DATE_AND_TIME).struct.unnest()
    clock = _time_of_day(local)
    orders = [order] if order else ["dmy", "mdy"]
    may_start_with_year = (fields["mark"] == "-") & (fields["right"].str.len_bytes() <= 2)  # as 26-03-31
    if not order and may_start_with_year.any():
        orders.append("ymd")
    readings = {candidate: fields.select(_date(candidate) + clock).to_series() for candidate in orders}
    valid = {candidate: times for candidate, times in readings.items() if not times.has_nulls()}
    if not valid:
        nearest = min(readings.values(), key=pl.Series.null_count)
        raise StrayCells(
            nearest.is_null(),
            "which is not a date, or not written like the others",
            "Write 2026-03-31 or 2026-03-31 14:05.",
        )
    if "dmy" in valid and (fields["mark"] == ".").all():  # nobody puts the month first with full stops
        return valid["dmy"], "dmy"
    chosen, *others = valid
    times = valid[chosen]
    for other in others:
        differ = times != valid[other]
        if differ.any():
            flags = " or ".join(f"--date-order {candidate}" for candidate in valid)
            raise BadCell(
                first(differ), f"and no date in the column shows which part is the day. Say {flags}."
            )
    # Where several orders give the same dates, a later batch may still tell them apart.
    return times, (None if others else chosen)


def _date(order: str) -> pl.Expr:
    """Return the date's midnight. A year of four digits in front, or a month's name, overrides the order."""

    def month_number(field: str) -> pl.Expr:
        numbers = [str(number) for number in range(1, 13)]
        return pl.col(field).str.to_lowercase().str.head(3).replace_strict(_MONTHS, numbers, default=None)

    def read(year: str, month: str, day: str) -> pl.Expr:
        written = pl.col(year).cast(pl.Int32, strict=False)
        century = (
            pl.when(written < 70)
            .then(2000)
            .when(written < 100)
            .then(1900)
            .when(written >= 1000)
            .then(0)  # a year of three digits is left null
        )
        text = pl.concat_str(written + century, pl.coalesce(month_number(month), month), day, separator="-")
        return text.str.to_datetime("%Y-%m-%d", time_unit="us", strict=False)

    return (
        pl.when(pl.col("left").str.contains(r"^\d{4}$"))
        .then(read(*_YEAR_MONTH_DAY["ymd"]))
        .when(month_number("left").is_not_null())
        .then(read(*_YEAR_MONTH_DAY["mdy"]))
        .when(month_number("middle").is_not_null())
        .then(read(*_YEAR_MONTH_DAY["dmy"]))
        .otherwise(read(*_YEAR_MONTH_DAY[order]))
    )


def _time_of_day(local: bool) -> pl.Expr:
    """Return the duration since midnight, in UTC unless `local`. It is null for one that no clock shows."""
    seconds = _seconds_of_day()
    if not local:
        sign = pl.when(pl.col("sign") == "-").then(-1).otherwise(1)
        named_hours = pl.col("zone").str.to_uppercase().replace_strict(_ZONE_HOURS, default=None)
        offset = sign * (_number("zone_hours") * 3600 + _number("zone_minutes") * 60)
        has_only_name = pl.col("zone").is_not_null() & pl.col("sign").is_null()
        seconds -= pl.when(has_only_name).then(named_hours * 3600).otherwise(offset)
    return pl.when(_number("hour") <= 24).then(_duration(seconds))


def parse_clock_times(values: pl.Series) -> pl.Series:
    """Return the durations since midnight of 2:35 pm, 14:35:02, 1435, 143502 or 0.6, and null for others."""
    text = trimmed(values).str.replace(_NO_DAY, "")
    text = text.set(is_missing(text), None)
    numbers = text.cast(pl.Float64, strict=False)
    are_numbers = numbers.null_count() == text.null_count()
    if are_numbers and numbers.is_between(0, 1, closed="left").all():  # a spreadsheet's share of a day
        return pl.select(_duration(pl.lit(numbers * _SECONDS_PER_DAY).round())).to_series()
    if are_numbers and (numbers == numbers.floor()).all():
        text = _with_colons(numbers, width=text.str.strip_suffix(".0").str.len_bytes())
    seconds = _seconds_of_day()
    is_valid = pl.col("hour").is_not_null() & (seconds <= _SECONDS_PER_DAY)
    clipped = seconds.clip(upper_bound=_SECONDS_PER_DAY - 1)  # 24:00 still belongs to its date
    fields = text.str.extract_groups(_CLOCK_TIME).struct.unnest()
    return fields.select(pl.when(is_valid).then(_duration(clipped))).to_series()


def looks_like_clock_times(text: pl.Series) -> bool:
    """Say whether most of the filled cells are times of day, or whole numbers short enough to be."""
    return 2 * int(text.str.contains(_DIGITS_OR_CLOCK_TIME).sum()) > len(text)


def _with_colons(numbers: pl.Series, width: pl.Series) -> pl.Series:
    """Write 1435 as 14:35:00. The longest value says whether the column has minutes, and seconds too."""
    missing_digits = 0 if (width > 4).any() else 2 if (width > 2).any() else 4
    digits = (numbers * 10**missing_digits).cast(pl.Int64, strict=False).cast(pl.String).str.zfill(6)
    return digits.str.replace(r"(\d\d)(\d\d)$", ":$1:$2")


def _seconds_of_day() -> pl.Expr:
    """Return the seconds since midnight of a match's fields, or null if its minute or second is too high."""
    start_of_half = pl.when(pl.col("half").str.to_lowercase() == "p").then(12).otherwise(0)
    hour = _number("hour")
    is_24_hour = pl.col("half").is_null() | (hour > 12)
    hour_of_day = pl.when(is_24_hour).then(hour).otherwise(hour % 12 + start_of_half)
    is_valid = (_number("minute") < 60) & (_number("second") < 61)
    return pl.when(is_valid).then(hour_of_day * 3600 + _number("minute") * 60 + _number("second"))


def _number(field: str) -> pl.Expr:
    return pl.col(field).str.replace(",", ".").cast(pl.Float64, strict=False).fill_null(0)


def _duration(seconds: pl.Expr) -> pl.Expr:
    return (seconds * 1e6).round().cast(pl.Int64).cast(pl.Duration("us"))
