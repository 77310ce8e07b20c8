"""Running the kernel over dense shards, whose passes are matrix products."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from mmnl_cli.arrays import Reals
from mmnl_cli.compiled.threads import in_parallel
from mmnl_cli.compiled.tiles import from_panels, to_panels, zero_panels
from mmnl_cli.compiled.vectors import LANES, aligned_zeros
from mmnl_cli.fitting.likelihood import kernel
from mmnl_cli.fitting.likelihood.kernel import Shard
from mmnl_cli.fitting.likelihood.passes import Query, Scores, Sums
from mmnl_cli.fitting.stores.shard_set import KeptShard, ShardSet

_LANES = np.arange(LANES, dtype=np.uint32)
_POOLED_OFFERS = 1 << 15  # in a segment, roughly: few enough to be summed in float32


class DenseSet(ShardSet):
    """See `Shards`. Columns of zeros, such as the padding, are left out of the products."""

    def _sweep_pooled(self, query: Query) -> Sums:
        return self._pooled.sweep(query._replace(pooled=False))

    def _sweep(self, query: Query) -> Sums:
        u, v = _trimmed(query.u, query.v)
        v_panels = self._slot_panels(v)
        if query.left is query.u and query.right is query.v:
            left = u
            right_panels = v_panels
        else:
            left = query.left[:, : _width(query.left)]
            right_panels = self._slot_panels(query.right[:, : _width(query.right)])
        right_width = right_panels.shape[1] // LANES
        segment_sums = np.zeros((len(self._types), query.left.shape[1]), u.dtype)
        losses = np.empty(len(self._types))

        def sweep_share(thread: int) -> Reals:
            item_sums = zero_panels(len(v), left.shape[1], u.dtype)
            scratch = self._scratch(u)
            for shard, cuts, start in zip(self.shards, self._cuts, self._first_segments, strict=True):
                first, last = cuts[thread : thread + 2]
                types = shard.types[first:last]
                u_tiles = to_panels(u[types])
                tile_sums = zero_panels(len(types), right_width, u.dtype)
                kernel.sweep_dense(
                    shard.load(),
                    first,
                    last,
                    query.fold,
                    query.curvature,
                    u_tiles,
                    v_panels,
                    u_tiles if left is u else to_panels(left[types]),
                    right_panels,
                    tile_sums,
                    item_sums,
                    losses[start:],
                    scratch,
                    _LANES,
                )
                segment_sums[start:][first:last, :right_width] = from_panels(tile_sums, len(types))
            return np.roll(from_panels(item_sums, len(v)), -self._features, axis=0)

        rows = np.zeros((len(u) + len(v), query.left.shape[1]), u.dtype)
        for item_sums in in_parallel(sweep_share, range(self._threads)):
            rows[len(u) :, : left.shape[1]] += item_sums
        kernel.add_segments(rows, self._types, segment_sums)
        return Sums(rows, float(losses.sum()))

    def _scores(self, shard: Shard, cuts: list[int], u: Reals, v: Reals) -> Scores:
        u, v = _trimmed(u, v)
        v_panels = self._slot_panels(v)
        scores = Scores(np.empty(shard.row_weights.shape[1]), np.empty(len(shard.choice_offers)))

        def score_share(thread: int) -> None:
            first, last = cuts[thread : thread + 2]
            u_tiles = to_panels(u[shard.types[first:last]])
            kernel.score_dense(shard, first, last, u_tiles, v_panels, *scores, self._scratch(u), _LANES)

        in_parallel(score_share, range(self._threads))
        return scores

    @cached_property
    def _pooled(self) -> "DenseSet":
        loads = [partial(_load_pooled, shard.load) for shard in self.shards]
        return DenseSet([KeptShard.of(load(), load) for load in loads], self._threads)

    @cached_property
    def _features(self) -> int:
        return len(self.shards[0].load().features)

    def _slot_panels(self, v: Reals) -> Reals:
        """The features are the last rows of V, and the first slots."""
        return to_panels(np.roll(v, self._features, axis=0) if self._features else v)

    def _scratch(self, like: Reals) -> Reals:
        return aligned_zeros((kernel.DENSE_SCRATCH_ROWS, self._scratch_shape[1]), like.dtype)


def _width(*matrices: Reals) -> int:
    """The number of columns up to the last in which any of the matrices is not all zero."""
    width = matrices[0].shape[1]
    while width and not any(matrix[:, width - 1].any() for matrix in matrices):
        width -= 1
    return width


def _trimmed(u: Reals, v: Reals) -> tuple[Reals, Reals]:
    width = _width(u, v)
    return u[:, :width], v[:, :width]


def _load_pooled(load: Callable[[], Shard]) -> Shard:
    """The same rows, all by type 0. Its segments are longer, so that fewer tables of utilities are made."""
    shard = load()
    offers_before = shard.offer_offsets[shard.row_offsets[:-1]]
    _, starts = np.unique(offers_before // _POOLED_OFFERS, return_index=True)
    bounds = np.append(starts, len(shard.types))
    has_offsets = len(shard.sampling_offsets) > 0
    return shard._replace(
        types=np.zeros(len(starts), np.int32),
        pair_offsets=shard.pair_offsets[: len(bounds)],
        row_offsets=shard.row_offsets[bounds],
        choice_offsets=shard.choice_offsets[bounds],
        chosen_features=np.add.reduceat(shard.chosen_features, starts, axis=1),
        chosen_offsets=np.add.reduceat(shard.chosen_offsets, starts, axis=1)
        if has_offsets
        else shard.chosen_offsets,
    )
