"""The history of a fit's log, as features that the kernel can use."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.fitting.likelihood.counts import CountedLog
from mmnl_cli.fitting.likelihood.derived import DerivedFeature, Provider
from mmnl_cli.fitting.likelihood.shop.categories import LogCategories
from mmnl_cli.fitting.likelihood.summary import LogSummary
from mmnl_cli.logs.choice_log import ChoiceLog
from mmnl_cli.logs.screening import Screened
from mmnl_cli.model.ledger import Ledger, merged_ledgers
from mmnl_cli.model.purchase_history import DerivedValues, History
from mmnl_cli.model.rows import positions


def with_history(
    summary: LogSummary, screened: Screened[CountedLog], earlier: Ledger | None
) -> tuple[LogSummary, Provider]:
    """The summary with the history's features, and what gives their values. Raises DataError without times.

    The log's history carries on from the `earlier` one.
    """
    ledger = _ledger(summary, screened)
    if earlier:
        ledger = merged_ledgers(earlier, ledger)
    history = History.of(ledger, summary.type_ids, summary.item_ids, no_purchase=summary.no_purchase)
    if taken := [name for name in history.features if name in summary.feature_names]:
        raise DataError(
            f"{summary.name}: '{taken[0]}' is the name of a feature of --history too. Rename the column, or "
            f"drop --feature {taken[0]}."
        )
    derived = tuple(map(DerivedFeature, history.features))
    return replace(summary, derived=derived, ledger=ledger), _HistoryProvider.of(history, summary.categories)


def _ledger(summary: LogSummary, screened: Screened[CountedLog]) -> Ledger:
    log = screened.result
    if screened.review.time_fault:
        raise DataError(f"{screened.review.time_fault} --history cannot do without the times.")
    if log.shop.history is None:
        raise DataError(
            f"{summary.name} has no times, and --history needs them to tell what came before each row. "
            "Name their column in --time-col, or fit without --history."
        )
    return log.shop.history.ledger(
        log.type_ids,
        log.item_ids,
        summary.categories.ids_of_items if summary.categories else None,
        survey_weights=screened.weights == "survey",
    )


@dataclass(frozen=True)
class _HistoryProvider:
    """See `Provider`."""

    history: History
    categories: LogCategories | None  # in the history's own codes

    @classmethod
    def of(cls, history: History, categories: LogCategories | None) -> Self:
        """The provider for a log with these categories."""
        if categories is None:
            return cls(history, None)
        ids = pl.Series(history.category_ids, dtype=pl.String)
        return cls(history, LogCategories(ids, positions(categories.ids_of_items, ids).astype(np.int32)))

    def __call__(self, log: ChoiceLog) -> DerivedValues:
        categories = None
        if self.categories and self.history.no_purchase:
            categories = self.categories.of_assortments(log)
        return self.history.values(log, categories=categories)
