"""What one reading of a log tells: its ids, counts and feature scales, and so the layout of the factors."""

import logging
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mmnl_cli.compiled.jit import kernel
from mmnl_cli.errors import DataError
from mmnl_cli.logs.choice_log import NO_PURCHASE, ChoiceLog
from mmnl_cli.model import Floats

logger = logging.getLogger(__name__)

_OFFERED, _CHOSEN, _EXPECTED = range(3)  # Tally.items
_LOWEST, _HIGHEST, _LATEST, _TIME = range(4)  # Tally.values
_SUM, _WITHIN = range(2)  # Tally.moments


class Tally:
    """Weighted counts over the batches of a log, in arrays that grow with the vocabularies."""

    def __init__(self, features: int) -> None:
        self.types = np.zeros(0)
        self.items = np.zeros((0, 3))
        self.values = np.zeros((0, features, 4))
        self.moments = np.zeros((features, 2))
        self.rows = self.offers = self.largest = 0
        self.no_purchases = 0.0

    def count(self, log: ChoiceLog) -> None:
        """Take in a batch."""
        self._grow(int(log.types.max()) + 1, int(log.items.max()) + 1)
        _count_choices(log.types, log.choices, log.weights, log.offsets, log.items, self.types, self.items)
        if len(log.features):
            times = np.zeros(len(log)) if log.times is None else log.times
            _count_values(log.weights, log.offsets, log.items, log.features, times, self.values, self.moments)
        self.rows += len(log)
        self.offers += len(log.items)
        self.largest = max(self.largest, int(log.sizes.max()))
        self.no_purchases += float(log.weights[log.choices == NO_PURCHASE].sum())

    def absorb(self, later: "Tally", types: NDArray[np.int32], items: NDArray[np.int32]) -> None:
        """Take in the tally of a later part of the log, whose codes are `types` and `items` here."""
        self._grow(int(types.max()) + 1, int(items.max()) + 1)
        self.types[types] += later.types
        self.items[items] += later.items
        ours, theirs = self.values[items], later.values
        merged = np.where(theirs[..., _TIME, None] >= ours[..., _TIME, None], theirs, ours)
        merged[..., _LOWEST] = np.minimum(ours[..., _LOWEST], theirs[..., _LOWEST])
        merged[..., _HIGHEST] = np.maximum(ours[..., _HIGHEST], theirs[..., _HIGHEST])
        self.values[items] = merged
        self.moments += later.moments
        self.rows += later.rows
        self.offers += later.offers
        self.largest = max(self.largest, later.largest)
        self.no_purchases += later.no_purchases

    def _grow(self, types: int, items: int) -> None:
        def extended(array: Floats, length: int, blank: Any) -> Floats:
            if length <= len(array):
                return array
            return np.concatenate([array, np.broadcast_to(blank, (length - len(array), *array.shape[1:]))])

        self.types = extended(self.types, types, 0.0)
        self.items = extended(self.items, items, 0.0)
        self.values = extended(self.values, items, [np.inf, -np.inf, np.nan, -np.inf])


