"""The little that packing needs to know about the whole log."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mmnl_cli.arrays import Floats, Hashes
from mmnl_cli.fitting.likelihood.derived import Provider
from mmnl_cli.fitting.likelihood.folds import Folds
from mmnl_cli.fitting.likelihood.shop.categories import LogCategories
from mmnl_cli.fitting.likelihood.summary import LogSummary
from mmnl_cli.logs.choice_log import ChoiceLog
from mmnl_cli.model.purchase_history import DerivedValues


@dataclass(frozen=True)
class Packer:
    """What both layouts are made with. On a cluster, it goes to the workers."""

    items: int
    no_purchase: bool
    item_keys: Hashes  # (items,) from their counts, and so blind to their labels
    centres: Floats  # (features, items), or (features, 1) without categories
    feature_scales: Floats
    folds: Folds
    survey_scale: float | None  # what brings survey weights to their effective size; None for counts
    with_sampling_offsets: bool
    provider: Provider | None  # of the derived features
    categories: LogCategories | None

    @classmethod
    def of(cls, summary: LogSummary, folds: Folds, provider: Provider | None = None) -> Self:
        """The packer for a log and its folds."""
        counts = np.column_stack([summary.offered, summary.counts.items.chosen]).astype(np.float32)
        return cls(
            items=len(summary.item_ids),
            no_purchase=summary.no_purchase,
            item_keys=counts.view(np.uint64).ravel(),
            centres=np.ascontiguousarray(summary.centres.T),
            feature_scales=summary.feature_scales,
            folds=folds,
            survey_scale=summary.counts.scale if summary.weights == "survey" else None,
            with_sampling_offsets=summary.needs_sampling_offsets,
            provider=provider,
            categories=summary.categories,
        )

    @property
    def options(self) -> int:
        """The number of rows of V before the features'."""
        return self.items + int(self.no_purchase)

    @property
    def needs_shelves(self) -> bool:
        """Whether the log has what only the layout by shelf can hold."""
        return bool(self.provider or self.categories)

    def standardised(self, log: ChoiceLog) -> ChoiceLog:
        """The log with its features in the kernel's units, and with sampling offsets only if they matter."""
        columns = slice(len(log.features))
        centres = self.centres[columns].take(log.items, axis=1) if self.categories else self.centres[columns]
        features = (log.features - centres) / self.feature_scales[columns, None]
        sampling_offsets = log.sampling_offsets_or_zero() if self.with_sampling_offsets else None
        return replace(log, features=features, sampling_offsets=sampling_offsets)

    def derived(self, log: ChoiceLog) -> DerivedValues:
        """The log's derived features, in the kernel's units."""
        if self.provider is None:
            no_offers = np.zeros(0, np.int64)
            return DerivedValues(
                np.zeros((0, len(log.items))), no_offers, np.zeros((0, 0)), np.zeros((0, len(log)))
            )
        values = self.provider(log)
        counts = np.cumsum([len(log.features), len(values.dense), len(values.personal)])
        _, dense, personal, row_wide = np.split(self.feature_scales[:, None], counts)
        assert len(row_wide) == len(values.row_wide), "The provider's features are not the summary's."
        return DerivedValues(
            dense=np.divide(values.dense, dense, order="C"),
            personal_offers=values.personal_offers,
            personal=np.divide(values.personal, personal, order="C"),
            row_wide=np.divide(values.row_wide, row_wide, order="C"),
        )
