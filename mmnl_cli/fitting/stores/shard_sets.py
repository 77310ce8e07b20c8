"""Running the kernels over the shards of one machine, on several threads."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Codes, Flags, Integers, Reals, offsets_of
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.compiled.simd import LANES, aligned, aligned_zeros
from mmnl_cli.compiled.threads import in_parallel
from mmnl_cli.fitting.likelihood import choice_set_kernel, pooled_kernel, type_kernel
from mmnl_cli.fitting.likelihood.category_passes import Members, member_shards
from mmnl_cli.fitting.likelihood.choice_set_kernel import ChoiceSetShard
from mmnl_cli.fitting.likelihood.mixture_kernel import NO_MIXTURE
from mmnl_cli.fitting.likelihood.passes import (
    FixedTerms,
    GroupTotals,
    MixtureSums,
    Query,
    Scores,
    Summarise,
    Sums,
    Tabulate,
)
from mmnl_cli.fitting.likelihood.type_kernel import TypeShard, from_panels, to_panels
from mmnl_cli.logs.scratch import ScratchStore

# Work is counted in offers.
THREAD_WORK = 200_000  # with less than this, waking a thread costs more than it saves
_PAIR_WORK = 4
_TILE_WORK = 100  # beside that of its places

_NO_SCORES = Scores(np.zeros(0), np.zeros(0), np.zeros(0))


@dataclass(frozen=True)
class StoredShard:
    """A shard in memory or on disk."""

    load: Callable[[], Any]
    load_pooled: Callable[[], Any] | None = None  # the same with everybody as one type, if it has that form

    @classmethod
    def of(cls, store: ScratchStore, shard: TypeShard | ChoiceSetShard) -> Self:
        """Hand the shard to the store."""
        load: Callable[[], Any] = store.keep_arrays(shard)
        if isinstance(shard, ChoiceSetShard):
            return cls(load, store.keep_arrays(shard.pooled()) if shard.can_pool else None)
        return cls(load, (lambda: load().pooled()) if shard.is_dense else None)  # too cheap to be kept


def shard_set(shards: Sequence[StoredShard], threads: int, store: ScratchStore) -> "ShardSet":
    """Make the shards of a log, which have one layout, ready for passes. New shards go to the store."""
    first = shards[0].load()
    if isinstance(first, ChoiceSetShard):
        return ChoiceSetShardSet(shards, threads, store)
    return (DenseShardSet if first.is_dense else TypeShardSet)(shards, threads, store)


class ShardSet(ABC):
    """The `Shards` of one machine. Each thread takes an equal share of each shard's work.

    Every thread has sums of its own for the items, but not for the types, which may be many. Only one adds
    to a type's row. Any other that meets the type gets a *spare* row for it, which is added in at the end.
    """

    def __init__(self, shards: Sequence[StoredShard], threads: int, store: ScratchStore) -> None:
        self.shards = shards
        self._most_threads = threads
        self._store = store
        work, scratch_shapes = zip(*(self._measure(shard.load()) for shard in shards), strict=True)
        self._scratch_shape = max(scratch_shapes)
        self._row_count = sum(shard.load().row_weights.shape[1] for shard in shards)
        total = sum(int(running[-1]) for running in work)
        self._threads = range(int(np.clip(total // THREAD_WORK, 1, threads)))
        shares = np.linspace(0, 1, len(self._threads) + 1)
        # In each shard, thread t has from cuts[t] to cuts[t + 1].
        self._cuts = [np.searchsorted(running, shares * running[-1]).tolist() for running in work]
        self._targets, self._spare_types = self._assign_rows()

    def sweep(self, query: Query) -> Sums:
        if query.pooled and self._pooled:
            return self._pooled._sweep(query)
        if query.curvature or not query.pooled:
            return self._sweep(query)
        # One utility for each item takes the place of its factors.
        everybody = query.u[:1]
        utilities = query.v @ everybody.T
        ones = np.ones((len(query.u), 1), query.u.dtype)
        sums = self._sweep(query._replace(u=ones, v=utilities, left=ones, right=utilities))
        return Sums(sums.rows * everybody, sums.loss)

    def _sweep(self, query: Query) -> Sums:
        types = len(query.u)
        spares = len(self._spare_types)
        dtype = query.u.dtype
        sums = aligned_zeros((spares + types + len(query.v), query.right.shape[1]), dtype)
        prepared = self._prepare(_with_writable_terms(query))

        def sweep_share(thread: int) -> Sums:
            item_sums = aligned_zeros(query.right.shape, dtype)
            scratch = aligned_zeros(self._scratch_shape, dtype)
            loss = 0.0
            for shard, cuts, targets in zip(self.shards, self._cuts, self._targets, strict=True):
                outputs = targets[thread], sums, item_sums, _NO_SCORES
                loss += self._run(shard.load(), cuts[thread], cuts[thread + 1], prepared, *outputs, scratch)
            return Sums(item_sums, loss)

        shares = in_parallel(sweep_share, self._threads)
        rows = sums[spares:]
        _add_rows(rows, self._spare_types, sums[:spares])
        for share in shares:
            rows[types:] += share.rows
        return Sums(rows, sum(share.loss for share in shares))

    def mix(self, query: Query) -> MixtureSums:
        if query.pooled and self._pooled:
            return self._pooled.mix(query)
        prepared = self._prepare(_with_writable_terms(query))

        def mix_share(thread: int) -> tuple[Any, ...]:
            mixture = query.mixture.for_thread(self._scratch_shape[1])
            loss = 0.0
            for shard, cuts in zip(self.shards, self._cuts, strict=True):
                loss += self._run_without_sums(shard.load(), cuts, thread, prepared._replace(mixture=mixture))
            return loss, *mixture[-4:], self._row_count / len(self._threads)

        return MixtureSums.total(in_parallel(mix_share, self._threads))

    def score(self, queries: Sequence[Query], summarise: Summarise, *, by_category: bool) -> GroupTotals:
        parts = []
        for shard, scores in self._scored(queries):
            groups = shard.row_categories if by_category else shard.types
            of_blocks = summarise(shard, scores)
            # Blocks are added up at once, or the result could be as long as the log.
            met = np.flatnonzero(np.bincount(groups)).astype(np.int32)
            parts.append((met, GroupTotals(groups, of_blocks).by_group().T[met]))
        return GroupTotals(*map(np.concatenate, zip(*parts, strict=True)))

    def tabulate(self, queries: Sequence[Query], tabulate: Tabulate) -> pl.DataFrame:
        return pl.concat(tabulate(shard, scores) for shard, scores in self._scored(queries))

    def _scored(self, queries: Sequence[Query]) -> Iterator[tuple[Any, list[Scores]]]:
        prepared = [self._prepare(_with_writable_terms(query)) for query in queries]
        for stored, cuts in zip(self.shards, self._cuts, strict=True):
            shard = stored.load()
            yield shard, [self._scores(shard, cuts, query) for query in prepared]

    def _scores(self, shard: Any, cuts: list[int], query: Query) -> Scores:
        rows = shard.row_weights.shape[1]
        log_odds = np.empty(rows if len(query.fixed.dissimilarities) else 0)
        scores = Scores(np.empty(rows), log_odds, np.empty(len(shard.choice_unit_weights)))
        in_parallel(lambda thread: self._run_without_sums(shard, cuts, thread, query, scores), self._threads)
        return scores

    def _run_without_sums(
        self, shard: Any, cuts: list[int], thread: int, query: Query, scores: Scores = _NO_SCORES
    ) -> float:
        no_sums = np.zeros((0, 0), query.u.dtype)
        outputs = np.zeros(0, np.int32), no_sums, no_sums, scores
        scratch = aligned_zeros(self._scratch_shape, query.u.dtype)
        query = query._replace(fixed=query.fixed._replace(period_weights=np.zeros(0)))
        return self._run(shard, cuts[thread], cuts[thread + 1], query, *outputs, scratch)

    @cached_property
    def _pooled(self) -> Self | None:
        shards = [StoredShard(shard.load_pooled) for shard in self.shards if shard.load_pooled]
        return type(self)(shards, self._most_threads, self._store) if shards else None

    def _prepare(self, query: Query) -> Query:
        """Put the matrices in the form that the kernel takes, once for all shards and threads."""
        v = aligned(query.v)
        right = v if query.right is query.v else aligned(query.right)
        return query._replace(u=writable(query.u), v=v, left=writable(query.left), right=right)

    @abstractmethod
    def _measure(self, shard: Any) -> tuple[Integers, tuple[int, int]]:
        """Return the running total of work over the kernel's units, and the shape of its scratch space."""

    @abstractmethod
    def _assign_rows(self) -> tuple[list[list[Codes]], Codes]:
        """Return the kernel's `targets` by shard and thread; and the spare rows' types, which come first."""

    @abstractmethod
    def _run(self, *arguments: Any) -> float:
        """Call the kernel, with the arguments of `type_kernel.sweep`."""


