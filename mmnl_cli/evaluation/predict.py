"""Choice probabilities for given assortments, as a table."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.assortment.catalogue import Catalogue
from mmnl_cli.evaluation.forecast import Forecaster
from mmnl_cli.logs.choice_log import ChoiceLog
from mmnl_cli.logs.options import LogOptions
from mmnl_cli.logs.reading import LogReader
from mmnl_cli.model import Model
from mmnl_cli.model.no_purchase import no_purchase_utilities
from mmnl_cli.tables.sources import Source
from mmnl_cli.wording import counted, listed

logger = logging.getLogger(__name__)

_USUAL = LogOptions()
_BATCH_OFFERS = 500_000


def predict(
    model: Model,
    logs: Source | Sequence[Source],
    revenues: Source | None = None,
    *,
    no_purchase_rate: float | None = None,
    options: LogOptions = _USUAL,
) -> Iterator[pl.DataFrame]:
    """A row for each offer of the log, and one with a null item for no purchase where the model can tell.

    The table comes in batches. `observation` is the number of the log's row, from 1.
    """
    features = list(model.features.ids)
    forecaster = Forecaster(model, no_purchase_utilities(model, no_purchase_rate), features)
    catalogue = None if revenues is None else Catalogue.read(model, revenues, None, options.table)
    if catalogue and not forecaster.knows_no_purchase:
        logger.warning(
            "The model's log had no visits without a purchase, so expected_revenue is that of a visit which "
            "ends in one. For that of any visit, give --no-purchase-rate."
        )
    reader = LogReader(logs, options, features=features, need_choice=False, batch_offers=_BATCH_OFFERS)
    return _tables(forecaster, reader, catalogue)


def _tables(forecaster: Forecaster, reader: LogReader, catalogue: Catalogue | None) -> Iterator[pl.DataFrame]:
    unpriced = pl.Series(dtype=pl.String)
    for log in reader:
        forecaster.follow(reader.type_ids, reader.item_ids)
        forecast = forecaster.forecast(log)
        rows = np.repeat(np.arange(len(log)), log.sizes)
        of_rows = pl.DataFrame({"observation": reader.rows, "type": reader.type_ids.gather(log.types)})
        offers = pl.DataFrame(
            {"item": reader.item_ids.gather(log.items), "probability": np.exp(forecast.offers)}
        )
        nothing = pl.DataFrame({"probability": np.exp(forecast.no_purchase)})
        if catalogue:
            revenues = _revenues(catalogue, reader, log)
            offers, nothing = offers.with_columns(revenue=revenues), nothing.with_columns(revenue=0.0)
            expected = np.bincount(rows, np.exp(forecast.offers) * revenues)
            of_rows = of_rows.with_columns(expected_revenue=expected)
            unpriced = pl.concat([unpriced, offers["item"].filter(np.isnan(revenues))]).unique(
                maintain_order=True
            )
        if forecaster.knows_no_purchase:
            order = np.insert(np.arange(len(rows)), log.offsets[1:], len(rows) + np.arange(len(log)))
            offers = pl.concat([offers, nothing], how="diagonal")[order]
            rows = np.repeat(np.arange(len(log)), log.sizes + 1)
        table = of_rows[rows].with_columns(offers).fill_nan(None)
        yield table.select(pl.exclude("expected_revenue"), pl.col("^expected_revenue$"))
    forecaster.report_unseen(logging.WARNING)
    if catalogue and len(unpriced):
        logger.warning(
            "%s has no revenue for %s: %s. Where one is offered, expected_revenue is empty.",
            *(catalogue.name, counted(len(unpriced), "item"), listed(unpriced)),
        )


def _revenues(catalogue: Catalogue, reader: LogReader, log: ChoiceLog) -> Floats:
    """The revenue of each offer, or NaN."""
    types = catalogue.find_types(reader.type_ids)[log.types].repeat(log.sizes)
    items = catalogue.find_items(reader.item_ids)[log.items]
    known = items < len(catalogue.items)
    return np.where(known, catalogue.terms(types, items * known)[0], np.nan)
