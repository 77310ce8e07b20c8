"""A log's files as tables of bounded size, with their columns found and their rows chosen."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mmnl_cli.arrays import Integers
from mmnl_cli.logs.layouts import require_log
from mmnl_cli.logs.options import OFFSET_COLUMN, LogOptions
from mmnl_cli.logs.row_filter import RowFilter
from mmnl_cli.tables.reading import read_batches
from mmnl_cli.tables.sources import Source
from mmnl_cli.tables.table import Table


@dataclass(frozen=True)
class LogTable:
    """The rows of one batch that `--where` keeps, which may be none."""

    table: Table
    options: LogOptions  # which name the columns as this table has them
    wanted: Sequence[str]  # the columns of features
    file: int  # its number, from 0
    rows: Integers  # (rows,) the place of each in the batch as it was read
    rows_read: int


def read_log_tables(
    sources: Sequence[Source],
    options: LogOptions,
    row_filter: RowFilter,
    wanted: Sequence[str],
    *,
    values: int,
    need_choice: bool = True,
) -> Iterator[LogTable]:
    """Yield batches of about so many `values`. Raises DataError for a table that is no log."""
    columns = [
        options.type_col,
        options.choice_col,
        options.assortment_col,
        options.weight_col or "weight",
        options.time_col or "time",
        options.offset_col or OFFSET_COLUMN,
        *wanted,
        *row_filter.columns,
    ]
    only = not options.rejects  # rejected rows are written with all their columns
    for table in read_batches(sources, options.table, expect=columns, only=only, values=values):
        require_log(table, options, need_choice=need_choice)
        file = int(table.files[0])
        rows_read = len(table)
        rows = np.arange(rows_read)
        if row_filter.columns:
            kept = row_filter.marks(table)
            rows = rows[kept.to_numpy()]
            table = table.filter(kept)
        yield LogTable(table, options, wanted, file, rows, rows_read)
