"""The tasks that a Dask worker runs for `cluster.py`."""

import logging
import math
import os
import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmnl_cli import __version__
from mmnl_cli.arrays import Codes
from mmnl_cli.fitting.likelihood.counts import CountedLog, Counts
from mmnl_cli.fitting.likelihood.kernel import Shard
from mmnl_cli.fitting.likelihood.passes import Factors, Query, Segments, Summarise, Sums
from mmnl_cli.fitting.stores.buckets import bucket
from mmnl_cli.fitting.stores.local import KeptBatch, pack_all
from mmnl_cli.fitting.stores.packing import Packer
from mmnl_cli.fitting.stores.shard_set import KeptShard, ShardSet
from mmnl_cli.fitting.stores.spilling import SpillingStore
from mmnl_cli.logs.choice_log import ChoiceLog, concatenate
from mmnl_cli.logs.omissions import Omissions
from mmnl_cli.logs.options import LogOptions
from mmnl_cli.logs.reading import LogReader, Share
from mmnl_cli.logs.review.review import Review
from mmnl_cli.model.features import FeatureColumn, feature_ids
from mmnl_cli.tables.sources import File


@dataclass(frozen=True)
class Report:
    """What the client needs to know of a part of the log."""

    log: CountedLog
    review: Review
    warnings: list[str]


@dataclass(frozen=True)
class Held:
    """Observations or shards on a worker. Dask places and spills results by the size that they report."""

    logs: Sequence[ChoiceLog] = ()
    shards: Sequence[Shard] = ()
    report: Report | None = None

    def __sizeof__(self) -> int:
        of_logs = sum(array.nbytes for log in self.logs for array in vars(log).values() if array is not None)
        return int(of_logs + sum(array.nbytes for shard in self.shards for array in shard))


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
    file: File, share: Share, options: LogOptions, features: Sequence[FeatureColumn], omissions: Omissions
) -> Held:
    """Read a part of the log, with codes of its own."""
    reader = LogReader([file], options, features=features, omissions=omissions, share=share)
    counts = Counts(len(feature_ids(features)))
    warnings = _Warnings()
    logging.getLogger("mmnl_cli").addHandler(warnings)
    try:
        logs = list(reader)
    finally:
        logging.getLogger("mmnl_cli").removeHandler(warnings)
    for log in logs:
        counts.add(log)
    counted = CountedLog(reader.type_ids, reader.item_ids, counts)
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


def pack(packer: Packer, shares: list[Held]) -> Held:
    """Make a group's shards."""
    store = SpillingStore(math.inf)
    batches = [KeptBatch.of(bucket(log), store) for share in shares for log in share.logs]
    return Held(shards=[shard.load() for shard in pack_all(packer, batches, store, _threads())])


def sweep(query: Query, group: Held) -> Sums:
    """One pass over a group."""
    return _shard_set(group).sweep(query._replace(u=_writable(query.u), left=_writable(query.left)))


def score(fits: Sequence[Factors], summarise: Summarise, group: Held) -> Segments:
    """The fits' totals on a group."""
    return _shard_set(group).score([(_writable(u), _writable(v)) for u, v in fits], summarise)


def _shard_set(group: Held) -> ShardSet:
    store = SpillingStore(math.inf)
    shards = [Shard(*map(_writable, shard)) for shard in group.shards]
    return ShardSet([KeptShard.of(shard, store.keep(shard)) for shard in shards], _threads())


def _writable(array: Any) -> NDArray[Any]:
    """An array that came over the network may be read-only, for which Numba would compile anew."""
    return np.require(array, requirements=["C", "W", "A"])


def _threads() -> int:
    from distributed import get_worker

    return int(get_worker().state.nthreads)
