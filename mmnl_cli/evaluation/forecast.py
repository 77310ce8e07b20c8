"""A model's probabilities for the assortments of a log, batch by batch."""

import logging
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.logs.choice_log import ChoiceLog
from mmnl_cli.logs.log_columns import LogOptions, ReaderOptions
from mmnl_cli.logs.log_reader import LogReader, read_screened
from mmnl_cli.logs.screening import LogEvidence, Omissions, Screened
from mmnl_cli.messages import counted, listed
from mmnl_cli.model import Model, Rows
from mmnl_cli.model.attribute_table import IdKind
from mmnl_cli.model.cold_start import report_unseen_types, with_categories
from mmnl_cli.model.features import FeatureColumn, feature_columns
from mmnl_cli.model.probabilities import LogProbabilities
from mmnl_cli.model.retention import PurchaseRule, attractions_of
from mmnl_cli.model.rows import positions
from mmnl_cli.options import Share
from mmnl_cli.tables.sources import TableInput

logger = logging.getLogger(__name__)

Result = TypeVar("Result")

BATCH_OFFERS = 500_000  # to read and forecast at a time


@dataclass(frozen=True, kw_only=True)
class ForecastOptions(LogOptions):
    """How to read a log, and to apply a model to it."""

    no_purchase_rate: Share | None = None

    def for_reader(self, models: Sequence[Model]) -> ReaderOptions:
        """Return the reader's options, which ask for the log's categories if a model has a use for them."""
        with_times = any(model.incidence or "recent" in model.items.details for model in models)
        options = replace(self.part(ReaderOptions), with_times=with_times)
        if any(model.by_category for model in models):
            return replace(options, category_col="category", category_is_optional=True)
        return options


class IdLookup:
    """The model's row for each code of a reader's vocabulary, which grows as the log is read."""

    def __init__(self, model_rows: Rows) -> None:
        self._model_rows = model_rows
        self._ids = pl.Series(dtype=pl.String)
        self.rows: Integers = np.zeros(0, np.int64)  # (codes,)

    def extend(self, ids: pl.Series) -> None:
        """Look up those of the vocabulary's ids that are new since the last call."""
        if len(ids) > len(self.rows):
            self.rows = np.append(self.rows, self._model_rows.find(ids[len(self.rows) :]))
            self._ids = ids

    @property
    def known(self) -> Flags:
        """Whether the model has each code's id."""
        return self.rows < len(self._model_rows)

    @property
    def unseen(self) -> pl.Series:
        """The ids that the model does not have."""
        return self._ids.filter(~self.known)


