"""A model's history: the coefficients of its features, and their values as of the model's last row."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Integers
from mmnl_cli.errors import DataError
from mmnl_cli.model.history.final_state import FinalState
from mmnl_cli.model.history.history import History
from mmnl_cli.model.history.keys import pair_keys
from mmnl_cli.model.history.ledger import Ledger
from mmnl_cli.model.rows import Rows, positions


@dataclass(frozen=True)
class PurchaseHistory:
    """A model's history, whose codes are the model's rows. Without categories, all are in category 0."""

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

    def with_items_at(self, new_rows: Integers, count: int) -> Self:
        """Follow the model's items to their (old items,) new rows. The rest of `count` have no history."""
        dense = np.zeros((len(self.state.dense), count))
        dense[:, new_rows] = self.state.dense
        items = new_rows[self.state.personal_items].astype(np.int32)
        return replace(self, state=_in_order(replace(self.state, dense=dense, personal_items=items)))

    def with_types_at(self, new_rows: Integers, count: int) -> Self:
        """Do the same for its types."""
        visits = np.zeros(count)
        visits[new_rows] = self.state.visits
        state = replace(
            self.state,
            visits=visits,
            personal_types=new_rows[self.state.personal_types].astype(np.int32),
            habit_types=new_rows[self.state.habit_types].astype(np.int32),
        )
        return replace(self, state=_in_order(state))

    def ledger(self) -> Ledger:
        """Read the ledger, for a later fit to carry on from."""
        try:
            return Ledger.from_table(self.ledger_table.collect())
        except (ValueError, pl.exceptions.PolarsError):
            raise DataError("The model in --init has lost its ledger rows. Fit without --init.") from None


def _by_category_of(state: FinalState, own_ids: pl.Series, ids: pl.Series) -> FinalState:
    """Recode the state's categories. One that it lacks has a rate of 0, and so a habit of 0."""
    categories = positions(own_ids, ids)[state.habit_categories].astype(np.int32)
    kept = categories < len(ids)
    recoded = replace(
        state,
        rates=np.append(state.rates, 0)[positions(ids, own_ids)],
        habit_types=state.habit_types[kept],
        habit_categories=categories[kept],
        habit_purchases=state.habit_purchases[kept],
    )
    return _in_order(recoded)


def _in_order(state: FinalState) -> FinalState:
    """Put the pairs back in rising order, after their codes have changed."""
    pairs = np.argsort(pair_keys(state.personal_types, state.personal_items), kind="stable")
    habits = np.argsort(pair_keys(state.habit_types, state.habit_categories), kind="stable")
    return replace(
        state,
        personal_types=state.personal_types[pairs],
        personal_items=state.personal_items[pairs],
        personal=state.personal[:, pairs],
        habit_types=state.habit_types[habits],
        habit_categories=state.habit_categories[habits],
        habit_purchases=state.habit_purchases[habits],
    )
