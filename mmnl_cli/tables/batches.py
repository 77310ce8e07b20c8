"""Batches of rows on their way from a source to a table: what is asked for, and what a format delivers."""

import itertools
import logging
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Self, TypeVar

import numpy as np
import polars as pl

from mmnl_cli.errors import UsageError
from mmnl_cli.messages import counted
from mmnl_cli.tables import header
from mmnl_cli.tables.table import TableOptions
from mmnl_cli.tables.totals import find_totals

logger = logging.getLogger(__name__)

Item = TypeVar("Item")

BATCH_VALUES = 2_000_000
BATCH_ROWS = 1 << 19  # however short they are, since a row costs memory of its own
_BYTES_PER_ELEMENT = 6  # in a list that is written as text


@dataclass(frozen=True)
class ReadRequest:
    """What a source is asked for.

    Attributes:
        options: What the user said about the format.
        expect: Column names, which tell the header from a title and the right sheet from the others.
        only: Whether the other columns are left unread.
        values: About how many list elements a batch may hold.
        whole: Whether the caller keeps all the rows, so that batches need not be small.
    """

    options: TableOptions
    expect: Collection[str]
    only: bool = False
    values: int = BATCH_VALUES
    whole: bool = False

    def wanted(self, columns: list[str]) -> list[str]:
        """Pick the columns to read from those that a source has."""
        if not self.only:
            return columns
        keys = header.expected_keys(*self.expect)
        expected = [column for column in columns if header.name_key(column) in keys]
        return expected or columns  # with none of those expected, an error will want to list the others

    def refuse_columns(self, name: str, kind: str) -> None:
        """Raise UsageError if --columns was given for a kind of table that has its own column names."""
        if self.options.columns:
            raise UsageError(
                f"{name} is {kind}, which names its own columns. Leave out --columns, which is for text "
                "files and workbooks with no header."
            )


@dataclass(frozen=True)
class RawBatch:
    """Consecutive rows of one source, before any cell is parsed.

    Attributes:
        frame: The cells.
        all_columns: The names of all the source's columns, of which the frame may have only some.
        lines: Each row's line in an editor or a spreadsheet. Only formats whose cells are all text have it.
        decimal_is_ambiguous: Whether the format suggests a locale in which 1.299 is over a thousand.
        faults: For each column that cannot be used, the error message.
    """

    frame: pl.DataFrame
    all_columns: Sequence[str]
    lines: pl.Series | None = None
    decimal_is_ambiguous: bool = False
    faults: dict[str, str] = field(default_factory=dict)

    def without(self, rows: Sequence[int] | pl.Series) -> Self:
        """Leave out the rows with these indices."""
        if len(rows) == 0:
            return self
        keep = pl.repeat(True, len(self.frame), eager=True).scatter(rows, False)
        lines = None if self.lines is None else self.lines.filter(keep)
        return replace(self, frame=self.frame.filter(keep), lines=lines)

    def slices(self, values: int) -> list[Self]:
        """Cut the batch into slices that hold about `values` elements once their lists are split.

        Dictionary-encoded text can be tiny until then. Text files come in bounded blocks, and are not cut.
        """
        if self.lines is not None:
            return [self]
        costs = np.full(len(self.frame), max(values // BATCH_ROWS, 1))
        for column in self.frame:
            np.maximum(costs, _elements(column), out=costs)
        if costs.sum() <= 2 * values:
            return [self]
        starts = np.flatnonzero(np.diff(costs.cumsum() // values, prepend=-1)).tolist()
        bounds = itertools.pairwise([*starts, len(self.frame)])
        return [replace(self, frame=self.frame[start:stop]) for start, stop in bounds]


def _elements(column: pl.Series) -> np.ndarray | int:
    """Count the list elements in each cell, or estimate them if it is text."""
    if isinstance(column.dtype, pl.Array):
        return column.dtype.size
    if isinstance(column.dtype, pl.List):
        lengths = column.list.len()
    elif column.dtype == pl.String:
        lengths = column.str.len_bytes() // _BYTES_PER_ELEMENT
    elif column.dtype in (pl.Categorical, pl.Enum):
        lengths = column.cat.len_bytes() // _BYTES_PER_ELEMENT
    else:
        return 1
    return lengths.fill_null(0).to_numpy()


def data_rows(batches: Iterable[RawBatch], name: str) -> Iterator[RawBatch]:
    """Leave further header rows and totals out of the batches of a text file or a sheet."""
    continued = False
    for batch in batches:
        has_rows = len(batch.frame) > 0
        if has_rows and not continued:
            first_rows = batch.frame.head(header.SAMPLE_ROWS).rows()
            if count := header.export_header_rows(first_rows):
                batch = batch.without(list(range(count)))
            elif header.is_second_header(first_rows):
                batch = _leave_out(batch, [0], name, "a second row of headings")
        if len(batch.frame) and (totals := find_totals(batch.frame, continued=continued)):
            more = f", and {counted(len(totals) - 1, 'more line')} of totals or notes" if totals[1:] else ""
            batch = _leave_out(batch, totals, name, f"a row of totals{more}")
        continued |= has_rows
        yield batch


def _leave_out(batch: RawBatch, rows: list[int], name: str, what: str) -> RawBatch:
    assert batch.lines is not None
    logger.warning("%s, line %d: left out %s.", name, batch.lines[rows[0]], what)
    return batch.without(rows)


def one_ahead(frames: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Make the next frame on a second thread, and no more than that, while the caller works on this one."""
    if pl.thread_pool_size() == 1:  # as after --threads 1
        yield from frames
        return
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, frames, None)
        while (frame := coming.result()) is not None:
            coming = pool.submit(next, frames, None)
            yield frame


@contextmanager
def one_behind(use: Callable[[Item], None], *, threads: int) -> Iterator[Callable[[Item], None]]:
    """Give a function that starts to `use` a batch on a second thread, so that the caller can make the next.

    Batches are used one at a time and in order. All are done when the context ends.
    """
    if threads == 1:
        yield use
        return
    last: Future[None] | None = None

    def hand_over(batch: Item) -> None:
        nonlocal last
        if last:
            last.result()
        last = pool.submit(use, batch)

    with ThreadPoolExecutor(1) as pool:
        yield hand_over
        if last:
            last.result()
