"""Weighted counts over the batches of a log, in arrays that grow with the vocabularies."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mmnl_cli.arrays import Codes, Floats
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.fitting.likelihood.shop.counts import ShopCounts
from mmnl_cli.fitting.likelihood.timeline import Timeline
from mmnl_cli.fitting.likelihood.visit_sample import VisitSample
from mmnl_cli.logs.choice_log import NO_PURCHASE, ChoiceLog


class TypeCounts(NamedTuple):
    """Each is (types,)."""

    observations: Floats  # Σ weight
    squared_weights: Floats
    first_seen: Floats  # a time
    unlogged: Floats  # visits without a purchase that the sampling of such rows left out


class ItemCounts(NamedTuple):
    """Each is (items,)."""

    offered: Floats
    chosen: Floats
    expected: Floats  # how often it would be chosen if every visit bought something, and all were liked alike
    first_offered: Floats  # a time
    last_sold: Floats  # a time


class ItemValues(NamedTuple):
    """Each is (items, features)."""

    lowest: Floats
    highest: Floats
    latest: Floats
    latest_time: Floats
    sums: Floats  # Σ weight × value
    squares: Floats


class FeatureCounts(NamedTuple):
    """Each is (features,)."""

    within: Floats  # Σ weight × squared distance from the assortment's mean
    purchases_below_highest: Floats  # in which another offer had a higher value
    purchases_above_lowest: Floats


Columns = TypeVar("Columns", TypeCounts, ItemCounts, ItemValues)

_NO_TYPE = (0.0, 0.0, np.inf, 0.0)
_NO_ITEM = (0.0, 0.0, 0.0, np.inf, -np.inf)
_NO_VALUE = (np.inf, -np.inf, np.nan, -np.inf, 0.0, 0.0)


class Counts:
    """What has been counted so far. An unknown time is minus infinity."""

    def __init__(self, features: int) -> None:
        self.types = TypeCounts(*(np.zeros(0) for _ in TypeCounts._fields))
        self.items = ItemCounts(*(np.zeros(0) for _ in ItemCounts._fields))
        self.values = ItemValues(*(np.zeros((0, features)) for _ in ItemValues._fields))
        self.features = FeatureCounts(*(np.zeros(features) for _ in FeatureCounts._fields))
        self.timeline = Timeline()
        self.sample = VisitSample()
        self.rows = 0
        self.offers = 0
        self.largest = 0  # assortment
        self.no_purchases = 0.0
        self.sampling_offsets = 0.0  # Σ weight × log of the mean of exp(offset) over the assortment
        self.offset_purchases = 0  # rows with a purchase and a sampling offset other than 0
        self.scale = 1.0  # by which the log's own weights have been multiplied

    def add(self, log: ChoiceLog) -> None:
        """Take in a batch."""
        self._grow(int(log.types.max()) + 1, int(log.items.max()) + 1)
        times = log.times_or_unknown()
        _count_choices(
            log.types, log.choices, log.weights, log.offsets, log.items, times, self.types, self.items
        )
        if len(log.features):
            _count_values(
                log.choices,
                log.weights,
                log.offsets,
                log.items,
                log.features,
                times,
                self.values,
                self.features,
            )
        if log.times is not None:
            self.timeline.add(log.times, log.weights)
        self.sample.add(log if log.sampling_offsets is None else self._add_sampling(log))
        self.rows += len(log)
        self.offers += len(log.items)
        self.largest = max(self.largest, int(log.sizes.max()))
        self.no_purchases += float(log.weights[log.choices == NO_PURCHASE].sum())

    def absorb(self, later: Self, types: Codes, items: Codes) -> None:
        """Take in the counts of a later part of the log, whose codes are `types` and `items` here."""
        self._grow(int(types.max()) + 1, int(items.max()) + 1)
        self.types.observations[types] += later.types.observations
        self.types.squared_weights[types] += later.types.squared_weights
        self.types.unlogged[types] += later.types.unlogged
        for ours, theirs in zip(self._item_sums(), later._item_sums(), strict=True):
            ours[items] += theirs
        for ours, theirs in zip(self.features, later.features, strict=True):
            ours += theirs
        np.minimum.at(self.types.first_seen, types, later.types.first_seen)
        np.minimum.at(self.items.first_offered, items, later.items.first_offered)
        np.maximum.at(self.items.last_sold, items, later.items.last_sold)
        np.minimum.at(self.values.lowest, items, later.values.lowest)
        np.maximum.at(self.values.highest, items, later.values.highest)
        newer = later.values.latest_time >= self.values.latest_time[items]
        self.values.latest[items] = np.where(newer, later.values.latest, self.values.latest[items])
        np.maximum.at(self.values.latest_time, items, later.values.latest_time)
        self.timeline.absorb(later.timeline)
        self.sample.absorb(later.sample, types, items)
        self.rows += later.rows
        self.offers += later.offers
        self.largest = max(self.largest, later.largest)
        self.no_purchases += later.no_purchases
        self.sampling_offsets += later.sampling_offsets
        self.offset_purchases += later.offset_purchases

    def rescale(self, factor: float) -> None:
        """Count as if every weight had been that many times as large."""
        for sums in self.types.observations, self.types.unlogged, *self._item_sums(), *self.features:
            sums *= factor
        self.types.squared_weights[:] *= factor**2
        self.timeline.weights *= factor
        self.no_purchases *= factor
        self.sampling_offsets *= factor
        self.scale *= factor

    def _add_sampling(self, log: ChoiceLog) -> ChoiceLog:
        """Allow for a batch's sampling offsets, and return it weighted as it was before it was sampled."""
        sizes = log.sizes
        boosts = np.exp(log.sampling_offsets_or_zero())
        mean_boosts = np.add.reduceat(boosts, log.offsets[:-1]) / sizes
        even_shares = (log.weights / sizes).repeat(sizes)
        np.add.at(self.items.expected, log.items, even_shares * (boosts / mean_boosts.repeat(sizes) - 1))
        self.sampling_offsets += float(log.weights @ np.log(mean_boosts))
        self.offset_purchases += int(((log.choices != NO_PURCHASE) & (mean_boosts != 1)).sum())
        visits = np.where(log.choices == NO_PURCHASE, log.weights * mean_boosts, log.weights)
        np.add.at(self.types.unlogged, log.types, visits - log.weights)
        return replace(log, weights=visits, sampling_offsets=None)

    def _item_sums(self) -> list[Floats]:
        return [
            self.items.offered,
            self.items.chosen,
            self.items.expected,
            self.values.sums,
            self.values.squares,
        ]

    def _grow(self, types: int, items: int) -> None:
        self.types = _extended(self.types, types, _NO_TYPE)
        self.items = _extended(self.items, items, _NO_ITEM)
        self.values = _extended(self.values, items, _NO_VALUE)


