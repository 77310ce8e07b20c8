"""A long table, with a row for each offer, to a log."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.logs.compact_table import distinct_ids, parse_column, read_ids, read_numbers
from mmnl_cli.logs.overlap import repeated_rows
from mmnl_cli.messages import counted, report_progress
from mmnl_cli.preparation.feature_names import check_feature_names, feature_column, without_logarithm
from mmnl_cli.preparation.input_table import optional_column, required_column
from mmnl_cli.preparation.surveys import long_checks
from mmnl_cli.preparation.surveys.chosen import Chosen, read_chosen, read_offer_weights
from mmnl_cli.preparation.surveys.features import read_feature
from mmnl_cli.preparation.surveys.no_purchase import find_no_purchase, warn_of_absent_id
from mmnl_cli.preparation.surveys.observations import OFFSET, LogShape, case_ranges, to_log
from mmnl_cli.preparation.surveys.rankings import read_ranks
from mmnl_cli.preparation.surveys.reading import (
    SurveyOptions,
    carried_column,
    differs_within,
    read_survey,
    read_times,
    read_types,
    read_weights,
)
from mmnl_cli.tables.cells.scalars import natural_order
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.roles import guess_column
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class LongOptions(SurveyOptions):
    """The columns of a long table."""

    case_col: str = "case"
    item_col: str = "item"
    chosen_col: str = "chosen"


def prepare_long(sources: TableInput | Iterable[TableInput], options: LongOptions) -> Iterator[pl.DataFrame]:
    """Check the whole table, and return the log's frames, in order of case whatever the order of the rows.

    A case is known by its type and its id together, so ids may start again for each type.
    """
    check_feature_names(options.features)
    table = read_survey(sources, options, _column_names(options), only=True)
    report_progress(f"Checking {counted(len(table), 'row')}")
    asked = (name if table.has(name) else without_logarithm(name) for name in options.features)
    features = list(dict.fromkeys(asked))
    check_feature_names(features)

    case_col = required_column(table, options.case_col, "case")
    offers = _read_offers(table, case_col, features, options)
    offers = offers.with_columns(_read_answers(table, offers, options))
    compared = offers.drop("case")
    repeated = repeated_rows(table, compared, ["type", "id"], options.keep, telling=offers["chosen"])
    if repeated.any():
        table = table.filter(~repeated)
        offers = offers.filter(~repeated)
    long_checks.check_types_belong_to_cases(table, offers)
    long_checks.warn_of_lone_offers(table, offers, case_col)
    offers = _with_details(table, offers, features, options)
    offers = offers.with_columns(is_none=_no_purchase_rows(table, offers, features, options))

    bad = long_checks.bad_rows(table, offers, features, options)
    # The rest of a case would be a different choice, so a bad row takes its case with it.
    kept = offers["available"] & ~offers["case"].is_in(offers["case"].filter(bad).implode())
    kept &= ~_unanswered(table, offers, kept)
    offers = offers.drop("id", "no_case", "no_type", "available").filter(kept)
    places = table.with_frame(kept.to_frame()).filter(kept)  # the cells are no longer needed
    offers = long_checks.merge_duplicates(places, offers, features, options)
    if offers.is_empty():
        raise DataError(f"{table.name} has no usable row. Check the columns that were named.")

    offset_is_list = OFFSET in offers.columns and _offsets_differ(offers)
    return to_log(_pieces(offers), LogShape(table.name, features, offset_is_list))


def _column_names(options: LongOptions) -> list[str | None]:
    return [
        options.case_col,
        options.item_col,
        options.rank_col or options.chosen_col,
        *options.features,
        *map(without_logarithm, options.features),
        options.available_col or "available",
        options.weight_col or "weight",
        options.offset_col or OFFSET,
    ]


def _read_offers(table: Table, case_col: str, features: Sequence[str], options: LongOptions) -> pl.DataFrame:
    """The rows as `id` (that of the case), `case`, `item`, `type`, `available` and the features.

    `id` and `case` are numbers. `no_case` marks a row with no case, and `no_type` all the rows of a case in
    which a type is empty.
    """
    items = read_ids(table, required_column(table, options.item_col, "item"))
    available = optional_column(table, options.available_col, "available")
    for name in features:
        table.column(name, flag="--feature")
    values = [read_feature(table, name, [name], lenient=options.on_bad == "skip")[0] for name in features]
    offers = pl.DataFrame(
        {
            "id": parse_column(table, case_col, _numbered_ids),
            "item": items,
            "type": read_types(table, options),
            "available": parse_column(table, available, Table.flags) if available else True,
            **{feature_column(index): column for index, column in enumerate(values)},
        }
    )
    types = offers["type"].drop_nulls().unique().cast(pl.String).sort()
    type_number = pl.col("type").cast(pl.Enum(types)).to_physical().cast(pl.Int64).fill_null(-1)
    id_and_type = pl.col("id").cast(pl.Int64).fill_null(-1) * (len(types) + 1) + type_number
    untyped_ids = offers["id"].filter(offers["type"].is_null())
    return offers.with_columns(
        case=id_and_type.rank("dense"),
        no_case=pl.col("id").is_null(),
        no_type=pl.col("id").is_in(untyped_ids.implode()),
    )


def _numbered_ids(table: Table, name: str) -> pl.Series:
    """The place of each row's id in their natural order."""
    ids = table.ids(name)
    in_order = natural_order(ids)
    places = pl.int_range(len(in_order), dtype=pl.UInt32, eager=True)
    return ids.replace_strict(in_order, places, default=None, return_dtype=pl.UInt32)


