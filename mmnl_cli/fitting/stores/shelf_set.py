"""Running the kernel over shards of shelves on one machine, on several threads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from mmnl_cli.arrays import Codes, Flags, Reals
from mmnl_cli.compiled.threads import in_parallel
from mmnl_cli.compiled.vectors import LANES, aligned, aligned_zeros
from mmnl_cli.fitting.likelihood import shelf_kernel
from mmnl_cli.fitting.likelihood.kernel import add_segments
from mmnl_cli.fitting.likelihood.passes import Factors, Query, Scores, Segments, Summarise, Sums
from mmnl_cli.fitting.likelihood.pooling import can_pool, pooled
from mmnl_cli.fitting.likelihood.shelf_kernel import ShelfShard
from mmnl_cli.fitting.likelihood.shop.deviations import Members
from mmnl_cli.fitting.likelihood.shop.member_shards import member_shards
from mmnl_cli.fitting.stores.shard_set import share_out
from mmnl_cli.fitting.stores.spilling import SpillingStore
from mmnl_cli.logs.choice_log import offsets_of

_TILE_WORK = 100  # beside that of its places, each of which is about as much as an offer's
_NO_SCORES = Scores(np.zeros(0), np.zeros(0))

Load = Callable[[], ShelfShard]


@dataclass(frozen=True)
class KeptShelves:
    """A shard of shelves, in memory or on disk."""

    load: Load
    store: SpillingStore
    load_pooled: Load | None = None  # None if its rows cannot be pooled

    @classmethod
    def of(cls, shard: ShelfShard, store: SpillingStore) -> Self:
        """Hand the shard to the store."""
        return cls(store.keep(shard), store, store.keep(pooled(shard)) if can_pool(shard) else None)


class ShelfSet:
    """See `CategoryShards`. Each thread takes an equal share of each shard's work.

    The first thread that meets a type adds straight to that type's sums. Any other gets a *spare* row for it,
    so that no thread needs a copy of all the types' sums.
    """

    def __init__(self, shards: Sequence[KeptShelves], threads: int) -> None:
        self.shards = [shard.load for shard in shards]
        self._store = shards[0].store
        self._most_threads = threads
        pooled_shards = [KeptShelves(shard.load_pooled, shard.store) for shard in shards if shard.load_pooled]
        self._pooled = ShelfSet(pooled_shards, threads) if pooled_shards else None
        work = []
        longest = 0
        for load in self.shards:
            shard = load()
            places = np.diff(shard.shelf_offsets)[shard.tile_shelves] * LANES
            work.append(offsets_of(places + _TILE_WORK))
            longest = max(longest, int(places.max()))
        self._scratch_shape = shelf_kernel.SCRATCH_ROWS, longest
        self._cuts = share_out(work, threads)
        self._threads = range(len(self._cuts[0]) - 1)
        self._targets, self._spare_types = self._assign_rows()

    def sweep(self, query: Query) -> Sums:
        """See `Shards`."""
        if query.pooled and self._pooled:
            return self._pooled.sweep(query)
        v = aligned(query.v)
        query = query._replace(v=v, right=v if query.right is query.v else aligned(query.right))
        spares = len(self._spare_types)
        type_rows = len(query.u)
        sums = aligned_zeros((spares + type_rows + len(v), query.right.shape[1]), v.dtype)

        def sweep_share(thread: int) -> Sums:
            item_sums = aligned_zeros(query.right.shape, v.dtype)  # its own
            shards = zip(self.shards, self._cuts, strict=True)
            losses = [
                self._visit(load(), cuts, query, sums, item_sums, _NO_SCORES, thread) for load, cuts in shards
            ]
            return Sums(item_sums, sum(losses))

        shares = in_parallel(sweep_share, self._threads)
        rows = sums[spares:]
        add_segments(rows, self._spare_types, sums[:spares])
        for share in shares:
            rows[type_rows:] += share.rows
        return Sums(rows, sum(share.loss for share in shares))

    def score(self, fits: Sequence[Factors], summarise: Summarise) -> Segments:
        """See `Shards`. Rows are added up by type, or the result would be as long as the log."""
        return self._score(fits, summarise, lambda shard: shard.types)

    def score_categories(self, fits: Sequence[Factors], summarise: Summarise) -> Segments:
        """See `CategoryShards`."""
        return self._score(fits, summarise, lambda shard: shard.row_categories)

    def by_member(self, categories: Flags) -> tuple["ShelfSet", Members]:
        """See `CategoryShards`."""
        shards, members = member_shards(self.shards, categories)
        kept = [KeptShelves(self._store.keep(shard), self._store) for shard in shards]
        return ShelfSet(kept, self._most_threads), members

    def _score(
        self, fits: Sequence[Factors], summarise: Summarise, groups_of: Callable[[ShelfShard], Codes]
    ) -> Segments:
        types = []
        totals = []
        for load, cuts in zip(self.shards, self._cuts, strict=True):
            shard = load()
            of_rows = summarise(shard, [self._scores(shard, cuts, u, v) for u, v in fits])
            groups = groups_of(shard)
            met = np.flatnonzero(np.bincount(groups))
            types.append(met.astype(np.int32))
            totals.append(np.column_stack([np.bincount(groups, column)[met] for column in of_rows.T]))
        return Segments(np.concatenate(types), np.concatenate(totals))

    def _scores(self, shard: ShelfShard, cuts: list[int], u: Reals, v: Reals) -> Scores:
        scores = Scores(np.empty(len(shard.types)), np.empty(len(shard.choice_unit_weights)))
        query = Query(u, v, u, v, fold=0, curvature=False)
        no_sums = u[:0]
        in_parallel(partial(self._visit, shard, cuts, query, no_sums, no_sums, scores), self._threads)
        return scores

    def _visit(
        self,
        shard: ShelfShard,
        cuts: list[int],
        query: Query,
        type_sums: Reals,
        item_sums: Reals,
        scores: Scores,
        thread: int,
    ) -> float:
        """Run the kernel on a thread's share of a shard."""
        return shelf_kernel.sweep(
            shard,
            cuts[thread],
            cuts[thread + 1],
            query.fold,
            query.curvature,
            query.u,
            query.v,
            query.left,
            query.right,
            self._targets[thread],
            type_sums,
            item_sums,
            scores.log_sums,
            scores.choices,
            aligned_zeros(self._scratch_shape, query.u.dtype),
            np.empty(LANES, np.int32),
        )

    def _assign_rows(self) -> tuple[Codes, Codes]:
        """(threads, types) the row that each adds to; and the types of the spare rows, which come first."""
        types = max(int(load().types.max()) for load in self.shards) + 1
        met = np.zeros((len(self._threads), types), bool)
        for load, cuts in zip(self.shards, self._cuts, strict=True):
            shard = load()
            for thread, own in enumerate(np.split(shard.types, shard.tile_offsets[cuts[1:-1]])):
                met[thread, own] = True
        needs_spare = np.zeros_like(met)
        needs_spare[1:] = met[1:] & np.logical_or.accumulate(met[:-1])
        spare_types = np.nonzero(needs_spare)[1].astype(np.int32)
        targets = np.tile(np.arange(types, dtype=np.int32) + len(spare_types), (len(met), 1))
        targets[needs_spare] = np.arange(len(spare_types))
        return targets, spare_types
