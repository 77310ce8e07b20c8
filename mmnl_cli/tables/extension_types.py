"""Types that Arrow only labels, such as UUIDs and pandas' periods, and columns that cannot be read at all."""

import json

import polars as pl

_UUID_GROUPS = r"^(.{8})(.{4})(.{4})(.{4})(.{12})$"
# A period is stored as a count since 1970. These are pandas' names for what it counts, new and old.
_MONTHS_IN = {"M": 1, "ME": 1, "Q-DEC": 3, "QE-DEC": 3, "Y-DEC": 12, "YE-DEC": 12, "A-DEC": 12}
_SECONDS_IN = {"D": 86_400, "h": 3600, "H": 3600, "min": 60, "T": 60, "s": 1, "S": 1}
_UNREADABLE = "unreadable: "


def unlabelled(column: pl.Series) -> pl.Series:
    """A column of an extension type as what it stands for, and any other as it is."""
    if not isinstance(column.dtype, pl.BaseExtension):
        return column
    return decode(column.ext.storage(), column.dtype.ext_name(), column.dtype.ext_metadata() or "")


def decode(storage: pl.Series, extension: str, metadata: str) -> pl.Series:
    """UUIDs as text, periods as their start, and the values of other extensions as they are stored."""
    if extension == "arrow.uuid":
        return uuid_text(storage)
    if extension == "pandas.period":
        return _period_starts(storage, json.loads(metadata)["freq"])
    return storage


def uuid_text(values: pl.Series) -> pl.Series:
    """Spell values of 16 bytes as UUIDs usually are."""
    return values.bin.encode("hex").str.replace(_UUID_GROUPS, "$1-$2-$3-$4-$5")


def unreadable(name: str, length: int, fault: str) -> pl.Series:
    """Make a stand-in for a column that cannot be read, which is an error only if it is used.

    The message is kept in its type, and so stays with it in any frame.
    """
    return pl.Series(name, dtype=pl.Struct({_UNREADABLE + fault: pl.Boolean})).extend_constant(None, length)


def is_unreadable(column: pl.Series) -> bool:
    """Whether the column is a stand-in."""
    fields = column.dtype.fields if isinstance(column.dtype, pl.Struct) else []
    return len(fields) == 1 and fields[0].name.startswith(_UNREADABLE)


def unreadable_faults(frame: pl.DataFrame) -> dict[str, str]:
    """The message of each stand-in, by the name of its column."""
    stand_ins = filter(is_unreadable, frame)
    return {column.name: column.struct.fields[0].removeprefix(_UNREADABLE) for column in stand_ins}


def _period_starts(counts: pl.Series, frequency: str) -> pl.Series:
    unit = frequency.lstrip("0123456789")  # periods of 15min are counted in minutes too
    if unit in _MONTHS_IN:
        months = counts * _MONTHS_IN[unit]
        starts = pl.select(pl.datetime(1970 + months // 12, 1 + months % 12, 1)).to_series()
    elif unit in _SECONDS_IN:
        starts = pl.from_epoch(counts * _SECONDS_IN[unit])
    elif unit == "W-SUN":
        starts = pl.from_epoch((7 * counts - 10) * _SECONDS_IN["D"])  # week 1 began 3 days before 1970
    else:
        fault = f"Periods of the frequency {frequency} are not supported. Convert them with to_timestamp()."
        return unreadable(counts.name, len(counts), fault)
    return starts.alias(counts.name)
