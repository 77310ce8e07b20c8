"""A model's probabilities for the observations of a log, batch by batch."""

import logging
from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.logs.choice_log import ChoiceLog
from mmnl_cli.logs.log_reader import LogReader
from mmnl_cli.messages import counted, listed
from mmnl_cli.model import Model, Rows
from mmnl_cli.model.features import FeatureColumn, feature_columns
from mmnl_cli.model.no_purchase import allows_no_purchase
from mmnl_cli.model.probabilities import LogProbabilities, log_probabilities
from mmnl_cli.model.unseen_types import report_unseen_types

if TYPE_CHECKING:
    from mmnl_cli.model.attributes.table import IdKind

logger = logging.getLogger(__name__)

BATCH_OFFERS = 500_000  # to read and forecast at a time


class Alignment:
    """Follows a reader's growing vocabulary with the model's row for each code."""

    def __init__(self, model_rows: Rows) -> None:
        self._model_rows = model_rows
        self._ids = pl.Series(dtype=pl.String)
        self.rows: Integers = np.zeros(0, np.int64)  # (codes,)

    def follow(self, ids: pl.Series) -> None:
        """Look up those of the vocabulary's ids that are new since the last call."""
        if len(ids) > len(self.rows):
            new_ids = ids[len(self.rows) :]
            self.rows = np.append(self.rows, self._model_rows.find(new_ids))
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
    """

    def __init__(self, model: Model, no_purchase_utilities: Floats, features: list[FeatureColumn]) -> None:
        self.model = model
        self.types = Alignment(model.types)
        self.items = Alignment(model.items)
        self.categories: Integers = np.zeros(0, np.int64)  # of the batch's observations, in a shop
        self._no_purchase_utilities = no_purchase_utilities
        self._vectors = model.vectors()
        in_log = [(column, name) for column in features for name in column.ids]
        own = [(column, name) for column in feature_columns(model) for name in column.ids]
        self._features_in_log = [in_log.index(feature) for feature in own]

    @property
    def knows_no_purchase(self) -> bool:
        """Whether no purchase is one of the options."""
        return allows_no_purchase(self._no_purchase_utilities)

    @property
    def history(self) -> Floats:
        """For each type's code, its observations in the model's own log: 0 if unseen, NaN if not recorded."""
        with_unseen_type = np.append(self.model.types.detail("observations"), 0)
        return with_unseen_type[self.types.rows]

    def take_in(self, log: ChoiceLog, reader: LogReader) -> None:
        """Make the reader's latest batch the one to forecast."""
        self.types.follow(reader.type_ids)
        self.items.follow(reader.item_ids)
        self._log = log
        self._types = self.types.rows[log.types]
        self._items = self.items.rows[log.items]
        self._values = log.features[self._features_in_log]

    def forecast(self, pooled: bool = False) -> LogProbabilities:
        """The batch's log probabilities. With `pooled`, every type has the population's tastes."""
        return log_probabilities(
            self._vectors,
            self._tastes(pooled),
            self._log.offsets,
            self._items,
            self._values,
            self._no_purchase_utilities,
            self._log.sampling_offsets,
        )

    def _tastes(self, pooled: bool) -> Integers:
        return np.full_like(self._types, len(self.model.types)) if pooled else self._types

    def report_unseen(self, warn_of: Collection["IdKind"]) -> None:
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


def forecaster_of(model: Model, no_purchase_utilities: Floats, features: list[FeatureColumn]) -> Forecaster:
    """The kind of forecaster that the model needs."""
    if model.is_plain:
        return Forecaster(model, no_purchase_utilities, features)
    from mmnl_cli.evaluation.shop_forecast import ShopForecaster  # which is built on this module

    return ShopForecaster(model, no_purchase_utilities, features)
