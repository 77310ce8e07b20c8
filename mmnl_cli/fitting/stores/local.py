"""Reading a log into shards on this machine: in memory as far as the limit allows, and on disk beyond it."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mmnl_cli.compiled.threads import in_parallel
from mmnl_cli.fitting.likelihood.counts import Tally
from mmnl_cli.fitting.likelihood.passes import KeptShard, Likelihood, ShardSet
from mmnl_cli.fitting.settings import Request
from mmnl_cli.fitting.stores import memory
from mmnl_cli.fitting.stores.buckets import Bucketed, Piece, bucket, plan
from mmnl_cli.fitting.stores.packing import Packer
from mmnl_cli.fitting.stores.storage import Store
from mmnl_cli.logs.choice_log import concatenate
from mmnl_cli.logs.omissions import Omissions
from mmnl_cli.logs.options import LogOptions
from mmnl_cli.logs.reading import LogReader
from mmnl_cli.logs.review.review import Review
from mmnl_cli.tables.sources import Source, describe

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Unpacked:
    """A log that has been read, but not yet brought together by type."""

    type_ids: pl.Series
    item_ids: pl.Series
    tally: Tally
    batches: list[Callable[[], Bucketed]]
    offers: NDArray[np.int64]  # (batches, buckets)


@contextmanager
def load(sources: Sequence[Source], options: LogOptions, request: Request) -> Iterator[Likelihood]:
    """Read the log, and keep it for as long as the context lasts."""
    settings = request.settings
    name = describe(sources)
    limit = settings.memory_limit or memory.default_limit()
    # The factors' size is unknown until the end, so unpacked batches get only a part of the room.
    unpacked_store = Store((limit - memory.BASELINE) / 4, settings.scratch)
    shard_store = Store(0, settings.scratch)

    def spare_memory(types: int, items: int) -> float:
        request.check_size(name, types, items)
        return memory.spare(limit, types, items, min(request.first_rank, types, items), request.threads)

    def read(omissions: Omissions) -> tuple[_Unpacked, Review]:
        unpacked_store.clear()
        reader = LogReader(
            sources,
            options,
            features=settings.features,
            batch_offers=memory.BATCH_OFFERS,
            omissions=omissions,
        )
        tally = Tally(len(settings.features))
        batches, offers = [], []
        for log in reader:
            spare_memory(len(reader.type_ids), len(reader.item_ids))
            tally.count(log)
            batch = bucket(log)
            batches.append(unpacked_store.keep(batch))
            offers.append(batch.offers)
            request.report(f"Reading: {tally.rows:,} observations")
        return _Unpacked(reader.type_ids, reader.item_ids, tally, batches, np.array(offers)), reader.review

    with closing(shard_store):
        with closing(unpacked_store):
            screened = request.read(read, sources, options)
            log = screened.result
            census = request.census(name, log.type_ids, log.item_ids, log.tally, screened)
            sizes = len(log.type_ids), len(log.item_ids)
            room = spare_memory(*sizes) - unpacked_store.held
            packers = int(np.clip(room / 2 / memory.PACKING, 1, request.threads))
            shard_store.budget = room - packers * memory.PACKING
            request.report("Indexing")
            packer = Packer.of(census, request.folds(census))
            shards = pack_all(packer, log.batches, list(plan(log.offers)), shard_store, packers)
            del log, screened
        logger.debug(
            "%s offers take %.0f MB in memory and %.0f MB on disk.",
            f"{census.tally.offers:,}",
            shard_store.held / 1e6,
            shard_store.spilled / 1e6,
        )
        rank = memory.affordable_rank(limit - shard_store.held, *sizes, request.threads)
        yield Likelihood(census, packer.folds, ShardSet(shards, request.threads), rank)


def pack_all(
    packer: Packer, batches: list[Callable[[], Bucketed]], pieces: list[Piece], store: Store, threads: int
) -> list[KeptShard]:
    """Make a shard of each piece, a few at a time."""

    def pack(piece: Piece) -> KeptShard:
        parts = [batches[batch]().select(piece.first, piece.last) for batch in piece.batches]
        log = concatenate(parts)
        del parts
        shard = packer.pack(log)
        return KeptShard.of(shard, store.keep(shard))

    shards = []
    for start in range(0, len(pieces), threads):
        shards += in_parallel(pack, pieces[start : start + threads])
    return shards