@dataclass(frozen=True)
class Census:
    """A whole log's ids and counts.

    Factors are one matrix with a row for each type, then each item, then no purchase if the log has it,
    then each feature. Items and no purchase together are the *options*.
    """

    name: str
    type_ids: pl.Series
    item_ids: pl.Series
    feature_names: tuple[str, ...]
    tally: Tally
    no_purchase: bool

    @cached_property
    def types(self) -> slice:
        return slice(0, len(self.type_ids))

    @cached_property
    def items(self) -> slice:
        return slice(self.types.stop, self.types.stop + len(self.item_ids))

    @cached_property
    def options(self) -> slice:
        return slice(self.items.start, self.items.stop + self.no_purchase)

    @cached_property
    def features(self) -> slice:
        return slice(self.options.stop, self.options.stop + len(self.feature_names))

    @cached_property
    def others(self) -> slice:
        """All but the types: the rows of V."""
        return slice(self.types.stop, self.features.stop)

    @property
    def rows(self) -> int:
        return int(self.features.stop)

    @property
    def max_rank(self) -> int:
        """The highest rank that can make a difference to any choice."""
        return min(len(self.type_ids), self.rows - len(self.type_ids) - 1)

    @cached_property
    def observations(self) -> float:
        """The total weight."""
        return float(self.tally.types.sum())

    @property
    def offered(self) -> Floats:
        return self.tally.items[:, _OFFERED]

    @property
    def mean_size(self) -> float:
        return float(self.offered.sum() / self.observations)

    @property
    def chosen(self) -> Floats:
        """(options,) how often each was chosen."""
        return self._with_no_purchase(self.tally.items[:, _CHOSEN], self.tally.no_purchases)

    @property
    def expected(self) -> Floats:
        """(options,) roughly how often each would be chosen at random."""
        share = self.no_purchase / (self.mean_size + 1)
        return self._with_no_purchase(self.tally.items[:, _EXPECTED] * (1 - share), self.observations * share)

    @cached_property
    def information(self) -> Floats:
        """(rows,) roughly the loss's second derivative in each row's utilities, before any fit."""
        spread = 1 - 1 / max(self.mean_size + self.no_purchase, 2)
        features = np.full(len(self.feature_names), self.observations)
        return spread * np.concatenate([self.tally.types, (self.chosen + self.expected) / 2, features])

    @property
    def latest(self) -> Floats:
        """(items, features) the last values logged."""
        return self.tally.values[..., _LATEST]

    @property
    def feature_means(self) -> Floats:
        return np.asarray(self.tally.moments[:, _SUM] / self.offered.sum())

    @property
    def feature_scales(self) -> Floats:
        """The standard deviation within assortments, or failing that a quarter of the range."""
        within = np.sqrt(self.tally.moments[:, _WITHIN] / self.offered.sum())
        extent = self.tally.values[..., _HIGHEST].max(axis=0) - self.tally.values[..., _LOWEST].min(axis=0)
        return np.where(within > 0, within, np.where(extent > 0, extent / 4, 1.0))

    def check(self) -> None:
        """Refuse a log from which nothing, or not every feature's effect, can be learned."""
        if not self.tally.items[:, _CHOSEN].any():
            raise DataError(
                f"{self.name} has no purchase at all: every choice is empty, so nothing can be learned "
                "about the items. Check that --choice-col names the right column."
            )
        if self.observations < self.tally.rows / 10:
            logger.warning(
                "The weights of %s average %.2g. A weight is a number of observations, so this log counts as "
                "a small one and is shrunk hard. If they are shares, scale them to average 1.",
                self.name,
                self.observations / self.tally.rows,
            )
        for index, feature in enumerate(self.feature_names):
            place, values = f"{self.name}, column '{feature}'", self.tally.values[:, index]
            if self.tally.moments[index, _WITHIN] == 0:
                cause = f"{place}: this feature never varies within an assortment"
                if not self.no_purchase:
                    raise DataError(f"{cause}, so it cannot explain a choice. Drop --feature {feature}.")
                logger.warning("%s, so it can explain only whether anything is bought.", cause)
            if (values[:, _LOWEST] == values[:, _HIGHEST]).all():
                raise DataError(
                    f"{place}: this feature is fixed for each item, so its effect cannot be told from the "
                    f"item's intercept. Drop --feature {feature}, or add observations in which it changes."
                )

    def _with_no_purchase(self, items: Floats, value: float) -> Floats:
        return np.append(items, value) if self.no_purchase else items


@kernel
def _count_choices(
    types: NDArray[np.int32],
    choices: NDArray[np.int32],
    weights: Floats,
    offsets: NDArray[np.int64],
    items: NDArray[np.int32],
    type_counts: Floats,
    item_counts: Floats,
) -> None:
    for t in range(len(types)):
        offered, weight = items[offsets[t] : offsets[t + 1]], weights[t]
        type_counts[types[t]] += weight
        if choices[t] != NO_PURCHASE:
            item_counts[choices[t], _CHOSEN] += weight
        for item in offered:
            item_counts[item, _OFFERED] += weight
            item_counts[item, _EXPECTED] += weight / len(offered)


@kernel
def _count_values(
    weights: Floats,
    offsets: NDArray[np.int64],
    items: NDArray[np.int32],
    features: Floats,
    times: Floats,
    values: Floats,
    moments: Floats,
) -> None:
    for feature in range(len(features)):
        for t in range(len(weights)):
            # Deviations from the first offer are exactly 0 where the feature does not vary.
            first, size = features[feature, offsets[t]], offsets[t + 1] - offsets[t]
            total, square = 0.0, 0.0
            for offer in range(offsets[t], offsets[t + 1]):
                value, seen = features[feature, offer], values[items[offer], feature]
                total += value - first
                square += (value - first) ** 2
                seen[_LOWEST], seen[_HIGHEST] = min(seen[_LOWEST], value), max(seen[_HIGHEST], value)
                if not times[t] < seen[_TIME]:
                    seen[_LATEST], seen[_TIME] = value, times[t]
            moments[feature, _SUM] += weights[t] * (total + size * first)
            moments[feature, _WITHIN] += weights[t] * (square - total * total / size)
