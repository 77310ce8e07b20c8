"""A column as text that no longer depends on its file: plain numerals, ISO dates, and lists as a|b."""

import polars as pl

from mmnl_cli.model.attributes.cells import ISO_DATE, LEADING_ZERO, unit_of
from mmnl_cli.tables.cells.scalars import as_text, finite, is_missing, trimmed
from mmnl_cli.tables.roles import holds
from mmnl_cli.tables.table import Table

_AROUND_A_NUMERAL = r"^(?<before>\D*)(?<numeral>\d(?:[\d.,'’]|\s\d{3}\b)*\d|\d)(?<after>\D*)$"
_GROUPED_OR_FRACTION = r"\d[.,'’\s]\d"
_DECORATED_SIGN = r"^([+−–(]|-[^\d.,]|\p{Sc}-)|\d-$"  # +5, (5), -$5 and the like
_PRINTED_LIST = r"^(\[.*\]|\{[^:]*\}|c\(.*\))$"
_DATE = r"""(?ix) ^ (?: \d{4} [-/.] \d\d? [-/.] \d\d?
    | \d\d? [-/] \d\d? [-/] \d\d(?:\d\d)? | \d\d? \. \d\d? \. \d{4}
    | \d\d? [-\s] (?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]* [-,\s]+ \d\d(?:\d\d)?
    | (?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]* \s \d\d? ,? \s \d{4}
    ) (?: [T,\s]+ \d\d? : .* )? $"""
_MOSTLY = 0.8  # of a column's filled cells


def plain_text(table: Table, name: str) -> pl.Series:
    """The column's cells, with null for a gap. Raises DataError if its numerals or dates are in doubt."""
    column = table.column(name)
    if isinstance(column.dtype, pl.List | pl.Array):
        return _joined(table, name)
    if column.dtype in (pl.Date, pl.Datetime):
        return column.dt.strftime(ISO_DATE)
    if column.dtype == pl.Duration:
        return as_text(column.dt.total_seconds())
    if column.dtype.is_numeric():
        return as_text(finite(column) if column.dtype.is_float() else column)
    text = trimmed(column)
    filled = text.filter(~is_missing(text))
    if filled.is_empty():
        return text
    if filled.str.contains(_PRINTED_LIST).all():
        return _joined(table.with_frame(text.set(is_missing(text), None).to_frame()), name)
    is_date = text.str.contains(_DATE).fill_null(False)
    if is_date.sum() >= _MOSTLY * len(filled):
        dates = table.with_frame(text.set(~is_date, None).to_frame()).times(name, local=True)
        return dates.dt.strftime(ISO_DATE).fill_null(text)
    if filled.str.contains(_DECORATED_SIGN).any() and holds(filled, "numbers"):
        numbers = table.as_numbers(text)
        if numbers.count() == len(filled):
            return as_text(numbers).fill_null(text)
    if filled.str.contains(_GROUPED_OR_FRACTION).any():
        return _with_plain_numerals(table, text)
    return text


def _joined(table: Table, name: str) -> pl.Series:
    lists = table.lists(name)
    tags = trimmed(as_text(lists.values)).str.replace_all("|", "/", literal=True)
    rows = pl.int_range(len(table), eager=True)
    elements = pl.DataFrame({"row": rows.to_numpy().repeat(lists.sizes), "tag": tags}).drop_nulls()
    joined = elements.group_by("row").agg(pl.col("tag").str.join("|"))
    return rows.replace_strict(joined["row"], joined["tag"], default=None, return_dtype=pl.String).alias(name)


def _with_plain_numerals(table: Table, text: pl.Series) -> pl.Series:
    """Turn "1.299,50 €" into "1299.5 €", if the column is mostly of numbers."""
    parts = text.str.extract_groups(_AROUND_A_NUMERAL).struct.unnest()
    numerals = parts["numeral"].alias(text.name)
    # With 1 for each numeral, the cells show whether they are amounts, and not names such as "Cola 1.5 l".
    shapes = (parts["before"] + "1" + parts["after"]).fill_null(text).filter(~is_missing(text))
    if numerals.str.contains(LEADING_ZERO).any() or unit_of(shapes.alias(text.name)) is None:
        return text
    plain = as_text(table.as_numbers(numerals))
    has_marks = numerals.str.contains(r"\D").fill_null(False)  # so that a long code keeps all its digits
    rewritten = parts["before"] + plain.zip_with(has_marks, numerals) + parts["after"]
    return rewritten.fill_null(text).alias(text.name)
