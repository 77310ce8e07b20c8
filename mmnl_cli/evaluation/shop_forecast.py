"""The probabilities of a model with categories or history, batch by batch."""

import numpy as np

from mmnl_cli.arrays import Floats
from mmnl_cli.evaluation.forecast import Forecaster
from mmnl_cli.logs.choice_log import ChoiceLog
from mmnl_cli.logs.log_reader import LogReader
from mmnl_cli.model import Model
from mmnl_cli.model.attributes.cold_categories import with_categories
from mmnl_cli.model.features import FeatureColumn
from mmnl_cli.model.probabilities import LogProbabilities, logit
from mmnl_cli.model.shop.vectors import ShopVectors


class ShopForecaster(Forecaster):
    """A `Forecaster` that knows each observation's category."""

    def __init__(self, model: Model, no_purchase_utilities: Floats, features: list[FeatureColumn]) -> None:
        super().__init__(model, no_purchase_utilities, features)
        self._shop = ShopVectors(model)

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