class Forecaster:
    """Applies a rule's model to the batches of a reader, whose `features` include the model's."""

    def __init__(self, rule: PurchaseRule, reader: LogReader, features: list[FeatureColumn]) -> None:
        self.rule = rule
        self.reader = reader
        self.model = model = rule.model  # in which cold items get a category when they are first offered
        self.types = IdLookup(model.types)
        self.items = IdLookup(model.items)
        self.categories: Integers = np.zeros(0, np.int64)  # of the batch's observations
        self.dissimilarities: Floats | float = 1.0  # their λ in the last forecast
        in_log = [(column, name) for column in features for name in column.ids]
        own = [(column, name) for column in feature_columns(model) for name in column.ids]
        self._features_in_log = [in_log.index(feature) for feature in own]

    @property
    def fitted_observations(self) -> Floats:
        """For each type's code, its observations in the model's own log: 0 if unseen, NaN if not recorded."""
        return np.append(self.model.types.detail("observations"), 0)[self.types.rows]

    def load(self, log: ChoiceLog) -> None:
        """Make the reader's latest batch the one to forecast.

        An observation's category is its items', or failing that the one that the log names.
        """
        reader = self.reader
        self.types.extend(reader.type_ids)
        self.items.extend(reader.item_ids)
        self._log = log
        self._types = self.types.rows[log.types]
        items = self.items.rows[log.items]
        known = self.model.categories
        self.categories = self.model.member_vectors.categories_of(log.offsets, items)
        if (named := reader.shop_columns.categories) is not None:
            unknown = np.flatnonzero(self.categories == len(known))
            self.categories[unknown] = known.find(named.gather(unknown))
        self._place_cold_items(items)
        self._stores = None
        if self.model.incidence and (stores := reader.shop_columns.stores) is not None:
            self._stores = positions(stores, self.model.incidence.stores)
        has_like_times = reader.evidence.dated == self.model.info.get("log", {}).get("dated")
        self._times = log.times if has_like_times else None
        values = log.features[self._features_in_log]
        self._runs = self.model.member_vectors.runs(self._types, log.offsets, items, values, self.categories)

    def forecast(self, pooled: bool = False, values: Floats | None = None) -> LogProbabilities:
        """Return the batch's log probabilities.

        Args:
            pooled: Whether every type has the population's tastes.
            values: The (features, offers) values of the model's features, in place of the logged ones.
        """
        model, log, runs = self.model, self._log, self._runs
        mix = self.rule.mix(self.categories, self._types, self._stores, self._times, pooled=pooled)
        self.dissimilarities = mix.dissimilarity
        if values is not None:
            runs = replace(runs, values=np.vstack([values, runs.values[len(values) :]]))
        utilities = model.member_vectors.utilities(runs, pooled=pooled)
        if "recent" in model.items.details and self._times is not None:
            utilities -= self._recent_shifts(self._times)

        sampled = self.reader.evidence.sampled
        if log.sampling_offsets is not None and sampled != "no_purchases":
            utilities += log.sampling_offsets / np.broadcast_to(mix.scale, len(log)).repeat(log.sizes)
        forecast = mix.forecast(utilities, log.offsets, runs.items, attractions_of(model))
        if log.sampling_offsets is not None and sampled == "no_purchases":
            return forecast.oversampled(log.offsets, log.sampling_offsets[log.offsets[:-1]])
        return forecast

    def season_levels(self) -> Floats:
        """Return what the model's season adds to the log odds of a purchase, in each row of the batch."""
        if self.model.incidence is None or self._times is None:
            return np.zeros(len(self._log))
        return self.model.incidence.season_at(self.categories, self._times)

    def report_unseen(self, warn_of: Collection[IdKind]) -> None:
        """Say which ids were new to the model: in a warning for these kinds, or if all the items were."""
        report_unseen_types(self.types.unseen, logging.WARNING if "type" in warn_of else logging.INFO)
        items = self.items.unseen
        if not len(items):
            return
        if self.items.known.any():
            message = "The model has not seen %s, and assumes an average one: %s."
            level = logging.WARNING if "item" in warn_of else logging.INFO
            logger.log(level, message, counted(len(items), "item"), listed(items))
        else:
            logger.warning(
                "The model has seen none of the log's items: it has %s, the log %s. Spell the ids alike.",
                listed(self.model.items.ids[:1]),
                listed(items[:1]),
            )

    def _recent_shifts(self, times: Floats) -> Floats:
        """Return what forgetting added to each offer's utility, in the rows from before the log's end."""
        shifts = self.model.items.details["recent"]
        of_unseen = np.nanmean(shifts) + self.model.unseen_item_lift
        shifts = np.nan_to_num(np.append(shifts, of_unseen), nan=of_unseen)
        is_past = np.isfinite(times) & (times < (self.model.info["log"]["last_time"] or 0))
        return shifts[self.items.rows[self._log.items]] * is_past.repeat(self._log.sizes)

    def _place_cold_items(self, items: Integers) -> None:
        """Put each cold item that has no category in the first that it is offered in."""
        known = self.model.categories
        unplaced = np.append(known.of_items == len(known), False)
        if unplaced.any():
            categories = self.categories.repeat(self._log.sizes)
            offers = np.flatnonzero(unplaced[items] & (categories < len(known)))
            ids = self.model.items.ids.gather(items[offers])
            self.model = with_categories(self.model, ids, known.ids.gather(categories[offers]))


def open_forecasters(
    rules: Sequence[PurchaseRule], logs: Sequence[TableInput], options: ReaderOptions, **reading: Any
) -> list[Forecaster]:
    """Return a forecaster for each rule's model. They share one reader, which gets the `reading` keywords."""
    features = list(dict.fromkeys(column for rule in rules for column in feature_columns(rule.model)))
    reader = LogReader(logs, options, features=features, batch_offers=BATCH_OFFERS, **reading)
    return [Forecaster(rule, reader, features) for rule in rules]


def summarise_screened(
    summarise: Callable[..., Result],
    rules: Sequence[PurchaseRule],
    logs: Sequence[TableInput],
    options: ReaderOptions,
    *,
    purchases_only: bool = False,
) -> Screened[Result]:
    """Do as `read_screened`, with a function that takes the rules' forecasters and goes through their log."""

    def read(omissions: Omissions) -> tuple[Result, LogEvidence]:
        forecasters = open_forecasters(rules, logs, options, omissions=omissions)
        return summarise(*forecasters), forecasters[0].reader.evidence

    return read_screened(read, logs, options, purchases_only=purchases_only)
