"""The one reader behind every table that any command takes."""

import bisect
import dataclasses
import itertools
from collections.abc import Collection, Iterable, Iterator

import numpy as np
import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.tables.cells.lists import join_lists
from mmnl_cli.tables.cells.scalars import as_text
from mmnl_cli.tables.extension_types import is_unreadable, unlabelled, unreadable_faults
from mmnl_cli.tables.formats.data_rows import data_parts
from mmnl_cli.tables.formats.detection import ReadSettings
from mmnl_cli.tables.header import literal, name_key
from mmnl_cli.tables.options import TableOptions
from mmnl_cli.tables.sources import File, TableInput, as_list, describe, expand
from mmnl_cli.tables.table import Conventions, Part, Place, Table

__all__ = ["Table", "TableOptions", "concatenate", "read_batches", "read_table"]

_USUAL_NAMES = ("type", "choice", "assortment", "item", "revenue", "group", "weight", "category")
_BATCH_ROWS = 1 << 19
_BYTES_PER_ITEM = 6  # in a list that is written as text
_DETECT = TableOptions()


def read_table(
    sources: TableInput | Iterable[TableInput],
    options: TableOptions = _DETECT,
    *,
    expect: Collection[str] = _USUAL_NAMES,
) -> Table:
    """Read all the sources as one table, which has at least one row.

    The names in `expect` help to tell the header from a title, and the right sheet from the others.
    Raises DataError if a source cannot be read.
    """
    sources = as_list(sources)
    tables = list(_read(sources, ReadSettings(options, expect, only=False, values=None)))
    return tables[0] if len(tables) == 1 else concatenate(tables, describe(sources))


def read_batches(
    sources: TableInput | Iterable[TableInput],
    options: TableOptions = _DETECT,
    *,
    expect: Collection[str] = _USUAL_NAMES,
    only: bool = False,
    values: int = 2_000_000,
) -> Iterator[Table]:
    """Read the sources as tables of bounded size: about `values` list elements, or some megabytes of text.

    A batch has rows of one file, and at least one. What it settles, such as a decimal mark, holds for the
    rest of that file. `expect` is as for `read_table`, and with `only`, other columns are dropped.
    """
    return _read(as_list(sources), ReadSettings(options, expect, only, values))


def _read(sources: list[TableInput], settings: ReadSettings) -> Iterator[Table]:
    """Yield a table for each part of each file that has rows. Raises DataError if none has."""
    has_rows = False
    has_header = False
    files = expand(sources)
    file_names = [describe(file) for file in files]
    for number, source in enumerate(files):
        name = file_names[number]
        settled = Conventions()
        rows_before = source.rows.start if isinstance(source, File) and source.rows else 0
        for part in _parts(source, settings):
            has_header = has_header or part.frame.width > 0
            if len(part.frame):
                columns = list(part.all_columns)
                frame = part.frame
                partition = _partition_columns(source, columns, len(frame))
                yield Table(
                    frame=frame.hstack(partition),
                    name=name,
                    options=settings.options,
                    place=Place(name, rows_before, _as_range_if_consecutive(part.lines)),
                    columns_found=columns + [column.name for column in partition],
                    files=pl.repeat(number, len(frame), dtype=pl.UInt32, eager=True),
                    file_names=file_names,
                    untyped=part.untyped,
                    decimal_in_doubt=part.decimal_in_doubt,
                    settled=settled,
                    faults=part.faults | unreadable_faults(frame),
                )
                has_rows = True
                rows_before += len(frame)
    # A range of rows is one worker's share of a log, and may well be empty.
    is_share = any(isinstance(source, File) and source.rows is not None for source in sources)
    if not has_rows and not is_share:
        fault = "has a header but no rows" if has_header else "is empty"
        raise DataError(f"{describe(sources)} {fault}. Check the step that wrote it.")


