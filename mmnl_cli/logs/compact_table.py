"""A table that is read whole, yet stays small: a column that repeats itself keeps each spelling once.

Only a whole column shows its decimal mark or which number is the day, so cells are parsed after the last row
has been read, and then only once for each spelling.

The result is an ordinary `Table`, in which every other column stays as it was read.
A till's export is far longer, so `prepare.till.reading.coded_table` gives that up to code every column.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.logs.row_filter import RowFilter
from mmnl_cli.messages import counted, report_progress
from mmnl_cli.tables.cells.scalars import natural_order
from mmnl_cli.tables.reading import concatenate
from mmnl_cli.tables.table import Table

_MOST_DISTINCT = 0.6  # the share of a column's cells, above which codes would take more room than text


def kept_rows(batches: Iterable[Table], where: Sequence[tuple[str, str]], name: str) -> Iterator[Table]:
    """Yield the rows that `--where` asks for of the table called `name`, and report how far reading is."""
    row_filter = RowFilter(where)
    rows = 0
    for batch in batches:
        rows += len(batch)
        report_progress(f"Read {counted(rows, 'row')}")
        kept = batch.filter(row_filter.marks(batch)) if where else batch
        if len(kept):
            yield kept
    row_filter.conclude(name)


def read_compactly(batches: Iterable[Table], name: str) -> Table:
    """Join the batches into one table called `name`, in which text that repeats is categorical."""
    repeats: dict[str, bool] = {}
    tables = []
    for batch in batches:
        texts = [column for column in batch.frame if column.dtype == pl.String]
        for column in texts:
            if column.name not in repeats:
                repeats[column.name] = column.n_unique() < _MOST_DISTINCT * len(column)
        coded = [column.cast(pl.Categorical) for column in texts if repeats[column.name]]
        tables.append(batch.with_frame(batch.frame.with_columns(coded)))
    return concatenate(tables, name)


def spellings_of(table: Table, name: str) -> Table:
    """The first row with each of the column's values, as a table of that column alone."""
    column = table.column(name)
    firsts = table.with_frame(column.to_frame())
    if not column.dtype.is_nested():
        firsts = firsts.filter(column.is_first_distinct())
    return _as_text(firsts)


def parse_column(table: Table, name: str, parse: Callable[[Table, str], pl.Series]) -> pl.Series:
    """`parse(table, name)`, such as `Table.times`, having parsed each distinct cell only once."""
    column = table.column(name)
    if column.dtype != pl.Categorical and not column.dtype.is_integer():
        return parse(table, name)
    spellings = spellings_of(table, name)
    values = parse(spellings, name)
    cells = spellings.frame.to_series().cast(column.dtype).to_physical()
    rows = pl.int_range(len(cells), dtype=pl.UInt32, eager=True)
    return values.gather(column.to_physical().replace_strict(cells, rows))


def read_numbers(table: Table, name: str) -> pl.Series:
    """The column as floats, with null for a gap."""

    def numbers(rows: Table, name: str) -> pl.Series:
        return rows.numbers(name, allow_missing=True)

    try:
        return parse_column(table, name, numbers)
    except DataError:  # the error should count the bad rows, not the bad spellings
        return numbers(_as_text(table.with_frame(table.column(name).to_frame())), name)


def numbers_or_gaps(table: Table, name: str) -> pl.Series:
    """A parser for `parse_column` that gives null for whatever is not a number."""
    return table.as_numbers(table.column(name))


def read_ids(table: Table, name: str, *, among: pl.Series | None = None) -> pl.Series:
    """The column's ids as categories. For `among`, see `Table.as_ids`."""
    return parse_column(table, name, lambda rows, name: rows.ids(name, among=among).cast(pl.Categorical))


def distinct_ids(ids: pl.Series) -> pl.Series:
    """The distinct ids as text, in natural order."""
    return natural_order(ids.unique().cast(pl.String))


def _as_text(table: Table) -> Table:
    """A table of one column with text in place of categories."""
    column = table.frame.to_series()
    is_coded = column.dtype in (pl.Categorical, pl.Enum)
    return table.with_frame(column.cast(pl.String).to_frame()) if is_coded else table
