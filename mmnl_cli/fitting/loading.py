"""Reading a log into shards on this machine: in memory as far as the limit allows, and on disk beyond it."""

import logging
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

import numpy as np

from mmnl_cli.compiled.threads import in_parallel
from mmnl_cli.fitting import memory
from mmnl_cli.fitting.buckets import Bucketed, Piece, bucket, concatenate, plan
from mmnl_cli.fitting.census import Census, Tally
from mmnl_cli.fitting.packing import Packer
from mmnl_cli.fitting.request import Request
from mmnl_cli.fitting.shards import KeptShard, Likelihood, ShardSet
from mmnl_cli.fitting.storage import Store
from mmnl_cli.logs.reading import LogReader

logger = logging.getLogger(__name__)


@contextmanager
def load(reader: LogReader, request: Request) -> Iterator[Likelihood]:
    """Read the log once, and keep it for as long as the context lasts."""
    settings = request.settings
    limit, threads = settings.memory_limit or memory.default_limit(), request.threads

    def spare() -> float:
        types, items = len(reader.type_ids), len(reader.item_ids)
        request.check_size(reader.name, types, items)
        return memory.spare(limit, types, items, min(request.first_rank, types, items), threads)

    # The factors' size is unknown until the end, so unpacked batches get only a part of the room.
    raw, packed = Store((limit - memory.BASELINE) / 4, settings.scratch), Store(0, settings.scratch)
    with closing(packed):
        with closing(raw):
            tally, batches, offers = Tally(len(settings.features)), [], []
            for log in reader:
                spare()
                tally.count(log)
                batch = bucket(log)
                batches.append(raw.keep(batch))
                offers.append(batch.offers)
                request.report(f"Reading: {tally.rows:,} observations")
            census = request.census(reader.name, reader.type_ids, reader.item_ids, tally)
            room = spare() - raw.held
            packers = int(np.clip(room / 2 / memory.PACKING, 1, threads))
            packed.budget = room - packers * memory.PACKING
            request.report("Indexing")
            packer = Packer.of(census, request.folds(census))
            shards = pack_all(packer, batches, list(plan(np.array(offers))), packed, packers)
            del batches, batch, log
        _describe(census, packed)
        rank = memory.affordable_rank(
            limit - packed.held, len(census.type_ids), len(census.item_ids), threads
        )
        yield Likelihood(census, packer.folds, ShardSet(shards, threads), rank)


def pack_all(
    packer: Packer, batches: list[Callable[[], Bucketed]], pieces: list[Piece], store: Store, threads: int
) -> list[KeptShard]:
    """Make a shard of each piece, a few at a time."""

    def pack(piece: Piece) -> KeptShard:
        shard = packer.pack(
            concatenate([batches[b]().select(piece.first, piece.last) for b in piece.batches])
        )
        return KeptShard.of(shard, store.keep(shard))

    return [s for at in range(0, len(pieces), threads) for s in in_parallel(pack, pieces[at : at + threads])]


def _describe(census: Census, store: Store) -> None:
    place = f"{store.held / 1e6:,.0f} MB in memory and {store.spilled / 1e6:,.0f} MB on disk"
    logger.debug("%s offers take %s.", f"{census.tally.offers:,}", place)
