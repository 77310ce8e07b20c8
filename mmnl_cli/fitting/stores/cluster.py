"""A log on a Dask cluster. This is the client's side; `worker.py` holds the tasks.

Workers read the files in *parts*, and shuffle them into one *group* of types for each worker. Type i belongs
to group i mod G, as its type i div G, so a pass sends each group only its own rows of U. Every task is a pure
function of files and arguments, which lets Dask rebuild whatever a lost worker held.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from mmnl_cli.arrays import Codes
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.fitting.likelihood.counts import CountedLog, Counts
from mmnl_cli.fitting.likelihood.derived import Provider
from mmnl_cli.fitting.likelihood.folds import Folds
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.likelihood.shop.counts import ShopCounts
from mmnl_cli.fitting.likelihood.summary import LogSummary
from mmnl_cli.fitting.stores import connection, worker
from mmnl_cli.fitting.stores.groups import Groups
from mmnl_cli.fitting.stores.memory import Budget
from mmnl_cli.fitting.stores.packing.packer import Packer
from mmnl_cli.logs.log_columns import ReaderOptions
from mmnl_cli.logs.log_reader import LogShare
from mmnl_cli.logs.screening import LogEvidence, Omissions
from mmnl_cli.messages import report_progress
from mmnl_cli.model.features import FeatureColumn, feature_ids
from mmnl_cli.model.rows import positions
from mmnl_cli.tables.discovery import expand
from mmnl_cli.tables.sources import STANDARD_INPUT, File, TableInput, count_parquet_rows, describe

# isort: split
import dask  # after `connection`, which says what to install if it is missing

logger = logging.getLogger(__name__)

_PART_ROWS = 1_000_000


@contextmanager
def open_cluster(
    address: str,
    sources: Sequence[TableInput],
    options: ReaderOptions,
    features: Sequence[FeatureColumn],
    budget: Budget,
) -> Iterator["ClusterStore"]:
    """Connect to the scheduler, and check that its workers can read the log."""
    if options.rejects:
        raise UsageError("Workers cannot write --rejects. With --scheduler, use --on-bad skip.")
    files = [_parquet_file(file) for file in expand(sources)]
    with connection.connect(address, budget.threads) as client:
        workers = connection.check_workers(client, files)
        # The passes run elsewhere, so the client needs no room for threads.
        yield ClusterStore(client, workers, files, options, features, replace(budget, threads=1))


@dataclass(frozen=True)
class _Part:
    """A part that a worker has read, and the whole log's code for each of its own."""

    future: Any
    types: Codes
    items: Codes


@dataclass
class ClusterStore:
    """See `Store`."""

    client: Any
    workers: list[str]  # addresses
    files: list[File]
    options: ReaderOptions
    features: Sequence[FeatureColumn]
    budget: Budget
    _parts: list[_Part] = field(default_factory=list)

    def read(self, omissions: Omissions) -> tuple[CountedLog, LogEvidence]:
        """See `Store`."""
        report_progress("Reading on the cluster")
        self._parts = []
        futures = [
            self._submit(file, share, omissions) for file, share in _shares(self.files, len(self.workers))
        ]
        reports = connection.gather(self.client, self.client.map(worker.report, futures))

        type_ids = pl.concat([report.log.type_ids for report in reports]).unique(maintain_order=True)
        item_ids = pl.concat([report.log.item_ids for report in reports]).unique(maintain_order=True)
        self.budget.spare(len(type_ids), len(item_ids))
        counts = Counts(len(feature_ids(self.features)))
        shop = ShopCounts()
        review = LogEvidence(self.features, self.options.where, several_files=len(self.files) > 1)
        for warning in dict.fromkeys(warning for report in reports for warning in report.warnings):
            logger.warning("%s", warning)
        for future, report in zip(futures, reports, strict=True):
            review.absorb(report.review)
            if report.log.counts.rows:
                types = positions(report.log.type_ids, type_ids).astype(np.int32)
                items = positions(report.log.item_ids, item_ids).astype(np.int32)
                counts.absorb(report.log.counts, types, items)
                shop.absorb(report.log.shop, types, items)
                self._parts.append(_Part(future, types, items))
        review.row_filter.conclude(describe(self.files))
        return CountedLog(type_ids, item_ids, counts, shop), review

    def likelihood(self, summary: LogSummary, folds: Folds, provider: Provider | None = None) -> Likelihood:
        """See `Store`."""
        report_progress("Shuffling by type")
        count = min(len(self.workers), len(summary.type_ids))
        routed = [
            dask.delayed(partial(worker.route, part.types, part.items, count), nout=count)(part.future)
            for part in self._parts
        ]
        packer = Packer.of(summary, folds, provider)
        groups = []
        for index in range(count):
            pack = partial(worker.pack, packer, self.budget.rank, index, count)
            with dask.annotate(workers=self.workers[index], allow_other_workers=True):
                groups.append(dask.delayed(pack)([shares[index] for shares in routed]))
        futures = self.client.compute(groups, optimize_graph=False)
        self._parts = []  # lets the workers drop what they have packed
        rank = self.budget.affordable_rank(len(summary.type_ids), len(summary.item_ids))
        rows = [slice(index, None, count) for index in range(count)]
        return Likelihood(summary, folds, Groups(self.client, futures, rows), rank)

    def _submit(self, file: File, share: LogShare, omissions: Omissions) -> Any:
        repeats = {number: rows for number, rows in omissions.repeats.items() if number == share.file}
        task = partial(
            worker.read, file, share, self.options, self.features, replace(omissions, repeats=repeats)
        )
        return self.client.submit(task, pure=False)


def _parquet_file(file: File | pl.DataFrame) -> File:
    """The file under a path that holds on the workers too."""
    if isinstance(file, File) and file.path != STANDARD_INPUT and Path(file).is_file():  # a pipe is read once
        with file.open() as stream:
            if stream.read(4) == b"PAR1":
                return replace(file, path=str(Path(file.path).absolute()))
    raise DataError(
        f"Workers read the log themselves, from Parquet files, and {describe(file)} is not one. "
        "Save the log as Parquet where all workers can see it."
    )


def _shares(files: list[File], workers: int) -> Iterator[tuple[File, LogShare]]:
    """The files, cut into ranges of rows so that every worker has some to read."""
    lengths = [count_parquet_rows(file) for file in files]
    if not any(lengths):
        raise DataError(f"{describe(files)} has no observations to fit.")
    size = min(math.ceil(sum(lengths) / workers), _PART_ROWS)
    for number, (file, length) in enumerate(zip(files, lengths, strict=True)):
        for start in range(0, length, size):
            rows = range(start, min(start + size, length))
            yield replace(file, rows=rows), LogShare(number, len(files), start)