def _read_answers(table: Table, offers: pl.DataFrame, options: LongOptions) -> list[pl.Series]:
    """The column `chosen`, and `rank` or `count` if the table ranks the offers or counts buyers."""
    if options.rank_col:
        table.column(options.rank_col, flag="--rank-col")
        ranks = read_ranks(table, options.rank_col)
        return [ranks.is_finite().alias("chosen"), ranks.alias("rank")]
    if options.weight_col and _weights_say_what_was_chosen(table, options):
        table.column(options.weight_col, flag="--weight-col")
        counts = read_weights(table, options.weight_col).fill_null(0)
        chosen = Chosen(counts > 0, counts)
    else:
        if not table.has(options.chosen_col) and "rank" in map(name_key, table.columns_found):
            table.column(options.chosen_col, flag="--chosen-col, or for rankings add --rank-col rank")
        name = required_column(table, options.chosen_col, "chosen")
        chosen = read_chosen(table, name, offers, options.no_purchase_id)
    counts_if_any = [] if chosen.counts is None else [chosen.counts.alias("count")]
    return [chosen.marks.alias("chosen"), *counts_if_any]


def _weights_say_what_was_chosen(table: Table, options: LongOptions) -> bool:
    """Whether the user's weight column is also the chosen one, or there is no other."""
    if options.rank_col or not options.weight_col:
        return False
    if name_key(options.weight_col) == name_key(options.chosen_col):
        return True
    return options.chosen_col == "chosen" and guess_column(table.columns_found, "chosen") is None


def _with_details(
    table: Table, offers: pl.DataFrame, features: Sequence[str], options: LongOptions
) -> pl.DataFrame:
    """Add `weight`, `time` and the sampling offset, where the table has them."""
    weight_col = carried_column(table, options.weight_col, "weight", features)
    if weight_col and not _weights_say_what_was_chosen(table, options):
        weights = read_offer_weights(table, weight_col, offers, named=bool(options.weight_col))
        if weights is not None:
            offers = offers.with_columns(weights)
    if "count" in offers.columns:
        if "weight" in map(name_key, features):
            raise UsageError(
                "The counts become the log's 'weight', so give that feature's column another name."
            )
        case_weight = pl.col("weight") if "weight" in offers.columns else 1
        offers = offers.with_columns(weight=pl.col("count") * case_weight)
    if (times := read_times(table, options, features, offers["case"])) is not None:
        offers = offers.with_columns(times)
    if offset_col := carried_column(table, options.offset_col, OFFSET, features):
        offers = offers.with_columns(read_numbers(table, offset_col).alias(OFFSET))
    return offers


def _no_purchase_rows(
    table: Table, offers: pl.DataFrame, features: Sequence[str], options: LongOptions
) -> pl.Series:
    """Mark the rows that stand for "none of these"."""

    def has_no_features(item: str) -> bool:
        rows = offers.filter(item=item)
        return any(rows[feature_column(index)].is_null().all() for index in range(len(features)))

    items = distinct_ids(offers["item"])
    ids = find_no_purchase(items, options.no_purchase_id, has_no_features, table.name)
    if options.no_purchase_id is not None and not ids:
        buying_cases = offers["case"].filter(offers["chosen"]).n_unique()
        if buying_cases == offers["case"].n_unique():  # or else the chosen column may have had the id
            warn_of_absent_id(options.no_purchase_id, table.name)
    return offers["item"].is_in(ids).fill_null(False)


def _unanswered(table: Table, offers: pl.DataFrame, kept: pl.Series) -> pl.Series:
    """Mark the cases in which nothing is chosen, where that cannot mean no purchase.

    It cannot where buyers are counted, or where a case has a "none" row that other cases tick.
    """
    if "rank" in offers.columns:
        return pl.repeat(False, len(offers), eager=True)
    silent = ~pl.col("chosen").any().over("case")
    if "count" in offers.columns:
        cause = "no offer has a buyer"
        fix = "To count those who bought nothing, give them a row, and name its item with --no-purchase-id."
    elif (offers["is_none"] & offers["chosen"]).any():
        silent &= (pl.col("is_none") & pl.col("available")).any().over("case")
        cause = "nothing is chosen, not even no purchase"
        fix = "If that means no purchase, mark that row as chosen."
    else:
        return pl.repeat(False, len(offers), eager=True)
    marks = offers.select(silent).to_series() & kept
    if marks.any():
        cases = counted(offers["case"].filter(marks).n_unique(), "case")
        place = table.place(marks.arg_true()[0])
        logger.warning("Left out %s in which %s, first in %s. %s", cases, cause, place, fix)
    return marks


def _offsets_differ(offers: pl.DataFrame) -> bool:
    given = offers.select("case", OFFSET).drop_nulls()
    return bool(differs_within(given[OFFSET], given["case"]).any())


def _pieces(offers: pl.DataFrame) -> Iterator[pl.DataFrame]:
    """Yield the offers, a range of cases at a time, in the form that `to_log` takes."""
    items = pl.Enum(distinct_ids(offers["item"]))
    cases = offers["case"].to_numpy()
    sizes = np.bincount(cases)
    choices = np.bincount(cases[offers["chosen"].to_numpy()], minlength=len(sizes))
    starts = np.append(0, np.cumsum(sizes))
    order = offers["case"].arg_sort()
    for start, stop in case_ranges(sizes, choices):
        piece = offers[order[int(starts[start]) : int(starts[stop])]]
        yield piece.with_columns(item=pl.when(~pl.col("is_none")).then(pl.col("item").cast(items)))
