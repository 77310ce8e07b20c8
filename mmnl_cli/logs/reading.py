"""Logs in any format to validated batches of observations."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from mmnl_cli.arrays import Integers
from mmnl_cli.errors import DataError
from mmnl_cli.logs.choice_log import ChoiceLog
from mmnl_cli.logs.log_tables import LogTable, read_log_tables
from mmnl_cli.logs.omissions import Omissions
from mmnl_cli.logs.options import ReaderOptions
from mmnl_cli.logs.review.review import Review
from mmnl_cli.logs.validation.audit import Audit
from mmnl_cli.logs.validation.batch import ObservationFilter, read_batch
from mmnl_cli.logs.validation.shop_columns import ShopColumns
from mmnl_cli.logs.vocabulary import Vocabulary
from mmnl_cli.model.features import FeatureColumn
from mmnl_cli.tables.cells.scalars import warn_of_lookalikes
from mmnl_cli.tables.output import check_output
from mmnl_cli.tables.sources import TableInput, as_list, describe, expand

__all__ = ["LogReader", "ReaderOptions", "Share"]


_DEFAULT_OPTIONS = ReaderOptions()
_NO_OMISSIONS = Omissions()


@dataclass(frozen=True)
class Share:
    """Where a reader's one source lies in a log that several readers divide among them."""

    file: int  # the number of its file, from 0
    files: int  # how many the whole log has
    first_row: int  # in that file, from 0


class LogReader:
    """Iterate once for ChoiceLogs of about `batch_offers` offers or fewer, in the order of the files.

    After a bad row, unless such rows are to be skipped, no more batches come: the reader goes on only to
    count the others for its error. A reader that needs choices also keeps a `review` of what it has read.
    A feature that is given by its name alone is a column of numbers.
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
        share: Share | None = None,
    ) -> None:
        self._sources = as_list(sources)
        self.options = options
        self._features = [FeatureColumn(one, one) if isinstance(one, str) else one for one in features]
        self._need_choice = need_choice
        self._batch_offers = batch_offers
        self._omissions = omissions
        self._share = share
        self._types = Vocabulary()
        self._items = Vocabulary()
        self._audit = Audit(options, write_rejects=not omissions.second_reading)
        file_count = share.files if share else len(expand(self._sources))
        self.review = Review(self._features, options.where, several_files=file_count > 1)
        self.name = describe(self._sources)
        # The last batch's rows, counted from 1 on through all the files.
        self.rows: Integers = np.empty(0, np.int64)
        self.shop_columns = ShopColumns()  # of the last batch's observations
        if options.rejects:
            check_output(options.rejects, self._sources)

    @property
    def type_ids(self) -> pl.Series:
        """The label of each type code so far."""
        return self._types.ids

    @property
    def item_ids(self) -> pl.Series:
        """The label of each item code so far."""
        return self._items.ids

    def __iter__(self) -> Iterator[ChoiceLog]:
        share = self._share
        rows_read = 0
        rows_read_of_file: Counter[int] = Counter()
        if share:
            rows_read_of_file[share.file] = share.first_row
        for log_table in read_log_tables(
            self._sources,
            self.options,
            self.review.row_filter,
            [feature.column for feature in self._features],
            values=self._batch_offers,
            need_choice=self._need_choice,
        ):
            file = share.file if share else log_table.file
            if len(log_table.table):
                yield from self._observations(log_table, file, rows_read, rows_read_of_file[file])
            rows_read += log_table.rows_read
            rows_read_of_file[file] += log_table.rows_read
        if not share:
            self.review.row_filter.conclude(self.name)
        self._audit.conclude(self.name)
        warn_of_lookalikes(self.type_ids, "type", self.name)
        warn_of_lookalikes(self.item_ids, "item", self.name)
        # One share of a log may well have no usable row.
        if rows_read and self.type_ids.is_empty() and not share:
            raise DataError(f"{self.name} has no usable row: each is bad or has weight 0. Check the export.")

    def _observations(
        self, log_table: LogTable, file: int, rows_before: int, rows_before_in_file: int
    ) -> Iterator[ChoiceLog]:
        """Check a table that comes after so many rows, and yield its observations."""
        batch = read_batch(
            log_table.table,
            log_table.options,
            self._types,
            self._items,
            features=self._features,
            taken=log_table.wanted,
            need_choice=self._need_choice,
        )
        self._audit.add(batch)
        self.review.note_times(dated=batch.times.dated, fault=batch.times.fault)
        if batch.sampling_offsets:
            self.review.note_sampling("alternatives" if batch.sampling_offsets.are_lists else "no_purchases")
        if self._audit.failed:
            return
        log, rows = batch.observations(self._omission_filter(file, log_table.rows + rows_before_in_file))
        shop_columns = ShopColumns.of(log_table.table, log_table.options)
        for start, stop in _even_ranges(log.offsets, self._batch_offers):
            self.rows = log_table.rows[rows[start:stop]] + rows_before + 1
            self.shop_columns = shop_columns.take(rows[start:stop])
            part = log.slice(start, stop)
            if self._need_choice:
                self.review.add(part, file, self.type_ids, self.item_ids, weighted=batch.weighted)
            yield part

    def _omission_filter(self, file: int, rows_in_file: Integers) -> ObservationFilter | None:
        """The filter for a batch of these rows of this file, if anything is omitted."""
        if not self._omissions:
            return None
        return lambda log, rows: self._omissions.kept(log, file, rows_in_file[rows])


def _even_ranges(offsets: Integers, batch_offers: int) -> Iterator[tuple[int, int]]:
    """Yield the start and stop of ranges of observations, each with about `batch_offers` offers."""
    count = max(round(offsets[-1] / batch_offers), 1)
    edges = np.searchsorted(offsets, np.linspace(0, offsets[-1], count + 1)).tolist()
    for start, stop in itertools.pairwise(edges):
        if start < stop:
            yield start, stop
