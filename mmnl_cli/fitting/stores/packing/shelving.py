"""A log that holds each distinct shelf once, gathered from its parts as they come."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmnl_cli.arrays import Codes, Floats, Hashes, Integers
from mmnl_cli.fitting.stores.buckets import take
from mmnl_cli.fitting.stores.hashes import hash_rows, with_offsets_as_feature
from mmnl_cli.fitting.stores.packing.merging import Observations
from mmnl_cli.fitting.stores.packing.packer import Packer
from mmnl_cli.logs.choice_log import ChoiceLog, concatenate, offsets_of


class Sparse(NamedTuple):
    """The personal and row-wide features."""

    counts: Integers  # (observations,) entries
    items: Codes  # (entries,)
    personal: NDArray[np.float32]  # (entries, features)
    row_wide: NDArray[np.float32]  # (observations, features)


@dataclass(frozen=True)
class ShelvedLog:
    """Values are in the kernel's units. Any sampling offsets are the shelves' last feature."""

    shelves: ChoiceLog  # an observation of each
    shelf_numbers: Integers  # (observations,)
    observations: Observations  # whose `assortments` tell apart those that differ in `sparse`
    sparse: Sparse


def shelve(packer: Packer, parts: Iterable[ChoiceLog]) -> ShelvedLog:
    """Only one of the parts is in memory at a time with all its offers."""
    known = np.zeros(0, np.uint64)  # the hashes of the shelves so far, in rising order
    shelves = []
    shelf_hashes = []
    row_hashes = []
    observations = []
    sparse = []
    for part in parts:
        log, own = _with_derived_features(packer, part)
        hashes, _ = hash_rows(log, packer.item_keys)
        distinct, examples = np.unique(hashes.assortments, return_index=True)
        places = np.searchsorted(known, distinct)
        is_new = places == np.searchsorted(known, distinct, side="right")
        known = np.insert(known, places[is_new], distinct[is_new])
        shelves.append(take(log, examples[is_new]))
        shelf_hashes.append(distinct[is_new])
        row_hashes.append(hashes.assortments)
        if packer.provider:
            hashes = hashes._replace(assortments=hashes.assortments + _hash_sparse(packer, log, own))
        observations.append(Observations.of(log, hashes))
        sparse.append(own)

    numbers = np.argsort(np.concatenate(shelf_hashes))  # of the `known` shelves
    return ShelvedLog(
        shelves=concatenate(shelves),
        shelf_numbers=np.concatenate([numbers[np.searchsorted(known, hashes)] for hashes in row_hashes]),
        observations=Observations(*map(np.concatenate, zip(*observations, strict=True))),
        sparse=Sparse(*map(np.concatenate, zip(*sparse, strict=True))),
    )


def _with_derived_features(packer: Packer, part: ChoiceLog) -> tuple[ChoiceLog, Sparse]:
    """The part with all that belongs to its shelves as features, and the rest."""
    derived = packer.derived(part)
    log = packer.standardised(part)
    if len(derived.dense):
        log = replace(log, features=np.vstack([log.features, derived.dense]))
    sparse = Sparse(
        counts=np.diff(np.searchsorted(derived.personal_offers, log.offsets)),
        items=log.items[derived.personal_offers],
        personal=derived.personal.T.astype(np.float32),
        row_wide=derived.row_wide.T.astype(np.float32),
    )
    return with_offsets_as_feature(log), sparse


def _hash_sparse(packer: Packer, log: ChoiceLog, sparse: Sparse) -> Hashes:
    """(observations,) Entries are hashed as offers are, and the row-wide values as one more offer."""

    def hashed(offsets: Integers, items: Codes, values: NDArray[np.float32]) -> Hashes:
        features: Floats = np.ascontiguousarray(values.T, dtype=np.float64)
        offers = replace(log, offsets=offsets, items=items, features=features)
        return hash_rows(offers, packer.item_keys)[0].assortments

    personal = hashed(offsets_of(sparse.counts), sparse.items, sparse.personal)
    row_wide = hashed(np.arange(len(log) + 1), np.zeros(len(log), np.int32), sparse.row_wide)
    return personal * np.uint64(3) + row_wide * np.uint64(5)  # so that no two of the parts can swap values
