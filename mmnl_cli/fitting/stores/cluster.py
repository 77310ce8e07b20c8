"""A log on a Dask cluster: the client's side first, and then the tasks that workers run.

Workers read the files in *parts*, and shuffle them into one *partition* of the types for each worker. Type i
belongs to partition i mod P, as its type i div P, so a pass sends each partition only its own rows of U.
Every task is a pure function of files and arguments, which lets Dask rebuild whatever a lost worker held.
"""

import logging
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from operator import attrgetter, methodcaller
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import polars as pl

from mmnl_cli.arrays import Codes, Flags, offsets_of
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.fitting.likelihood.category_passes import Members, member_shards
from mmnl_cli.fitting.likelihood.folds import Folds
from mmnl_cli.fitting.likelihood.log_counts import CountedLog
from mmnl_cli.fitting.likelihood.log_summary import LogSummary, Provider
from mmnl_cli.fitting.likelihood.passes import (
    GroupTotals,
    Likelihood,
    MixtureSums,
    Query,
    Summarise,
    Sums,
    Tabulate,
)
from mmnl_cli.fitting.stores import connection
from mmnl_cli.fitting.stores.buckets import Bucketed, StoredBatch
from mmnl_cli.fitting.stores.packing import Packer
from mmnl_cli.fitting.stores.planning import BATCH_OFFERS, Budget, PackingPlan
from mmnl_cli.fitting.stores.shard_sets import ShardSet, StoredShard, shard_set, writable
from mmnl_cli.logs.choice_log import ChoiceLog, concatenate
from mmnl_cli.logs.log_columns import ReaderOptions
from mmnl_cli.logs.log_reader import LogReader, LogShare
from mmnl_cli.logs.scratch import ScratchStore
from mmnl_cli.logs.screening import LogEvidence, Omissions
from mmnl_cli.messages import report_progress
from mmnl_cli.model.features import FeatureColumn, feature_ids
from mmnl_cli.model.purchase_history import DerivedValues
from mmnl_cli.tables.discovery import expand
from mmnl_cli.tables.locations import absolute, is_url
from mmnl_cli.tables.sources import File, Source, TableInput, count_parquet_rows, describe

# isort: split
import dask  # after `connection`, which says what to install if it is missing
import distributed

logger = logging.getLogger(__name__)

_PART_ROWS = 1_000_000
_WORKER_MEMORY = 1e9  # bytes for each thread, of which packing takes half at most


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
        workers = connection.check_workers(client, [file.path for file in files])
        # The passes run elsewhere, so the client needs no memory for threads.
        yield ClusterStore(client, workers, files, options, features, replace(budget, threads=1))


@dataclass
class ClusterStore:
    """A `Store` in the memory of Dask's workers."""

    client: Any
    workers: list[str]  # addresses
    files: list[File]
    options: ReaderOptions
    features: Sequence[FeatureColumn]
    budget: Budget
    # The future of each part that has been read, and the whole log's codes for its types and items.
    _parts: list[tuple[Any, tuple[Codes, Codes]]] = field(default_factory=list)

    def read(self, omissions: Omissions) -> tuple[CountedLog, LogEvidence]:
        report_progress("Reading on the cluster")
        self._parts = []
        futures = []
        for file, share in _divide_files(self.files, len(self.workers)):
            repeats = {number: rows for number, rows in omissions.repeats.items() if number == share.file}
            task = partial(
                _read, file, share, self.options, self.features, replace(omissions, repeats=repeats)
            )
            futures.append(self.client.submit(task, pure=False))
        readings: list[_Reading] = _fetch_findings(self.client, futures)

        counted = CountedLog.combine([reading.log for reading in readings])
        self.budget.spare(len(counted.type_ids), len(counted.item_ids))
        for warning in dict.fromkeys(warning for reading in readings for warning in reading.warnings):
            logger.warning("%s", warning)
        evidence = LogEvidence(self.features, self.options.where, several_files=len(self.files) > 1)
        for future, reading in zip(futures, readings, strict=True):
            evidence.absorb(reading.evidence)
            if reading.log.counts.rows:
                self._parts.append((future, counted.codes_of(reading.log)))
        evidence.row_filter.conclude(describe(self.files))
        return counted, evidence

    def likelihood(self, summary: LogSummary, folds: Folds, provider: Provider | None = None) -> Likelihood:
        report_progress("Shuffling by type")
        count = min(len(self.workers), len(summary.type_ids))
        routed = [
            dask.delayed(partial(_route, *codes, count), nout=count)(part) for part, codes in self._parts
        ]
        packer = Packer.of(summary, folds, provider)
        partitions = []
        for index in range(count):
            pack = partial(_pack, packer, self.budget.rank, index, count)
            with dask.annotate(workers=self.workers[index], allow_other_workers=True):
                partitions.append(dask.delayed(pack)([shares[index] for shares in routed]))
        futures = self.client.compute(partitions, optimize_graph=False)
        self._parts = []  # lets the workers drop what they have packed
        rank = self.budget.affordable_rank(len(summary.type_ids), len(summary.item_ids))
        rows = [slice(index, None, count) for index in range(count)]
        return Likelihood(summary, folds, _Partitions(self.client, futures, rows), rank)


