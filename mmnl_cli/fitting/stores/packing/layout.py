"""Choosing the layout that makes a log's passes quicker, and packing all its batches in that."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, Self, TypeVar

import numpy as np

from mmnl_cli.compiled.threads import in_parallel
from mmnl_cli.compiled.vectors import LANES, padded
from mmnl_cli.fitting.likelihood.passes import AnyShard
from mmnl_cli.fitting.stores import buckets, memory
from mmnl_cli.fitting.stores.buckets import KeptBatch, Piece, divide_into_pieces
from mmnl_cli.fitting.stores.packing.merging import changes
from mmnl_cli.fitting.stores.packing.packer import Packer
from mmnl_cli.fitting.stores.packing.pairs import pack_pairs
from mmnl_cli.fitting.stores.packing.shelves import pack_shelves
from mmnl_cli.logs.choice_log import concatenate

Kept = TypeVar("Kept")
Layout = Literal["pairs", "dense", "shelves"]

_FEWEST_OFFERS = 500_000  # with fewer, passes are too quick to repay compiling a second kernel
_MOST_SHARD_BYTES = 2e9  # that packing one shard of shelves takes
_ROW_BYTES = 400  # of those, for an observation
_OFFER_BYTES = 80  # likewise, for an offer of a distinct shelf
_LEAST_DENSITY = 0.4  # the share of all pairs from which matrix products are about as quick, or quicker
_MOST_DENSE_OPTIONS = 16_384  # with more, a tile's utilities leave the cache, and no segment has most of them

# Rough costs of a pass, in ns with AVX2. Only their ratios matter; see `benchmarks/kernel.py layouts`.
_TILED_OFFER = 0.6
_TILED_COLUMN = 0.135  # for each offer in a tile
_OFFER = 1.3
_OFFER_WITH_EXP = 4.0
_PAIR_COLUMN = 0.17
_USUAL_COLUMNS = 24  # that the search for a rank spends its time at


@dataclass(frozen=True)
class _Repeats:
    """How a piece of the log would fill a shard of shelves. All but `types` are numbers of offers."""

    types: int
    observed: int
    merged: int  # with each type's repeats of a shelf once
    tiled: int  # with the empty lanes of the tiles too
    distinct: int  # with each shelf once

    @classmethod
    def of(cls, batches: Sequence[KeptBatch], piece: Piece) -> Self:
        parts = [batches[batch].load().shelves_met(piece.first, piece.last) for batch in piece.batches]
        types, hashes, sizes = map(np.concatenate, zip(*parts, strict=True))
        # A batch in which no shelf was seen to repeat has no hashes.
        hashes = np.where(hashes, hashes, np.arange(len(hashes), dtype=np.uint64))
        type_bits = int(types.max()).bit_length()
        keys = hashes << type_bits | types.astype(np.uint64)
        order = np.argsort(keys)
        rows = order[changes(keys[order])]
        starts = np.flatnonzero(changes(keys[rows] >> type_bits))
        tiles = -(-np.diff(starts, append=len(rows)) // LANES)
        shelf_sizes = sizes[rows[starts]]
        return cls(
            types=int(np.count_nonzero(np.bincount(types))),
            observed=sizes.sum(),
            merged=sizes[rows].sum(),
            tiled=tiles @ shelf_sizes * LANES,
            distinct=shelf_sizes.sum(),
        )

    def favour_shelves(self, packer: Packer, rank: int) -> bool:
        """Whether a pass by shelf should be the quicker, for a fit that starts at this rank."""
        columns = max(padded(rank + 1), _USUAL_COLUMNS)
        by_shelf = self.tiled * (_TILED_OFFER + _TILED_COLUMN * columns)
        needs_exp_by_offer = len(packer.feature_scales) > 0 or packer.with_sampling_offsets
        offer = _OFFER_WITH_EXP if needs_exp_by_offer else _OFFER
        most_pairs = min(self.types * packer.items, self.merged)
        return bool(by_shelf < self.merged * offer + most_pairs * _PAIR_COLUMN * columns)


@dataclass(frozen=True)
class Packing:
    """How a log's batches are to become shards."""

    packer: Packer
    batches: Sequence[KeptBatch]
    layout: Layout
    pieces: list[Piece]
    threads: int
    working_bytes: float  # that it takes besides the batches and the shards

    def run(self, keep: Callable[[AnyShard], Kept]) -> list[Kept]:
        """Make the shards, `threads` at a time, and hand each to `keep` as soon as it is made."""
        shards = []
        for start in range(0, len(self.pieces), self.threads):
            pieces = self.pieces[start : start + self.threads]
            shards += in_parallel(lambda piece: keep(self._pack(piece)), pieces)
        return shards

    def _pack(self, piece: Piece) -> AnyShard:
        parts = (self.batches[batch].load().select(piece.first, piece.last) for batch in piece.batches)
        if self.layout == "shelves":
            return pack_shelves(self.packer, parts)
        return pack_pairs(self.packer, concatenate(list(parts)), dense=self.layout == "dense")


def plan_packing(
    packer: Packer, batches: Sequence[KeptBatch], room: float, threads: int, rank: int
) -> Packing:
    """Choose the layout and the shards, so that packing takes about half of `room` at most."""
    offers = np.array([batch.offers for batch in batches])
    may_repay = offers.sum() >= _FEWEST_OFFERS and any(batch.repeats for batch in batches)
    if packer.needs_shelves or may_repay:
        # Shards of shelves are as large as may be, so that a shelf has many rows in each.
        shard_bytes = int(np.clip(room / 2, memory.PACKING, _MOST_SHARD_BYTES))
        row_bytes = np.array([batch.rows for batch in batches]) * _ROW_BYTES
        repeats = _Repeats.of(batches, next(divide_into_pieces(row_bytes, shard_bytes)))
        if packer.needs_shelves or repeats.favour_shelves(packer, rank):
            costs = row_bytes + offers * math.ceil(_OFFER_BYTES * repeats.distinct / repeats.observed)
            pieces = list(divide_into_pieces(costs, shard_bytes))
            threads = int(np.clip(room / 2 / shard_bytes, 1, threads))
            working_bytes = max(min(threads * shard_bytes, costs.sum()), memory.PACKING)
            return Packing(packer, batches, "shelves", pieces, threads, working_bytes)
    threads = int(np.clip(room / 2 / memory.PACKING, 1, threads))
    pieces = list(divide_into_pieces(offers, buckets.SHARD_OFFERS))
    is_dense = offers.sum() >= _FEWEST_OFFERS and _has_dense_pairs(packer, batches, pieces[0])
    layout: Layout = "dense" if is_dense else "pairs"
    return Packing(packer, batches, layout, pieces, threads, threads * memory.PACKING)


def _has_dense_pairs(packer: Packer, batches: Sequence[KeptBatch], piece: Piece) -> bool:
    """Whether types were offered a good share of all items, going by the first bucket of the piece."""
    if packer.options > _MOST_DENSE_OPTIONS:
        return False
    members = [batches[batch] for batch in piece.batches]
    first = piece.first + int(np.flatnonzero(sum(batch.offers[piece.first :] for batch in members))[0])
    sample = concatenate([batch.load().select(first, first + 1) for batch in members])
    types, rows = np.unique(sample.types, return_inverse=True)
    enough = _LEAST_DENSITY * len(types) * packer.items
    if len(sample.items) < enough:  # which also bounds the size of the table below
        return False
    is_offered = np.zeros((len(types), packer.items), bool)
    is_offered[rows.repeat(sample.sizes), sample.items] = True
    return bool(np.count_nonzero(is_offered) >= enough)
