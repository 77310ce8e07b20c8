"""A log that is read once and gone through several times, with all its columns."""

import dataclasses
import logging
from collections.abc import Iterator

import polars as pl

from mmnl_cli.logs.compact_table import kept_rows, read_compactly
from mmnl_cli.logs.layouts import require_log
from mmnl_cli.logs.options import ReaderOptions
from mmnl_cli.logs.split.spilled_frames import SpilledFrames
from mmnl_cli.logs.validation.log_columns import expected_columns, find_log_columns, report_columns
from mmnl_cli.messages import listed
from mmnl_cli.tables.extension_types import is_unreadable
from mmnl_cli.tables.reading import concatenate, read_batches
from mmnl_cli.tables.sources import TableInput, describe
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

_BATCH_VALUES = 1_000_000


class StoredLog:
    """A log's batches, which can be gone through again even if they came from a pipe.

    `outline` is a table of all the rows, with only those columns that have to be read whole.
    `options` name the columns as the first file has them. The others must agree, as all become one table.
    """

    def __init__(self, sources: list[TableInput], options: ReaderOptions, *, by_time: bool) -> None:
        self.options = options
        self._frames = SpilledFrames()
        self._batches: list[Table] = []  # each without its rows
        self._unreadable: set[str] = set()
        expect = expected_columns(options, features=())
        batches = read_batches(sources, options, expect=expect, values=_BATCH_VALUES)
        kept = kept_rows(batches, options.where, describe(sources))
        outlines = (self._store(batch, by_time) for batch in kept)
        self.outline = read_compactly(outlines, describe(sources))
        if self._unreadable:
            names = listed(sorted(self._unreadable))
            logger.warning(
                "%s: left out %s, whose type cannot be read. Export it as text.", self.outline.name, names
            )

    def _store(self, batch: Table, by_time: bool) -> Table:
        if not self._batches:
            found = find_log_columns(batch, self.options)
            report_columns(self.options, found, need_choice=True)
            self.options = found
        options = self.options
        require_log(batch, options)
        self._unreadable |= {column.name for column in batch.frame if is_unreadable(column)}
        frame = pl.DataFrame([column for column in batch.frame if not is_unreadable(column)])
        self._frames.append(frame)
        self._batches.append(dataclasses.replace(batch, frame=frame.clear(), files=batch.files.clear()))
        whole = [batch.column(options.weight_col or "weight", bool(options.weight_col), flag="--weight-col")]
        if by_time:
            whole.append(batch.column(options.time_col or "time", flag="--time-col"))
        columns = {column.name: column for column in whole if column is not None}
        return batch.with_frame(pl.DataFrame({"(file)": batch.files, **columns}))

    def batches(self) -> Iterator[Table]:
        """Yield the batches, all with the same columns and types, as if the files had been read as one."""
        layouts = list({str(batch.frame.schema): batch for batch in self._batches}.values())
        for batch, frame in zip(self._batches, self._frames, strict=True):
            lined_up = concatenate([*layouts, batch.with_frame(frame)], batch.name)
            yield batch.with_frame(lined_up.frame)

    def close(self) -> None:
        """Give up the batches."""
        self._frames.close()
