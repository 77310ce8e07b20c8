"""A log's columns: what the user can say about them, and finding them under other names or inside records."""

import logging
import os
import re
import shlex
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Annotated, Literal

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.messages import listed, quietly
from mmnl_cli.model.features import FeatureColumn
from mmnl_cli.options import as_names
from mmnl_cli.tables.list_cells import LIST_SEPARATORS, as_records, field_paths
from mmnl_cli.tables.reading import read_batches
from mmnl_cli.tables.roles import (
    bare_key,
    candidate_columns,
    columns_called,
    report_column,
    sure_columns,
    sure_names,
    usual_names,
    warn_of_unused,
)
from mmnl_cli.tables.scalar_cells import BadCell, is_text
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import MainTableOptions, Table

logger = logging.getLogger(__name__)

OFFSET_COLUMN = "sampling_offset"
STORE_COLUMN = "store"
SALES_COLUMNS = ("units", "period_days")  # of a log whose weights count visits, whatever they look like
NOTIONAL_COLUMN = "notional_weight"  # stands in for an empty weight, where visits were not counted
VISIT_COLUMNS = ("earlier_visits", "total_visits")  # of a log whose visits were sampled

_SAMPLE_ROWS = 2000  # in which the fields of records are sought

# The names of columns that say how prominent an offer was.
_PROMINENCE = re.compile(
    r"position|placement|display|promo|advert|mailer|flyer|leaflet"
    r"|(^|[\W_])(pos|slot|rank|deal|feat(ured?)?)$",
    re.IGNORECASE,
)

WeightKind = Literal["counts", "survey"]
Suspect = Literal["overlap", "outliers", "blanks"]  # the kinds of row that screening can rule out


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

    @property
    def skips_bad_rows(self) -> bool:
        """Whether reading goes on without the bad rows."""
        return self.on_bad == "skip" or self.rejects is not None


@dataclass(frozen=True, kw_only=True)
class ReaderOptions(LogOptions):
    """The user's options, with the further columns that a model needs of the log."""

    category_col: str | None = None  # None reads no categories
    category_is_optional: bool = False  # whether a file may lack that column
    with_times: bool = False  # whether to read times even of assortments that have no choices
    with_visits: bool = False  # whether to read the VISIT_COLUMNS, for history
    # From a feature's column to where a file has it, which may be a field. `find_log_columns` fills it in.
    feature_cols: Mapping[str, str] = field(default_factory=dict)


def expected_columns(options: ReaderOptions, features: Sequence[str] = ()) -> list[str]:
    """The names of all the columns that may be needed to read a log with these features' columns."""
    names = [
        options.type_col,
        options.choice_col,
        options.assortment_col,
        options.weight_col or "weight",
        options.time_col or "time",
        options.offset_col or OFFSET_COLUMN,
        STORE_COLUMN,
        *SALES_COLUMNS,
        NOTIONAL_COLUMN,
        *([options.category_col] if options.category_col else []),
        *(VISIT_COLUMNS if options.with_visits else []),
        *features,
    ]
    if options.type_col == "type":
        names += sure_names("type")
    if options.choice_col == "choice":
        names += sure_names("choice")
    if options.assortment_col == "assortment":
        names += usual_names("assortment")
    return names


def find_log_columns(
    table: Table, options: ReaderOptions, features: Sequence[str] = (), *, need_choice: bool = True
) -> ReaderOptions:
    """Return the options with the names that this table has for the log's columns.

    If one that is needed cannot be found, they come back unchanged, for `layouts.require_log` to explain.
    """
    taken = [options.type_col, options.choice_col, options.assortment_col, *features]

    def found(role: str, name: str, candidates: Sequence[str]) -> str:
        return candidates[0] if name == role and not table.has(name) and candidates else name

    type_col = found("type", options.type_col, sure_columns(table, "type", taken))
    choice_col = found("choice", options.choice_col, sure_columns(table, "choice", taken))
    named_like_offers = candidate_columns(table, "assortment", taken=taken)
    lists = [name for name in named_like_offers if _holds_lists(table.column(name))]
    assortment_col = found("assortment", options.assortment_col, lists if len(lists) == 1 else [])
    needed = [type_col, assortment_col, *([choice_col] if need_choice else [])]
    if not all(map(table.has, needed)):
        return options

    assortment_col = _id_field(table, assortment_col, "--assortment-col")
    offset_field = _field_beside(table, assortment_col, OFFSET_COLUMN)
    return replace(
        options,
        type_col=type_col,
        choice_col=_id_field(table, choice_col, "--choice-col") if need_choice else choice_col,
        assortment_col=assortment_col,
        offset_col=offset_field if options.offset_col is None else options.offset_col,
        feature_cols={name: _field_beside(table, assortment_col, name) or name for name in features},
    )


def report_found_columns(given: ReaderOptions, found: ReaderOptions, *, need_choice: bool = True) -> None:
    """Say in the summary which columns `find_log_columns` took for what."""
    if found.type_col != given.type_col:
        report_column(found.type_col, "type")
    if found.assortment_col != given.assortment_col:
        report_column(found.assortment_col, "assortment")
    for name, path in found.feature_cols.items():
        if path != name:
            logger.info("Took '%s' for '%s'.", path, name)
    if need_choice and found.choice_col != given.choice_col:
        report_column(found.choice_col, "choice")
    if need_choice and found.offset_col and not given.offset_col:
        report_column(found.offset_col, "sampling offset")


