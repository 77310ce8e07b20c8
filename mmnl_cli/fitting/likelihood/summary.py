"""What one reading of a log tells: its ids, counts and feature scales, and so the layout of the factors."""

import logging
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.errors import DataError
from mmnl_cli.fitting.likelihood.counts import Tally
from mmnl_cli.logs.options import WeightKind

logger = logging.getLogger(__name__)

_DECISIVE_PURCHASES = 20  # all of them one way, before a feature is said to decide them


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
    tally: Tally  # survey weights in it are scaled to their effective sample size
    no_purchase: bool
    weights: WeightKind = "counts"
    timed: bool = False  # whether the observations' times are known
    dated: bool = False  # whether those are seconds since 1970, as opposed to plain numbers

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
        return float(self.tally.types.observations.sum())

    @cached_property
    def type_weights(self) -> Floats:
        """(types,) how many types each stands for: its weight, over the evidence that its own rows hold."""
        types = self.tally.types
        return (
            types.squared_weights / types.observations
            if self.weights == "survey"
            else np.ones(self.types.stop)
        )

    @property
    def offered(self) -> Floats:
        return self.tally.items.offered

    @property
    def mean_size(self) -> float:
        return float(self.offered.sum() / self.observations)

    @property
    def chosen(self) -> Floats:
        """(options,) how often each was chosen."""
        return self._with_no_purchase(self.tally.items.chosen, self.tally.no_purchases)

    @property
    def expected(self) -> Floats:
        """(options,) roughly how often each would be chosen at random."""
        share = self.no_purchase / (self.mean_size + 1)
        return self._with_no_purchase(self.tally.items.expected * (1 - share), self.observations * share)

    @cached_property
    def information(self) -> Floats:
        """(rows,) roughly the loss's second derivative in each row's utilities, before any fit."""
        spread = 1 - 1 / max(self.mean_size + self.no_purchase, 2)
        features = np.full(len(self.feature_names), self.observations)
        return spread * np.concatenate(
            [self.tally.types.observations, (self.chosen + self.expected) / 2, features]
        )

    @property
    def latest(self) -> Floats:
        """(items, features) the last values logged."""
        return self.tally.values.latest

    @property
    def feature_means(self) -> Floats:
        """(features,) over all offers."""
        return self.tally.values.sums.sum(axis=0) / self.offered.sum()

    @property
    def feature_scales(self) -> Floats:
        """(features,) the standard deviation within assortments, or failing that a quarter of the range."""
        within = np.sqrt(self.tally.features.within / self.offered.sum())
        extent = self.tally.values.highest.max(axis=0) - self.tally.values.lowest.min(axis=0)
        return np.where(within > 0, within, np.where(extent > 0, extent / 4, 1.0))

    @cached_property
    def usual_values(self) -> Floats:
        """(options, features) each option's mean value, standardised. That of no purchase is 0."""
        means = self.tally.values.sums / self.offered[:, None]
        return np.pad(
            (means - self.feature_means) / self.feature_scales, ((0, int(self.no_purchase)), (0, 0))
        )

    @cached_property
    def variation_within_items(self) -> Floats:
        """(features,) the variance of each standardised feature about its items' own means."""
        values = self.tally.values
        squares = values.squares - values.sums**2 / self.offered[:, None]
        return np.asarray(squares.sum(axis=0) / self.offered.sum() / self.feature_scales**2)

    @property
    def decisive_features(self) -> list[str]:
        """Those for which every purchase was of the highest value on offer, or every one of the lowest."""
        counts = self.tally.features
        exceptions = np.minimum(counts.purchases_below_highest, counts.purchases_above_lowest)
        examples = np.maximum(counts.purchases_below_highest, counts.purchases_above_lowest)
        decisive = (exceptions == 0) & (examples >= _DECISIVE_PURCHASES)
        return [name for name, flag in zip(self.feature_names, decisive, strict=True) if flag]

    def check(self) -> None:
        """Refuse a log from which nothing, or not every feature's effect, can be learned."""
        if not self.tally.items.chosen.any():
            raise DataError(
                f"{self.name} has no purchase at all: every choice is empty, so nothing can be learned "
                "about the items. Check that --choice-col names the right column."
            )
        if self.weights == "counts" and self.observations < self.tally.rows / 10:
            logger.warning(
                "The weights of %s average %.2g. As counts of visits they make this a small log, which is "
                "shrunk hard. If they are shares, give --weights survey.",
                self.name,
                self.observations / self.tally.rows,
            )
        fixed_for_items = (self.tally.values.lowest == self.tally.values.highest).all(axis=0)
        for index, feature in enumerate(self.feature_names):
            place = f"{self.name}, column '{feature}'"
            if self.tally.features.within[index] == 0:
                cause = f"{place}: this feature never varies within an assortment"
                if not self.no_purchase:
                    raise DataError(f"{cause}, so it cannot explain a choice. Drop --feature {feature}.")
                logger.warning("%s, so it can explain only whether anything is bought.", cause)
            if fixed_for_items[index]:
                raise DataError(
                    f"{place}: this feature is fixed for each item, so its effect cannot be told from the "
                    f"item's intercept. Drop --feature {feature}, or add observations in which it changes."
                )

    def _with_no_purchase(self, items: Floats, value: float) -> Floats:
        return np.append(items, value) if self.no_purchase else items
