"""The tasks that a Dask worker runs for `cluster.py`."""

import logging
import math
import os
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, cast
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from mmnl_cli import __version__
from mmnl_cli.arrays import Codes, Flags
from mmnl_cli.fitting.likelihood.counts import CountedLog, Counts
from mmnl_cli.fitting.likelihood.derived import Provider
from mmnl_cli.fitting.likelihood.passes import AnyShard, Factors, Query, Segments, Shards, Summarise, Sums
from mmnl_cli.fitting.likelihood.shop.counts import ShopCounts
from mmnl_cli.fitting.likelihood.shop.deviations import CategoryShards, Members
from mmnl_cli.fitting.likelihood.shop.member_shards import member_shards
from mmnl_cli.fitting.stores import memory
from mmnl_cli.fitting.stores.buckets import KeptBatch, bucket
from mmnl_cli.fitting.stores.local import keep, shard_set
from mmnl_cli.fitting.stores.packing.layout import plan_packing
from mmnl_cli.fitting.stores.packing.packer import Packer
from mmnl_cli.fitting.stores.shelf_set import ShelfSet
from mmnl_cli.fitting.stores.spilling import SpillingStore
from mmnl_cli.logs.choice_log import ChoiceLog, concatenate
from mmnl_cli.logs.log_columns import ReaderOptions
from mmnl_cli.logs.log_reader import LogReader, LogShare
from mmnl_cli.logs.screening import LogEvidence, Omissions
from mmnl_cli.model.features import FeatureColumn, feature_ids
from mmnl_cli.model.purchase_history import DerivedValues
from mmnl_cli.tables.sources import File

_PACKING_ROOM = 1e9  # bytes for each thread, of which packing takes half at most


@dataclass(frozen=True)
class Report:
    """What the client needs to know of a part of the log."""

    log: CountedLog
    review: LogEvidence
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class Held:
    """Observations or shards on a worker. Dask places and spills results by the size that they report."""

    logs: Sequence[ChoiceLog] = ()
    shards: Sequence[AnyShard] = ()
    report: Report | None = None
    members: Members | None = None  # for which the shards' types stand

    def __sizeof__(self) -> int:
        of_logs = sum(array.nbytes for log in self.logs for array in vars(log).values() if array is not None)
        return int(of_logs + sum(array.nbytes for shard in self.shards for array in shard))


# Kept beside the groups rather than in them, since Dask may move a group to a worker with other threads.
_shard_sets: WeakKeyDictionary[Held, Shards] = WeakKeyDictionary()


class _Warnings(logging.Handler):
    """Collects this thread's warnings, so that they reach the user and not the worker's log."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread:
            self.messages.append(record.getMessage())


def inspect(sizes: dict[str, int]) -> tuple[str, list[str]]:
    """This worker's version, and the files that it does not see at these sizes."""
    seen = {path: os.access(path, os.R_OK) and Path(path).stat().st_size for path in sizes}
    return __version__, [path for path, size in sizes.items() if seen[path] != size]


def read(
    file: File,
    share: LogShare,
    options: ReaderOptions,
    features: Sequence[FeatureColumn],
    omissions: Omissions,
) -> Held:
    """Read a part of the log, with codes of its own."""
    reader = LogReader([file], options, features=features, omissions=omissions, share=share)
    counts = Counts(len(feature_ids(features)))
    shop = ShopCounts()
    logs = []
    warnings = _Warnings()
    logging.getLogger("mmnl_cli").addHandler(warnings)
    try:
        for log in reader:
            counts.add(log)
            shop.add(log, reader)
            logs.append(log)
    finally:
        logging.getLogger("mmnl_cli").removeHandler(warnings)
    counted = CountedLog(reader.type_ids, reader.item_ids, counts, shop)
    return Held(logs, report=Report(counted, reader.review, warnings.messages))


def report(part: Held) -> Report | None:
    """The small part of what `read` returned."""
    return part.report


def route(types: Codes, items: Codes, groups: int, part: Held) -> list[Held]:
    """Change a part to the whole log's codes, and divide it among the groups."""
    batch = bucket(concatenate(part.logs).recoded(types, items), groups)
    routed = []
    for group in range(groups):
        share = batch.select(group, group + 1)
        logs = [replace(share, types=share.types // groups)] if len(share) else []
        routed.append(Held(logs))
    return routed


def pack(packer: Packer, rank: int, group: int, groups: int, shares: list[Held]) -> Held:
    """Make a group's shards."""
    if packer.provider:
        packer = replace(packer, provider=partial(_provide, packer.provider, group, groups))
    store = SpillingStore(math.inf)
    logs = [part for share in shares for log in share.logs for part in _in_batches(log)]
    batches = [KeptBatch.of(bucket(log), store) for log in logs]
    packing = plan_packing(packer, batches, _threads() * _PACKING_ROOM, _threads(), rank)
    return Held(shards=packing.run(lambda shard: shard))


def sweep(query: Query, group: Held) -> Sums:
    """One pass over a group."""
    return _shard_set(group).sweep(query._replace(u=_writable(query.u), left=_writable(query.left)))


def score(fits: Sequence[Factors], summarise: Summarise, group: Held) -> Segments:
    """The fits' totals on a group."""
    return _shard_set(group).score([(_writable(u), _writable(v)) for u, v in fits], summarise)


def score_categories(fits: Sequence[Factors], summarise: Summarise, group: Held) -> Segments:
    """Likewise, by category."""
    shards = cast(CategoryShards, _shard_set(group))
    return shards.score_categories([(_writable(u), _writable(v)) for u, v in fits], summarise)


def by_member(categories: Flags, group: Held) -> Held:
    """A group's shelves of the marked categories, with members in the place of its types."""
    shards, members = member_shards(cast(ShelfSet, _shard_set(group)).shards, categories)
    return Held(shards=list(shards), members=members)


def members_of(group: Held) -> Members | None:
    """The small part of what `by_member` returned."""
    return group.members


def _in_batches(log: ChoiceLog) -> Iterator[ChoiceLog]:
    """Parts of about the size that a local store reads, which bounds the memory that packing takes."""
    batches = log.offsets[:-1] // memory.BATCH_OFFERS
    starts = np.flatnonzero(np.diff(batches, prepend=-1)).tolist()
    return (log.slice(start, stop) for start, stop in pairwise([*starts, len(log)]))


def _provide(provider: Provider, group: int, groups: int, log: ChoiceLog) -> DerivedValues:
    """Call the provider with the whole log's codes for a group's types."""
    return provider(replace(log, types=log.types * groups + group))


def _shard_set(group: Held) -> Shards:
    if group not in _shard_sets:
        store = SpillingStore(math.inf)
        shards = [type(shard)(*map(_writable, shard)) for shard in group.shards]
        _shard_sets[group] = shard_set([keep(store, shard) for shard in shards], _threads())
    return _shard_sets[group]


def _writable(array: Any) -> NDArray[Any]:
    """An array that came over the network may be read-only, for which Numba would compile anew."""
    return np.require(array, requirements=["C", "W", "A"])


def _threads() -> int:
    from distributed import get_worker

    return int(get_worker().state.nthreads)
