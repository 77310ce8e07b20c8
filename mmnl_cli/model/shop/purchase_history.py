"""A model's history: the coefficients of its features, and their values as of the model's last row."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.history.history import History
from mmnl_cli.history.ledger import Ledger
from mmnl_cli.history.values import FinalState
from mmnl_cli.model.rows import Rows, positions


@dataclass(frozen=True)
class PurchaseHistory:
    """The state's codes are the model's rows. In a model without categories, all are in category 0."""

    features: Rows  # the dense ones, the personal ones and any row-wide ones, as `History.features` has them
    state: FinalState
    last_time: float  # of the latest row that it has seen
    ledger_table: pl.LazyFrame  # which is large, and which only a warm start reads

    @classmethod
    def of(
        cls,
        features: Rows,
        ledger: Ledger,
        type_ids: pl.Series,
        item_ids: pl.Series,
        category_ids: pl.Series | None = None,
    ) -> Self:
        """Work out the values for a model with these ids, in this order.

        Raises:
            ValueError: If the ledger has several categories, and the model none.
        """
        history = History.of(ledger, type_ids, item_ids, no_purchase="habit" in features.ids)
        state = history.final_state()
        if category_ids is not None:
            state = _by_category_of(state, pl.Series(history.category_ids, dtype=pl.String), category_ids)
        elif len(history.category_ids) > 1:
            raise ValueError("the ledger has categories, and the model has none")
        return cls(features, state, ledger.last_time, ledger.to_table().lazy())

    @property
    def has_row_wide(self) -> bool:
        """Whether it has `habit` and `visits`."""
        return "habit" in self.features.ids

    def ledger(self) -> Ledger:
        """Read the ledger, for a later fit to carry on from."""
        try:
            return Ledger.from_table(self.ledger_table.collect())
        except (ValueError, pl.exceptions.PolarsError):
            raise DataError("The model in --init has lost its ledger rows. Fit without --init.") from None


def _by_category_of(state: FinalState, own_ids: pl.Series, ids: pl.Series) -> FinalState:
    """Recode the state's categories. One that it lacks has a rate of 0, and so a habit of 0."""
    categories = positions(own_ids, ids)[state.habit_categories].astype(np.int32)
    kept = np.flatnonzero(categories < len(ids))
    kept = kept[np.lexsort([categories[kept], state.habit_types[kept]])]
    return replace(
        state,
        rates=np.append(state.rates, 0)[positions(ids, own_ids)],
        habit_types=state.habit_types[kept],
        habit_categories=categories[kept],
        habit_purchases=state.habit_purchases[kept],
    )
