"""A model's probabilities for the observations of a log, batch by batch."""

import logging
from collections.abc import Collection

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.assortment.problem import report_unseen_types
from mmnl_cli.logs.choice_log import ChoiceLog
from mmnl_cli.logs.reading import LogReader
from mmnl_cli.model import Model, Rows
from mmnl_cli.model.attributes.cold_categories import with_categories
from mmnl_cli.model.attributes.table import IdKind
from mmnl_cli.model.features import FeatureColumn, feature_columns
from mmnl_cli.model.no_purchase import allows_no_purchase
from mmnl_cli.model.probabilities import LogProbabilities, log_probabilities, logit
from mmnl_cli.model.shop.vectors import ShopVectors
from mmnl_cli.wording import counted, listed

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
        """Return the batch's log probabilities. With `pooled`, every type has the population's tastes."""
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


class ShopForecaster(Forecaster):
    """The same for a model with categories or history."""

    def __init__(self, model: Model, no_purchase_utilities: Floats, features: list[FeatureColumn]) -> None:
        super().__init__(model, no_purchase_utilities, features)
        self._shop = ShopVectors(model)
        self.categories: Integers = np.zeros(0, np.int64)  # of the batch's observations

    def take_in(self, log: ChoiceLog, reader: LogReader) -> None:
        """See `Forecaster`. An observation's category is its items', or failing that the log's."""
        super().take_in(log, reader)
        known = self._shop.categories
        self.categories = self._shop.categories_of(log.offsets, self._items)
        if self.model.categories is None:
            self.categories[:] = 0
        elif (named := reader.shop_columns.categories) is not None:
            unknown = np.flatnonzero(self.categories == len(known))
            self.categories[unknown] = known.find(named.gather(unknown))
        self._place_cold_items()
        self._runs = self._shop.runs(self._types, log.offsets, self._items, self._values, self.categories)

    def forecast(self, pooled: bool = False) -> LogProbabilities:
        """See `Forecaster`. The pooled model too has the type's history, and the category's deviations."""
        utilities = self._shop.utilities(self._runs, pooled=pooled)
        tastes = self._tastes(pooled)
        no_purchase = self._no_purchase_utilities[tastes]
        if self.model.categories and self.knows_no_purchase and not self.model.no_purchase:
            no_purchase += self._shop.log_attraction(tastes, self.categories)
        return logit(utilities, self._log.offsets, no_purchase, self._log.sampling_offsets)

    def _place_cold_items(self) -> None:
        """Put each cold item that has no category in the first that it is offered in."""
        known = self._shop.categories
        unplaced = np.append(known.of_items == len(known), False)
        if not unplaced.any():
            return
        categories = self.categories.repeat(self._log.sizes)
        offers = np.flatnonzero(unplaced[self._items] & (categories < len(known)))
        if len(offers):
            ids = self.model.items.ids.gather(self._items[offers])
            self.model = with_categories(self.model, ids, known.ids.gather(categories[offers]))
            self._shop = ShopVectors(self.model)


def forecaster_of(model: Model, no_purchase_utilities: Floats, features: list[FeatureColumn]) -> Forecaster:
    """Return the kind of forecaster that the model needs."""
    kind = Forecaster if model.is_plain else ShopForecaster
    return kind(model, no_purchase_utilities, features)
