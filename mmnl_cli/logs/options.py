"""What the user can say about a log's columns, and what to do with its bad rows."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import field
from typing import Literal

from mmnl_cli.immutable import immutable
from mmnl_cli.tables.options import TableOptions

MAX_OFFERS = 1_000_000  # in one observation
MAX_OFFSET = 100  # either way; no sampling is as uneven as e to this power
OFFSET_COLUMN = "sampling_offset"

WeightKind = Literal["counts", "survey"]
Suspect = Literal["overlap", "outliers", "blanks"]  # the kinds of row that only the whole log shows up


@immutable
class LogOptions:
    """How to read a log. An optional column that is None is used if it is there under its own name."""

    type_col: str = "type"
    choice_col: str = "choice"
    assortment_col: str = "assortment"
    weight_col: str | None = None
    weights: WeightKind | None = None  # None leaves it to what the weights look like
    time_col: str | None = None
    offset_col: str | None = None
    category_col: str | None = None  # None reads no categories
    category_is_optional: bool = False  # whether a file may lack that column
    with_visits: bool = False  # whether to read a sampled log's counts of visits, for history
    feature_cols: Mapping[str, str] = field(default_factory=dict)  # any that are not under their own names
    where: Sequence[tuple[str, str]] = ()  # (column, value); several values for one column are alternatives
    item_separator: str | None = None
    no_purchase_id: str | None = None  # how the log writes no purchase, other than as an empty choice
    on_bad: Literal["error", "skip"] = "error"
    rejects: str | None = None  # a file for the rows that are skipped; giving one implies skipping
    keep: Collection[Suspect] = ()  # taken as they stand
    table: TableOptions = field(default_factory=TableOptions)
