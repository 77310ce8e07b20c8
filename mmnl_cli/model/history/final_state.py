"""The features after a log's last row, which predictions use. `formulas` names them, in order."""

from dataclasses import dataclass

import numpy as np

from mmnl_cli.arrays import Codes, Floats
from mmnl_cli.model.history import formulas
from mmnl_cli.model.history.keys import pair_keys


@dataclass(frozen=True)
class FinalState:
    """Pairs are in rising order. One that is not listed has bought nothing."""

    dense: Floats  # (features, items)
    personal_types: Codes  # (pairs of a type and an item,)
    personal_items: Codes
    personal: Floats  # (features, pairs)
    visits: Floats  # (types,)
    rates: Floats  # (categories,) everybody's purchases for each visit
    habit_types: Codes  # (pairs of a type and a category,)
    habit_categories: Codes
    habit_purchases: Floats

    def row_wide(self, types: Codes, categories: Codes) -> Floats:
        """The row-wide features, (features, rows), of known categories. A type of -1 is unseen."""
        keys = np.append(pair_keys(self.habit_types, self.habit_categories), np.iinfo(np.int64).max)
        sought = pair_keys(types, categories)
        places = np.searchsorted(keys, sought)
        purchases = np.where(keys[places] == sought, np.append(self.habit_purchases, 0)[places], 0)
        return formulas.row_wide(purchases, np.append(self.visits, 0)[types], self.rates[categories])
