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
import polars as pl
from numpy.typing import NDArray

from mmnl_cli import __version__
from mmnl_cli.fitting.likelihood.counts import Tally
from mmnl_cli.fitting.likelihood.kernel import Shard
from mmnl_cli.fitting.likelihood.passes import Factors, KeptShard, Query, Segments, ShardSet, Summarise, Sums
from mmnl_cli.fitting.stores.buckets import bucket, plan
from mmnl_cli.fitting.stores.local import pack_all
from mmnl_cli.fitting.stores.packing import Packer
from mmnl_cli.fitting.stores.storage import Store
from mmnl_cli.logs.choice_log import ChoiceLog, concatenate
from mmnl_cli.logs.omissions import Omissions
from mmnl_cli.logs.options import LogOptions
from mmnl_cli.logs.reading import LogReader, Share
from mmnl_cli.logs.review.review import Review
from mmnl_cli.tables.sources import File


@dataclass(frozen=True)
class Summary:
    """What the client needs to know of a part of the log."""

    type_ids: pl.Series
    item_ids: pl.Series
    tally: Tally
    review: Review
    warnings: list[str]


@dataclass(frozen=True)
class Held:
    """Observations or shards on a worker. Dask places and spills results by the size that they report."""

    logs: Sequence[ChoiceLog] = ()
    shards: Sequence[Shard] = ()
    summary: Summary | None = None

    def __sizeof__(self) -> int:
        groups = [*(vars(log).values() for log in self.logs), *self.shards]
        return sum(array.nbytes for arrays in groups for array in arrays if array is not None)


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
    file: File, share: Share, options: LogOptions, features: Sequence[str], omissions: Omissions
) -> Held:
    """Read a part of the log, with codes of its own."""
    reader = LogReader([file], options, features=features, omissions=omissions, share=share)
    tally = Tally(len(features))
    warnings = _Warnings()
    logging.getLogger("mmnl_cli").addHandler(warnings)
    try:
        logs = list(reader)
    finally:
        logging.getLogger("mmnl_cli").removeHandler(warnings)
    for log in logs:
        tally.count(log)
    return Held(
        logs, summary=Summary(reader.type_ids, reader.item_ids, tally, reader.review, warnings.messages)
    )


def summarise(part: Held) -> Summary | None:
    """The small part of what `read` returned."""
    return part.summary


def route(types: NDArray[np.int32], items: NDArray[np.int32], groups: int, part: Held) -> list[Held]:
    """Change a part to the whole log's codes, and divide it among the groups."""
    batch = bucket(concatenate(part.logs).recoded(types, items), groups)
    shares = (batch.select(group, group + 1) for group in range(groups))
    return [Held([replace(share, types=share.types // groups)] if len(share) else []) for share in shares]


def pack(packer: Packer, shares: list[Held]) -> Held:
    """Make a group's shards."""
    store, batches = Store(math.inf), [bucket(log) for share in shares for log in share.logs]
    pieces = list(plan(np.array([batch.offers for batch in batches])))
    kept = pack_all(packer, [store.keep(batch) for batch in batches], pieces, store, _threads())
    return Held(shards=[shard.load() for shard in kept])


def sweep(query: Query, group: Held) -> Sums:
    """One pass over a group."""
    return _shard_set(group).sweep(query._replace(u=_writable(query.u), left=_writable(query.left)))


def score(fits: Sequence[Factors], summarise: Summarise, group: Held) -> Segments:
    """The fits' totals on a group."""
    return _shard_set(group).score([(_writable(u), _writable(v)) for u, v in fits], summarise)


def _shard_set(group: Held) -> ShardSet:
    store = Store(math.inf)
    shards = [Shard(*map(_writable, shard)) for shard in group.shards]
    return ShardSet([KeptShard.of(shard, store.keep(shard)) for shard in shards], _threads())


def _writable(array: Any) -> NDArray[Any]:
    """An array that came over the network may be read-only, for which Numba would compile anew."""
    return np.require(array, requirements=["C", "W", "A"])


def _threads() -> int:
    from distributed import get_worker

    return int(get_worker().state.nthreads)
