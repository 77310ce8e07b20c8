"""Placeholders among a feature's values, such as a price of 99999 for "unknown".

A logit takes every value at its word, so one such offer can outweigh all the others. It is known by the gap
that parts it from the rest, which depends on neither the feature's units nor its origin.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.logs.choice_log import ChoiceLog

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
    items_are_dear: bool  # the items have no other values, so these may be real


class OutlierSearch:
    """Keeps each item's extremes of each feature, and a sample of all the values."""

    def __init__(self, features: int) -> None:
        self._extremes: pl.DataFrame | None = None
        self._sample = np.zeros((features, 0))
        self._stride = 1

    def add(self, log: ChoiceLog, item_ids: pl.Series) -> None:
        """Take in a batch, whose item codes have these labels."""
        frames = []
        for feature, values in enumerate(log.features):
            lowest, highest = np.full(len(item_ids), np.inf), np.full(len(item_ids), -np.inf)
            np.minimum.at(lowest, log.items, values)
            np.maximum.at(highest, log.items, values)
            frames.append(
                pl.DataFrame({"feature": feature, "item": item_ids, "low": lowest, "high": highest})
            )
        if frames:
            self._merge(pl.concat(frames), log.features[:, _scattered(len(log.items), self._stride)])

    def absorb(self, other: Self) -> None:
        """Take in the search of another part of the log."""
        if other._extremes is not None:
            self._merge(other._extremes, other._sample)

    def outliers(self, features: list[str]) -> list[Outliers]:
        """Those of each feature that has any."""
        found = []
        for number, name in enumerate(features if self._extremes is not None else []):
            assert self._extremes is not None
            items = self._extremes.filter(pl.col("low").is_finite(), feature=number)
            extremes = np.concatenate([items["low"], items["high"]])
            median = float(np.median(self._sample[number]))
            reach = _usual_reach(np.abs(self._sample[number] - median), np.abs(extremes - median))
            low, high = median - reach, median + reach
            outlying = items.filter((pl.col("low") < low) | (pl.col("high") > high)).sort("item")
            if len(outlying):
                most_extreme = float(extremes[np.abs(extremes - median).argmax()])
                dear = bool(((outlying["low"] > high) | (outlying["high"] < low)).all())
                found.append(Outliers(name, low, high, most_extreme, outlying["item"].to_list(), dear))
        return found

    def _merge(self, extremes: pl.DataFrame, sample: Floats) -> None:
        if self._extremes is not None:
            extremes = pl.concat([self._extremes, extremes])
        self._extremes = extremes.group_by("feature", "item").agg(pl.min("low"), pl.max("high"))
        self._sample = np.hstack([self._sample, sample])
        while self._sample.shape[1] > _SAMPLE:
            self._sample = self._sample[:, _scattered(self._sample.shape[1], 2)]
            self._stride *= 2


def _scattered(length: int, stride: int) -> np.ndarray:
    """One position in each `stride`. A fixed step would meet the same place of every assortment."""
    starts = np.arange(0, length, stride)
    return np.minimum(starts + np.random.default_rng(length).integers(stride, size=len(starts)), length - 1)


def _usual_reach(sampled: Floats, extremes: Floats) -> float:
    """A distance from the median that lies in the gap below the outliers, or infinity if there is none."""
    sampled = np.sort(sampled[sampled > 0])
    if not len(sampled):
        return math.inf
    surely_usual = sampled[int((1 - _MOST_OUTLIERS) * (len(sampled) - 1))]
    distances = np.unique(np.concatenate([sampled, extremes]))
    distances = distances[distances >= surely_usual]
    gaps = np.flatnonzero(distances[1:] >= _GAP * distances[:-1])
    return float(distances[gaps[0]] * _GAP / 2) if len(gaps) else math.inf
