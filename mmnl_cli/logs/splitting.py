"""Dividing a log's rows into a part to fit on and a part to test on."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import polars as pl
import pyarrow as pa

from mmnl_cli.arrays import Integers
from mmnl_cli.errors import DataError
from mmnl_cli.logs.layouts import require_log
from mmnl_cli.logs.log_columns import (
    ColumnOptions,
    ReaderOptions,
    expected_columns,
    find_log_columns,
    report_found_columns,
)
from mmnl_cli.logs.overlap import repeated_rows
from mmnl_cli.logs.row_filter import RowFilter
from mmnl_cli.logs.scratch import ScratchStore
from mmnl_cli.messages import counted, listed, report_progress
from mmnl_cli.options import Count, Share
from mmnl_cli.tables.arrow_files import is_unreadable
from mmnl_cli.tables.reading import concatenate, read_batches
from mmnl_cli.tables.sources import TableInput, describe
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

BYTES_IN_MEMORY = 64 << 20  # of a log; the rest waits on disk
BYTES_WRITTEN_AT_ONCE = 16 << 20
_BATCH_VALUES = 1_000_000
_NUMBER_WITH_MARK = r"^[\d ]*[.,][\d.,]+$"  # which may be a decimal mark or a thousands separator


@dataclass(frozen=True, kw_only=True)
class SplitOptions(ColumnOptions):
    """How to divide a log."""

    test_share: Share = 0.2
    by: Literal["random", "time"] = "random"
    seed: Count = 0


@dataclass(frozen=True)
class SplitLog:
    """A log's rows, and the part that each belongs to. Rows keep all their columns and their old order."""

    frames: Sequence[Callable[[], pl.DataFrame]]  # each loads a batch
    is_test: pl.Series  # null for a row that is in neither part

    def train(self) -> Iterator[pl.DataFrame]:
        """Yield the rows to fit on."""
        return self._rows(~self.is_test, "training")

    def test(self) -> Iterator[pl.DataFrame]:
        """Yield the rows to test on."""
        return self._rows(self.is_test, "test")

    def _rows(self, marks: pl.Series, part: str) -> Iterator[pl.DataFrame]:
        waiting: list[pl.DataFrame] = []
        start = 0
        for load in self.frames:
            frame = load()
            waiting.append(frame.filter(marks.slice(start, len(frame))))
            start += len(frame)
            is_enough = sum(rows.estimated_size() for rows in waiting) >= BYTES_WRITTEN_AT_ONCE
            if is_enough or start == len(marks):
                report_progress(f"Writing the {part} rows: {start / len(marks):.0%}")
                yield pl.concat(waiting)
                waiting = []


@contextmanager
def split_log(sources: Sequence[TableInput], options: SplitOptions) -> Iterator[SplitLog]:
    """Read the log once, and give its two parts, which wait in a scratch file until the block ends.

    About `test_share` of the rows are for testing: a random draw, or the latest. Neither part is empty.
    Whatever only the whole log shows, such as which number of a date is the day, is written unambiguously.
    """
    with ScratchStore(BYTES_IN_MEMORY) as as_read, ScratchStore(BYTES_IN_MEMORY) as to_write:
        log = _StoredLog(sources, options, as_read)
        is_test, rewritten = _divide(log, options)
        frames = []
        start = 0
        for batch in log.batches():
            frame = _with_parsed_ids(batch, log.columns) if log.outline.untyped else batch.frame
            frame = frame.with_columns(column.slice(start, len(frame)) for column in rewritten)
            frames.append(to_write.keep_frame(frame))
            start += len(frame)
        del log
        as_read.clear()
        logger.info("%s rows to train on, and %s to test on.", f"{(~is_test).sum():,}", f"{is_test.sum():,}")
        yield SplitLog(frames, is_test)


class _StoredLog:
    """A log's batches with all their columns, which can be gone through again even if they came from a pipe.

    Attributes:
        outline: A table of all the rows, with only the columns that are parsed whole: weights and times.
        columns: The names that the first file has for them. The others must agree, as all become one table.
    """

    def __init__(self, sources: Sequence[TableInput], options: SplitOptions, store: ScratchStore) -> None:
        name = describe(sources)
        given = self.columns = options.part(ReaderOptions)
        self._batches: list[tuple[Table, Callable[[], pl.DataFrame]]] = []  # without its rows, and those
        outlines = []
        unreadable: set[str] = set()
        batches = read_batches(sources, given, expect=expected_columns(given), values=_BATCH_VALUES)
        for batch in RowFilter(options.where).apply(batches, name):
            if not self._batches:
                self.columns = find_log_columns(batch, given)
                report_found_columns(given, self.columns)
            require_log(batch, self.columns)
            unreadable |= {column.name for column in batch.frame if is_unreadable(column)}
            frame = pl.DataFrame([column for column in batch.frame if not is_unreadable(column)])
            emptied = replace(batch, frame=frame.clear(), files=batch.files.clear())
            self._batches.append((emptied, store.keep_frame(frame)))
            outlines.append(_outline(batch, options))
            report_progress(f"Read {counted(sum(map(len, outlines)), 'row')}")
        self.outline = concatenate(outlines, name)
        if unreadable:
            names = listed(sorted(unreadable))
            logger.warning("%s: left out %s, whose type cannot be read. Export it as text.", name, names)

    def batches(self) -> Iterator[Table]:
        """Yield the batches, all with the same columns and types, as if the files had been read as one."""
        of_each_schema = {str(batch.frame.schema): batch for batch, _ in self._batches}
        for batch, load in self._batches:
            lined_up = concatenate([*of_each_schema.values(), batch.with_frame(load())], batch.name)
            yield batch.with_frame(lined_up.frame)


