"""What one reading of a log tells: its ids, counts and feature scales, and so the layout of the factors."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.errors import DataError
from mmnl_cli.fitting.likelihood.counts import CountedLog, Counts
from mmnl_cli.fitting.likelihood.derived import DerivedFeature
from mmnl_cli.fitting.likelihood.shop.categories import LogCategories
from mmnl_cli.logs.log_columns import WeightKind
from mmnl_cli.logs.screening import Screened
from mmnl_cli.model.features import FeatureColumn, feature_ids
from mmnl_cli.model.metadata import LoggedOffers, Sampling

if TYPE_CHECKING:
    from mmnl_cli.model.ledger import Ledger

_DECISIVE_PURCHASES = 20  # all of them one way, before a feature is said to decide them


@dataclass(frozen=True)
class LogSummary:
    """A whole log's ids and counts.

    A fit's parameters are one matrix with a row for each type (these rows are U), then each item, then no
    purchase if the log has it, then each feature (these are V). Items and no purchase together are the
    *options*.
    """

    name: str
    type_ids: pl.Series
    item_ids: pl.Series
    feature_columns: tuple[FeatureColumn, ...]
    counts: Counts  # survey weights in it are scaled to their effective sample size
    no_purchase: bool
    weights: WeightKind = "counts"
    timed: bool = False  # whether the observations' times are known
    dated: bool = False  # whether those are seconds since 1970, as opposed to plain numbers
    sampled: Sampling | None = None
    derived: tuple[DerivedFeature, ...] = ()  # features that come after the columns', and are not in `counts`
    ledger: "Ledger | None" = None  # from which those come, in a fit with history
    categories: LogCategories | None = None

    @classmethod
    def of(cls, name: str, screened: Screened[CountedLog]) -> Self:
        """The summary of a log that has been read. Raises DataError if it has no observation."""
        log = screened.result
        review = screened.review
        if not log.counts.rows:
            raise DataError(f"{name} has no usable row: each is bad or has weight 0. Check the export.")
        log.counts.rescale(screened.scale)
        return cls(
            name,
            log.type_ids,
            log.item_ids,
            tuple(review.features),
            log.counts,
            no_purchase=log.counts.no_purchases > 0,
            weights=screened.weights,
            timed=len(log.counts.timeline.moments) > 0 and not review.time_fault,
            dated=review.dated,
            sampled=review.sampled,
            categories=LogCategories.of(log.shop.offers, log.item_ids, name) if log.shop.offers else None,
        )

    @cached_property
    def feature_names(self) -> tuple[str, ...]:
        """The features' ids."""
        return (*feature_ids(self.feature_columns), *(feature.name for feature in self.derived))

    @property
    def column_count(self) -> int:
        """The number of features that are read from columns, which come first."""
        return len(self.feature_names) - len(self.derived)

    @property
    def is_of_shop(self) -> bool:
        """Whether it has history or categories."""
        return bool(self.derived or self.categories)

    @property
    def needs_sampling_offsets(self) -> bool:
        """Whether there are any that matter. Among purchases alone, one for a whole row cancels out."""
        return self.sampled == "alternatives" or (self.sampled is not None and self.no_purchase)

    @cached_property
    def type_rows(self) -> slice:
        """The rows of U."""
        return slice(0, len(self.type_ids))

    @cached_property
    def v_rows(self) -> slice:
        """All the others."""
        return slice(self.type_rows.stop, self.row_count)

    @cached_property
    def item_rows(self) -> slice:
        return slice(self.type_rows.stop, self.type_rows.stop + len(self.item_ids))

    @property
    def no_purchase_row(self) -> int:
        """Where no purchase is, if the log has it."""
        return int(self.item_rows.stop)

    @cached_property
    def option_rows(self) -> slice:
        return slice(self.item_rows.start, self.item_rows.start + self.option_count)

    @cached_property
    def feature_rows(self) -> slice:
        return slice(self.option_rows.stop, self.row_count)

    @property
    def derived_rows(self) -> slice:
        """The last of the features'."""
        return slice(self.row_count - len(self.derived), self.row_count)

    @property
    def option_count(self) -> int:
        return len(self.item_ids) + 1 if self.no_purchase else len(self.item_ids)

    @property
    def row_count(self) -> int:
        return len(self.type_ids) + self.option_count + len(self.feature_names)

    @property
    def max_rank(self) -> int:
        """The highest rank that can make a difference to any choice."""
        return min(len(self.type_ids), self.row_count - len(self.type_ids) - 1)

    @cached_property
    def observations(self) -> float:
        """The total weight."""
        return float(self.counts.types.observations.sum())

    @cached_property
    def type_weights(self) -> Floats:
        """(types,) how many types each stands for: its weight, over the evidence that its own rows hold."""
        types = self.counts.types
        return (
            types.squared_weights / types.observations
            if self.weights == "survey"
            else np.ones(self.type_rows.stop)
        )

    @property
    def offered(self) -> Floats:
        """(items,) how often each was on offer."""
        return self.counts.items.offered

    @property
    def mean_size(self) -> float:
        """The mean number of items in an assortment."""
        return float(self.offered.sum() / self.observations)

    @property
    def chosen(self) -> Floats:
        """(options,) how often each was chosen."""
        return self._with_no_purchase(self.counts.items.chosen, self.counts.no_purchases)

    @property
    def expected(self) -> Floats:
        """(options,) roughly how often each would be chosen at random, or within its category."""
        if self.categories:
            items = self.counts.items
            rates = self.categories.totals(items.chosen) / self.categories.totals(items.expected).clip(1e-300)
            expected = items.expected * rates[self.categories.of_items]
            return self._with_no_purchase(expected, self.counts.no_purchases)
        attraction = self.mean_size * np.exp(self.counts.sampling_offsets / self.observations)
        share = 1 / (attraction + 1) if self.no_purchase else 0
        return self._with_no_purchase(self.counts.items.expected * (1 - share), self.observations * share)

    @cached_property
    def information(self) -> Floats:
        """(rows,) roughly the loss's second derivative in each row's utilities, before any fit."""
        options = self.mean_size + 1 if self.no_purchase else self.mean_size
        per_observation = 1 - 1 / max(options, 2)  # Σ p (1 − p) at equal chances
        of_options = (self.chosen + self.expected) / 2
        of_features = np.full(len(self.feature_names), self.observations)
        return per_observation * np.concatenate([self.counts.types.observations, of_options, of_features])

    @property
    def feature_means(self) -> Floats:
        """(features,) over all offers. Derived features are not centred, and have 0."""
        return np.pad(self.counts.values.sums.sum(axis=0) / self.offered.sum(), (0, len(self.derived)))

    @cached_property
    def category_means(self) -> Floats:
        """(categories, features) likewise, over each category's offers."""
        assert self.categories is not None
        offered = self.categories.totals(self.offered).clip(1e-300)
        means = self.categories.totals(self.counts.values.sums) / offered[:, None]
        return np.pad(means, ((0, 0), (0, len(self.derived))))

    @property
    def centres(self) -> Floats:
        """(items or 1, features) from which the kernel measures an item's values: its category's means."""
        return self.category_means[self.categories.of_items] if self.categories else self.feature_means[None]

    @property
    def feature_scales(self) -> Floats:
        """(features,) the standard deviation within assortments, or failing that a quarter of the range."""
        within = np.sqrt(self.counts.features.within / self.offered.sum())
        extent = self.counts.values.highest.max(axis=0) - self.counts.values.lowest.min(axis=0)
        of_columns = np.where(within > 0, within, np.where(extent > 0, extent / 4, 1.0))
        return np.append(of_columns, [feature.scale for feature in self.derived])

    @cached_property
    def usual_values(self) -> Floats:
        """(options, features) each option's mean value, standardised; 0 for no purchase, or if derived."""
        means = np.pad(self.counts.values.sums / self.offered[:, None], ((0, 0), (0, len(self.derived))))
        return np.pad((means - self.centres) / self.feature_scales, ((0, int(self.no_purchase)), (0, 0)))

    @cached_property
    def variation_within_items(self) -> Floats:
        """(features,) each standardised feature's variance about its items' own means; 1 if derived."""
        values = self.counts.values
        squares = values.squares - values.sums**2 / self.offered[:, None]
        scales = self.feature_scales[: squares.shape[1]]
        return np.append(squares.sum(axis=0) / self.offered.sum() / scales**2, np.ones(len(self.derived)))

    @property
    def decisive_features(self) -> list[str]:
        """Those for which every purchase was of the highest value on offer, or every one of the lowest."""
        counts = self.counts.features
        exceptions = np.minimum(counts.purchases_below_highest, counts.purchases_above_lowest)
        examples = np.maximum(counts.purchases_below_highest, counts.purchases_above_lowest)
        decisive = (exceptions == 0) & (examples >= _DECISIVE_PURCHASES)
        return [self.feature_names[index] for index in np.flatnonzero(decisive)]

    def logged_offers(self) -> LoggedOffers | None:
        """The sample of assortments for the model to keep."""
        return self.counts.sample.offers(self.type_ids, self.item_ids, self.counts.scale)

    def _with_no_purchase(self, items: Floats, value: float) -> Floats:
        return np.append(items, value) if self.no_purchase else items
