"""What one reading of a log tells: its ids, categories, history and feature scales."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Codes, Flags, Floats
from mmnl_cli.errors import DataError
from mmnl_cli.fitting.likelihood.log_counts import CountedLog, Counts
from mmnl_cli.fitting.likelihood.occasions import Calendar, store_keys
from mmnl_cli.logs.choice_log import ChoiceLog
from mmnl_cli.logs.log_columns import WeightKind
from mmnl_cli.logs.screening import Screened
from mmnl_cli.messages import counted, listed
from mmnl_cli.model.categories import commonest_categories
from mmnl_cli.model.features import FeatureColumn, feature_ids
from mmnl_cli.model.ledger import Ledger, merged_ledgers
from mmnl_cli.model.metadata import LoggedOffers, Sampling
from mmnl_cli.model.purchase_history import DerivedValues, History
from mmnl_cli.model.rows import positions
from mmnl_cli.tables.scalar_cells import natural_ranking

logger = logging.getLogger(__name__)

NO_CATEGORY = "(none)"
_DECISIVE_PURCHASES = 20  # all of them one way, before a feature is said to decide them
_TURNOVER_ITEMS = 15  # launches, at least
_TURNOVER_SHARE = 0.25
QUICK_OFFERS = 20_000_000  # up to which a pass takes a few hundredths of a second
_MOST_SLACK = 8

# Gives the values of `LogSummary.derived` for any part of the log, in any order and in the whole log's codes.
# It may run on several threads at once, and on a cluster it is pickled.
Provider = Callable[[ChoiceLog], DerivedValues]


@dataclass(frozen=True)
class LogCategories:
    """The categories of a log, each of which has at least one item."""

    ids: pl.Series
    of_items: Codes  # (items,)

    @classmethod
    def of(cls, log: CountedLog, log_name: str) -> Self:
        """Put each item in the category where it is mostly offered. Warns of items with several or none."""
        totals = pl.concat(log.category_offers).drop_nulls("category").group_by("item", "category").sum()
        if totals.is_empty():
            raise DataError(
                f"{log_name}: every row's category is empty. Name the right column in --category-col, or "
                "drop --by-category."
            )
        ranked = totals.sort("weight", "category", descending=[True, False])
        commonest = ranked.group_by("item").agg(pl.first("category"), pl.len())
        every = pl.DataFrame({"item": np.arange(len(log.item_ids), dtype=np.int32), "id": log.item_ids})
        items = every.join(commonest, on="item", how="left", maintain_order="left")
        _warn_of_unclear_categories(items, log_name)
        item_categories = items["category"].fill_null(NO_CATEGORY)
        ids = item_categories.unique()
        ids = ids.gather(natural_ranking(ids))
        return cls(ids, positions(item_categories, ids).astype(np.int32))

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def ids_of_items(self) -> pl.Series:
        """(items,) the id of each item's category."""
        return self.ids.gather(self.of_items)

    def totals(self, of_items: Floats) -> Floats:
        """Add up (items, ...) values in each category, to give (categories, ...)."""
        totals = np.zeros((len(self), *of_items.shape[1:]))
        np.add.at(totals, self.of_items, of_items)
        return totals

    def of_assortments(self, log: ChoiceLog) -> Codes:
        """Return for each observation the category that most of its items are in."""
        return log.by_observation(commonest_categories(self.of_items[log.items], log.offsets, len(self)))


