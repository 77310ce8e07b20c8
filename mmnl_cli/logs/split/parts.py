"""Dividing a log's rows into a part to fit on and a part to test on."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from mmnl_cli.arrays import Integers
from mmnl_cli.errors import DataError
from mmnl_cli.logs.compact_table import numbers_or_gaps, parse_column, spellings_of
from mmnl_cli.logs.options import ReaderOptions
from mmnl_cli.logs.review.overlap import repeated_rows
from mmnl_cli.logs.split.spilled_frames import SpilledFrames
from mmnl_cli.logs.split.stored_log import StoredLog
from mmnl_cli.messages import report_progress
from mmnl_cli.tables.sources import TableInput, as_list
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

_DEFAULT_OPTIONS = ReaderOptions()
_NUMBER_WITH_MARK = r"^[\d ]*[.,][\d.,]+$"  # the mark may be a decimal one, or part the thousands
_BYTES_WRITTEN_AT_ONCE = 16 << 20


@dataclass(frozen=True)
class Split:
    """A log's rows, and the part that each belongs to. Rows keep all their columns and their old order."""

    frames: Iterable[pl.DataFrame]
    tested: pl.Series  # null for a row that is in neither part

    def train(self) -> Iterator[pl.DataFrame]:
        """Yield the rows to fit on."""
        return self._rows(~self.tested, "training")

    def test(self) -> Iterator[pl.DataFrame]:
        """Yield the rows to test on."""
        return self._rows(self.tested, "test")

    def _rows(self, marks: pl.Series, part: str) -> Iterator[pl.DataFrame]:
        waiting: list[pl.DataFrame] = []
        start = 0
        for frame in self.frames:
            waiting.append(frame.filter(marks.slice(start, len(frame))))
            start += len(frame)
            is_enough = sum(rows.estimated_size() for rows in waiting) >= _BYTES_WRITTEN_AT_ONCE
            if is_enough or start == len(marks):
                report_progress(f"Writing the {part} rows: {start / len(marks):.0%}")
                yield pl.concat(waiting)
                waiting = []


@contextmanager
def split_log(
    sources: TableInput | Iterable[TableInput],
    options: ReaderOptions = _DEFAULT_OPTIONS,
    *,
    test_share: float = 0.2,
    by: Literal["random", "time"] = "random",
    seed: int = 0,
) -> Iterator[Split]:
    """Read the log once, and give its two parts, which wait in scratch files until the block ends.

    About `test_share` of the rows are for testing: a random draw, or the latest. Neither part is empty.
    """
    with closing(StoredLog(as_list(sources), options, by_time=by == "time")) as log:
        options = log.options
        repeated = _repeated(log, options)
        table = log.outline.filter(~repeated)
        if len(table) < 2:
            raise DataError(f"{table.name} has only one row, which cannot be split.")
        count = min(max(round(test_share * len(table)), 1), len(table) - 1)
        rewritten = _weights_in_doubt(log.outline, options)
        if by == "time":
            time_col = table.column(options.time_col or "time").name
            times = parse_column(log.outline, time_col, Table.times)
            drawn = _latest(table, times.filter(~repeated), count)
            if time_col in table.settled.date_orders:  # one part alone might not show which number is the day
                rewritten.append(times.alias(time_col))
        else:
            drawn = pl.Series(np.random.default_rng(seed).permutation(len(table)) < count)
        tested = pl.repeat(None, len(repeated), dtype=pl.Boolean, eager=True)
        tested = tested.scatter((~repeated).arg_true(), drawn)

        with closing(SpilledFrames()) as frames:
            start = 0
            for batch in log.batches():
                frame = _with_doubts_settled(batch, options) if table.untyped else batch.frame
                frames.append(frame.with_columns(column.slice(start, len(frame)) for column in rewritten))
                start += len(frame)
            log.close()
            logger.info("%s rows to train on, and %s to test on.", f"{(~drawn).sum():,}", f"{drawn.sum():,}")
            yield Split(frames, tested)


def _repeated(log: StoredLog, options: ReaderOptions) -> pl.Series:
    """Mark the rows that an earlier file has too, which could be both trained and tested on."""
    if len(log.outline.file_names) == 1:
        return pl.repeat(False, len(log.outline), eager=True)

    def fingerprints(batch: Table) -> pl.DataFrame:
        time_col = options.time_col or "time"
        occasion = [options.type_col, time_col if batch.has(time_col) else options.assortment_col]
        return pl.select(
            occasion=pl.DataFrame([batch.column(name) for name in occasion]).hash_rows(),
            row=batch.frame.hash_rows(),
            purchase=batch.column(options.choice_col).is_not_null(),
        )

    rows = pl.concat(map(fingerprints, log.batches()))
    return repeated_rows(log.outline, rows, ["occasion"], options.keep, telling=rows["purchase"])


def _weights_in_doubt(outline: Table, options: ReaderOptions) -> list[pl.Series]:
    """The weights as numbers, if they are text in which one part alone might misread a mark."""
    name = options.weight_col or "weight"
    if not (outline.untyped and outline.has(name)):
        return []
    if not spellings_of(outline, name).column(name).cast(pl.String).str.contains(_NUMBER_WITH_MARK).any():
        return []
    return [parse_column(outline, name, numbers_or_gaps)]


def _latest(table: Table, times: pl.Series, count: int) -> pl.Series:
    """Mark about the latest `count` rows. Rows of one moment stay together."""
    table.refuse(times.is_null(), "the time is empty", "Fill it in, or split --by random.")
    boundary = times.sort()[-count]
    candidates = [times >= boundary, times > boundary]
    splits = [marks for marks in candidates if marks.any() and not marks.all()]
    if not splits:
        raise DataError(
            f"{table.name}: all rows have the same time. Name another --time-col, or split --by random."
        )
    tested: pl.Series = min(splits, key=lambda marks: abs(int(marks.sum()) - count))
    logger.info("The test rows start at %s.", times.filter(tested).min())
    return tested


def _with_doubts_settled(table: Table, options: ReaderOptions) -> pl.DataFrame:
    """Settle how ids and lists are written, so that each part reads as it did in the whole."""
    choices = table.column(options.choice_col)
    lists = table.lists(options.assortment_col, options.item_separator, members=choices)
    items = table.as_ids(lists.values)
    columns = [table.ids(options.type_col), table.as_ids(choices, among=items)]
    if options.item_separator is None:  # else the flag must go on applying to all the lists alike
        columns.append(_as_lists(items, lists.sizes))
    # A field stays inside its records, where it is in step with the other fields.
    return table.frame.with_columns(column for column in columns if column.name in table.frame.columns)


def _as_lists(values: pl.Series, sizes: Integers) -> pl.Series:
    """Gather consecutive values into lists of these sizes, with null for a size of 0."""
    members = pl.DataFrame({"row": np.repeat(np.arange(len(sizes)), sizes), "values": values})
    lists = members.group_by("row", maintain_order=True).agg("values")
    all_rows = pl.select(row=pl.int_range(len(sizes)))
    return all_rows.join(lists, on="row", how="left", maintain_order="left")["values"].alias(values.name)
