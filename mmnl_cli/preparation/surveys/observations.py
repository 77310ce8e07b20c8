"""The last step for long and wide tables alike: from a row for each offer to a row for each observation.

Offers are a frame with these columns:

- `case`, a number that orders the cases, and `type`;
- `item`, an Enum in natural order, which is null for the answer "none of these";
- `chosen`, or in a ranking `rank`;
- a `feature_column` for each feature;
- where the table has them, `weight` (that of choosing this offer), `time` and `sampling_offset`.
"""

import itertools
import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from mmnl_cli.arrays import Integers
from mmnl_cli.errors import DataError
from mmnl_cli.messages import counted, report_progress
from mmnl_cli.preparation.feature_names import feature_column
from mmnl_cli.preparation.surveys.rankings import as_choices
from mmnl_cli.tables.cells.scalars import warn_of_lookalikes

logger = logging.getLogger(__name__)

OFFSET = "sampling_offset"

_PIECE_OFFERS = 500_000  # in each frame of the log


@dataclass(frozen=True)
class LogShape:
    """What all frames of a log have to agree on."""

    name: str  # of the table, for messages
    features: Sequence[str]
    offset_is_list: bool  # one for each offer, and not one for the observation


def case_ranges(offers: Integers, choices: Integers) -> Iterator[tuple[int, int]]:
    """Yield the start and stop of ranges of cases, given how many offers and choices each case has."""
    pieces = np.cumsum(offers * np.maximum(choices, 1)) // _PIECE_OFFERS
    starts = np.flatnonzero(np.diff(pieces, prepend=-1)).tolist()
    return itertools.pairwise([*starts, len(pieces)])


def to_log(pieces: Iterable[pl.DataFrame], shape: LogShape) -> Iterator[pl.DataFrame]:
    """Yield the log in frames: `type`, `choice`, `assortment`, the optional columns, and the features.

    Each of the `pieces` has all the offers of its cases. The summary follows the last frame.
    """
    cases = observations = several = unanswered = no_purchases = 0
    types = pl.Series(dtype=pl.Categorical)
    items = pl.Series(dtype=pl.String)
    for piece in pieces:
        offers = piece.sort("case", "item")
        cases += offers["case"].n_unique()
        if "rank" in offers.columns:
            is_flat = pl.col("rank").n_unique().alias("flat") == 1
            unanswered += int(offers.group_by("case").agg(is_flat)["flat"].sum())
            offers = as_choices(offers)
        if offers.is_empty():
            continue
        log = _observations(offers, shape)
        observations += len(log)
        no_purchases += log["choice"].null_count()
        several += int((log["case"].unique_counts() > 1).sum())
        types = pl.concat([types, offers["type"].unique()]).unique()
        items = pl.concat([items, offers["item"].drop_nulls().unique().cast(pl.String)]).unique()
        report_progress(f"Wrote {counted(observations, 'observation')}")
        own_names = {feature_column(index): name for index, name in enumerate(shape.features)}
        yield log.drop("case").rename(own_names)

    if not observations:
        raise DataError(f"{shape.name} has no usable row. Check the columns that were named.")
    warn_of_lookalikes(items.sort(), "item", shape.name)
    if unanswered:
        logger.warning("Left out %s in which nothing is ranked above another.", counted(unanswered, "case"))
    logger.info(
        "%s from %s: %s with several choices, %s with no purchase. %s, %s.",
        counted(observations, "observation"),
        counted(cases, "case"),
        f"{several:,}",
        f"{no_purchases:,}",
        counted(len(types), "type"),
        counted(len(items), "item"),
    )


def _observations(offers: pl.DataFrame, shape: LogShape) -> pl.DataFrame:
    """A row for each chosen offer, and for each case that has none. The offers are in order."""
    details = [name for name in ("weight", "time", OFFSET) if name in offers.columns]
    features = [feature_column(index) for index in range(len(shape.features))]
    lists = features
    if shape.offset_is_list:
        # Only differences of utility matter, and a log keeps that of no purchase at 0.
        of_no_purchase = pl.col(OFFSET).filter(pl.col("item").is_null()).first().over("case")
        offers = offers.with_columns(pl.col(OFFSET) - of_no_purchase.fill_null(0))
        lists = [OFFSET, *features]

    as_text = pl.selectors.by_dtype(pl.Categorical) | pl.selectors.enum()
    offers = offers.with_columns(as_text.cast(pl.String))
    of_case = [name for name in ("type", *details) if name not in lists]
    assortments = (
        offers.drop_nulls("item")
        .group_by("case", maintain_order=True)
        .agg(pl.first(*of_case), pl.col("item").alias("assortment"), *lists)
    )
    choices = offers.filter("chosen").select("case", pl.col("^weight$"), choice="item")
    log = assortments.join(choices, on="case", how="left", suffix=" of choice", maintain_order="left_right")
    if "weight" in details:
        log = log.with_columns(weight=pl.coalesce("weight of choice", "weight"))
    return log.select("case", "type", "choice", "assortment", *details, *features)
