"""A log's files as tables of bounded size, with their columns found and their rows chosen."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mmnl_cli.arrays import Integers
from mmnl_cli.logs.layouts import require_log
from mmnl_cli.logs.options import ReaderOptions
from mmnl_cli.logs.row_filter import RowFilter
from mmnl_cli.logs.validation.log_columns import (
    expected_columns,
    find_log_columns,
    report_columns,
    report_unused,
    with_records_decoded,
)
from mmnl_cli.tables.reading import read_batches
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table


@dataclass(frozen=True)
class LogTable:
    """The rows of one batch that `--where` keeps, which may be none."""

    table: Table
    options: ReaderOptions  # which name the columns as this table has them
    wanted: Sequence[str]  # the columns of features
    file: int  # its number, from 0
    rows: Integers  # (rows,) the place of each in the batch as it was read
    rows_read: int


def read_log_tables(
    sources: Sequence[TableInput],
    options: ReaderOptions,
    row_filter: RowFilter,
    wanted: Sequence[str],
    *,
    values: int,
    need_choice: bool = True,
) -> Iterator[LogTable]:
    """Yield batches of about so many `values`. Raises DataError for a table that is no log."""
    expect = [*expected_columns(options, wanted), *row_filter.columns]
    only = not options.rejects  # rejected rows are written with all their columns
    file = -1
    found = options
    for table in read_batches(sources, options, expect=expect, only=only, values=values):
        if table.files[0] != file:
            earlier = found
            found = find_log_columns(table, options, wanted, need_choice=need_choice)
            require_log(table, found, need_choice=need_choice)
            if found != earlier:
                report_columns(options, found, need_choice=need_choice)
            if file < 0 and need_choice:
                report_unused(table, found, [found.type_col, *wanted, *row_filter.columns])
            file = int(table.files[0])
        table = with_records_decoded(table, found.assortment_col)
        rows_read = len(table)
        rows = np.arange(rows_read)
        if row_filter.columns:
            kept = row_filter.marks(table)
            rows = rows[kept.to_numpy()]
            table = table.filter(kept)
        yield LogTable(table, found, wanted, file, rows, rows_read)
