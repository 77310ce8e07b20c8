"""A long table, with a row for each offer, to a log."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.logs.prepare.cases import case_details, check_feature_names, feature_column, to_log
from mmnl_cli.logs.prepare.input_table import (
    ExportOptions,
    optional_column,
    read_export,
    read_types,
    required_column,
    screen_rows,
)
from mmnl_cli.logs.review.overlap import repeated_rows
from mmnl_cli.tables.cells.ids import natural_order
from mmnl_cli.tables.sources import Source
from mmnl_cli.tables.table import Table
from mmnl_cli.wording import counted

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class LongOptions(ExportOptions):
    """The columns of a long table."""

    case_col: str = "case"
    item_col: str = "item"
    chosen_col: str = "chosen"
    available_col: str | None = None
    weight_col: str | None = None
    features: Sequence[str] = ()


def prepare_long(sources: Source | Iterable[Source], options: LongOptions) -> pl.DataFrame:
    """Return the log, in order of case, whatever the order of the rows.

    A case is known by its type and its id together, so ids may start again for each type. A case with several
    chosen rows gives an observation for each, and a case with none is no purchase.
    """
    check_feature_names(options.features)
    names = [
        options.case_col,
        options.item_col,
        options.chosen_col,
        *options.features,
        options.available_col or "available",
        options.weight_col or "weight",
    ]
    table = read_export(sources, options, names)
    offers = _read_offers(table, options)
    repeated = repeated_rows(table, offers, ["type", "case"], options.keep, telling=offers["chosen"])
    if repeated.any():
        table = table.filter(~repeated)
        offers = offers.filter(~repeated)
    _check_types_belong_to_cases(table, offers)
    offers = offers.with_columns(pl.struct("case", "type").rank("dense").alias("case"))
    details = case_details(table, options, options.weight_col, options.features, offers["case"])
    offers = offers.with_columns(details)

    bad = _bad_rows(table, offers, options)
    # The rest of a case would be a different choice, so a bad row takes its case with it.
    bad_cases = offers["case"].filter(bad)
    kept = offers["available"] & ~offers["case"].is_in(bad_cases.implode())
    features = [feature_column(index) for index in range(len(options.features))]
    offers = _merge_duplicates(table.filter(kept), offers.filter(kept), features)
    return to_log(offers, [column.name for column in details], options.features, table.name)


def _read_offers(table: Table, options: LongOptions) -> pl.DataFrame:
    """Return the rows as `case` (a number), `item`, `type`, `available`, `chosen` and the features.

    `no_case` marks a row with no case, and `no_type` all the rows of a case in which a type is empty.
    """
    cases = table.ids(required_column(table, options.case_col, "case"))
    items = table.ids(required_column(table, options.item_col, "item"))
    available = optional_column(table, options.available_col, "available")
    for name in options.features:
        table.column(name, flag="--feature")
    features = [table.numbers(name, allow_missing=True) for name in options.features]
    offers = pl.DataFrame(
        {
            "case": cases.cast(pl.Enum(natural_order(cases))).to_physical(),
            "no_case": cases.is_null(),
            "item": items,
            "type": read_types(table, options),
            "available": table.flags(available) if available else True,
            **{feature_column(index): values for index, values in enumerate(features)},
        }
    )
    return offers.with_columns(
        chosen=_read_chosen(table, required_column(table, options.chosen_col, "chosen"), offers),
        no_type=pl.col("type").is_null().any().over("case"),
    )


def _read_chosen(table: Table, name: str, offers: pl.DataFrame) -> pl.Series:
    """Mark the chosen offers. The column has flags, or the chosen item's id on all the rows of its case."""
    try:
        return table.flags(name).fill_null(False)
    except DataError:
        choices = table.ids(name, among=offers["item"])
        choice = pl.col("choice")
        # Ranks, or counts of units, can look like ids, but they vary within a case.
        constant = choice.n_unique() == 1
        empty_or_offered = (choice.is_null() | (choice == pl.col("item"))).any()
        cases = (
            offers.with_columns(choice=choices)
            .group_by("case", "type")
            .agg(is_id=constant & empty_or_offered)
        )
        if not cases["is_id"].all():
            raise
        return (choices == offers["item"]).fill_null(False)


def _bad_rows(table: Table, offers: pl.DataFrame, options: LongOptions) -> pl.Series:
    """Refuse or mark the rows that cannot be used. Each is reported under its first fault."""
    bad = pl.repeat(False, len(table), eager=True)

    def check(fault: pl.Expr, cause: str) -> None:
        nonlocal bad
        bad |= screen_rows(table, offers.select(fault).to_series() & ~bad, cause, options)

    available = pl.col("available")
    check(pl.col("no_case"), "the case is empty")
    check(pl.col("no_type"), "the type is empty in a row of this case")
    check(pl.col("item").is_null(), "the item is empty")
    check(available.is_null(), "the availability is empty")
    check(pl.col("chosen") & ~available, "the item is chosen but not available")
    check(~available.any().over("case"), "no item of the case is available")
    for index, name in enumerate(options.features):
        check(available & pl.col(feature_column(index)).is_null(), f"'{name}' has no value")
    return bad


def _check_types_belong_to_cases(table: Table, offers: pl.DataFrame) -> None:
    """Refuse a type column that seems to describe the items.

    Types may share a case's id if ids start again for each type, but then some id has several choices.
    """
    shared = pl.col("type").drop_nulls().n_unique().over("case") > 1
    cases = offers.select(shared=shared, choices=pl.col("chosen").sum().over("case"))
    if not (cases["shared"] & (cases["choices"] > 1)).any():
        table.refuse(
            cases["shared"] & (cases["choices"] == 1),
            "the rows of this case differ in their type",
            "Name the column of the customer, not one of the item, with --type-col.",
        )


def _merge_duplicates(table: Table, offers: pl.DataFrame, features: list[str]) -> pl.DataFrame:
    """Keep one offer of an item that a case lists twice, unless that is a sign of two cases with one id."""
    duplicate = offers.select(~pl.struct("case", "item").is_first_distinct()).to_series()
    if not duplicate.any():
        return offers
    if duplicate.sum() * 2 >= len(duplicate):  # too many to be slips
        refused = duplicate
    else:
        has_new_values = offers.select(pl.struct("case", "item", *features).is_first_distinct()).to_series()
        refused = duplicate & has_new_values
    table.refuse(
        refused,
        "the case lists this item a second time",
        "If cases are numbered for each customer, name the customer's column with --type-col.",
    )
    logger.warning(
        "An item is listed twice in its case in %s, first in %s. It counts once.",
        counted(int(duplicate.sum()), "row"),
        table.place(duplicate.arg_true()[0]),
    )
    return offers.with_columns(pl.col("chosen").any().over("case", "item")).filter(~duplicate)