def _divide(log: _StoredLog, options: SplitOptions) -> tuple[pl.Series, list[pl.Series]]:
    """Mark the test rows, with null for a repeat. Also returns the columns that have to be written parsed."""
    outline = log.outline
    is_distinct = ~_repeated(log)
    distinct = outline.filter(is_distinct)
    if len(distinct) < 2:
        raise DataError(f"{outline.name} has only one row, which cannot be split.")
    count = min(max(round(options.test_share * len(distinct)), 1), len(distinct) - 1)

    rewritten = _ambiguous_weights(outline, options.weight_col or "weight")
    if options.by == "time":
        time_col = outline.column(options.time_col or "time").name
        times = outline.times(time_col)
        drawn = _latest(distinct, times.filter(is_distinct), count)
        if time_col in outline.conventions.date_orders:
            rewritten.append(times.alias(time_col))
    else:
        drawn = pl.Series(np.random.default_rng(options.seed).permutation(len(distinct)) < count)
    is_test = pl.repeat(None, len(outline), dtype=pl.Boolean, eager=True)
    return is_test.scatter(is_distinct.arg_true(), drawn), rewritten


def _outline(batch: Table, options: SplitOptions) -> Table:
    """The batch with only its weights, and its times if they decide the split."""
    columns = [
        batch.files.alias("(file)"),  # so that the frame has its rows, whatever else it lacks
        batch.column(options.weight_col or "weight", bool(options.weight_col), flag="--weight-col"),
        batch.column(options.time_col or "time", flag="--time-col") if options.by == "time" else None,
    ]
    return batch.with_frame(pl.DataFrame({column.name: column for column in columns if column is not None}))


def _repeated(log: _StoredLog) -> pl.Series:
    """Mark the rows that an earlier file has too, which could be both trained and tested on."""
    if len(log.outline.file_names) == 1:
        return pl.repeat(False, len(log.outline), eager=True)
    columns = log.columns

    def fingerprints(batch: Table) -> pl.DataFrame:
        time_col = columns.time_col or "time"
        occasion = [columns.type_col, time_col if batch.has(time_col) else columns.assortment_col]
        return pl.select(
            occasion=pl.DataFrame([batch.column(name) for name in occasion]).hash_rows(),
            row=batch.frame.hash_rows(),
            purchase=batch.column(columns.choice_col).is_not_null(),
        )

    rows = pl.concat(map(fingerprints, log.batches()))
    return repeated_rows(log.outline, rows, ["occasion"], columns.keep, informative=rows["purchase"])


def _ambiguous_weights(outline: Table, name: str) -> list[pl.Series]:
    """The weights as numbers, if they are text in which one part alone might misread the decimal mark."""
    weights = outline.column(name, required=False) if outline.untyped else None
    if weights is None or not weights.cast(pl.String).str.contains(_NUMBER_WITH_MARK).any():
        return []
    return [outline.as_numbers(weights)]


def _latest(table: Table, times: pl.Series, count: int) -> pl.Series:
    """Mark about the latest `count` rows. Rows of one moment stay together."""
    table.refuse(times.is_null(), "the time is empty", "Fill it in, or split --by random.")
    boundary = times.sort()[-count]
    splits = [marks for marks in (times >= boundary, times > boundary) if marks.any() and not marks.all()]
    if not splits:
        raise DataError(
            f"{table.name}: all rows have the same time. Name another --time-col, or split --by random."
        )
    is_test: pl.Series = min(splits, key=lambda marks: abs(int(marks.sum()) - count))
    logger.info("The test rows start at %s.", times.filter(is_test).min())
    return is_test


def _with_parsed_ids(table: Table, columns: ReaderOptions) -> pl.DataFrame:
    """Replace the text of ids and assortments by what it means, so that each part reads as the whole did."""
    choices = table.column(columns.choice_col)
    lists = table.lists(columns.assortment_col, columns.item_separator, members=choices)
    items = table.as_ids(lists.values)
    parsed = [table.ids(columns.type_col), table.as_ids(choices, among=items)]
    if columns.item_separator is None:  # else the flag must go on applying to all the lists alike
        parsed.append(_as_lists(items, lists.offsets))
    # A field stays inside its records, where it is in step with the other fields.
    return table.frame.with_columns(column for column in parsed if column.name in table.frame.columns)


def _as_lists(values: pl.Series, offsets: Integers) -> pl.Series:
    """Gather the values into the lists that start at `offsets`, with null for an empty one."""
    is_empty = pa.array(np.diff(offsets) == 0)
    return pl.Series(values.name, pa.LargeListArray.from_arrays(offsets, values.to_arrow(), mask=is_empty))
