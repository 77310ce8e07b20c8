"""Dates and times, as people and spreadsheets write them."""

import polars as pl

from mmnl_cli.tables.cells.basics import BadCell, first, trimmed
from mmnl_cli.tables.cells.numbers import finite, is_missing

TIME = pl.Datetime("us")

_ISO_FORMATS = ("%Y-%m-%d %H:%M:%S%.f", "%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%d")
_MONTH_ONLY = r"^(\d{4}-\d\d)$"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_PATTERN = (
    r"(?i)^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
    r"(?<a>\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?(?<mark>[-/.\s年])\s*"
    r"(?<b>\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-/.,\s月]+(?<c>\d{1,4})日?"
    r"(?:(?:T|,?\s+)(?<hour>\d{1,2})[:.](?<minute>\d\d)(?:[:.](?<second>\d\d(?:[.,]\d+)?))?\s*(?<half>[ap]\.?m\.?)?"
    r"\s*(?:Z|UTC|GMT)?\s*(?:(?<sign>[+-])(?<zone_hours>\d\d):?(?<zone_minutes>\d\d)?)?)?$"
)
_FIELDS = {"dmy": "cba", "mdy": "cab", "ymd": "abc"}  # which of the three is the year, the month, the day


def parse_times(values: pl.Series, order: str | None, *, local: bool) -> tuple[pl.Series, str | None]:
    """Datetimes, or floats for plain numbers; and the order of day and month, if given or now known."""
    if isinstance(values.dtype, pl.Datetime):
        zoned = values if local or not values.dtype.time_zone else values.dt.convert_time_zone("UTC")
        return zoned.dt.replace_time_zone(None).cast(TIME), order
    if values.dtype == pl.Date:
        return values.cast(TIME), order
    if values.dtype.is_numeric():
        return finite(values.cast(pl.Float64)), order
    text = trimmed(values)
    sample = text.drop_nulls().head(1)
    for layout in _ISO_FORMATS if sample.str.contains(r"^\d{4}-").all() else ():
        if not sample.str.to_datetime(layout, strict=False).has_nulls():
            times = text.str.to_datetime(layout, time_unit="us", strict=False)
            if times.null_count() == text.null_count():
                return times, order
    text = text.set(is_missing(text), None)
    if (numbers := text.cast(pl.Float64, strict=False)).null_count() == text.null_count():
        return finite(numbers), order
    spellings = text.drop_nulls().unique(maintain_order=True)
    try:
        times, order = _parse_spellings(spellings.str.replace(_MONTH_ONLY, "$1-01"), order, local)
    except BadCell as bad:
        value = spellings[bad.index]
        raise BadCell(first(text == value), f"is '{value}', {bad.cause}") from None
    return text.replace_strict(spellings, times, default=None, return_dtype=TIME), order


def looks_like_times(values: pl.Series) -> bool:
    """Whether the first values are dates or numbers, as opposed to lists, or words such as "morning"."""
    if values.dtype != pl.String:
        return values.dtype.is_numeric() or values.dtype in (pl.Date, pl.Datetime)
    sample = trimmed(values.drop_nulls().head(100))
    return bool((sample.str.contains(_PATTERN) | sample.str.contains(r"^-?\d+([.,]\d+)?$")).any())


def dates_from_numbers(numbers: pl.Series) -> pl.Series:
    """Datetimes where all the numbers are of a size that only dates have; otherwise the numbers."""

    def within(low: float, high: float) -> bool:
        return bool(numbers.is_between(low, high).all())

    for digits, layout in ((1, "%Y%m%d"), (1e6, "%Y%m%d%H%M%S")):
        if within(1900_00_00 * digits, 2200_00_00 * digits):
            times = (
                numbers.cast(pl.Int64).cast(pl.String).str.to_datetime(layout, time_unit="us", strict=False)
            )
            if times.null_count() == numbers.null_count():
                return times
    for per_second in (1, 1e3, 1e6, 1e9):
        if within(3e8 * per_second, 5e9 * per_second):
            return (numbers * (1e6 / per_second)).cast(pl.Int64).cast(TIME)
    if within(30_000, 60_000):  # Excel counts days from 1899, and its day 25,569 is the first of 1970
        return (((numbers - 25_569) * 86_400).round().cast(pl.Int64) * 1_000_000).cast(TIME)
    return numbers


def _parse_spellings(spellings: pl.Series, order: str | None, local: bool) -> tuple[pl.Series, str | None]:
    fields = spellings.str.extract_groups(_PATTERN).struct.unnest()
    clock = _clock(local)
    orders = [order] if order else ["dmy", "mdy"]
    if not order and ((fields["mark"] == "-") & (fields["c"].str.len_bytes() <= 2)).any():
        orders.append("ymd")
    readings = {o: fields.select(_date(o) + clock).to_series() for o in orders}
    valid = {o: times for o, times in readings.items() if not times.has_nulls()}
    if not valid:
        nearest = min(readings.values(), key=pl.Series.null_count)
        raise BadCell(
            first(nearest.is_null()),
            "which is not a date, or not written like the others. Write 2026-03-31 or 2026-03-31 14:05.",
        )
    if "dmy" in valid and (fields["mark"] == ".").all():  # nobody puts the month first with full stops
        return valid["dmy"], "dmy"
    (chosen, times), *others = valid.items()
    for _, other in others:
        if (differ := times != other).any():
            flags = " or ".join(f"--date-order {o}" for o in valid)
            raise BadCell(
                first(differ), f"and no date in the column shows which part is the day. Say {flags}."
            )
    return times, None if others else chosen


def _date(order: str) -> pl.Expr:
    """Midnight of the date. A year of four digits in front, or a month's name, overrides the order."""

    def named(field: str) -> pl.Expr:
        numbers = [str(number) for number in range(1, 13)]
        return pl.col(field).str.to_lowercase().str.head(3).replace_strict(_MONTHS, numbers, default=None)

    def read(year: str, month: str, day: str) -> pl.Expr:
        short = pl.col(year).cast(pl.Int32, strict=False)
        century = pl.when(short < 70).then(2000).when(short < 100).then(1900).when(short >= 1000).then(0)
        text = pl.concat_str(short + century, pl.coalesce(named(month), month), day, separator="-")
        return text.str.to_datetime("%Y-%m-%d", time_unit="us", strict=False)

    return (
        pl.when(pl.col("a").str.contains(r"^\d{4}$"))
        .then(read(*_FIELDS["ymd"]))
        .when(named("a").is_not_null())
        .then(read(*_FIELDS["mdy"]))
        .when(named("b").is_not_null())
        .then(read(*_FIELDS["dmy"]))
        .otherwise(read(*_FIELDS[order]))
    )


def _clock(local: bool) -> pl.Expr:
    """The time since midnight; null for one that no clock shows."""
    hour, minute, second, zone_hours, zone_minutes = (
        pl.col(field).str.replace(",", ".").cast(pl.Float64, strict=False).fill_null(0)
        for field in ("hour", "minute", "second", "zone_hours", "zone_minutes")
    )
    afternoon = pl.col("half").str.contains("[pP]")
    hours = pl.when(afternoon.is_null()).then(hour).otherwise(hour % 12 + 12 * afternoon)
    zone = (zone_hours * 60 + zone_minutes) * pl.when(pl.col("sign") == "-").then(-1).otherwise(1)
    seconds = (hours * 60 + minute - (0 if local else zone)) * 60 + second
    shown = (hour <= 24) & (minute < 60) & (second < 61)
    return pl.when(shown).then((seconds * 1e6).round().cast(pl.Int64).cast(pl.Duration("us")))
