"""Choice probabilities for given assortments, as a table."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.decisions.catalogue import Catalogue
from mmnl_cli.decisions.inputs.revenues import read_catalogue
from mmnl_cli.evaluation.forecast import BATCH_OFFERS, Forecaster, forecaster_of
from mmnl_cli.evaluation.shop_log import options_for
from mmnl_cli.logs.choice_log import ChoiceLog
from mmnl_cli.logs.log_columns import ReaderOptions
from mmnl_cli.logs.log_reader import LogReader
from mmnl_cli.messages import counted, listed
from mmnl_cli.model import Model
from mmnl_cli.model.features import feature_columns
from mmnl_cli.model.no_purchase import no_purchase_utilities
from mmnl_cli.tables.sources import TableInput

logger = logging.getLogger(__name__)

_DEFAULT_OPTIONS = ReaderOptions()


def predict(
    model: Model,
    logs: TableInput | Sequence[TableInput],
    revenues: TableInput | None = None,
    *,
    no_purchase_rate: float | None = None,
    options: ReaderOptions = _DEFAULT_OPTIONS,
) -> Iterator[pl.DataFrame]:
    """A row for each offer of the log, and one with a null item for no purchase if the model can tell.

    The table comes in batches. `observation` is the number of the log's row, from 1.
    """
    features = feature_columns(model)
    forecaster = forecaster_of(model, no_purchase_utilities(model, no_purchase_rate), features)
    side_options = options.for_side_tables()
    catalogue = None if revenues is None else read_catalogue(model, revenues, None, side_options)
    if catalogue and not forecaster.knows_no_purchase:
        logger.warning(
            "The model's log had no visits without a purchase, so expected_revenue is that of a visit which "
            "ends in one. For that of any visit, give --no-purchase-rate."
        )
    options = options_for([model], options)
    reader = LogReader(logs, options, features=features, need_choice=False, batch_offers=BATCH_OFFERS)
    return _tables(forecaster, reader, catalogue)


def _tables(forecaster: Forecaster, reader: LogReader, catalogue: Catalogue | None) -> Iterator[pl.DataFrame]:
    unpriced = pl.Series(dtype=pl.String)
    for log in reader:
        forecaster.take_in(log, reader)
        revenues = None
        if catalogue:
            revenues = _revenues(catalogue, reader, log)
            without_revenue = reader.item_ids.gather(log.items[np.isnan(revenues)])
            unpriced = pl.concat([unpriced, without_revenue]).unique(maintain_order=True)
        yield _table(forecaster, reader, log, revenues)
    forecaster.report_unseen(warn_of=("type", "item"))
    if catalogue and len(unpriced):
        logger.warning(
            "%s has no revenue for %s: %s. Where one is offered, expected_revenue is empty.",
            catalogue.name,
            counted(len(unpriced), "item"),
            listed(unpriced),
        )


def _table(
    forecaster: Forecaster, reader: LogReader, log: ChoiceLog, revenues: Floats | None
) -> pl.DataFrame:
    """The rows for the reader's latest batch."""
    forecast = forecaster.forecast()
    probabilities = np.exp(forecast.offers)
    rows = np.repeat(np.arange(len(log)), log.sizes)
    observations = pl.DataFrame({"observation": reader.rows, "type": reader.type_ids.gather(log.types)})
    options = pl.DataFrame({"item": reader.item_ids.gather(log.items), "probability": probabilities})
    no_purchases = pl.DataFrame({"probability": np.exp(forecast.no_purchase)})
    if revenues is not None:
        options = options.with_columns(revenue=revenues)
        no_purchases = no_purchases.with_columns(revenue=0.0)
        observations = observations.with_columns(expected_revenue=np.bincount(rows, probabilities * revenues))
    if forecaster.knows_no_purchase:
        # Each observation's no purchase goes after its last offer.
        offers = len(log.items)
        order = np.insert(np.arange(offers), log.offsets[1:], offers + np.arange(len(log)))
        options = pl.concat([options, no_purchases], how="diagonal")[order]
        rows = np.repeat(np.arange(len(log)), log.sizes + 1)
    table = observations[rows].with_columns(options).fill_nan(None)
    if revenues is None:
        return table
    return table.select(pl.exclude("expected_revenue"), "expected_revenue")


def _revenues(catalogue: Catalogue, reader: LogReader, log: ChoiceLog) -> Floats:
    """The (offers,) revenue of each offer, or NaN where it has none."""
    types = catalogue.find_types(reader.type_ids)[log.types].repeat(log.sizes)
    items = catalogue.find_items(reader.item_ids)[log.items]
    is_listed = items < len(catalogue.items)
    terms = catalogue.terms(types, np.where(is_listed, items, 0))  # any listed item will do as a stand-in
    return np.where(is_listed, terms.revenues, np.nan)
