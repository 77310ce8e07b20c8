"""A model's probabilities for the assortments of a log, batch by batch, and the table of `predict`."""

import logging
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.decisions.catalogue import Catalogue, units_of
from mmnl_cli.decisions.periods import Per, Period, category_weights, daily_traffic
from mmnl_cli.decisions.side_tables import read_catalogue
from mmnl_cli.logs.choice_log import ChoiceLog
from mmnl_cli.logs.log_columns import LogOptions, ReaderOptions
from mmnl_cli.logs.log_reader import LogReader
from mmnl_cli.messages import counted, listed
from mmnl_cli.model import Model, Rows
from mmnl_cli.model.attribute_table import IdKind
from mmnl_cli.model.cold_start import report_unseen_types, with_categories
from mmnl_cli.model.features import FeatureColumn, feature_columns
from mmnl_cli.model.no_purchase import allows_no_purchase, check_no_purchase_rate, no_purchase_utilities
from mmnl_cli.model.probabilities import LogProbabilities
from mmnl_cli.model.retention import PurchaseRule, RetainedShare, attractions_of, mix_of
from mmnl_cli.model.rows import positions
from mmnl_cli.options import Share
from mmnl_cli.tables.sources import TableInput

logger = logging.getLogger(__name__)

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


@dataclass(frozen=True, kw_only=True)
class PredictOptions(ForecastOptions):
    """What `predict` takes besides."""

    retention: RetainedShare | None = None
    per: Per | None = None


class Alignment:
    """The model's row for each code of a reader's vocabulary, which grows as the log is read."""

    def __init__(self, model_rows: Rows) -> None:
        self._model_rows = model_rows
        self._ids = pl.Series(dtype=pl.String)
        self.rows: Integers = np.zeros(0, np.int64)  # (codes,)

    def follow(self, ids: pl.Series) -> None:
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
    """Applies a model to the batches of a log.

    Args:
        no_purchase_utilities: (types + 1,) for each of the model's types, and last for the population.
        features: Those that the log is read with, in order. They include the model's.
        overruling: A rule with a given retention, to follow in place of the model's own.
    """

    def __init__(
        self,
        model: Model,
        no_purchase_utilities: Floats,
        features: list[FeatureColumn],
        overruling: PurchaseRule | None = None,
    ) -> None:
        self.model = model
        self.types = Alignment(model.types)
        self.items = Alignment(model.items)
        self.categories: Integers = np.zeros(0, np.int64)  # of the batch's observations
        self.dissimilarities: Floats | float = 1.0  # their λ in the last forecast
        self._no_purchase_utilities = no_purchase_utilities
        self.overruling = overruling
        in_log = [(column, name) for column in features for name in column.ids]
        own = [(column, name) for column in feature_columns(model) for name in column.ids]
        self._features_in_log = [in_log.index(feature) for feature in own]

    @property
    def knows_no_purchase(self) -> bool:
        """Whether no purchase is one of the options."""
        return allows_no_purchase(self._no_purchase_utilities)

    @property
    def fitted_observations(self) -> Floats:
        """For each type's code, its observations in the model's own log: 0 if unseen, NaN if not recorded."""
        return np.append(self.model.types.detail("observations"), 0)[self.types.rows]

    def take_in(self, log: ChoiceLog, reader: LogReader) -> None:
        """Make the reader's latest batch the one to forecast.

        An observation's category is its items', or failing that the one that the log names.
        """
        self.types.follow(reader.type_ids)
        self.items.follow(reader.item_ids)
        self._log = log
        self._types = self.types.rows[log.types]
        items = self.items.rows[log.items]
        known = self.model.categories
        self.categories = self.model.member_vectors.categories_of(log.offsets, items)
        if (named := reader.shop_columns.categories) is not None:
            unknown = np.flatnonzero(self.categories == len(known))
            self.categories[unknown] = known.find(named.gather(unknown))
        self._place_cold_items(items)
        self._sampled = reader.evidence.sampled
        self._stores = None
        if self.model.incidence and (stores := reader.shop_columns.stores) is not None:
            self._stores = positions(stores, self.model.incidence.stores)
        has_like_times = reader.evidence.dated == self.model.info.get("log", {}).get("dated")
        self._times = log.times if has_like_times else None
        values = log.features[self._features_in_log]
        self._runs = self.model.member_vectors.runs(self._types, log.offsets, items, values, self.categories)

    def forecast(self, pooled: bool = False) -> LogProbabilities:
        """Return the batch's log probabilities. With `pooled`, every type has the population's tastes."""
        model = self.model
        visits = self._types, self.categories, self._stores, self._times
        mix = mix_of(model, self._no_purchase_utilities, *visits, pooled=pooled)
        if rule := self.overruling:
            for category in np.unique(self.categories[self.categories < len(model.categories)]):
                rows = self.categories == category
                dissimilarity, shifts = rule.overruled(category, self._types[rows])
                mix = mix._replace(dissimilarity=np.where(rows, dissimilarity, mix.dissimilarity))
                mix.no_purchase[rows] += shifts
        self.dissimilarities = mix.dissimilarity

        log = self._log
        utilities = model.member_vectors.utilities(self._runs, pooled=pooled)
        if "recent" in model.items.details and self._times is not None:
            utilities -= self._recent_shifts(self._times)
        if log.sampling_offsets is not None and self._sampled != "no_purchases":
            utilities += log.sampling_offsets / np.broadcast_to(mix.scale, len(log)).repeat(log.sizes)
        forecast = mix.forecast(utilities, log.offsets, self._runs.items, attractions_of(model))
        if log.sampling_offsets is not None and self._sampled == "no_purchases":
            return forecast.oversampled(log.offsets, log.sampling_offsets[log.offsets[:-1]])
        return forecast

    def suppose(self, features: Floats) -> None:
        """Give the batch's offers other (features, offers) values, for the forecasts that follow."""
        values = self._runs.values.copy()
        values[: len(self._features_in_log)] = features[self._features_in_log]
        self._runs = replace(self._runs, values=values)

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