def _parquet_file(file: Source) -> File:
    """Return the file under a path that holds on the workers too. Raises DataError if it is not Parquet."""
    if isinstance(file, File) and (is_url(file) or os.path.isfile(file)):  # noqa: PTH113 (and so no pipe)
        with file.open() as stream:
            if stream.read(4) == b"PAR1":
                return replace(file, path=absolute(file.path))
    raise DataError(
        f"Workers read the log themselves, from Parquet files, and {file.name} is not one. "
        "Save the log as Parquet where all workers can see it."
    )


def _divide_files(files: list[File], workers: int) -> Iterator[tuple[File, LogShare]]:
    """Cut the files into ranges of rows, so that every worker has some to read."""
    lengths = [count_parquet_rows(file) for file in files]
    if not any(lengths):
        raise DataError(f"{describe(files)} has no observations to fit.")
    size = min(math.ceil(sum(lengths) / workers), _PART_ROWS)
    for number, (file, length) in enumerate(zip(files, lengths, strict=True)):
        for start in range(0, length, size):
            rows = range(start, min(start + size, length))
            yield replace(file, rows=rows), LogShare(number, len(files), start)


def _fetch_findings(client: Any, futures: list[Any]) -> list[Any]:
    """Fetch the small part of each `_Held`, and leave the rest on the workers."""
    return connection.gather(client, client.map(attrgetter("findings"), futures))


@dataclass(frozen=True)
class _Partitions:
    """A cluster's `CategoryShards`. Factors go as arguments, which the scheduler keeps until a task ends."""

    client: Any
    futures: list[Any]  # of each partition's `_Held`
    rows: list[slice]  # of U, that each has; with a start and a step

    def sweep(self, query: Query) -> Sums:
        results = self._run(lambda own: methodcaller("sweep", _narrowed(query, own)))
        types = len(query.u)
        v_rows = len(query.v)
        rows = np.zeros((types + v_rows, query.left.shape[1]), query.u.dtype)
        for own, result in zip(self.rows, results, strict=True):
            rows[:types][own] = result.rows[:-v_rows]
            rows[types:] += result.rows[-v_rows:]
        return Sums(rows, sum(result.loss for result in results))

    def mix(self, query: Query) -> MixtureSums:
        return MixtureSums.total(self._run(lambda own: methodcaller("mix", _narrowed(query, own))))

    def score(self, queries: Sequence[Query], summarise: Summarise, *, by_category: bool) -> GroupTotals:
        def call(own: slice) -> methodcaller:
            own_queries = [_narrowed(query, own) for query in queries]
            return methodcaller("score", own_queries, summarise, by_category=by_category)

        groups, totals = zip(*self._run(call), strict=True)
        return GroupTotals(np.concatenate(groups) if by_category else self._types(groups), np.vstack(totals))

    def tabulate(self, queries: Sequence[Query], tabulate: Tabulate) -> pl.DataFrame:
        def call(own: slice) -> methodcaller:
            return methodcaller("tabulate", [_narrowed(query, own) for query in queries], tabulate)

        return pl.concat(self._run(call))

    def by_member(self, categories: Flags) -> tuple["_Partitions", Members]:
        """The members come partition by partition, and a partition without any is left out."""
        futures = self.client.map(partial(_by_member, categories), self.futures, pure=False)
        types, member_categories = zip(*_fetch_findings(self.client, futures), strict=True)
        ends = np.cumsum([0, *map(len, types)]).tolist()
        kept = [index for index, own in enumerate(types) if len(own)]
        rows = [slice(ends[index], ends[index + 1], 1) for index in kept]
        members = Members(self._types(types), np.concatenate(member_categories))
        return _Partitions(self.client, [futures[index] for index in kept], rows), members

    def _run(self, call_for: Callable[[slice], methodcaller]) -> list[Any]:
        """Call a method of each partition's `ShardSet`, with arguments that depend on its rows of U."""
        futures = [
            self.client.submit(partial(_call, call_for(own)), partition, pure=False)
            for own, partition in zip(self.rows, self.futures, strict=True)
        ]
        return connection.gather(self.client, futures)

    def _types(self, own_codes: Sequence[Codes]) -> Codes:
        """Turn each partition's codes for types into the whole log's, and join them."""
        pairs = zip(self.rows, own_codes, strict=True)
        return np.concatenate([rows.start + rows.step * codes for rows, codes in pairs])


