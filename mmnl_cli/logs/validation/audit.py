"""Counting a log's bad rows over all its batches, and telling the user of them once."""

import logging
from collections import Counter

import numpy as np
import polars as pl

from mmnl_cli.arrays import Integers
from mmnl_cli.errors import DataError
from mmnl_cli.logs.options import MAX_OFFSET, ReaderOptions
from mmnl_cli.logs.validation.batch import Batch
from mmnl_cli.logs.validation.faults import CAUSES, Fault
from mmnl_cli.logs.validation.parallel_lists import Feature
from mmnl_cli.logs.vocabulary import EMPTY
from mmnl_cli.messages import counted
from mmnl_cli.model.features import FeatureColumn, as_levels
from mmnl_cli.tables.cells.scalars import as_text
from mmnl_cli.tables.output import flatten, save_frames

logger = logging.getLogger(__name__)

_ITEMS_SHOWN = 8  # of an assortment, in a message
_USUAL_NO_PURCHASE_IDS = ("na", "nan", "null", "none", "0", "-1")


class Audit:
    """The bad rows of the batches so far, the items that are listed twice, and the levels that are new."""

    def __init__(self, options: ReaderOptions, *, write_rejects: bool) -> None:
        self._options = options
        self._skip = options.on_bad == "skip" or options.rejects is not None
        self._rejects = options.rejects if write_rejects else None
        self._rejected: list[pl.DataFrame] = []
        self._faults: Counter[Fault] = Counter()
        self._first_fault = ""
        self._duplicates = 0
        self._first_duplicate = ""
        self._unseen_levels: dict[FeatureColumn, set[str]] = {}

    @property
    def failed(self) -> bool:
        """Whether there is a bad row that may not be skipped."""
        return bool(self._faults) and not self._skip

    def add(self, batch: Batch) -> None:
        """Take in the next batch."""
        bad_rows = np.flatnonzero(batch.faults)
        if len(bad_rows) and not self._faults:
            row = int(bad_rows[0])
            self._first_fault = f"{batch.table.place(row)}: {_explain(batch, row, self._options)}"
        for fault, count in enumerate(np.bincount(batch.faults[bad_rows])):
            if count:
                self._faults[Fault(fault)] += int(count)
        # The first batch is kept even with no bad row, so that the file always has its header.
        if self._rejects and (len(bad_rows) or not self._rejected):
            self._rejected.append(_with_causes(batch, bad_rows))

        duplicate_rows = np.flatnonzero(batch.offers.has_duplicate & (batch.faults != Fault.FEATURE_CONFLICT))
        if len(duplicate_rows) and not self._duplicates:
            self._first_duplicate = batch.table.place(int(duplicate_rows[0]))
        self._duplicates += len(duplicate_rows)

        for feature in batch.features:
            self._unseen_levels.setdefault(feature.column, set()).update(_unseen_levels(batch, feature))

    def conclude(self, log_name: str) -> None:
        """Raise the error for bad rows; or, if they are to be skipped, write them out and warn."""
        if self.failed:
            raise DataError(
                f"{self._first_fault}. The log has {self._count_in_words()}. Correct the log, or go on "
                "without bad rows: --on-bad skip counts them, and --rejects FILE keeps them."
            )
        if self._rejects and self._rejected:
            save_frames([pl.concat(self._rejected, how="diagonal")], self._rejects)
        if self._faults:
            where = f" They are in {self._rejects}." if self._rejects else ""
            logger.warning("Skipped %s. The first is %s.%s", self._count_in_words(), self._first_fault, where)
        if self._duplicates:
            logger.warning(
                "An item is listed twice in %s, first in %s. It counts once.",
                counted(self._duplicates, "assortment"),
                self._first_duplicate,
            )
        for column, levels in self._unseen_levels.items():
            column.warn_of_unseen(list(levels), log_name)

    def _count_in_words(self) -> str:
        total = counted(self._faults.total(), "bad row")
        if len(self._faults) == 1:
            return total
        by_cause = "; ".join(f"{count:,} where {CAUSES[fault]}" for fault, count in self._faults.items())
        return f"{total} ({by_cause})"


