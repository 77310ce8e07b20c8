"""What the user can say about a log's columns, and what to do with its bad rows."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Literal

from mmnl_cli.options import as_names
from mmnl_cli.tables.options import MainTableOptions

MAX_OFFERS = 1_000_000  # in one observation
MAX_OFFSET = 100  # either way; no sampling is as uneven as e to this power
OFFSET_COLUMN = "sampling_offset"

WeightKind = Literal["counts", "survey"]
Suspect = Literal["overlap", "outliers", "blanks"]  # the kinds of row that only the whole log shows up


@dataclass(frozen=True, kw_only=True)
class ColumnOptions(MainTableOptions):
    """What a log's columns are called. An optional one is used if it is there under its own name."""

    type_col: str = "type"
    choice_col: str = "choice"
    assortment_col: str = "assortment"
    weight_col: str | None = None
    time_col: str | None = None
    item_separator: str | None = None
    keep: Annotated[Collection[Suspect], as_names] = ()  # taken as they stand


@dataclass(frozen=True, kw_only=True)
class LogOptions(ColumnOptions):
    """How to read a log's observations."""

    offset_col: str | None = None
    weights: WeightKind | None = None  # None leaves it to what the weights look like
    no_purchase_id: str | None = None  # how the log writes no purchase, other than as an empty choice
    on_bad: Literal["error", "skip"] = "error"
    # A file for the rows that are skipped. Giving one implies skipping.
    rejects: Annotated[str | os.PathLike[str], os.fspath] | None = None


@dataclass(frozen=True, kw_only=True)
class ReaderOptions(LogOptions):
    """The user's options, with the further columns that a model needs of the log."""

    category_col: str | None = None  # None reads no categories
    category_is_optional: bool = False  # whether a file may lack that column
    with_visits: bool = False  # whether to read a sampled log's counts of visits, for history
    feature_cols: Mapping[str, str] = field(default_factory=dict)  # any that are not under their own names
