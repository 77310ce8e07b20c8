"""What a fit asks of a store, and the store on this machine."""

import ctypes
import logging
import sys
from collections.abc import Sequence
from functools import partial
from typing import Protocol

import polars as pl

from mmnl_cli.fitting.likelihood.folds import Folds
from mmnl_cli.fitting.likelihood.log_counts import CountedLog
from mmnl_cli.fitting.likelihood.log_summary import LogSummary, Provider
from mmnl_cli.fitting.likelihood.passes import Likelihood
from mmnl_cli.fitting.stores import planning
from mmnl_cli.fitting.stores.buckets import StoredBatch
from mmnl_cli.fitting.stores.packing import Packer
from mmnl_cli.fitting.stores.planning import Budget, PackingPlan
from mmnl_cli.fitting.stores.shard_sets import StoredShard, shard_set
from mmnl_cli.logs.choice_log import ChoiceLog
from mmnl_cli.logs.log_columns import ReaderOptions
from mmnl_cli.logs.log_reader import LogReader
from mmnl_cli.logs.scratch import ScratchStore
from mmnl_cli.logs.screening import LogEvidence, Omissions
from mmnl_cli.messages import report_progress
from mmnl_cli.model.features import FeatureColumn, feature_ids
from mmnl_cli.tables.discovery import expand
from mmnl_cli.tables.locations import file_size, is_url
from mmnl_cli.tables.sources import File, TableInput

logger = logging.getLogger(__name__)

_LONG_LOG = 100e6  # bytes, beside which a larger batch adds little to the peak of memory
_IF_DISK_IS_FULL = "Name a folder with more free space in --scratch, or raise --memory-limit."


class Store(Protocol):
    """A log is read into a store, again if screening leaves rows out, and then packed for the kernel."""

    def read(self, omissions: Omissions) -> tuple[CountedLog, LogEvidence]:
        """Read the log without the `omissions`, in place of any earlier reading."""

    def likelihood(self, summary: LogSummary, folds: Folds, provider: Provider | None = None) -> Likelihood:
        """Pack what was read into shards. The result works until the store is closed.

        A `provider` gives the values of the summary's derived features.
        """


class LocalStore:
    """A `Store` in memory as far as the budget allows, and in the `scratch` folder beyond that."""

    def __init__(
        self,
        sources: Sequence[TableInput],
        options: ReaderOptions,
        features: Sequence[FeatureColumn],
        budget: Budget,
        scratch: str | None,
    ) -> None:
        self._open_reader = partial(
            LogReader,
            sources,
            options,
            features=features,
            batch_offers=budget.batch_offers(
                is_long=bool(options.category_col) or _local_bytes(sources) > _LONG_LOG
            ),
        )
        self._feature_count = len(feature_ids(features))
        self._budget = budget
        self._has_history = options.with_visits
        # The factors' size is unknown until the end, so unpacked batches get only a part of the memory.
        self._unpacked = ScratchStore((budget.limit - planning.BASELINE) / 4, scratch, fix=_IF_DISK_IS_FULL)
        self._packed = ScratchStore(0, scratch, fix=_IF_DISK_IS_FULL)
        self._batches: list[StoredBatch] = []

    def read(self, omissions: Omissions) -> tuple[CountedLog, LogEvidence]:
        self._forget_batches()
        reader = self._open_reader(omissions=omissions)
        counted = CountedLog.read(
            reader,
            self._feature_count,
            keep=self._keep,
            threads=self._budget.threads,
            check_size=self._budget.spare,
        )
        return counted, reader.evidence

    def likelihood(self, summary: LogSummary, folds: Folds, provider: Provider | None = None) -> Likelihood:
        report_progress("Indexing")
        budget = self._budget
        types = len(summary.type_ids)
        items = len(summary.item_ids)
        memory = budget.spare(types, items) - self._unpacked.held
        packer = Packer.of(summary, folds, provider)
        plan = PackingPlan(packer, self._batches, memory, budget.threads, budget.rank)
        self._packed.budget = memory - plan.working_bytes
        shards = plan.run(partial(StoredShard.of, self._packed))
        self._forget_batches()
        logger.debug(
            "%s offers take %.0f MB in memory and %.0f MB on disk.",
            f"{summary.counts.offers:,}",
            self._packed.held / 1e6,
            self._packed.spilled / 1e6,
        )
        rank = budget.affordable_rank(types, items, log_bytes=self._packed.held)
        return Likelihood(summary, folds, shard_set(shards, budget.threads, self._packed), rank)

    def close(self) -> None:
        """Delete the scratch files."""
        self._unpacked.clear()
        self._packed.clear()

    def _keep(self, log: ChoiceLog, categories: pl.Series | None) -> None:
        # Without times, the folds are drawn from all that a type did, and so its rows must stay together.
        self._batches.append(StoredBatch.of(log, self._unpacked, categories if self._has_history else None))

    def _forget_batches(self) -> None:
        self._batches.clear()  # in place, since the plan holds this list too
        self._unpacked.clear()
        # The budget gives this memory to the factors, but glibc would keep it for the threads that freed it.
        if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
            trim(0)


def _local_bytes(sources: Sequence[TableInput]) -> int:
    paths = [source.path for source in expand(sources) if isinstance(source, File)]
    return sum(file_size(path) or 0 for path in paths if not is_url(path))
