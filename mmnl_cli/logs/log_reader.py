"""Reading a log in any format as validated batches of observations.

`read_log_tables` finds the columns and applies `--where`. `LogReader` parses those tables, and gathers
evidence for screening. `read_screened` reads a second time if the evidence rules out some rows.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import polars as pl

from mmnl_cli.arrays import Integers, offsets_of
from mmnl_cli.errors import DataError
from mmnl_cli.logs.choice_log import ChoiceLog
from mmnl_cli.logs.layouts import require_log
from mmnl_cli.logs.log_columns import (
    ReaderOptions,
    expected_columns,
    find_log_columns,
    report_found_columns,
    report_unused_columns,
    with_records_decoded,
)
from mmnl_cli.logs.log_parser import LogParser, ShopColumns
from mmnl_cli.logs.overlap import find_repeats
from mmnl_cli.logs.row_filter import RowFilter
from mmnl_cli.logs.screening import LogEvidence, Omissions, Screened, StrayRows, fingerprints
from mmnl_cli.messages import quietly
from mmnl_cli.model.features import FeatureColumn
from mmnl_cli.tables.discovery import expand
from mmnl_cli.tables.output import check_output
from mmnl_cli.tables.reading import read_batches
from mmnl_cli.tables.sources import TableInput, as_list, describe
from mmnl_cli.tables.table import Table

Result = TypeVar("Result")

_DEFAULT_OPTIONS = ReaderOptions()
_NO_OMISSIONS = Omissions()


@dataclass(frozen=True)
class LogTable:
    """The rows of one batch that `--where` keeps. There is at least one."""

    table: Table
    columns: ReaderOptions  # with the names that this table has for them
    file: int  # its number, from 0
    rows: Integers  # (rows,) the number of each in its file, from 0
    rows_in_earlier_files: int


def read_log_tables(
    sources: Sequence[TableInput],
    options: ReaderOptions,
    row_filter: RowFilter,
    features: Sequence[str],
    *,
    batch_offers: int,
    need_choice: bool = True,
) -> Iterator[LogTable]:
    """Yield a log's batches, with these features' columns. Raises DataError for a table that is no log."""
    expect = [*expected_columns(options, features), *row_filter.columns]
    only = not options.rejects  # rejected rows are written with all their columns
    file = -1
    columns = options
    rows_in_earlier_files = rows_read = 0
    for table in read_batches(sources, options, expect=expect, only=only, values=batch_offers):
        if options.skips_bad_rows:
            table = table.screened(skip=True, nested=True)
        if table.files[0] != file:
            earlier = columns
            columns = find_log_columns(table, options, features, need_choice=need_choice)
            require_log(table, columns, sources, need_choice=need_choice)
            if columns != earlier:
                report_found_columns(options, columns, need_choice=need_choice)
            if file < 0 and need_choice:
                report_unused_columns(table, columns)
            file = int(table.files[0])
            rows_in_earlier_files += rows_read
            rows_read = 0
        table = with_records_decoded(table, columns.assortment_col)
        rows = np.arange(rows_read, rows_read + len(table))
        rows_read += len(table)
        if row_filter.columns:
            kept = row_filter.marks(table)
            rows = rows[kept.to_numpy()]
            table = table.filter(kept)
        if len(table):
            yield LogTable(table, columns, file, rows, rows_in_earlier_files)


@dataclass(frozen=True)
class LogShare:
    """Where a reader's one source lies in a log that several readers divide among them."""

    file: int  # the number of its file, from 0
    files: int  # how many the whole log has
    first_row: int  # in that file, from 0