class _Revenues(NamedTuple):
    """The (offers,) revenues, with NaN for an offer that has none."""

    of_sales: Floats
    of_units: Floats


def prediction_tables(
    model: Model, logs: Sequence[TableInput], revenues: TableInput | None, options: PredictOptions
) -> Iterator[pl.DataFrame]:
    """Yield, in batches, a row for each offer, and one with a null item for no purchase if it is an option.

    `observation` is the number of the log's row, from 1.
    """
    features = feature_columns(model)
    rate = options.no_purchase_rate
    check_no_purchase_rate(model, rate)
    overruling = None if options.retention is None else PurchaseRule(model, rate, options.retention)
    period = None if options.per is None else Period.of(model, options.per, rate)
    forecaster = Forecaster(model, no_purchase_utilities(model, rate), features, overruling)
    catalogue = None if revenues is None else read_catalogue(model, revenues, None, options.for_side_tables())
    if catalogue and not forecaster.knows_no_purchase:
        logger.warning(
            "The model's log had no visits without a purchase, so expected_revenue is that of a visit which "
            "ends in one. For that of any visit, give --no-purchase-rate."
        )
    reader = LogReader(
        logs, options.for_reader([model]), features=features, need_choice=False, batch_offers=BATCH_OFFERS
    )
    return _tables(forecaster, reader, catalogue, period)


def _tables(
    forecaster: Forecaster, reader: LogReader, catalogue: Catalogue | None, period: Period | None
) -> Iterator[pl.DataFrame]:
    unpriced = pl.Series(dtype=pl.String)
    for log in reader:
        forecaster.take_in(log, reader)
        revenues = None
        if catalogue:
            revenues = _revenues(catalogue, reader, log)
            without_revenue = reader.item_ids.gather(log.items[np.isnan(revenues.of_sales)])
            unpriced = pl.concat([unpriced, without_revenue]).unique(maintain_order=True)
        yield _table(forecaster, reader, log, revenues, period)
    forecaster.report_unseen(warn_of=("type", "item"))
    if forecaster.overruling:
        forecaster.overruling.warn_if_out_of_reach()
    if catalogue and len(unpriced):
        logger.warning(
            "%s has no revenue for %s: %s. Where one is offered, expected_revenue is empty.",
            catalogue.name,
            counted(len(unpriced), "item"),
            listed(unpriced),
        )


def _table(
    forecaster: Forecaster,
    reader: LogReader,
    log: ChoiceLog,
    revenues: _Revenues | None,
    period: Period | None,
) -> pl.DataFrame:
    """Return the rows for the reader's latest batch."""
    forecast = forecaster.forecast()
    probabilities = np.exp(forecast.offers)
    rows = np.repeat(np.arange(len(log)), log.sizes)
    observations = pl.DataFrame({"observation": reader.rows, "type": reader.type_ids.gather(log.types)})
    options = pl.DataFrame({"item": reader.item_ids.gather(log.items), "probability": probabilities})
    no_purchases = pl.DataFrame({"probability": np.exp(forecast.no_purchase)})
    if revenues is not None:
        options = options.with_columns(revenue=revenues.of_units)
        no_purchases = no_purchases.with_columns(revenue=0.0)
        expected_revenues = np.bincount(rows, probabilities * revenues.of_sales)
        observations = observations.with_columns(expected_revenue=expected_revenues)
    if period:
        options = options.with_columns(units=period.column(probabilities * _daily_units(forecaster, log)))
    if forecaster.knows_no_purchase:
        # Each observation's no purchase goes after its last offer.
        offers = len(log.items)
        order = np.insert(np.arange(offers), log.offsets[1:], offers + np.arange(len(log)))
        options = pl.concat([options, no_purchases], how="diagonal")[order]
        rows = np.repeat(np.arange(len(log)), log.sizes + 1)
    table = observations[rows].with_columns(options).fill_nan(None)
    last = [name for name in ("expected_revenue", "units") if name in table.columns]
    return table.select(pl.exclude(last), *last)


def _daily_units(forecaster: Forecaster, log: ChoiceLog) -> Floats:
    """Return the (offers,) units that a day's logged visits to the category would buy, if all took it."""
    model = forecaster.model
    weights = np.append(category_weights(model), 1 if model.no_purchase else np.nan)
    visits = daily_traffic(model)[forecaster.types.rows[log.types]] * weights[forecaster.categories]
    units = units_of(model, forecaster.items.rows[log.items], forecaster.categories.repeat(log.sizes))
    return np.asarray(visits.repeat(log.sizes) * units)


def _revenues(catalogue: Catalogue, reader: LogReader, log: ChoiceLog) -> _Revenues:
    types = catalogue.find_types(reader.type_ids)[log.types].repeat(log.sizes)
    items = catalogue.find_items(reader.item_ids)[log.items]
    is_listed = items < len(catalogue.items)
    items[~is_listed] = 0  # any listed item will do as a stand-in
    revenues = np.where(is_listed, catalogue.terms(types, items).revenues, np.nan)
    return _Revenues(revenues, catalogue.per_unit(revenues, items))
