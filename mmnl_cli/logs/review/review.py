"""One look at a whole log, as it is read, for what no single row shows."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.logs.choice_log import NO_PURCHASE, ChoiceLog
from mmnl_cli.logs.review.outliers import OutlierSearch
from mmnl_cli.logs.review.overlap import OverlapSearch
from mmnl_cli.logs.review.weights import WeightEvidence
from mmnl_cli.logs.row_filter import RowFilter
from mmnl_cli.model.features import FeatureColumn
from mmnl_cli.model.info import Sampling


class Review:
    """What has been seen of a log so far. It can be pickled, and joined with that of another part."""

    def __init__(
        self, features: Sequence[FeatureColumn], where: Sequence[tuple[str, str]], *, several_files: bool
    ) -> None:
        self.features = list(features)
        self.row_filter = RowFilter(where)
        self.overlap = OverlapSearch()
        self.outliers = OutlierSearch(features)
        self.weights = WeightEvidence()
        self.observations = 0.0
        self.squared_weights = 0.0
        self.blanks = 0.0  # observations with an empty choice
        self.dated = False  # whether the times are seconds since 1970, as opposed to plain numbers
        self.time_fault = ""  # why a column of times could not be read
        self.sampled: Sampling | None = None
        self._several_files = several_files

    def add(
        self, log: ChoiceLog, file: int, type_ids: pl.Series, item_ids: pl.Series, *, weighted: bool
    ) -> None:
        """Take in a batch from the file with this number, whose codes have these labels."""
        self.observations += float(log.weights.sum())
        self.squared_weights += float(log.weights @ log.weights)
        self.blanks += float(log.weights[log.choices == NO_PURCHASE].sum())
        self.outliers.add(log, item_ids)
        if not (weighted or self._several_files):
            return
        hashes = fingerprints(log, type_ids, item_ids)
        self.weights.add(log.weights, hashes)
        if self._several_files:
            self.overlap.add(file, hashes)

    def note_times(self, *, dated: bool, fault: str) -> None:
        """Take in whether some rows' times are dates, and why they could not be read, if so."""
        self.dated |= dated
        self.time_fault = self.time_fault or fault

    def note_sampling(self, sampled: Sampling | None) -> None:
        """Take in what some rows' offsets undo. Lists, which are for alternatives, can undo both kinds."""
        if self.sampled != "alternatives":
            self.sampled = sampled or self.sampled

    def absorb(self, other: Self) -> None:
        """Take in the review of another part of the log."""
        self.row_filter.absorb(other.row_filter)
        self.note_sampling(other.sampled)
        self.overlap.absorb(other.overlap)
        self.outliers.absorb(other.outliers)
        self.weights.absorb(other.weights)
        self.observations += other.observations
        self.squared_weights += other.squared_weights
        self.blanks += other.blanks
        self.note_times(dated=other.dated, fault=other.time_fault)


def fingerprints(log: ChoiceLog, type_ids: pl.Series, item_ids: pl.Series) -> pl.DataFrame:
    """Return hashes of each observation, which depend on its labels and not on its file's format.

    `type` and `choice` are what they say, and the `situation` is all that came before the choice. The
    `occasion` is the type and the time, or the situation where there is no time: two exports of one sale may
    differ in the assortment that was inferred for it. `row` and `telling` are as `overlap.py` has them.
    """
    item_hashes = item_ids.hash().to_numpy()
    offers = item_hashes[log.items]
    for values in log.features:
        # Single precision hides the last digits, in which formats differ. An odd factor loses no bits.
        odd_factor = 2 * values.astype(np.float32).view(np.uint32) + np.uint64(1)
        offers = (offers ^ (offers >> np.uint64(31))) * odd_factor
    bought = log.choices != NO_PURCHASE
    rows = pl.DataFrame(
        {
            "type": type_ids.gather(log.types).hash(),
            "choice": np.where(bought, item_hashes[log.choices], np.uint64(0)),
            "assortment": np.add.reduceat(offers, log.offsets[:-1]),  # a sum, so that order does not matter
            "time": log.times_or_unknown(),
            "weight": log.weights.astype(np.float32),
            "telling": bought & (log.sizes > 1),
        }
    )
    rows = rows.with_columns(situation=pl.struct("type", "assortment", "time").hash())
    timed = pl.col("time").is_finite()
    rows = rows.with_columns(
        occasion=pl.when(timed).then(pl.struct("type", "time").hash()).otherwise("situation")
    )
    row = pl.struct("occasion", "choice", "weight").hash()
    return rows.select("type", "choice", "situation", "occasion", "telling", row=row)
