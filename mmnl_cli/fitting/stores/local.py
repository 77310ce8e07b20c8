"""A log on this machine: in memory as far as the limit allows, and on disk beyond it."""

import logging
from collections.abc import Sequence
from functools import partial
from typing import Any

from mmnl_cli.fitting.likelihood.counts import CountedLog, Counts
from mmnl_cli.fitting.likelihood.derived import Provider
from mmnl_cli.fitting.likelihood.folds import Folds
from mmnl_cli.fitting.likelihood.passes import AnyShard, Likelihood, Shards
from mmnl_cli.fitting.likelihood.shelf_kernel import ShelfShard
from mmnl_cli.fitting.likelihood.shop.counts import ShopCounts
from mmnl_cli.fitting.likelihood.summary import LogSummary
from mmnl_cli.fitting.stores import memory
from mmnl_cli.fitting.stores.buckets import KeptBatch, bucket
from mmnl_cli.fitting.stores.dense_set import DenseSet
from mmnl_cli.fitting.stores.memory import Budget
from mmnl_cli.fitting.stores.packing.layout import plan_packing
from mmnl_cli.fitting.stores.packing.packer import Packer
from mmnl_cli.fitting.stores.shard_set import KeptShard, ShardSet
from mmnl_cli.fitting.stores.shelf_set import KeptShelves, ShelfSet
from mmnl_cli.fitting.stores.spilling import SpillingStore
from mmnl_cli.logs.choice_log import ChoiceLog
from mmnl_cli.logs.log_columns import ReaderOptions
from mmnl_cli.logs.log_reader import LogReader
from mmnl_cli.logs.screening import LogEvidence, Omissions
from mmnl_cli.messages import report_progress
from mmnl_cli.model.features import FeatureColumn, feature_ids
from mmnl_cli.tables.batches import one_behind
from mmnl_cli.tables.sources import TableInput

logger = logging.getLogger(__name__)


class LocalStore:
    """See `Store`. Batches are sorted into buckets as they come, and a range of buckets is a shard."""

    def __init__(
        self,
        sources: Sequence[TableInput],
        options: ReaderOptions,
        features: Sequence[FeatureColumn],
        budget: Budget,
        scratch: str | None,
    ) -> None:
        self._open_reader = partial(
            LogReader, sources, options, features=features, batch_offers=memory.BATCH_OFFERS
        )
        self._feature_count = len(feature_ids(features))
        self._budget = budget
        # The factors' size is unknown until the end, so unpacked batches get only a part of the room.
        self._unpacked = SpillingStore((budget.limit - memory.BASELINE) / 4, scratch)
        self._packed = SpillingStore(0, scratch)
        self._batches: list[KeptBatch] = []

    def read(self, omissions: Omissions) -> tuple[CountedLog, LogEvidence]:
        """See `Store`."""
        self._forget_batches()
        reader = self._open_reader(omissions=omissions)
        counts = Counts(self._feature_count)
        shop = ShopCounts()

        def take_in(log: ChoiceLog) -> None:
            counts.add(log)
            self._batches.append(KeptBatch.of(bucket(log), self._unpacked))

        with one_behind(take_in, threads=self._budget.threads) as hand_over:
            for log in reader:
                self._budget.spare(len(reader.type_ids), len(reader.item_ids))  # so as to give up early
                shop.add(log, reader)
                hand_over(log)
                report_progress(f"Reading: {counts.rows:,} observations")
        return CountedLog(reader.type_ids, reader.item_ids, counts, shop), reader.review

    def likelihood(self, summary: LogSummary, folds: Folds, provider: Provider | None = None) -> Likelihood:
        """See `Store`."""
        report_progress("Indexing")
        budget = self._budget
        types = len(summary.type_ids)
        items = len(summary.item_ids)
        room = budget.spare(types, items) - self._unpacked.held
        packer = Packer.of(summary, folds, provider)
        packing = plan_packing(packer, self._batches, room, budget.threads, budget.rank)
        self._packed.budget = room - packing.working_bytes
        shards = packing.run(partial(keep, self._packed))
        self._forget_batches()
        logger.debug(
            "%s offers take %.0f MB in memory and %.0f MB on disk.",
            f"{summary.counts.offers:,}",
            self._packed.held / 1e6,
            self._packed.spilled / 1e6,
        )
        rank = budget.affordable_rank(types, items, log_bytes=self._packed.held)
        return Likelihood(summary, folds, shard_set(shards, budget.threads), rank)

    def close(self) -> None:
        """Give up the scratch files."""
        self._unpacked.close()
        self._packed.close()

    def _forget_batches(self) -> None:
        self._batches.clear()  # in place, since the packing holds this list too
        self._unpacked.clear()
        memory.release_freed()


def keep(store: SpillingStore, shard: AnyShard) -> KeptShard | KeptShelves:
    """Hand a shard of either layout to the store."""
    if isinstance(shard, ShelfShard):
        return KeptShelves.of(shard, store)
    return KeptShard.of(shard, store.keep(shard))


def shard_set(shards: Sequence[Any], threads: int) -> Shards:
    """What `keep` gave for the shards of one log, which have one layout, ready for passes."""
    if isinstance(shards[0], KeptShelves):
        return ShelfSet(shards, threads)
    return DenseSet(shards, threads) if shards[0].is_dense else ShardSet(shards, threads)