def _narrowed(query: Query, rows: slice) -> Query:
    """Keep only these rows of U."""
    u = query.u[rows].copy()
    return query._replace(u=u, left=u if query.left is query.u else query.left[rows].copy())


class _Reading(NamedTuple):
    """What the client needs to know of a part of the log."""

    log: CountedLog
    evidence: LogEvidence
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class _Held:
    """Observations or shards on a worker. Dask places and spills results by the size that they report."""

    logs: Sequence[ChoiceLog] = ()
    shards: Sequence[Any] = ()
    findings: _Reading | Members | None = None  # for the client

    def __sizeof__(self) -> int:
        of_logs = sum(array.nbytes for log in self.logs for array in vars(log).values() if array is not None)
        return int(of_logs + sum(array.nbytes for shard in self.shards for array in shard))


# Kept beside the partitions rather than in them, since Dask may move one to a worker with other threads.
_shard_sets: WeakKeyDictionary[_Held, ShardSet] = WeakKeyDictionary()


class _WarningCollector(logging.Handler):
    """Collects this thread's warnings, so that they reach the user and not the worker's log."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread:
            self.messages.append(record.getMessage())


def _read(
    file: File,
    share: LogShare,
    options: ReaderOptions,
    features: Sequence[FeatureColumn],
    omissions: Omissions,
) -> _Held:
    """Read a part of the log, with codes of its own."""
    reader = LogReader([file], options, features=features, omissions=omissions, share=share)
    logs: list[ChoiceLog] = []
    warnings = _WarningCollector()
    logging.getLogger("mmnl_cli").addHandler(warnings)
    try:
        counted = CountedLog.read(reader, len(feature_ids(features)), keep=lambda log, _: logs.append(log))
    finally:
        logging.getLogger("mmnl_cli").removeHandler(warnings)
    return _Held(logs, findings=_Reading(counted, reader.evidence, warnings.messages))


def _route(types: Codes, items: Codes, partitions: int, part: _Held) -> list[_Held]:
    """Change a part to the whole log's codes, and divide it among the partitions."""
    log = concatenate(part.logs).recoded(types, items)
    batch = Bucketed.of(log, log.types % partitions, partitions)
    shares = (batch.select(index, index + 1) for index in range(partitions))
    return [
        _Held([replace(share, types=share.types // partitions)] if len(share) else []) for share in shares
    ]


def _pack(packer: Packer, rank: int, index: int, partitions: int, shares: list[_Held]) -> _Held:
    """Make a partition's shards."""
    if packer.provider:
        packer = replace(packer, provider=partial(_provide, packer.provider, index, partitions))
    store = ScratchStore(math.inf)
    categories = packer.categories if packer.provider else None  # as in `LocalStore`
    batches = [
        StoredBatch.of(part, store, pl.Series(categories.of_assortments(part)) if categories else None)
        for share in shares
        for log in share.logs
        for part in _batches(log)
    ]
    plan = PackingPlan(packer, batches, _threads() * _WORKER_MEMORY, _threads(), rank)
    return _Held(shards=plan.run(lambda shard: shard))


def _batches(log: ChoiceLog) -> Iterator[ChoiceLog]:
    """Cut a log into batches like a local store's, which bounds the memory that packing takes."""
    starts = np.flatnonzero(np.diff(offsets_of(log.sizes)[:-1] // BATCH_OFFERS, prepend=-1)).tolist()
    return (log.slice(start, stop) for start, stop in pairwise([*starts, len(log)]))


def _provide(provider: Provider, index: int, partitions: int, log: ChoiceLog) -> DerivedValues:
    """Call the provider with the whole log's codes for a partition's types."""
    return provider(replace(log, types=log.types * partitions + index))


def _call(method: methodcaller, partition: _Held) -> Any:
    return method(_shard_set(partition))


def _by_member(categories: Flags, partition: _Held) -> _Held:
    """Return a partition's rows of the marked categories, with members in the place of its types."""
    shards, members = member_shards([shard.load for shard in _shard_set(partition).shards], categories)
    return _Held(shards=list(shards), findings=members)


def _shard_set(partition: _Held) -> ShardSet:
    if partition not in _shard_sets:
        store = ScratchStore(math.inf)
        shards = [StoredShard.of(store, shard._make(map(writable, shard))) for shard in partition.shards]
        _shard_sets[partition] = shard_set(shards, _threads(), store)
    return _shard_sets[partition]


def _threads() -> int:
    return int(distributed.get_worker().state.nthreads)
