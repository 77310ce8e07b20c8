"""The one reader behind every table that any command takes: from inputs to a `Table`, or batches of one."""

import bisect
import dataclasses
import itertools
from collections.abc import Callable, Collection, Iterable, Iterator

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.tables.arrow_files import is_unreadable
from mmnl_cli.tables.batches import BATCH_VALUES, ReadRequest
from mmnl_cli.tables.discovery import expand
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.list_cells import join_lists
from mmnl_cli.tables.scalar_cells import as_text
from mmnl_cli.tables.sources import File, TableInput, as_list, describe
from mmnl_cli.tables.table import Conventions, Table, TableOptions

_USUAL_NAMES = ("type", "choice", "assortment", "item", "revenue", "group", "weight", "category")
_DETECT = TableOptions()


def read_table(
    inputs: TableInput | Iterable[TableInput],
    options: TableOptions = _DETECT,
    *,
    expect: Collection[str] = _USUAL_NAMES,
) -> Table:
    """Read all the inputs as one table, which has at least one row.

    The names in `expect` help to tell the header from a title, and the right sheet from the others.
    Raises DataError if an input cannot be read.
    """
    inputs = as_list(inputs)
    tables = list(_read(inputs, ReadRequest(options, expect, whole=True)))
    return tables[0] if len(tables) == 1 else concatenate(tables, describe(inputs))


def read_batches(
    inputs: TableInput | Iterable[TableInput],
    options: TableOptions = _DETECT,
    *,
    expect: Collection[str] = _USUAL_NAMES,
    only: bool = False,
    values: int = BATCH_VALUES,
) -> Iterator[Table]:
    """Read the inputs as tables of bounded size: about `values` list elements, or some megabytes of text.

    A batch has rows of one file, and at least one. A convention that it shows, such as a decimal mark, holds
    for the rest of that file. `expect` is as for `read_table`, and with `only`, other columns are dropped.
    """
    return _read(as_list(inputs), ReadRequest(options, expect, only, values))


def _read(inputs: list[TableInput], request: ReadRequest) -> Iterator[Table]:
    """Yield a table for each batch of each source that has rows. Raises DataError if none has."""
    sources = expand(inputs)
    names = [source.name for source in sources]
    has_header = False
    lacks_rows = True
    for number, source in enumerate(sources):
        conventions = Conventions()
        rows_before = 0
        if isinstance(source, File) and source.rows is not None:
            rows_before = source.rows.start
            lacks_rows = False  # a range of rows is one worker's share of a log, and may well be empty
        batches = source.batches(request)
        if not request.whole:
            batches = (piece for batch in batches for piece in batch.slices(request.values))
        for batch in batches:
            has_header |= len(batch.all_columns) > 0
            if batch.frame.is_empty():
                continue
            yield Table(
                frame=batch.frame,
                name=source.name,
                options=request.options,
                place=_row_namer(source.name, rows_before, batch.lines),
                columns_found=batch.all_columns,
                files=pl.repeat(number, len(batch.frame), dtype=pl.UInt32, eager=True),
                file_names=names,
                untyped=batch.lines is not None,
                decimal_is_ambiguous=batch.decimal_is_ambiguous,
                conventions=conventions,
                faults=batch.faults,
            )
            lacks_rows = False
            rows_before += len(batch.frame)
    if lacks_rows:
        fault = "has a header but no rows" if has_header else "is empty"
        raise DataError(f"{describe(inputs)} {fault}. Check the step that wrote it.")


def _row_namer(name: str, rows_before: int, lines: pl.Series | range | None) -> Callable[[int], str]:
    """Make a batch's `Table.place`. Rows count from 1, below the header."""
    if lines is not None and lines[-1] - lines[0] == len(lines) - 1:
        lines = range(lines[0], lines[-1] + 1)  # which takes no memory

    def place(index: int) -> str:
        line = "" if lines is None else f" (line {lines[index]})"
        return f"{name}, row {rows_before + index + 1}{line}"

    return place


def concatenate(tables: list[Table], name: str) -> Table:
    """Join the tables into one called `name`, whose messages still give each row's own file and line.

    Columns are lined up by name, ignoring case and spacing. Where their types differ, they become text.
    """
    frames = _with_same_names([table.frame for table in tables])
    dtypes: dict[str, set[pl.DataType]] = {}
    for column in itertools.chain.from_iterable(frames):
        dtypes.setdefault(column.name, set()).update({column.dtype} - {pl.Null()})
    mixed = {column for column in dtypes if len(dtypes[column]) > 1}
    faults = {column: fault for table in reversed(tables) for column, fault in table.faults.items()}
    frames = [
        frame.with_columns(_text(column) for column in frame if column.name in mixed) for frame in frames
    ]
    lacking: dict[str, str] = {}
    for table, frame in zip(tables, frames, strict=True):
        lacking |= {column: table.name for column in dtypes if column not in frame.columns}
    starts = [0, *itertools.accumulate(map(len, frames))]
    places = [table.place for table in tables]

    def place(index: int) -> str:
        part = bisect.bisect_right(starts, index) - 1
        return places[part](index - starts[part])

    return dataclasses.replace(
        tables[0],
        frame=pl.concat(frames, how="diagonal_relaxed", rechunk=False),
        name=name,
        place=place,
        files=pl.concat([table.files for table in tables], rechunk=False),
        untyped=any(table.untyped for table in tables),
        decimal_is_ambiguous=any(table.decimal_is_ambiguous for table in tables),
        lacking=lacking,
        faults=faults,
    )


def _with_same_names(frames: list[pl.DataFrame]) -> list[pl.DataFrame]:
    """Give each column the name that it has in the first frame that has it."""
    first_names: dict[str, str] = {}
    renamed = []
    for frame in frames:
        keys = [name_key(column) for column in frame.columns]
        new_names = {}
        for key, column in zip(keys, frame.columns, strict=True):
            if keys.count(key) == 1:  # two columns of one frame must stay distinct
                new_names[column] = first_names.setdefault(key, column)
        renamed.append(frame.rename(new_names))
    return renamed


def _text(column: pl.Series) -> pl.Series:
    """Turn a column of any type into text from which the same values can be parsed."""
    if is_unreadable(column):  # the table's `faults` keep its message
        return column.is_null().cast(pl.String).clear(len(column))
    if isinstance(column.dtype, pl.Struct):
        return column.struct.json_encode()  # in which its fields can still be found
    return join_lists(column) if isinstance(column.dtype, pl.List | pl.Array) else as_text(column)