def _warn_of_unclear_categories(items: pl.DataFrame, log_name: str) -> None:
    in_several = items.filter(pl.col("len") > 1)["id"].sort()
    if len(in_several):
        logger.warning(
            "%s has %s in more than one category: %s. Each is put in the one in which it is mostly "
            "offered. To keep them apart, give an item another id in each category.",
            log_name,
            counted(len(in_several), "item"),
            listed(in_several),
        )
    in_none = items.filter(pl.col("category").is_null())["id"].sort()
    if len(in_none):
        logger.warning(
            "%s has %s only in rows with an empty category: %s. They are fitted as the category '%s'.",
            log_name,
            counted(len(in_none), "item"),
            listed(in_none),
            NO_CATEGORY,
        )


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
    derived: tuple[str, ...] = ()  # features in no column, which come last; they are not scaled or counted
    ledger: Ledger | None = None  # from which those come, in a fit with history
    history: History | None = None  # the same, by this log's codes
    categories: LogCategories | None = None
    store_visits: pl.DataFrame | None = None  # `type` code, `store`, `weight`
    store_offers: pl.DataFrame | None = None  # `store`, `item` code, and the last `time` of such an offer
    units_sold: pl.DataFrame | None = None  # `item` code, `units`, `weight`
    period_days: float | None = None  # if its rows are totals over periods: their length, or NaN

    @classmethod
    def of(cls, name: str, screened: Screened[CountedLog]) -> Self:
        """Summarise a log that has been read. Raises DataError if it has no observation."""
        log = screened.result
        evidence = screened.evidence
        if not log.counts.rows:
            raise DataError(f"{name} has no usable row: each is bad or has weight 0. Check the export.")
        log.counts.rescale(screened.scale)
        return cls(
            name,
            log.type_ids,
            log.item_ids,
            tuple(evidence.features),
            log.counts,
            no_purchase=log.counts.no_purchases > 0,
            weights=screened.weights,
            timed=len(log.counts.timeline.moments) > 0 and not evidence.time_fault,
            dated=evidence.dated,
            sampled=evidence.sampled,
            categories=LogCategories.of(log, name) if log.category_offers else None,
            store_visits=_summed(log.store_visits, "type", "store"),
            store_offers=log.store_offers.frame() if log.store_visits else None,
            units_sold=_summed(log.units_sold, "item"),
            period_days=log.period_days,
        )

    @cached_property
    def calendar(self) -> Calendar:
        """The log's periods."""
        moments = self.counts.timeline.moments if self.timed else np.zeros(0)
        return Calendar.of(moments, dated=self.dated, finely=self.has_turnover)

    @cached_property
    def has_turnover(self) -> bool:
        """Whether many items come and go: those launched in the log's later half took much of its sales."""
        if not self.timed:
            return False
        timeline = self.counts.timeline
        items = self.counts.items
        middle = timeline.moments[np.searchsorted(timeline.weights.cumsum(), timeline.weights.sum() / 2)]
        of_new = items.chosen[np.isfinite(items.first_offered) & (items.first_offered > middle)]
        return len(of_new) >= _TURNOVER_ITEMS and bool(
            of_new.sum() > _TURNOVER_SHARE * items.chosen.sum() / 2
        )

    @cached_property
    def store_ids(self) -> pl.Series:
        """The stores, in the order of their keys. They matter only to whether a visit buys."""
        if self.store_visits is None or not self.no_purchase:
            return pl.Series(dtype=pl.String)
        ids = self.store_visits["store"].drop_nulls().unique()
        return ids.gather(np.argsort(store_keys(ids))) if len(ids) > 1 else ids.clear()

    @cached_property
    def feature_names(self) -> tuple[str, ...]:
        """The features' ids."""
        return (*feature_ids(self.feature_columns), *self.derived)

    @property
    def column_count(self) -> int:
        """The number of features that are read from columns, which come first."""
        return len(self.feature_names) - len(self.derived)

    @property
    def has_history_or_categories(self) -> bool:
        return bool(self.derived or self.categories)

    @property
    def needs_sampling_offsets(self) -> bool:
        """Whether sampling offsets matter. Among purchases alone, one for a whole row cancels out."""
        return self.sampled == "alternatives" or (self.sampled is not None and self.no_purchase)

    @cached_property
    def type_rows(self) -> slice:
        """The rows of U."""
        return slice(0, len(self.type_ids))

    @cached_property
    def v_rows(self) -> slice:
        """The rows of V."""
        return slice(self.type_rows.stop, self.row_count)

    @cached_property
    def item_rows(self) -> slice:
        return slice(self.type_rows.stop, self.type_rows.stop + len(self.item_ids))

    @property
    def no_purchase_row(self) -> int:
        """The row of no purchase, if the log has it."""
        return int(self.item_rows.stop)

    @cached_property
    def option_rows(self) -> slice:
        return slice(self.item_rows.start, self.item_rows.start + self.option_count)

    @cached_property
    def feature_rows(self) -> slice:
        return slice(self.option_rows.stop, self.row_count)

    @property
    def derived_rows(self) -> slice:
        """The rows of the derived features."""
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
        """(types,) how many types each stands for: its weight, over the evidence in its own rows."""
        types = self.counts.types
        return (
            types.squared_weights / types.observations
            if self.weights == "survey"
            else np.ones(self.type_rows.stop)
        )

    @property
    def is_large(self) -> bool:
        """Whether its passes take too long to be spent on negligible gains."""
        return self.counts.offers > QUICK_OFFERS

    @property
    def slack(self) -> float:
        """How many times further from an optimum a fit may stop. A loss's tolerance takes its square."""
        return float(np.clip(self.counts.offers / QUICK_OFFERS, 1, _MOST_SLACK))

    @property
    def offered(self) -> Floats:
        """(items,) how often each item was on offer."""
        return self.counts.items.offered

    @property
    def mean_size(self) -> float:
        """The mean number of items in an assortment."""
        return float(self.offered.sum() / self.observations)

    @property
    def chosen(self) -> Floats:
        """(options,) how often each option was chosen."""
        return self._with_no_purchase(self.counts.items.chosen, self.counts.no_purchases)

    @property
    def expected(self) -> Floats:
        """(options,) roughly the choices of each, were they random (within categories, if any)."""
        if self.categories:
            items = self.counts.items
            rates = self.categories.totals(items.chosen) / self.categories.totals(items.expected).clip(1e-300)
            expected = items.expected * rates[self.categories.of_items]
            return self._with_no_purchase(expected, self.counts.no_purchases)
        purchase_odds = self.mean_size * np.exp(self.counts.sampling_offsets / self.observations)
        share = 1 / (purchase_odds + 1) if self.no_purchase else 0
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
        """(features,) the mean over all offers. Derived features are not centred, and have 0."""
        return np.pad(self.counts.values.sums.sum(axis=0) / self.offered.sum(), (0, len(self.derived)))

    @cached_property
    def category_means(self) -> Floats:
        """(categories, features) the mean over each category's offers; 0 for derived features."""
        assert self.categories is not None
        offered = self.categories.totals(self.offered).clip(1e-300)
        means = self.categories.totals(self.counts.values.sums) / offered[:, None]
        return np.pad(means, ((0, 0), (0, len(self.derived))))

    @property
    def centres(self) -> Floats:
        """(items or 1, features) what is subtracted from an item's values: its category's means."""
        return self.category_means[self.categories.of_items] if self.categories else self.feature_means[None]

    @property
    def feature_scales(self) -> Floats:
        """(features,) the standard deviation within assortments, or failing that a quarter of the range."""
        within = np.sqrt(self.counts.features.within / self.offered.sum())
        extent = self.counts.values.highest.max(axis=0) - self.counts.values.lowest.min(axis=0)
        of_columns = np.where(within > 0, within, np.where(extent > 0, extent / 4, 1.0))
        return np.append(of_columns, np.ones(len(self.derived)))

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
    def fixed_for_items(self) -> Flags:
        """(features that are read from columns,) whether each item always had the same value."""
        return np.asarray((self.counts.values.lowest == self.counts.values.highest).all(axis=0))

    @property
    def decisive_features(self) -> list[str]:
        """The features that separate the choices: every purchase had the highest value, or the lowest."""
        counts = self.counts.features
        exceptions = np.minimum(counts.purchases_below_highest, counts.purchases_above_lowest)
        examples = np.maximum(counts.purchases_below_highest, counts.purchases_above_lowest)
        decisive = (exceptions == 0) & (examples >= _DECISIVE_PURCHASES)
        return [self.feature_names[index] for index in np.flatnonzero(decisive)]

    @property
    def category_count(self) -> int:
        """The number of categories. A log without any has one."""
        return len(self.categories) if self.categories else 1

    @property
    def item_categories(self) -> Codes:
        """(items,) the category of each."""
        return self.categories.of_items if self.categories else np.zeros(len(self.item_ids), np.int32)

    def category_totals(self, of_items: Floats) -> Floats:
        """Add up (items,) values in each category."""
        return self.categories.totals(of_items) if self.categories else of_items.sum(axis=0, keepdims=True)

    def logged_offers(self) -> LoggedOffers | None:
        """Return the sample of assortments for the model to keep."""
        return self.counts.sample.offers(self.type_ids, self.item_ids, self.counts.scale)

    def _with_no_purchase(self, items: Floats, value: float) -> Floats:
        return np.append(items, value) if self.no_purchase else items


