"""Logs in any format to validated batches of observations."""

import itertools
import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mmnl_cli.errors import DataError
from mmnl_cli.logs.choice_log import ChoiceLog
from mmnl_cli.logs.layouts import require_log
from mmnl_cli.logs.omissions import Omissions
from mmnl_cli.logs.options import LogOptions
from mmnl_cli.logs.review.review import Review
from mmnl_cli.logs.validation import CAUSES, Batch, Choose, Fault
from mmnl_cli.logs.vocabulary import Vocabulary
from mmnl_cli.tables.cells.ids import warn_of_lookalikes
from mmnl_cli.tables.output.atomic import check_output
from mmnl_cli.tables.output.writing import flatten, save_frames
from mmnl_cli.tables.reading import read_batches
from mmnl_cli.tables.sources import Source, as_list, describe, expand
from mmnl_cli.wording import counted

__all__ = ["LogOptions", "LogReader", "Share"]

logger = logging.getLogger(__name__)

_USUAL = LogOptions()
_NOTHING = Omissions()


@dataclass(frozen=True)
class Share:
    """Where a reader's one source lies in a log that several readers divide among them."""

    file: int  # of so many
    files: int
    first_row: int  # in that file, from 0


class LogReader:
    """Iterate once for ChoiceLogs of about `batch_offers` offers or fewer, in the order of the files.

    After a bad row, unless such rows are to be skipped, no more batches come: the reader goes on only to
    count the others for its error. A reader that needs choices also keeps a `review` of what it has read.
    """

    def __init__(
        self,
        sources: Source | Sequence[Source],
        options: LogOptions = _USUAL,
        *,
        features: Sequence[str] = (),
        need_choice: bool = True,
        batch_offers: int = 2_000_000,
        omissions: Omissions = _NOTHING,
        share: Share | None = None,
    ) -> None:
        self._sources, self._options = as_list(sources), options
        self._features, self._need_choice, self._batch_offers = features, need_choice, batch_offers
        self._types, self._items = Vocabulary(), Vocabulary()
        self._audit = _Audit(options)
        self._omissions = omissions
        self._share = share
        several_files = (share.files if share else len(expand(self._sources))) > 1
        self.review = Review(features, several_files=several_files)
        self.name = describe(self._sources)
        # The last batch's rows, counted from 1 on through all the files.
        self.rows: NDArray[np.int64] = np.empty(0, np.int64)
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
        rows_before = 0
        share = self._share
        rows_in_file = Counter({share.file: share.first_row} if share else {})
        for batch in self._batches():
            file = share.file if share else int(batch.table.files[0])
            self._audit.add(batch)
            self.review.dated |= batch.dated
            self.review.time_fault = self.review.time_fault or batch.time_fault
            if not self._audit.failed:
                log, rows = batch.observations(self._chooser(file, rows_in_file[file]))
                for start, stop in _cuts(log.offsets, self._batch_offers):
                    self.rows = rows[start:stop] + rows_before + 1
                    part = _slice(log, start, stop)
                    if self._need_choice:
                        self.review.add(part, file, self.type_ids, self.item_ids)
                    yield part
            rows_before += len(batch.table)
            rows_in_file[file] += len(batch.table)
        self._audit.conclude()
        warn_of_lookalikes(self.type_ids, "type", self.name)
        warn_of_lookalikes(self.item_ids, "item", self.name)
        if rows_before and not len(self.type_ids) and not share:
            raise DataError(f"{self.name} has no usable row: each is bad or has weight 0. Check the export.")

    def _chooser(self, file: int, rows_before: int) -> Choose | None:
        if not self._omissions:
            return None
        return lambda log, rows: self._omissions.kept(log, file, rows + rows_before)

    def _batches(self) -> Iterator[Batch]:
        options = self._options
        names = [options.type_col, options.choice_col, options.assortment_col, options.weight_col or "weight"]
        names += [options.time_col or "time", *self._features]
        for table in read_batches(
            self._sources, options.table, expect=names, only=not options.rejects, values=self._batch_offers
        ):
            require_log(table, options, need_choice=self._need_choice)
            yield Batch(table, options, self._features, self._need_choice, self._types, self._items)


class _Audit:
    """Keeps count of what was wrong in all batches, to report it once."""

    def __init__(self, options: LogOptions) -> None:
        self._rejects = options.rejects
        self._skip = options.on_bad == "skip" or options.rejects is not None
        self._faults: Counter[Fault] = Counter()
        self._first_fault = self._first_repeat = ""
        self._repeats = 0
        self._rejected: list[pl.DataFrame] = []

    @property
    def failed(self) -> bool:
        return bool(self._faults) and not self._skip

    def add(self, batch: Batch) -> None:
        bad, repeats = np.flatnonzero(batch.faults), np.flatnonzero(batch.repeats)
        if len(bad) and not self._faults:
            self._first_fault = f"{batch.table.place(int(bad[0]))}: {batch.explain(int(bad[0]))}"
        if len(repeats) and not self._repeats:
            self._first_repeat = batch.table.place(int(repeats[0]))
        self._repeats += len(repeats)
        self._faults += {Fault(fault): int(n) for fault, n in enumerate(np.bincount(batch.faults[bad])) if n}
        if self._rejects and (len(bad) or not self._rejected):
            causes = pl.Series(batch.faults[bad]).replace_strict(CAUSES, return_dtype=pl.String)
            rows = flatten(batch.table.frame[bad]).cast(pl.String)
            self._rejected.append(rows.with_columns(rejected_because=causes))

    def conclude(self) -> None:
        count = self._faults.total()
        rows = counted(count, "bad row")
        if len(self._faults) > 1:
            rows += f" ({'; '.join(f'{n:,} where {CAUSES[fault]}' for fault, n in self._faults.items())})"
        if self.failed:
            raise DataError(
                f"{self._first_fault}. The log has {rows}. Correct the log, or go on without bad rows: "
                "--on-bad skip counts them, and --rejects FILE keeps them."
            )
        if self._rejects and self._rejected:
            save_frames([pl.concat(self._rejected, how="diagonal")], self._rejects)
        if count:
            kept = f" They are in {self._rejects}." if self._rejects else ""
            logger.warning("Skipped %s. The first is %s.%s", rows, self._first_fault, kept)
        if self._repeats:
            logger.warning(
                "An item is listed twice in %s, first in %s. It counts once.",
                *(counted(self._repeats, "assortment"), self._first_repeat),
            )


def _cuts(offsets: NDArray[np.int64], offers: int) -> Iterator[tuple[int, int]]:
    """Ranges of observations with about equal numbers of offers."""
    count = max(round(offsets[-1] / offers), 1)
    ends = np.searchsorted(offsets, np.linspace(0, offsets[-1], count + 1)).tolist()
    return ((start, stop) for start, stop in itertools.pairwise(ends) if start < stop)


def _slice(log: ChoiceLog, start: int, stop: int) -> ChoiceLog:
    rows, offers = slice(start, stop), slice(log.offsets[start], log.offsets[stop])
    return ChoiceLog(
        types=log.types[rows],
        choices=log.choices[rows],
        weights=log.weights[rows],
        offsets=log.offsets[start : stop + 1] - log.offsets[start],
        items=log.items[offers],
        features=np.ascontiguousarray(log.features[:, offers]),
        times=None if log.times is None else log.times[rows],
    )
