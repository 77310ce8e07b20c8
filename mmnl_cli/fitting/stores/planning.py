"""How a fit spends its memory, and which layout and shards make a log's passes quickest."""

import math
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations_with_replacement
from pathlib import Path
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from mmnl_cli.compiled.simd import LANES, padded
from mmnl_cli.compiled.threads import in_threads
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.fitting.likelihood.choice_set_kernel import ChoiceSetShard
from mmnl_cli.fitting.likelihood.type_kernel import TypeShard
from mmnl_cli.fitting.stores.buckets import Piece, StoredBatch, divide_into_pieces
from mmnl_cli.fitting.stores.packing import Packer, changes, pack_by_choice_set, pack_by_type
from mmnl_cli.logs.choice_log import ChoiceLog, concatenate

Kept = TypeVar("Kept")
Layout = Literal["by type", "dense", "by choice set"]

CGROUP_FOLDER = Path("/sys/fs/cgroup")
CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")

BATCH_OFFERS = 1_000_000  # that are read at a time
_LONG_BATCH = 4  # times as many, for a long log, if memory is ample
_AMPLE = 4e9  # bytes
SHARD_OFFERS = 2_500_000  # in a shard by type

# Sizes in bytes.
BASELINE = 500e6  # the interpreter, its libraries and one batch being read
PACKING = 200e6  # for each thread that makes a shard by type, and the least for one by choice set
MOST_PACKING = 2e9  # for a shard by choice set...
PACKING_ROW = 400  # ...of which an observation takes this,
_PACKING_OFFER = 80  # and an offer of a distinct choice set this
_ID = 150  # with its place in the vocabulary and its counts
_FACTOR_COPIES = 30  # L-BFGS's history, gradients, penalties and variances

FEWEST_OFFERS = 500_000  # with fewer, passes are too quick to repay compiling another layout's kernel
_LEAST_DENSITY = 0.4  # the share of all (type, item) pairs from which the dense layout is quicker
_MOST_DENSE_OPTIONS = 16_384  # with more, a tile's utilities leave the cache, and no block has most of them

# Rough costs of a pass, in ns with AVX2. Only their ratios matter; see `benchmarks/kernel.py layouts`.
_TILED_OFFER = 0.6
_TILED_COLUMN = 0.135  # for each offer in a tile
_OFFER = 1.3
_OFFER_WITH_EXP = 4.0
_PAIR_COLUMN = 0.17
_USUAL_COLUMNS = 24  # that the search for a rank spends its time at


