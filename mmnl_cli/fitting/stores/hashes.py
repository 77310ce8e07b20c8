"""Hashes that tell which observations are alike."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Codes, Floats, Hashes, Integers
from mmnl_cli.compiled.hashing import mix
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.logs.choice_log import NO_PURCHASE, ChoiceLog


class RowHashes(NamedTuple):
    """Of each observation, whatever the order of its offers.

    Equal hashes are taken for equal assortments: two agree by chance once in 2^64.
    """

    item_sets: Hashes
    assortments: Hashes  # the items with their features
    contents: Hashes  # all but its type, and blind to labels


def hash_rows(log: ChoiceLog, item_keys: Hashes) -> tuple[RowHashes, Integers]:
    """The hashes, and the place among all offers of each choice. `item_keys` stand for the items' labels."""
    hashes = RowHashes(*np.empty((3, len(log)), np.uint64))
    chosen_offers = np.empty(len(log), np.int64)
    of_items = np.empty((len(item_keys), 2), np.uint64)
    _hash(log.choices, log.offsets, log.items, log.features, item_keys, of_items, hashes, chosen_offers)
    return hashes, chosen_offers


def hash_shelves(log: ChoiceLog) -> Hashes:
    """(observations,) of each one's items, features and sampling offsets."""
    hashes = np.empty(len(log), np.uint64)
    _hash_shelves(log.offsets, log.items, with_offsets_as_feature(log).features, hashes)
    return hashes


def with_offsets_as_feature(log: ChoiceLog) -> ChoiceLog:
    """Any sampling offsets as a last feature, since they are compared, copied and summed just as one is."""
    if log.sampling_offsets is None:
        return log
    return replace(log, features=np.vstack([log.features, log.sampling_offsets]), sampling_offsets=None)


@kernel
def _hash(
    choices: Codes,
    offsets: Integers,
    items: Codes,
    values: Floats,
    item_keys: Hashes,
    of_items: Hashes,  # scratch, (items, 2)
    hashes: RowHashes,
    chosen_offers: Integers,
) -> None:
    """Fill in `hashes`, and the place among all offers of each choice."""
    for item in range(len(item_keys)):
        of_items[item, 0] = mix(np.uint64(item))
        of_items[item, 1] = mix(item_keys[item])
    for t in range(len(choices)):
        item_set = assortment = content = np.uint64(0)  # sums over the offers, and so blind to their order
        chosen = np.uint64(offsets[t])
        for offer in range(np.uint64(offsets[t]), np.uint64(offsets[t + 1])):
            exact = of_items[np.uint32(items[offer]), 0]
            rough = of_items[np.uint32(items[offer]), 1]
            item_set += exact
            for feature in range(len(values)):
                value = values[feature, offer]
                exact = mix(exact ^ np.float64(value).view(np.uint64))
                rough = mix(rough ^ np.uint64(np.int64(value * 1021)))  # blind to the rounding of units
            assortment += exact
            content += rough
            chosen = np.uint64(offer) if items[offer] == choices[t] else chosen
        if choices[t] != NO_PURCHASE:
            content = mix(content) ^ item_keys[choices[t]]
        hashes.item_sets[t] = item_set
        hashes.assortments[t] = mix(assortment)
        hashes.contents[t] = mix(content)
        chosen_offers[t] = chosen


@kernel
def _hash_shelves(offsets: Integers, items: Codes, values: Floats, hashes: Hashes) -> None:
    for t in range(len(hashes)):
        total = np.uint64(0)
        for offer in range(np.uint64(offsets[t]), np.uint64(offsets[t + 1])):
            exact = mix(np.uint64(items[offer]))
            for feature in range(len(values)):
                exact = mix(exact ^ np.float64(values[feature, offer]).view(np.uint64))
            total += exact
        hashes[t] = mix(total)
