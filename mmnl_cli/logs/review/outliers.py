"""Placeholders among a feature's values, such as a price of 99999 for "unknown".

A logit takes every value at its word, so one such offer can outweigh all the others. It is known by the gap
that parts it from the rest, which depends on neither the feature's units nor its origin.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.logs.choice_log import ChoiceLog
from mmnl_cli.model.features import FeatureColumn, column_of_each_feature

_GAP = 20  # times as far from the median as any usual value
_MOST_OUTLIERS = 0.1  # as a share of the values that differ from the median
_SAMPLE = 100_000  # offers


@dataclass(frozen=True)
class Outliers:
    """The values of one feature that lie beyond `low` or `high`."""

    feature: str
    low: float
    high: float
    most_extreme: float
    items: list[str]  # that have them
    may_be_real: bool  # because the items have no other values


class OutlierSearch:
    """Keeps each item's extremes of each feature, and a sample of all the values."""

    def __init__(self, features: Sequence[FeatureColumn]) -> None:
        self._columns = column_of_each_feature(features)
        self._extremes: pl.DataFrame | None = None  # feature (its number), item, low, high
        self._sample = np.zeros((len(self._columns), 0))  # (features, sampled offers)
        self._stride = 1  # one offer in so many is sampled

    def add(self, log: ChoiceLog, item_ids: pl.Series) -> None:
        """Take in a batch, whose item codes have these labels."""
        frames = []
        for feature, values in enumerate(log.features):
            lowest = np.full(len(item_ids), np.inf)
            highest = np.full(len(item_ids), -np.inf)
            np.minimum.at(lowest, log.items, values)
            np.maximum.at(highest, log.items, values)
            frames.append(
                pl.DataFrame({"feature": feature, "item": item_ids, "low": lowest, "high": highest})
            )
        if frames:
            sampled = _scattered(len(log.items), self._stride)
            self._merge(pl.concat(frames), log.features[:, sampled])

    def absorb(self, other: Self) -> None:
        """Take in the search of another part of the log."""
        if other._extremes is not None:
            self._merge(other._extremes, other._sample)

    def outliers(self) -> list[Outliers]:
        """The outliers of each feature that has any, in its column's own units."""
        if self._extremes is None:
            return []
        found = []
        for number, column in enumerate(self._columns):
            items = self._extremes.filter(pl.col("low").is_finite(), feature=number)
            sample = self._sample[number]
            if column.kind == "log":  # which keeps the order, so it is enough to undo it for these few
                low, high = (column.decode(items[end].to_numpy()[None]) for end in ("low", "high"))
                items = items.with_columns(low=low, high=high)
                sample = column.decode(sample[None]).to_numpy()
            if outliers := _find_outliers(column.column, items, sample):
                found.append(outliers)
        return found

    def _merge(self, extremes: pl.DataFrame, sample: Floats) -> None:
        if self._extremes is not None:
            extremes = pl.concat([self._extremes, extremes])
        self._extremes = extremes.group_by("feature", "item").agg(pl.min("low"), pl.max("high"))
        self._sample = np.hstack([self._sample, sample])
        while self._sample.shape[1] > _SAMPLE:
            self._sample = self._sample[:, _scattered(self._sample.shape[1], 2)]
            self._stride *= 2


def _find_outliers(feature: str, items: pl.DataFrame, sample: Floats) -> Outliers | None:
    """Judge one feature, from the `low` and `high` of each `item` and a sample of its values."""
    median = float(np.median(sample))
    extremes = np.concatenate([items["low"], items["high"]])
    extreme_distances = np.abs(extremes - median)
    reach = _usual_reach(np.abs(sample - median), extreme_distances)
    low = median - reach
    high = median + reach
    outlying = items.filter((pl.col("low") < low) | (pl.col("high") > high)).sort("item")
    if outlying.is_empty():
        return None
    always_outside = (outlying["low"] > high) | (outlying["high"] < low)
    return Outliers(
        feature=feature,
        low=low,
        high=high,
        most_extreme=float(extremes[extreme_distances.argmax()]),
        items=outlying["item"].to_list(),
        may_be_real=always_outside.all(),
    )


def _scattered(length: int, stride: int) -> Integers:
    """Pick one position in each `stride`. A fixed step would meet the same place of every assortment."""
    starts = np.arange(0, length, stride)
    steps = np.random.default_rng(length).integers(stride, size=len(starts))
    return np.minimum(starts + steps, length - 1)


def _usual_reach(sampled: Floats, extremes: Floats) -> float:
    """A distance from the median that lies in the gap below the outliers, or infinity if none does.

    Both arguments are distances from the median: of the sampled values, and of the items' extremes.
    """
    sampled = np.sort(sampled[sampled > 0])
    if not len(sampled):
        return math.inf
    surely_usual = sampled[int((1 - _MOST_OUTLIERS) * (len(sampled) - 1))]
    distances = np.unique(np.concatenate([sampled, extremes]))
    distances = distances[distances >= surely_usual]
    gaps = np.flatnonzero(distances[1:] >= _GAP * distances[:-1])
    return float(distances[gaps[0]] * _GAP / 2) if len(gaps) else math.inf