class LogReader:
    """Iterate once for a log's observations, as ChoiceLogs in the order of the files.

    After a bad row, unless such rows are to be skipped, no more batches come: the reader goes on only to
    count the others for its DataError.

    Args:
        sources: The log.
        options: How to read it.
        features: The columns with a value for each offer. A name alone stands for a column of numbers.
        need_choice: False for assortments that need have no choices. No `evidence` is then gathered.
        batch_offers: About the most offers in a batch.
        omissions: What the screening of an earlier reading has ruled out.
        share: Given if this is a part of the log, which may have no row, or lack a value of `--where`.
    """

    def __init__(
        self,
        sources: TableInput | Sequence[TableInput],
        options: ReaderOptions = _DEFAULT_OPTIONS,
        *,
        features: Sequence[FeatureColumn | str] = (),
        need_choice: bool = True,
        batch_offers: int = 2_000_000,
        omissions: Omissions = _NO_OMISSIONS,
        share: LogShare | None = None,
    ) -> None:
        self._sources = as_list(sources)
        self.name = describe(self._sources)
        self.options = options
        self._features = [FeatureColumn(one, one) if isinstance(one, str) else one for one in features]
        self._need_choice = need_choice
        self._batch_offers = batch_offers
        self._omissions = omissions
        self._share = share
        parsing = _skipping(options) if omissions.second_reading else options
        self._parser = LogParser(parsing, self._features, need_choice=need_choice)
        files = share.files if share else len(expand(self._sources))
        self.evidence = LogEvidence(self._features, options.where, several_files=files > 1)
        # These two describe the observations of the last batch. Rows count from 1, through all the files.
        self.rows: Integers = np.empty(0, np.int64)
        self.shop_columns = ShopColumns()
        if options.rejects:
            check_output(options.rejects, self._sources)

    @property
    def type_ids(self) -> pl.Series:
        """The id of each type code so far."""
        return self._parser.types.ids

    @property
    def item_ids(self) -> pl.Series:
        """The id of each item code so far."""
        return self._parser.items.ids

    def __iter__(self) -> Iterator[ChoiceLog]:
        return (log.unshared() for log in self.shared())

    def shared(self) -> Iterator[ChoiceLog]:
        """Iterate, with each batch's choice sets held once if they repeat often."""
        row_filter = self.evidence.row_filter
        has_rows = False
        for batch in read_log_tables(
            self._sources,
            self.options,
            row_filter,
            [feature.column for feature in self._features],
            batch_offers=self._batch_offers,
            need_choice=self._need_choice,
        ):
            has_rows = True
            yield from self._observations(batch)
        if not self._share:
            row_filter.conclude(self.name)
        self._parser.conclude(self.name)
        if has_rows and self.type_ids.is_empty() and not self._share:
            raise DataError(f"{self.name} has no usable row: each is bad or has weight 0. Check the export.")

    def _observations(self, batch: LogTable) -> Iterator[ChoiceLog]:
        # These come first, so that the parser rules out the rows in which one of their cells is skipped.
        shop_columns = ShopColumns.read(batch.table, batch.columns)
        parsed = self._parser.parse(batch.table, batch.columns)
        self.evidence.note_columns(parsed.times.dated, parsed.times.fault, parsed.sampled)
        if self._parser.bad_rows.failed:
            return
        log, rows = parsed.observations()
        file, first_row = (self._share.file, self._share.first_row) if self._share else (batch.file, 0)
        if self._omissions and len(log):
            kept = self._omissions.kept(log, file, first_row + batch.rows[rows])
            log = log.filter(kept)
            rows = rows[kept]
        self._parser.encode(log)

        has_counts = shop_columns.units is not None or shop_columns.period_days is not None
        self.evidence.weights.are_counts |= has_counts
        weighted = parsed.weights is not None and not has_counts
        for start, stop in _even_ranges(offsets_of(log.sizes), self._batch_offers):
            part = log.slice(start, stop)
            in_file = batch.rows[rows[start:stop]]
            self.rows = batch.rows_in_earlier_files + in_file + 1
            self.shop_columns = shop_columns.take(rows[start:stop])
            if self._need_choice:
                self.evidence.add(part, file, self.type_ids, self.item_ids, weighted=weighted)
                units = self.shop_columns.units
                self.evidence.strays.add(part, units, file, first_row + in_file, dated=parsed.times.dated)
            yield part


def _even_ranges(offsets: Integers, batch_offers: int) -> Iterator[tuple[int, int]]:
    """Yield the start and stop of ranges of observations, each with about `batch_offers` offers."""
    count = max(round(offsets[-1] / batch_offers), 1)
    edges = np.searchsorted(offsets, np.linspace(0, offsets[-1], count + 1))
    return itertools.pairwise(np.unique(edges).tolist())


def _skipping(options: ReaderOptions) -> ReaderOptions:
    """The options for a later reading, when the first has dealt with the bad rows."""
    return replace(options, on_bad="skip", rejects=None)


def read_screened(
    read: Callable[[Omissions], tuple[Result, LogEvidence]],
    sources: Sequence[TableInput],
    options: ReaderOptions,
    *,
    judge_blanks: bool = False,
    purchases_only: bool = False,
) -> Screened[Result]:
    """Go through a log without its overlaps, placeholders and accidental blanks, and warn of them.

    A log is a stream, and can be judged only at its end. So one that has such rows is read twice.

    Args:
        read: Goes through the log with a `LogReader` that has these omissions. Returns what it has made of
            the observations, and the reader's `evidence`.
        sources: The log.
        options: How it is read.
        judge_blanks: Whether a single empty choice makes a difference to the caller.
        purchases_only: Whether to leave out the observations without a purchase, from the start.
    """
    name = describe(sources)
    result, evidence = read(Omissions(blanks=purchases_only))
    strays = StrayRows() if "outliers" in options.keep else evidence.strays.found(sources)
    omissions = Omissions(
        strays=strays,
        repeats={} if "overlap" in options.keep else _repeats(evidence, sources, options, purchases_only),
        bounds={} if "outliers" in options.keep else evidence.outliers.bounds(name),
        blanks=judge_blanks and not strays.are_heavy and evidence.blanks_are_gaps(name, options),
    )
    if omissions:
        del result  # or two copies of the log would be in memory at once
        omissions = replace(omissions, blanks=omissions.blanks or purchases_only, second_reading=True)
        with quietly():
            result, evidence = read(omissions)
    return Screened(result, evidence, options.weights or evidence.weights.kind(name))


def _repeats(
    evidence: LogEvidence, sources: Sequence[TableInput], options: ReaderOptions, purchases_only: bool
) -> dict[int, Integers]:
    """Return, by file number, the rows that repeat an earlier file's. Suspect files are read again."""
    files = expand(sources)
    rows_of_file: dict[int, Integers] = {}

    def fingerprints_of(file: int) -> pl.DataFrame:
        reader = LogReader(
            [files[file]],
            _skipping(options),
            features=evidence.features,
            omissions=Omissions(blanks=purchases_only),
            share=LogShare(file=0, files=1, first_row=0),
        )
        with quietly():
            whole = pl.concat(
                fingerprints(log, reader.type_ids, reader.item_ids).with_columns(number=reader.rows - 1)
                for log in reader
            )
        rows_of_file[file] = whole["number"].to_numpy()
        return whole.select("occasion", "row", "informative")

    repeats = find_repeats(evidence.overlap, fingerprints_of, [describe(file) for file in files])
    return {file: rows_of_file[file][repeated] for file, repeated in repeats.items()}
