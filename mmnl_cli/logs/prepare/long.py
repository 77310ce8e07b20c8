"""A long table, with a row for each offer, to a log."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.logs.prepare.export import (
    ExportOptions,
    optional_column,
    read_export,
    read_types,
    required_column,
    screen,
)
from mmnl_cli.logs.prepare.offers import case_details, check_feature_names, feature_column, to_log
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
    """The log, in order of case, whatever the order of the rows.

    A case is known by its type and its id together, so ids may start again for each type. A case with several
    chosen rows gives an observation for each, and a case with none is no purchase.
    """
    check_feature_names(options.features)
    names = [options.case_col, options.item_col, options.chosen_col, *options.features]
    table = read_export(
        sources, options, [*names, options.available_col or "available", options.weight_col or "weight"]
    )
    offers = _read_offers(table, options)
    repeated = repeated_rows(table, offers, ["type", "case"], options.keep, telling=offers["chosen"])
    if repeated.any():
        table = table.filter(~repeated)
        offers = offers.filter(~repeated)
    _check_types_belong_to_cases(table, offers)
    offers = offers.with_columns(pl.struct("case", "type").rank("dense").alias("case"))
    details = case_details(table, options, options.weight_col, options.features, offers["case"])
    offers = offers.with_columns(details)

    features = [feature_column(index) for index in range(len(options.features))]
    faults = {
        "the case is empty": pl.col("no_case"),
        "the type is empty in a row of this case": pl.col("no_type"),
        "the item is empty": pl.col("item").is_null(),
        "the availability is empty": pl.col("available").is_null(),
        "the item is chosen but not available": pl.col("chosen") & ~pl.col("available"),
        "no item of the case is available": ~pl.col("available").any().over("case"),
    }
    for name, feature in zip(options.features, features, strict=True):
        faults[f"'{name}' has no value"] = pl.col("available") & pl.col(feature).is_null()
    bad = pl.repeat(False, len(table), eager=True)
    for cause, fault in faults.items():
        bad |= screen(table, offers.select(fault).to_series() & ~bad, cause, options)
    # The rest of a case would be a different choice, so a bad row takes its case with it.
    keep = offers["available"] & ~offers["case"].is_in(offers["case"].filter(bad).implode())
    offers = _merge_repeats(table.filter(keep), offers.filter(keep), features)
    return to_log(offers, [column.name for column in details], options.features, table.name)


def _read_offers(table: Table, options: LongOptions) -> pl.DataFrame:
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
    """A flag on each row, or the chosen item's id on all the rows of its case."""
    try:
        return table.flags(name).fill_null(False)
    except DataError:
        choices, choice = table.ids(name, among=offers["item"]), pl.col("choice")
        # Ranks, or counts of units, can look like ids, but they vary within a case.
        names_an_item = (choice.n_unique() == 1) & (choice.is_null() | (choice == pl.col("item"))).any()
        cases = offers.with_columns(choice=choices).group_by("case", "type").agg(named=names_an_item)
        if not cases["named"].all():
            raise
        return (choices == offers["item"]).fill_null(False)


def _check_types_belong_to_cases(table: Table, offers: pl.DataFrame) -> None:
    """Cases that types share are numbered for each type, and then each type makes a choice of its own."""
    shared = pl.col("type").drop_nulls().n_unique().over("case") > 1
    cases = offers.select(shared=shared, choices=pl.col("chosen").sum().over("case"))
    if not (cases["shared"] & (cases["choices"] > 1)).any():
        table.refuse(
            cases["shared"] & (cases["choices"] == 1),
            "the rows of this case differ in their type",
            "Name the column of the customer, not one of the item, with --type-col.",
        )


def _merge_repeats(table: Table, offers: pl.DataFrame, features: list[str]) -> pl.DataFrame:
    repeats = offers.select(~pl.struct("case", "item").is_first_distinct()).to_series()
    if not repeats.any():
        return offers
    same = offers.select(~pl.struct("case", "item", *features).is_first_distinct()).to_series()
    table.refuse(
        repeats if repeats.sum() * 2 >= len(repeats) else repeats & ~same,
        "the case lists this item a second time",
        "If cases are numbered for each customer, name the customer's column with --type-col.",
    )
    logger.warning(
        "An item is listed twice in its case in %s, first in %s. It counts once.",
        *(counted(int(repeats.sum()), "row"), table.place(repeats.arg_true()[0])),
    )
    return offers.with_columns(pl.col("chosen").any().over("case", "item")).filter(~repeats)
