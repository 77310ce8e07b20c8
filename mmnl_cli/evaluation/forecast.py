"""A model's probabilities for the observations of a log, batch by batch."""

import logging
from dataclasses import dataclass

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.logs.choice_log import NO_PURCHASE, ChoiceLog
from mmnl_cli.model import Model, Rows
from mmnl_cli.model.probabilities import log_probabilities, offer_utilities
from mmnl_cli.wording import counted, listed

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Forecast:
    """Log probabilities."""

    offers: Floats  # (offers,)
    no_purchase: Floats  # (observations,); minus infinity where it is no option

    def of_choices(self, log: ChoiceLog, chosen: Integers) -> Floats:
        """Those of what was chosen, given the place among the offers of each purchase."""
        choices = self.no_purchase.copy()
        choices[log.choices != NO_PURCHASE] = self.offers[chosen]
        return choices


class Alignment:
    """Follows a reader's growing vocabulary with the model's row for each code."""

    def __init__(self, known: Rows) -> None:
        self._known = known
        self._ids = pl.Series(dtype=pl.String)
        self.rows: Integers = np.zeros(0, np.int64)

    def follow(self, ids: pl.Series) -> Integers:
        """The rows of all the codes so far."""
        if len(ids) > len(self.rows):
            self._ids, self.rows = ids, np.append(self.rows, self._known.find(ids[len(self.rows) :]))
        return self.rows

    @property
    def known(self) -> Flags:
        """Whether the model has each code's id."""
        return self.rows < len(self._known)

    @property
    def unseen(self) -> pl.Series:
        """The ids that the model does not have."""
        return self._ids.filter(~self.known)


class Forecaster:
    """Applies a model to the batches of a log that was read with the given features.

    `outside` is the utility of no purchase for each of the model's types, and last for the population.
    """

    def __init__(self, model: Model, outside: Floats, features: list[str]) -> None:
        self.model, self.types, self.items = model, Alignment(model.types), Alignment(model.items)
        self._outside, self._vectors = outside, model.vectors()
        self._features = [features.index(name) for name in model.features.ids]

    @property
    def knows_no_purchase(self) -> bool:
        """Whether buying nothing is one of the options."""
        return bool(np.isfinite(self._outside[-1]))

    @property
    def history(self) -> Floats:
        """For each type's code, its observations in the model's own log: 0 if unseen, NaN if not recorded."""
        types = self.model.types
        return np.append(types.details.get("observations", np.full(len(types), np.nan)), 0)[self.types.rows]

    def follow(self, type_ids: pl.Series, item_ids: pl.Series) -> None:
        """Take in the ids that the last batch brought."""
        self.types.follow(type_ids)
        self.items.follow(item_ids)

    def forecast(self, log: ChoiceLog, pooled: bool = False) -> Forecast:
        """With `pooled`, every type has the population's tastes."""
        types = np.full(len(log), len(self.model.types)) if pooled else self.types.rows[log.types]
        items, values = self.items.rows[log.items], log.features[self._features]
        utilities = offer_utilities(self._vectors, types, log.offsets, items, values)
        return Forecast(*log_probabilities(log.offsets, utilities, self._outside[types]))

    def report_unseen(self, level: int) -> None:
        """Say which ids were new to the model. If all the items were, that is a warning at any level."""
        types, items = self.types.unseen, self.items.unseen
        if len(types):
            message = "The model has not seen %s, and assumes the population's tastes: %s."
            logger.log(level, message, counted(len(types), "type"), listed(types))
        if len(items) and len(items) == len(self.items.rows):
            message = (
                "The model has seen none of the log's items: it has %s, the log %s. Spell the ids alike."
            )
            logger.warning(message, listed(self.model.items.ids[:1]), listed(items[:1]))
        elif len(items):
            message = "The model has not seen %s, and assumes an average one: %s."
            logger.log(level, message, counted(len(items), "item"), listed(items))