def _unseen_levels(batch: Batch, feature: Feature) -> set[str]:
    """The levels that the model lacks, leaving out any that only unused offers have."""
    if not feature.unseen_levels:
        return set()
    in_use = as_levels(batch.table, feature.written.elements_of(batch.offers_in_use).unique())
    return set(feature.unseen_levels) & set(in_use)


def _with_causes(batch: Batch, rows: Integers) -> pl.DataFrame:
    """The rows as text, with a column `rejected_because`."""
    causes = pl.Series(batch.faults[rows]).replace_strict(CAUSES, return_dtype=pl.String)
    return flatten(batch.table.frame[rows]).cast(pl.String).with_columns(rejected_because=causes)


def _explain(batch: Batch, row: int, options: ReaderOptions) -> str:
    """Word a row's fault, with the values at fault."""
    fault = Fault(batch.faults[row])
    if fault == Fault.NOT_OFFERED:
        return _explain_choice(batch, row)
    if fault == Fault.WEIGHT:
        weight = batch.table.column(options.weight_col or "weight")[row]
        shown = "empty" if weight is None else repr(weight)
        return f"the weight is {shown}, not a number of 0 or more"
    if fault == Fault.OFFSET and batch.sampling_offsets:
        return (
            f"'{batch.sampling_offsets.name}' must be a number from -{MAX_OFFSET} to {MAX_OFFSET}, or a list "
            "of one for each item; write 0 where nothing was sampled"
        )
    explanations = (_explain_feature(batch, row, feature) for feature in batch.features)
    return next(filter(None, explanations), CAUSES[fault])


def _explain_feature(batch: Batch, row: int, feature: Feature) -> str | None:
    """Word the row's fault, if it lies in this feature."""
    fault = batch.faults[row]
    offers = batch.offers
    written = feature.written
    if fault == Fault.FEATURE_LENGTH and written.wrong_length[row]:
        size = offers.offsets[row + 1] - offers.offsets[row]
        return f"'{written.name}' has {written.lists.sizes[row]} values for an assortment of {size}"
    gaps = feature.gaps[offers.rows_of(feature.gaps) == row]
    if fault == Fault.FEATURE_VALUE and len(gaps):
        value = as_text(written.elements_of(gaps)).fill_null("")[0].strip()
        if not value:
            return f"'{written.name}' has a value that is missing or not {feature.column.expects}"
        return f"'{written.name}' has the value '{value}', which is not {feature.column.expects}"
    conflicts = feature.conflicts[offers.rows_of(feature.conflicts) == row]
    if fault == Fault.FEATURE_CONFLICT and len(conflicts):
        item = batch.item_vocabulary.labels(offers.items[conflicts])[0]
        return (
            f"'{item}' is listed twice with different values of '{written.name}'; keep one of the offers, or "
            "give each an id of its own"
        )
    return None


def _explain_choice(batch: Batch, row: int) -> str:
    """Word a choice that is not on offer, with the flag that may be missing."""
    at_fault = (batch.choices.rows == row) & ~batch.choices.offered
    choice = batch.item_vocabulary.labels(batch.choices.items[at_fault])[0]
    offsets = batch.offers.offsets
    items = batch.offers.items[offsets[row] : offsets[row + 1]]
    assortment = "|".join(batch.item_vocabulary.labels(items[items != EMPTY][:_ITEMS_SHOWN]))
    if len(items) > _ITEMS_SHOWN:
        assortment += "|…"

    finding = f"the choice '{choice}' is not in the assortment '{assortment}'"
    if choice.lower() in _USUAL_NO_PURCHASE_IDS:
        return f"{finding}; if it means no purchase, say --no-purchase-id={choice}"
    if len(items) == 1 and choice in assortment:
        return f"{finding}; if those are several items, name the --item-separator"
    return finding