@dataclass(frozen=True)
class CountedLog:
    """The counts of a log that has been read, with the id of each code."""

    type_ids: pl.Series
    item_ids: pl.Series
    counts: Counts
    shop: ShopCounts


def _extended(counts: Columns, length: int, blanks: tuple[float, ...]) -> Columns:
    added = length - len(counts[0])
    if added <= 0:
        return counts
    grown = []
    for index, blank in enumerate(blanks):
        old: Floats = counts[index]
        grown.append(np.concatenate([old, np.full((added, *old.shape[1:]), blank)]))
    return type(counts)(*grown)


@kernel
def _count_choices(
    types: Codes,
    choices: Codes,
    weights: Floats,
    offsets: NDArray[np.int64],
    items: Codes,
    times: Floats,
    by_type: TypeCounts,
    by_item: ItemCounts,
) -> None:
    for row in range(len(types)):
        weight = weights[row]
        time = times[row]
        by_type.observations[types[row]] += weight
        by_type.squared_weights[types[row]] += weight * weight
        by_type.first_seen[types[row]] = min(by_type.first_seen[types[row]], time)
        choice = choices[row]
        if choice != NO_PURCHASE:
            by_item.chosen[choice] += weight
            by_item.last_sold[choice] = max(by_item.last_sold[choice], time)
        assortment = items[offsets[row] : offsets[row + 1]]
        share = weight / len(assortment)
        for code in assortment:
            item = np.uint32(code)  # an unsigned index needs no check for counting from the end
            by_item.offered[item] += weight
            by_item.expected[item] += share
            if time < by_item.first_offered[item]:
                by_item.first_offered[item] = time


@kernel
def _count_values(
    choices: Codes,
    weights: Floats,
    offsets: NDArray[np.int64],
    items: Codes,
    features: Floats,
    times: Floats,
    by_item: ItemValues,
    by_feature: FeatureCounts,
) -> None:
    for feature in range(len(features)):
        for row in range(len(weights)):
            weight = weights[row]
            # Deviations from the first offer are exactly 0 where the feature does not vary.
            first = features[feature, offsets[row]]
            lowest = highest = chosen = first
            total = square = 0.0
            for offer in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
                value = features[feature, offer]
                item = np.uint32(items[offer])
                total += value - first
                square += (value - first) ** 2
                lowest = min(lowest, value)
                highest = max(highest, value)
                chosen = value if item == choices[row] else chosen
                if value < by_item.lowest[item, feature]:
                    by_item.lowest[item, feature] = value
                if value > by_item.highest[item, feature]:
                    by_item.highest[item, feature] = value
                by_item.sums[item, feature] += weight * value
                by_item.squares[item, feature] += weight * value * value
                if times[row] >= by_item.latest_time[item, feature]:
                    by_item.latest[item, feature] = value
                    by_item.latest_time[item, feature] = times[row]
            size = offsets[row + 1] - offsets[row]
            by_feature.within[feature] += weight * (square - total * total / size)
            if choices[row] != NO_PURCHASE:
                by_feature.purchases_below_highest[feature] += weight * (chosen < highest)
                by_feature.purchases_above_lowest[feature] += weight * (chosen > lowest)