def report_unused_columns(table: Table, options: ReaderOptions) -> None:
    """Name a column that may hold weights or times. Those change a fit, so only a flag makes them count."""
    used = [options.type_col, *options.feature_cols, *(column for column, _ in options.where)]
    free = [name for name in table.columns_found if name not in used]
    weights = columns_called(free, usual_names("weight"))
    if options.weight_col is None and weights and not table.has("weight"):
        warn_of_unused(table, weights[0], "weight", "--weight-col")
    times = columns_called(free, sure_names("time"))
    if options.time_col is None and times and not table.has("time"):
        logger.info(
            "'%s' is not used. If it says when each row was observed, name it in --time-col.", times[0]
        )


def report_unused_features(
    sources: Sequence[TableInput], options: ReaderOptions, features: Sequence[FeatureColumn]
) -> None:
    """Warn of positions and promotions that vary, but are not features. A fit credits them to other things.

    An unused price is only mentioned: choices at the usual prices stay right, and new prices are refused.
    """
    with quietly():
        table = next(read_batches(sources, options, expect=expected_columns(options), values=10_000))
    offers = find_log_columns(table.screened(skip=True, nested=True), options).assortment_col
    fields = [path.rpartition(".")[2] for path in field_paths(table.column(offers.partition(".")[0]))]
    used = columns_called([*table.columns_found, *fields], [bare_key(feature.column) for feature in features])
    free = [name for name in (*table.columns_found, *fields) if name not in used]
    prices = [name for name in free if FeatureColumn(name, name).is_price]
    if prices and not any(feature.is_price for feature in features):
        logger.info("'%s' is not used. If it varies, add --feature %s.", prices[0], shlex.quote(prices[0]))
    suspects = [name for name in free if _PROMINENCE.search(name) and name not in prices]
    if unused := [name for name in suspects if _varies_for_an_item(sources, options, name)]:
        logger.warning(
            "%s: the fit leaves out %s, so whatever that did to sales is credited to the items or their "
            "prices. Add %s, or drop it from the log.",
            table.name,
            listed(unused),
            " ".join(f"--feature {shlex.quote(name)}" for name in unused),
        )


def _varies_for_an_item(sources: Sequence[TableInput], options: ReaderOptions, name: str) -> bool:
    """Whether a column has a value for each offer, and two for some item. Reading stops when that shows."""
    seen = pl.DataFrame(schema={"item": pl.String, "value": pl.String})
    with quietly(), suppress(DataError):  # what cannot be read as lists is no feature
        for table in read_batches(sources, options, expect=expected_columns(options, [name]), only=True):
            columns = find_log_columns(table, options, [name])
            items = table.lists(columns.assortment_col, options.item_separator)
            values = table.lists(columns.feature_cols[name], options.item_separator)
            complete = items.sizes == values.sizes
            if complete.mean() < 0.5:
                return False
            offers = {
                "item": items.values.filter(complete.repeat(items.sizes)),
                "value": values.values.filter(complete.repeat(values.sizes)),
            }
            seen = pl.concat([seen, pl.DataFrame(offers).unique().cast(pl.String)]).unique()
            if seen["item"].is_duplicated().any():
                return True
    return False


def with_records_decoded(table: Table, assortment_col: str) -> Table:
    """Parse offers that are JSON text once, and not again for each field that is read."""
    root = assortment_col.partition(".")[0]
    if root != assortment_col and root in table.frame.columns:
        with suppress(BadCell):  # reading a field reports it, with its place
            return table.with_frame(table.frame.with_columns(as_records(table.frame[root])))
    return table


def _holds_lists(column: pl.Series) -> bool:
    if is_text(column):
        return column.cast(pl.String).str.contains_any([*LIST_SEPARATORS, "[", "{"]).any()
    return column.dtype.is_nested()


def _id_field(table: Table, name: str, flag: str) -> str:
    """The field with the item's id if the column holds records, and otherwise the column itself."""
    column = table.column(name)
    first_filled = column.is_not_null().arg_max() or 0
    records = table.parsed(column.head(first_filled + _SAMPLE_ROWS), as_records)
    paths = {path.removeprefix(f"{column.name}."): path for path in field_paths(records)}
    if not paths:
        return name
    if fields := columns_called(paths, [*sure_names("item"), "id", "name"]):
        return paths[fields[0]]
    raise DataError(
        f"{table.name}: '{name}' holds records, with the fields {listed(list(paths), 10)}. Name the one that "
        "has the item's id, if it is not the first.",
        flags=[flag, next(iter(paths.values()))],
    )


def _field_beside(table: Table, assortment_col: str, name: str) -> str | None:
    """The field of this name in the records that the items come from, unless a column has the name."""
    parent = "" if table.has(name) else assortment_col.rpartition(".")[0]
    while parent:
        if table.has(f"{parent}.{name}"):
            return f"{parent}.{name}"
        parent = parent.rpartition(".")[0]
    return None