def _parts(source: File | pl.DataFrame, settings: ReadSettings) -> Iterator[Part]:
    """Yield a source's parts, with the wanted columns and cut to the size asked for."""
    if not isinstance(source, File):
        settings.refuse_columns(describe(source), "a table in memory")
    for whole in data_parts(source, settings) if isinstance(source, File) else [Part(source)]:
        part = _with_wanted_columns(whole, settings)
        if settings.values is None or part.untyped or part.frame.is_empty():
            yield part
        else:
            yield from (
                dataclasses.replace(part, frame=rows) for rows in _slices(part.frame, settings.values)
            )


def _slices(frame: pl.DataFrame, values: int) -> list[pl.DataFrame]:
    """Cut a frame that would grow too large once its lists are split. Coded text can be tiny until then."""
    least = max(values // _BATCH_ROWS, 1)  # the cost of a short row, which bounds the rows in a slice
    costs = np.full(len(frame), least)
    for column in frame:
        lengths = _row_values(column)
        np.maximum(costs, lengths if isinstance(lengths, int) else lengths.fill_null(0).to_numpy(), out=costs)
    if costs.sum() <= 2 * values:
        return [frame]
    pieces = costs.cumsum() // values
    starts = np.flatnonzero(np.diff(pieces, prepend=-1)).tolist()
    return [frame[start:stop] for start, stop in itertools.pairwise([*starts, len(frame)])]


def _row_values(column: pl.Series) -> pl.Series | int:
    """How many list elements each cell has, or might have if it is text."""
    if isinstance(column.dtype, pl.Array):
        return column.dtype.size
    if isinstance(column.dtype, pl.List):
        return column.list.len()
    if column.dtype == pl.String:
        return column.str.len_bytes() // _BYTES_PER_ITEM
    if column.dtype in (pl.Categorical, pl.Enum):
        return column.cat.len_bytes() // _BYTES_PER_ITEM
    return 1


def _as_range_if_consecutive(lines: pl.Series | None) -> pl.Series | range | None:
    if lines is not None and lines[-1] - lines[0] == len(lines) - 1:
        return range(lines[0], lines[-1] + 1)
    return lines


def _with_wanted_columns(part: Part, settings: ReadSettings) -> Part:
    names = part.frame.columns
    columns = (part.frame[name].alias(literal(name)) for name in settings.wanted(names))
    frame = pl.DataFrame([unlabelled(column) for column in columns])
    return dataclasses.replace(part, frame=frame, all_columns=part.all_columns or names)


def _partition_columns(source: File | pl.DataFrame, present: list[str], rows: int) -> list[pl.Series]:
    """Make the columns that the file's key=value folders stand for."""
    partition = source.partition if isinstance(source, File) else {}
    return [
        pl.repeat(value, rows, eager=True).alias(key)
        for key, value in partition.items()
        if key not in present
    ]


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
        decimal_in_doubt=any(table.decimal_in_doubt for table in tables),
        lacking=lacking,
        faults=faults,
    )


def _with_same_names(frames: list[pl.DataFrame]) -> list[pl.DataFrame]:
    """Spell each column's name as the first frame that has it does."""
    spellings: dict[str, str] = {}
    renamed = []
    for frame in frames:
        keys = [name_key(column) for column in frame.columns]
        new_names = {}
        for key, column in zip(keys, frame.columns, strict=True):
            if keys.count(key) == 1:  # two columns of one frame must stay distinct
                new_names[column] = spellings.setdefault(key, column)
        renamed.append(frame.rename(new_names))
    return renamed


def _text(column: pl.Series) -> pl.Series:
    if is_unreadable(column):  # its fault is in the table's
        return column.is_null().cast(pl.String).clear(len(column))
    if isinstance(column.dtype, pl.Struct):
        return column.struct.json_encode()  # in which its fields can still be found
    return join_lists(column) if isinstance(column.dtype, pl.List | pl.Array) else as_text(column)