def _summed(parts: list[pl.DataFrame], *keys: str) -> pl.DataFrame | None:
    return pl.concat(parts).group_by(keys).sum() if parts else None


def with_history(
    summary: LogSummary, screened: Screened[CountedLog], earlier: Ledger | None
) -> tuple[LogSummary, Provider]:
    """Add the features of purchase history to a summary, and return it with the provider of their values.

    The log's history continues the `earlier` one. Raises DataError if the log has no usable times.
    """
    log = screened.result
    if screened.evidence.time_fault:
        raise DataError(f"{screened.evidence.time_fault} --history cannot do without the times.")
    if log.history is None:
        raise DataError(
            f"{summary.name} has no times, and --history needs them to tell what came before each row. "
            "Name their column in --time-col, or fit without --history."
        )
    item_categories = summary.categories.ids_of_items if summary.categories else None
    is_survey = screened.weights == "survey"
    ledger = log.history.ledger(
        log.type_ids,
        log.item_ids,
        item_categories,
        feature_ids=summary.feature_names,
        survey_weights=is_survey,
    )
    if earlier:
        ledger = merged_ledgers(earlier, ledger)
    history = History.of(ledger, summary.type_ids, summary.item_ids, no_purchase=summary.no_purchase)
    if taken := [name for name in history.features if name in summary.feature_names]:
        raise DataError(
            f"{summary.name}: '{taken[0]}' is the name of a feature of --history too. Rename the column, or "
            f"drop --feature {taken[0]}."
        )
    categories = None  # in the history's own codes, where its features need them
    if item_categories is not None and history.no_purchase:
        ids = pl.Series(history.category_ids, dtype=pl.String)
        categories = LogCategories(ids, positions(item_categories, ids).astype(np.int32))
    summary = replace(summary, derived=tuple(history.features), ledger=ledger, history=history)
    return summary, partial(_history_values, history, categories)


def _history_values(history: History, categories: LogCategories | None, log: ChoiceLog) -> DerivedValues:
    return history.values(log, categories=categories.of_assortments(log) if categories else None)
