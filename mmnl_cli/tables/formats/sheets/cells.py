"""Putting right what a sheet's cells lose on the way in: merged ranges, decimals, and long numbers."""

from collections import defaultdict
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import polars as pl

from mmnl_cli.tables.formats.sheets.survey import Merge
from mmnl_cli.tables.header import Row

Columns: TypeAlias = dict[int, pl.Series]  # by their number on the sheet, with a value for each row from 1

_LONG_NUMBER = r"^\d{16,}$"


def with_all_digits(text: pl.Series, exact: pl.Series) -> pl.Series:
    """As text, fastexcel rounds a number to 9 decimals."""
    is_rounded = (text.cast(pl.Float64, strict=False) != exact).fill_null(False)
    return exact.cast(pl.String).zip_with(is_rounded, text).alias(text.name)


def marking_rounded(text: pl.Series) -> pl.Series:
    """Write long numbers that have lost digits as 1.2E+18, which is still a number but is refused as an id.

    A float keeps whole numbers below 2^53, and Excel keeps only 15 digits of those.
    """
    is_long = text.str.contains(_LONG_NUMBER).fill_null(False)
    long = text.filter(is_long)
    if not (long.str.ends_with("0").all() or (long.cast(pl.Float64) >= 2**53).any()):
        return text
    exponents = (text.str.len_bytes().cast(pl.Int32) - 1).cast(pl.String)
    scientific = text.str.head(1) + "." + text.str.slice(1) + "E+" + exponents
    return scientific.zip_with(is_long, text).alias(text.name)


def fill_merged(columns: Columns, merges: Sequence[Merge]) -> Columns:
    """Give every cell of a merged range its value, which a sheet keeps in the top left cell alone."""
    rows: dict[int, list[np.ndarray]] = defaultdict(list)
    values: dict[int, list[str | None]] = defaultdict(list)
    for merge in merges:
        source = columns.get(merge.first.column)
        if source is None or merge.first.row > len(source):
            continue
        covered = np.arange(merge.first.row - 1, min(merge.last.row, len(source)))
        for number in columns.keys() & merge.columns:
            rows[number].append(covered)
            values[number] += [source[merge.first.row - 1]] * len(covered)
    filled = {
        number: columns[number]
        .clone()
        .scatter(np.concatenate(rows[number]), pl.Series(cells, dtype=pl.String))
        for number, cells in values.items()
    }
    return columns | filled


def header_rows(line: int, merges: Sequence[Merge]) -> range:
    """The indices of the header's rows: that on `line`, and any with which it shares merged cells."""
    spanning = [merge for merge in merges if merge.first.row <= line <= merge.last.row]
    top = min((merge.first.row for merge in spanning), default=line)
    bottom = max((merge.last.row for merge in spanning), default=line)
    return range(top - 1, bottom)


def joined_header(rows: Sequence[Row]) -> Row:
    """Name each column by its lowest heading. If that is not enough, join them all, as in price_bus."""
    headings = [list(dict.fromkeys(filter(None, column))) or [""] for column in zip(*rows, strict=True)]
    lowest = [column[-1] for column in headings]
    return [column[-1] if lowest.count(column[-1]) == 1 else "_".join(column) for column in headings]
