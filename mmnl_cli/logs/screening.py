"""Reading a log without the rows that its review rules out.

A log is read as a stream, and the review can judge only at its end. So a log that turns out to have such rows
is read a second time. A healthy one is read once.
"""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import polars as pl

from mmnl_cli.arrays import Integers
from mmnl_cli.logs.omissions import Omissions
from mmnl_cli.logs.options import ReaderOptions, WeightKind
from mmnl_cli.logs.reading import LogReader, Share
from mmnl_cli.logs.review.overlap import find_repeats
from mmnl_cli.logs.review.review import Review, fingerprints
from mmnl_cli.messages import counted, listed, quietly
from mmnl_cli.model.features import column_of_each_feature
from mmnl_cli.tables.sources import TableInput, describe, expand

logger = logging.getLogger(__name__)

Result = TypeVar("Result")

# Shares of the observations that have an empty choice.
_STRAY_BLANKS = 0.005  # below this, the blanks are taken for gaps in the record
DOUBTFUL_BLANKS = 0.02  # below this, they may be gaps or visits with no purchase


@dataclass(frozen=True)
class Screened(Generic[Result]):
    """What was made of a log's sound rows, with their review and the kind of their weights."""

    result: Result
    review: Review
    weights: WeightKind

    @property
    def scale(self) -> float:
        """The factor from weights to evidence. Survey weights then sum to Kish's size, (Σ w)² / Σ w²."""
        if self.weights == "survey":
            return self.review.observations / self.review.squared_weights
        return 1.0


def read_screened(
    read: Callable[[Omissions], tuple[Result, Review]],
    sources: Sequence[TableInput],
    options: ReaderOptions,
    *,
    judge_blanks: bool = False,
    purchases_only: bool = False,
) -> Screened[Result]:
    """Call `read`, which goes through the log in `sources`, and again if its review rules anything out.

    `judge_blanks` is for a caller to whom a single empty choice makes a difference. With `purchases_only`,
    observations without a purchase are left out from the start.
    """
    name = describe(sources)
    result, review = read(Omissions(blanks=purchases_only))
    omissions = Omissions(
        repeats={} if "overlap" in options.keep else _repeats(review, sources, options, purchases_only),
        bounds={} if "outliers" in options.keep else _bounds(review, name),
        blanks=judge_blanks and _blanks_are_strays(review, name, options),
    )
    if omissions:
        del result  # or two copies of the log would be in memory at once
        omissions = replace(omissions, blanks=omissions.blanks or purchases_only, second_reading=True)
        with quietly():
            result, review = read(omissions)
    return Screened(result, review, options.weights or review.weights.kind(name))


def _repeats(
    review: Review, sources: Sequence[TableInput], options: ReaderOptions, purchases_only: bool
) -> dict[int, Integers]:
    """Return, by file number, the rows that repeat an earlier file's. Suspect files are read again."""
    files = expand(sources)
    rows_of_file: dict[int, Integers] = {}
    skipping = replace(options, on_bad="skip", rejects=None)  # the first reading has dealt with bad rows

    def fingerprints_of(file: int) -> pl.DataFrame:
        omissions = Omissions(blanks=purchases_only)
        share = Share(file=0, files=1, first_row=0)  # so that it need not have every value of --where
        reader = LogReader(
            [files[file]], skipping, features=review.features, omissions=omissions, share=share
        )
        with quietly():
            batches = [
                fingerprints(log, reader.type_ids, reader.item_ids).with_columns(number=reader.rows - 1)
                for log in reader
            ]
        whole = pl.concat(batches)
        rows_of_file[file] = whole["number"].to_numpy()
        return whole.select("occasion", "row", "telling")

    repeats = find_repeats(review.overlap, fingerprints_of, [describe(file) for file in files])
    return {file: rows_of_file[file][repeated] for file, repeated in repeats.items()}


def _bounds(review: Review, name: str) -> dict[int, tuple[float, float]]:
    """Warn of outliers, and return, by feature number, the bounds that shut out placeholders."""
    bounds = {}
    columns = column_of_each_feature(review.features)
    names = [column.column for column in columns]
    by_column = {outliers.feature: outliers for outliers in review.outliers.outliers()}
    for outliers in by_column.values():
        finding = (
            f"{name}: '{outliers.feature}' is {outliers.most_extreme:.10g}, far beyond its other values, in "
            f"offers of {listed(outliers.items)}."
        )
        if outliers.may_be_real:
            logger.warning(
                "%s That can swamp the feature's effect. Correct it; or, if it is right, add --keep "
                "outliers.",
                finding,
            )
            continue
        feature = names.index(outliers.feature)
        low, high = outliers.low, outliers.high
        if columns[feature].kind == "log":
            low = math.log(low) if low > 0 else -math.inf
            high = math.log(high)
        bounds[feature] = low, high
        logger.warning(
            "%s That is taken for a placeholder, and rows with such an offer are left out. Correct them; "
            "or, if they are right, add --keep outliers.",
            finding,
        )
    return bounds


def _blanks_are_strays(review: Review, name: str, options: ReaderOptions) -> bool:
    """Say whether to leave out the empty choices, from which a model would learn that everyone buys."""
    meant = "blanks" in options.keep or options.no_purchase_id is not None or review.sampled == "no_purchases"
    if meant or not 0 < review.blanks < DOUBTFUL_BLANKS * review.observations:
        return False
    finding = (
        f"{name} has an empty choice in only {review.blanks:,.0f} of "
        f"{counted(review.observations, 'observation')}"
    )
    if review.blanks < _STRAY_BLANKS * review.observations:
        logger.warning(
            "%s. They are taken for gaps and left out, so this is a model of purchases. Add "
            "--purchases-only to agree; or, if so few visits really buy nothing, --keep blanks.",
            finding,
        )
        return True
    logger.warning(
        "%s, so the model expects nearly every visit to end in a purchase. Add --keep blanks to agree; or, "
        "if they are gaps in a log of purchases, --purchases-only.",
        finding,
    )
    return False