@dataclass(frozen=True)
class Budget:
    """The memory and threads that a fit may use."""

    limit: float  # bytes
    threads: int
    rank: int  # that the fit starts with
    check_size: Callable[[int, int], None] | None = None  # a method's own limit on types and items

    def spare(self, types: int, items: int) -> float:
        """Return the bytes left for the log beside the factors. Raises DataError if not even they fit."""
        if self.check_size:
            self.check_size(types, items)
        if self.limit < BASELINE:
            raise UsageError(
                f"A fit needs {BASELINE / 1e9} GB for its libraries and buffers. Raise --memory-limit."
            )
        rank = min(self.rank, types, items)
        need = BASELINE + (types + items) * _ID + padded(rank + 1) * self._column_bytes(types, items)
        if need > self.limit:
            raise DataError(
                f"Fitting {types:,} types and {items:,} items at rank {rank} needs {need / 1e9:.2f} GB "
                f"besides the log, and the memory limit is {self.limit / 1e9:.2f} GB. Raise --memory-limit "
                "or lower --rank."
            )
        return self.limit - need

    def batch_offers(self, *, is_long: bool) -> int:
        """Return how many offers to read at a time. Each batch has all of its distinct ids looked up anew."""
        return BATCH_OFFERS * (_LONG_BATCH if is_long and self.limit >= _AMPLE else 1)

    def affordable_rank(self, types: int, items: int, log_bytes: float = 0) -> int:
        """Return the highest rank whose factors fit beside so much of the log."""
        spare = self.limit - log_bytes - BASELINE - (types + items) * _ID
        columns = min(spare / self._column_bytes(types, items), 1e6)
        return max(int(columns) // LANES, 1) * LANES - 1

    def _column_bytes(self, types: int, items: int) -> int:
        return 4 * (_FACTOR_COPIES * (types + items) + 2 * self.threads * items)


def default_limit() -> float:
    """Return four fifths of the machine's memory, or of the container's if that is less."""
    sizes = [math.inf]
    with suppress(OSError):
        sizes += _cgroup_limits()
    with suppress(ValueError, OSError, AttributeError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return max(0.8 * min(sizes), 1.2 * BASELINE)  # a small log needs far less than the baseline


def _cgroup_limits() -> Iterator[int]:
    """Yield the memory limits of Linux's control groups, in either version, which no dependency reads.

    Every group above the process counts. A container's mount starts at its own group and not at the root, so
    each stretch of the group's path is tried.
    """
    membership = CGROUP_MEMBERSHIP.read_text(errors="surrogateescape")
    for controller, group in re.findall(r"(?m)^\d+:(|memory):/(.*)$", membership):
        parts = Path(group).parts
        for start, stop in combinations_with_replacement(range(len(parts) + 1), 2):
            for name in "memory.max", "memory.high", "memory.limit_in_bytes", "memory.stat":
                with suppress(OSError):
                    text = Path(CGROUP_FOLDER, controller, *parts[start:stop], name).read_text()
                    yield from map(int, re.findall(r"(?m)^(?:hierarchical_memory_limit )?(\d+)$", text))


class _Repeats(NamedTuple):
    """How often choice sets repeat in a part of the log. All but `types` are numbers of offers."""

    types: int
    observed: int
    merged: int  # with each type's repeats of a choice set once
    tiled: int  # with the empty lanes of the tiles too
    distinct: int  # with each choice set once


class PackingPlan:
    """How a log's batches are to become shards, such that packing takes about half of `memory` at most.

    Attributes:
        layout: The layout of all the shards.
        working_bytes: What packing takes besides the batches and the shards.
    """

    def __init__(
        self, packer: Packer, batches: Sequence[StoredBatch], memory: float, threads: int, rank: int
    ) -> None:
        self._packer = packer
        self._batches = batches
        self._offers = np.array([batch.offers for batch in batches])  # (batches, buckets)
        self._row_bytes = np.array([batch.rows for batch in batches]) * PACKING_ROW
        # A shard of some types is as large as may be, so that each choice set has many rows in it.
        most = min(MOST_PACKING, 2 * PACKING) if batches[0].is_by_category else MOST_PACKING
        self._shard_bytes = int(np.clip(memory / 2, PACKING, most))
        self.layout = self.choose_layout(rank)
        if self.layout == "by choice set":
            offer_bytes = math.ceil(_PACKING_OFFER * self._repeats.distinct / self._repeats.observed)
            sizes = self._row_bytes + self._offers * offer_bytes
            self._pieces = list(divide_into_pieces(sizes, self._shard_bytes))
            self._threads = int(np.clip(memory / 2 / self._shard_bytes, 1, threads))
            self.working_bytes = max(min(self._threads * self._shard_bytes, sizes.sum()), PACKING)
        else:
            self._pieces = list(divide_into_pieces(self._offers, SHARD_OFFERS))
            self._threads = int(np.clip(memory / 2 / PACKING, 1, threads))
            self.working_bytes = self._threads * PACKING

    def choose_layout(self, rank: int) -> Layout:
        """Return the layout whose passes should be quickest, for a fit that starts at this rank."""
        if self._packer.provider or self._packer.categories or self._packer.is_of_totals:
            return "by choice set"  # no other layout can hold these
        if self._offers.sum() < FEWEST_OFFERS:
            return "by type"
        if any(batch.repeats for batch in self._batches) and self._is_quicker_by_choice_set(rank):
            return "by choice set"
        return "dense" if self._is_dense() else "by type"

    def run(self, keep: Callable[[TypeShard | ChoiceSetShard], Kept]) -> list[Kept]:
        """Make the shards, a few at a time, and hand each to `keep` as soon as it is made."""
        return list(in_threads(lambda piece: keep(self._pack(piece)), self._pieces, self._threads, ahead=1))

    def _pack(self, piece: Piece) -> TypeShard | ChoiceSetShard:
        def load(batch: int) -> ChoiceLog:
            return self._batches[batch].load().select(piece.first, piece.last)

        if self.layout == "by choice set":
            threads = max(self._threads // len(self._pieces), 1)
            return pack_by_choice_set(
                self._packer, [partial(load, batch) for batch in piece.batches], threads
            )
        return pack_by_type(
            self._packer, concatenate(list(map(load, piece.batches))), dense=self.layout == "dense"
        )

    def _is_quicker_by_choice_set(self, rank: int) -> bool:
        packer = self._packer
        repeats = self._repeats
        columns = max(padded(rank + 1), _USUAL_COLUMNS)
        by_choice_set = repeats.tiled * (_TILED_OFFER + _TILED_COLUMN * columns)
        offer = _OFFER_WITH_EXP if packer.features or packer.with_sampling_offsets else _OFFER
        most_pairs = min(repeats.types * packer.items, repeats.merged)
        return bool(by_choice_set < repeats.merged * offer + most_pairs * _PAIR_COLUMN * columns)

    @cached_property
    def _repeats(self) -> _Repeats:
        """The repeats in what would be the first shard by choice set."""
        piece = next(divide_into_pieces(self._row_bytes, self._shard_bytes))
        outlines = [self._batches[batch].load().outline(piece.first, piece.last) for batch in piece.batches]
        types, hashes, sizes = map(np.concatenate, zip(*outlines, strict=True))
        hashes = np.where(hashes, hashes, np.arange(len(hashes), dtype=np.uint64))  # unknown ones all differ
        type_bits = int(types.max()).bit_length()
        keys = hashes << type_bits | types.astype(np.uint64)
        order = np.argsort(keys)
        rows = order[changes(keys[order])]
        starts = np.flatnonzero(changes(keys[rows] >> type_bits))
        tiles = -(-np.diff(starts, append=len(rows)) // LANES)
        set_sizes = sizes[rows[starts]]
        return _Repeats(
            types=int(np.count_nonzero(np.bincount(types))),
            observed=sizes.sum(),
            merged=sizes[rows].sum(),
            tiled=tiles @ set_sizes * LANES,
            distinct=set_sizes.sum(),
        )

    def _is_dense(self) -> bool:
        """Return whether types were offered a good share of all items, going by the first bucket."""
        if self._packer.options > _MOST_DENSE_OPTIONS:
            return False
        piece = next(divide_into_pieces(self._offers, SHARD_OFFERS))
        first = int(np.flatnonzero(self._offers[piece.batches].sum(axis=0))[0])
        sample = concatenate(
            [self._batches[batch].load().select(first, first + 1) for batch in piece.batches]
        ).unshared()
        types, rows = np.unique(sample.types, return_inverse=True)
        enough = _LEAST_DENSITY * len(types) * self._packer.items
        if len(sample.items) < enough:  # which also bounds the size of the table below
            return False
        is_offered = np.zeros((len(types), self._packer.items), bool)
        is_offered[rows.repeat(sample.sizes), sample.items] = True
        return bool(np.count_nonzero(is_offered) >= enough)
