"""Dates and times, as people and spreadsheets write them."""

import polars as pl

from mmnl_cli.tables.cells.basics import BadCell, distinct_spellings, first, locating_spellings, trimmed
from mmnl_cli.tables.cells.numbers import finite, is_missing

TIME = pl.Datetime("us")

_ISO_TIMES = ("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S")
_ISO_FRACTIONS = tuple(f"{layout}%.f" for layout in _ISO_TIMES)  # these read both, but far more slowly
_UTC_MARKS = ("Z", " UTC", "+00:00", "+00")
_OFFSET = r"(:\d\d(?:\.\d+)?) ?[+-]\d\d(?::?\d\d)?$"  # the group is the end of the clock time
_MONTH_ONLY = r"^(\d{4}-\d\d)$"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# Which of a date's three parts is the day depends on the column, so they are named by position.
_DATE_AND_TIME = r"""(?ix) ^
    (?: (?:mon|tue|wed|thu|fri|sat|sun) [a-z]* ,? \s+ )?
    (?<left>   \d{1,4} | [a-z]{3,9} ) (?:st|nd|rd|th)? (?<mark> [-/.\s年] ) \s*
    (?<middle> \d{1,2} | [a-z]{3,9} ) (?:st|nd|rd|th)? [-/.,\s月]+
    (?<right>  \d{1,4} ) 日?
    (?:                                                 # the time of day
        (?: T | ,?\s+ )
        (?<hour> \d{1,2} ) [:.] (?<minute> \d\d ) (?: [:.] (?<second> \d\d (?:[.,]\d+)? ) )?
        \s* (?<half> [ap]\.?m\.? )?
        \s* (?: Z | UTC | GMT | (?<zone> [a-z]{2,3} T ) )?  # the zone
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
    """The values as datetimes, and the order of day and month if it was given or is now known.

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
    if numbers.null_count() == text.null_count():
        return finite(numbers), order
    spellings = distinct_spellings(text)
    with locating_spellings(spellings, text):
        times, order = _parse_spellings(spellings.str.replace(_MONTH_ONLY, "$1-01"), order, local)
    return text.replace_strict(spellings, times, default=None, return_dtype=TIME), order


def looks_like_times(values: pl.Series) -> bool:
    """Whether the first values are dates or numbers, and not lists, or words such as "morning"."""
    if values.dtype != pl.String:
        return values.dtype.is_numeric() or values.dtype in (pl.Date, pl.Datetime)
    sample = trimmed(values.drop_nulls().head(100))
    return bool((sample.str.contains(_DATE_AND_TIME) | sample.str.contains(_PLAIN_NUMBER)).any())


def dates_from_numbers(numbers: pl.Series) -> pl.Series:
    """Datetimes if all the numbers are of a size that only dates have, or else the numbers."""

    def within(low: float, high: float) -> bool:
        return bool(numbers.is_between(low, high).all())

    for scale, layout in ((1, "%Y%m%d"), (1e6, "%Y%m%d%H%M%S")):
        if within(1900_00_00 * scale, 2200_00_00 * scale):
            digits = numbers.cast(pl.Int64).cast(pl.String)
            times = digits.str.to_datetime(layout, time_unit="us", strict=False)
            if times.null_count() == numbers.null_count():
                return times
    for per_second in (1, 1e3, 1e6, 1e9):
        if within(3e8 * per_second, 5e9 * per_second):  # Unix times from 1979 to 2128
            return (numbers * (1e6 / per_second)).cast(pl.Int64).cast(TIME)
    if within(30_000, 60_000):  # Excel's days from 1982 to 2064
        seconds = ((numbers - _EXCEL_DAY_OF_1970) * _SECONDS_PER_DAY).round().cast(pl.Int64)
        return (seconds * 1_000_000).cast(TIME)
    return numbers


def _parse_iso(text: pl.Series, local: bool) -> pl.Series | None:
    """Read a column that is all in one ISO layout, which is fast. Returns None for any other."""
    sample = text.drop_nulls().head(1)
    if not sample.str.contains(r"^\d{4}-").all():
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
            if times.null_count() == text.null_count():
                return times.dt.replace_time_zone(None)
    return None


def _parse_spellings(spellings: pl.Series, order: str | None, local: bool) -> tuple[pl.Series, str | None]:
    """Try each order of day and month that could be meant, and accept the result if it is the only one."""
    fields = spellings.str.extract_groups(_DATE_AND_TIME).struct.unnest()
    clock = _clock(local)
    orders = [order] if order else ["dmy", "mdy"]
    may_start_with_year = (fields["mark"] == "-") & (fields["right"].str.len_bytes() <= 2)  # as 26-03-31
    if not order and may_start_with_year.any():
        orders.append("ymd")
    readings = {candidate: fields.select(_date(candidate) + clock).to_series() for candidate in orders}
    valid = {candidate: times for candidate, times in readings.items() if not times.has_nulls()}
    if not valid:
        nearest = min(readings.values(), key=pl.Series.null_count)
        raise BadCell(
            first(nearest.is_null()),
            "which is not a date, or not written like the others. Write 2026-03-31 or 2026-03-31 14:05.",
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
    """Midnight of the date. A year of four digits in front, or a month's name, overrides the order."""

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


def _clock(local: bool) -> pl.Expr:
    """The time since midnight; null for one that no clock shows."""

    def number(field: str) -> pl.Expr:
        return pl.col(field).str.replace(",", ".").cast(pl.Float64, strict=False).fill_null(0)

    hour = number("hour")
    minute = number("minute")
    second = number("second")
    start_of_half = pl.when(pl.col("half").str.contains("[pP]")).then(12).otherwise(0)
    hour_of_day = pl.when(pl.col("half").is_null()).then(hour).otherwise(hour % 12 + start_of_half)
    minutes = hour_of_day * 60 + minute
    if not local:
        sign = pl.when(pl.col("sign") == "-").then(-1).otherwise(1)
        minutes -= (number("zone_hours") * 60 + number("zone_minutes")) * sign
        named_hours = pl.col("zone").str.to_uppercase().replace_strict(_ZONE_HOURS, default=None)
        minutes -= pl.when(pl.col("zone").is_null()).then(0).otherwise(named_hours * 60)
    seconds = minutes * 60 + second
    shown = (hour <= 24) & (minute < 60) & (second < 61)
    return pl.when(shown).then((seconds * 1e6).round().cast(pl.Int64).cast(pl.Duration("us")))