class TypeShardSet(ShardSet):
    """Shards by type, whose unit of work is a block."""

    def _measure(self, shard: TypeShard) -> tuple[Integers, tuple[int, int]]:
        offers = shard.offer_offsets[shard.row_offsets].astype(np.int64)
        pairs = shard.pair_offsets.astype(np.int64)
        longest = int(np.diff(offers + pairs).max())
        return offers + _PAIR_WORK * pairs, (type_kernel.SCRATCH_ROWS, longest // 16 * 16 + 16)

    def _assign_rows(self) -> tuple[list[list[Codes]], Codes]:
        """Give a spare row to each block but a type's first."""
        of_shards = [shard.load().types.copy() for shard in self.shards]  # a view would keep the shard mapped
        types = np.concatenate(of_shards)
        needs_spare = np.ones(len(types), bool)
        needs_spare[np.unique(types, return_index=True)[1]] = False
        targets, spare_types = _with_spare_rows(types, needs_spare)
        ends = np.cumsum([len(own) for own in of_shards])
        return [[own] * len(self._threads) for own in np.split(targets, ends[:-1])], spare_types

    def _run(self, *arguments: Any) -> float:
        shard, first, last, query, *outputs = arguments
        return type_kernel.sweep(_weighted(shard, query), first, last, query, *outputs)


class DenseShardSet(TypeShardSet):
    """Dense shards by type. Columns of zeros, such as the padding, are left out of their products."""

    @cached_property
    def _features(self) -> int:
        return len(self.shards[0].load().features)

    def _in_slots(self, v: Reals) -> Reals:
        """Put V in panels, with the features first."""
        return to_panels(np.roll(v, self._features, axis=0))

    def _prepare(self, query: Query) -> Query:
        width = max(_width(query.u), _width(query.v))
        u = query.u[:, :width]
        v = self._in_slots(query.v[:, :width])
        left = u if query.left is query.u else query.left[:, : _width(query.left)]
        right = v if query.right is query.v else self._in_slots(query.right[:, : _width(query.right)])
        return query._replace(u=u, v=v, left=left, right=right)

    def _run(self, *arguments: Any) -> float:
        shard, first, last, query, targets, type_sums, item_sums, scores, scratch = arguments
        types = shard.types[first:last]
        u = to_panels(query.u[types])
        left = u if query.left is query.u else to_panels(query.left[types])
        block_sums = aligned_zeros((len(u), query.right.shape[1]), u.dtype)
        used_sums = item_sums[:, : left.shape[1] // LANES]
        slot_sums = self._in_slots(used_sums)
        query = query._replace(u=u, left=left)
        shard = _weighted(shard, query)
        loss = type_kernel.sweep_dense(shard, first, last, query, block_sums, slot_sums, scores, scratch)
        if len(item_sums):
            of_blocks = from_panels(block_sums, len(types))
            type_sums[targets[first:last], : of_blocks.shape[1]] = of_blocks
            used_sums[:] = np.roll(from_panels(slot_sums, len(item_sums)), -self._features, axis=0)
        return loss


class ChoiceSetShardSet(ShardSet):
    """Shards by choice set, whose unit of work is a tile. With categories, they are `CategoryShards`."""

    def by_member(self, categories: Flags) -> tuple[Self, Members]:
        shards, members = member_shards([shard.load for shard in self.shards], categories)
        stored = [StoredShard(self._store.keep_arrays(shard)) for shard in shards]
        return type(self)(stored, self._most_threads, self._store), members

    def _measure(self, shard: ChoiceSetShard) -> tuple[Integers, tuple[int, int]]:
        places = np.diff(shard.slot_offsets)[shard.tile_sets] * LANES
        return offsets_of(places + _TILE_WORK), (choice_set_kernel.SCRATCH_ROWS, int(places.max()))

    def _assign_rows(self) -> tuple[list[list[Codes]], Codes]:
        """Give a spare row to each thread but the first that meets a type."""
        types = np.arange(max(shard.load().types.max() for shard in self.shards) + 1, dtype=np.int32)
        met = np.zeros((len(self._threads), len(types)), bool)
        for stored, cuts in zip(self.shards, self._cuts, strict=True):
            shard = stored.load()
            for thread, own in enumerate(np.split(shard.types, shard.tile_offsets[cuts[1:-1]])):
                met[thread, own] = True
        needs_spare = np.zeros_like(met)
        needs_spare[1:] = met[1:] & np.logical_or.accumulate(met[:-1])
        targets, spare_types = _with_spare_rows(np.tile(types, (len(met), 1)), needs_spare)
        return [list(targets)] * len(self.shards), spare_types

    def _run(self, *arguments: Any) -> float:
        shard, first, last, query, _, _, item_sums, _, scratch = arguments
        if query.v.shape[1] > 1:
            return choice_set_kernel.sweep(*arguments)
        sums = np.zeros(len(item_sums))
        loss = pooled_kernel.sweep(shard, first, last, query, sums, scratch, np.zeros(scratch.shape[1]))
        item_sums[:, 0] += sums
        return loss


def writable(array: Reals) -> Reals:
    """Copy an array that is read-only, as one from the network may be. Numba would compile anew for it."""
    return np.require(array, requirements=["C", "W", "A"])


def _with_writable_terms(query: Query) -> Query:
    return query._replace(fixed=FixedTerms(*map(writable, query.fixed)), mixture=NO_MIXTURE)


def _weighted(shard: TypeShard, query: Query) -> TypeShard:
    """Multiply a shard's weights by those of their periods, if there are any."""
    if not len(query.fixed.period_weights):
        return shard
    of_rows = query.fixed.period_weights[shard.row_occasions[:, 0]]
    choice_weights = shard.choice_weights * of_rows[shard.choice_rows]
    return shard._replace(row_weights=shard.row_weights * of_rows, choice_weights=choice_weights)


def _with_spare_rows(types: Codes, needs_spare: Flags) -> tuple[Codes, Codes]:
    """Return the row of the sums for each entry of `types`, and the type of each spare row."""
    spare_types = types[needs_spare]
    targets = types + len(spare_types)
    targets[needs_spare] = np.arange(len(spare_types))
    return targets, spare_types


def _width(matrix: Reals) -> int:
    """Count the columns up to the last that is not all zero."""
    width = matrix.shape[1]
    while width and not matrix[:, width - 1].any():
        width -= 1
    return width


@kernel
def _add_rows(sums: Reals, targets: Codes, rows: Reals) -> None:
    """Add rows[k] to sums[targets[k]]. It is many times quicker than `np.add.at`."""
    for k in range(len(targets)):
        target = sums[targets[k]]
        row = rows[k]
        for column in range(len(row)):
            target[column] += row[column]
