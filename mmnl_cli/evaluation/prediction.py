"""The table of `predict`: the probability of each option in a log, and what it is expected to earn."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.decisions.catalogue import Catalogue, units_of
from mmnl_cli.decisions.periods import Per, Period, category_weights, daily_traffic
from mmnl_cli.decisions.side_tables import read_catalogue
from mmnl_cli.evaluation.forecast import Forecaster, ForecastOptions, open_forecasters
from mmnl_cli.logs.choice_log import ChoiceLog
from mmnl_cli.logs.log_reader import LogReader
from mmnl_cli.messages import counted, listed
from mmnl_cli.model import Model
from mmnl_cli.model.no_purchase import check_no_purchase_rate
from mmnl_cli.model.retention import PurchaseRule, RetainedShare
from mmnl_cli.tables.sources import TableInput

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class PredictOptions(ForecastOptions):
    """The options of `predict`."""

    retention: RetainedShare | None = None
    per: Per | None = None


def prediction_tables(
    model: Model, logs: Sequence[TableInput], revenues: TableInput | None, options: PredictOptions
) -> Iterator[pl.DataFrame]:
    """Yield, in batches, a row for each offer, and one with a null item for no purchase if it is an option.

    `observation` is the number of the log's row, from 1.
    """
    check_no_purchase_rate(model, options.no_purchase_rate)
    rule = PurchaseRule(model, options.no_purchase_rate, options.retention)
    period = None if options.per is None else Period.of(model, options.per, options.no_purchase_rate)
    catalogue = None if revenues is None else read_catalogue(model, revenues, None, options.for_side_tables())
    if catalogue and not rule.allows_no_purchase:
        logger.warning(
            "The model's log had no visits without a purchase, so expected_revenue is that of a visit which "
            "ends in one. For that of any visit, give --no-purchase-rate."
        )
    [forecaster] = open_forecasters([rule], logs, options.for_reader([model]), need_choice=False)
    return _tables(forecaster, catalogue, period)


def _tables(
    forecaster: Forecaster, catalogue: Catalogue | None, period: Period | None
) -> Iterator[pl.DataFrame]:
    """Yield each batch's table, and then give the warnings that only the whole log shows."""
    unpriced = pl.Series(dtype=pl.String)
    for log in forecaster.reader:
        table = _table(forecaster, log, catalogue, period)
        if catalogue:
            without_revenue = table["item"].filter(table["revenue"].is_null())
            unpriced = pl.concat([unpriced, without_revenue]).unique(maintain_order=True)
        yield table
    forecaster.report_unseen(warn_of=("type", "item"))
    forecaster.rule.warn_if_out_of_reach()
    if catalogue and len(unpriced):
        logger.warning(
            "%s has no revenue for %s: %s. Where one is offered, expected_revenue is empty.",
            catalogue.name,
            counted(len(unpriced), "item"),
            listed(unpriced),
        )


def _table(
    forecaster: Forecaster, log: ChoiceLog, catalogue: Catalogue | None, period: Period | None
) -> pl.DataFrame:
    """Return the rows for the reader's latest batch."""
    reader = forecaster.reader
    forecaster.load(log)
    forecast = forecaster.forecast()
    probabilities = np.exp(forecast.offers)
    rows = np.repeat(np.arange(len(log)), log.sizes)
    observations = pl.DataFrame({"observation": reader.rows, "type": reader.type_ids.gather(log.types)})
    options = pl.DataFrame({"item": reader.item_ids.gather(log.items), "probability": probabilities})
    no_purchases = pl.DataFrame({"probability": np.exp(forecast.no_purchase)})
    if catalogue:
        per_purchase, per_unit = _revenues(catalogue, reader, log)
        options = options.with_columns(revenue=per_unit)
        no_purchases = no_purchases.with_columns(revenue=0.0)
        observations = observations.with_columns(
            expected_revenue=np.bincount(rows, probabilities * per_purchase)
        )
    if period:
        options = options.with_columns(units=period.column(probabilities * _daily_units(forecaster, log)))
    if forecaster.rule.allows_no_purchase:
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


def _revenues(catalogue: Catalogue, reader: LogReader, log: ChoiceLog) -> tuple[Floats, Floats]:
    """Return the (offers,) revenues of a purchase and of a unit, with NaN for an offer that has none."""
    types = catalogue.find_types(reader.type_ids)[log.types].repeat(log.sizes)
    items = catalogue.find_items(reader.item_ids)[log.items]
    is_listed = items < len(catalogue.items)
    items[~is_listed] = 0  # any listed item will do as a stand-in
    revenues = np.where(is_listed, catalogue.terms(types, items).revenues, np.nan)
    return revenues, catalogue.per_unit(revenues, items)
