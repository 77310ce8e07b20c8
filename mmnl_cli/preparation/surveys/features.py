"""The features that a survey carries into its log: numbers, or the names of levels."""

import logging
from collections.abc import Sequence

import polars as pl

from mmnl_cli.logs.compact_table import (
    distinct_ids,
    numbers_or_gaps,
    parse_column,
    read_numbers,
    spellings_of,
)
from mmnl_cli.messages import listed
from mmnl_cli.model.features import as_levels
from mmnl_cli.tables.cells.scalars import is_missing
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)


def read_feature(table: Table, name: str, columns: Sequence[str], *, lenient: bool) -> list[pl.Series]:
    """The columns of the feature `name`, either all as floats or all as levels. A gap is null.

    If half of the spellings are numbers, then the others are taken for slips. Those are refused, or if
    `lenient` become gaps, so that their rows can be skipped.
    """
    numbers = 0
    words = 0
    for column in columns:
        spellings = spellings_of(table, column)
        cells = spellings.column(column)
        is_number = spellings.as_numbers(cells).is_not_null()
        numbers += int(is_number.sum())
        if not is_number.all():
            words += int((~is_number & ~is_missing(cells)).sum())
    if words <= numbers:
        if lenient:
            return [parse_column(table, column, numbers_or_gaps) for column in columns]
        return [read_numbers(table, column) for column in columns]
    values = [parse_column(table, column, _levels) for column in columns]
    logger.info("'%s' is text, with the levels %s.", name, listed(distinct_ids(pl.concat(values))))
    return values


def _levels(table: Table, name: str) -> pl.Series:
    return as_levels(table, table.column(name)).cast(pl.Categorical)
