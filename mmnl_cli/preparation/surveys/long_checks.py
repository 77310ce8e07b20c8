"""The faults of a long table: in single rows, and in how the rows make up cases."""

import logging
from collections.abc import Sequence

import polars as pl

from mmnl_cli.messages import counted, listed
from mmnl_cli.preparation.feature_names import feature_column
from mmnl_cli.preparation.input_table import screen_rows
from mmnl_cli.preparation.surveys.observations import OFFSET
from mmnl_cli.preparation.surveys.reading import SurveyOptions
from mmnl_cli.tables.cells.scalars import first
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

_NEARLY_ALL = 0.95


def bad_rows(
    table: Table, offers: pl.DataFrame, features: Sequence[str], options: SurveyOptions
) -> pl.Series:
    """Refuse or mark the rows that cannot be used. Each is reported under its first fault."""
    bad = pl.repeat(False, len(table), eager=True)

    def check(fault: pl.Expr, cause: str, fix: str = "Correct it") -> None:
        nonlocal bad
        bad |= screen_rows(table, offers.select(fault).to_series() & ~bad, cause, options, fix)

    available = pl.col("available")
    on_offer = available & ~pl.col("is_none")
    check(pl.col("no_case"), "the case is empty")
    check(pl.col("no_type"), "the type is empty in a row of this case")
    check(pl.col("item").is_null(), "the item is empty")
    check(available.is_null(), "the availability is empty")
    check(pl.col("chosen") & ~available, "the item is chosen but not available")
    check(~on_offer.any().over("case"), "no item of the case is available")
    for index, name in enumerate(features):
        gap = on_offer & pl.col(feature_column(index)).is_null()
        check(gap, f"'{name}' has no value", _fix_for_gaps(offers, gap))
    if OFFSET in offers.columns:
        check(on_offer & pl.col(OFFSET).is_null(), "the sampling offset has no value")
    return bad


def _fix_for_gaps(offers: pl.DataFrame, gap: pl.Expr) -> str:
    """Say how to mend a feature's gaps. If they are all the rows of one item, that may be no purchase."""
    items = offers.select(pl.col("item").filter(gap).unique()).to_series()
    if len(items) == 1 and offers.select(gap.filter(pl.col("item") == items[0]).all()).item():
        return f"If the item '{items[0]}' is no purchase, add --no-purchase-id '{items[0]}'. Else fill it in"
    return "Correct it"


def check_types_belong_to_cases(table: Table, offers: pl.DataFrame) -> None:
    """Refuse a type column that seems to describe the items.

    Types may share a case's `id` if ids start again for each type, but then some id has several choices.
    """
    typed = offers.select("id", "case", "type", "chosen").drop_nulls("type")
    sharing = typed.filter(pl.col("case").is_first_distinct()).filter(pl.col("id").is_duplicated())
    if sharing.is_empty():
        return
    shared = typed.join(sharing, on="id", how="semi").group_by("id").agg(choices=pl.col("chosen").sum())
    if not (shared["choices"] > 1).any():
        table.refuse(
            offers["id"].is_in(shared.filter(choices=1)["id"].implode()),
            "the rows of this case differ in their type",
            "Name the column of the customer, not one of the item, with --type-col.",
        )


def warn_of_lone_offers(table: Table, offers: pl.DataFrame, case_col: str) -> None:
    """Warn if the case column merely numbers the rows. It is no error, since an ad may be shown alone."""
    if offers["item"].n_unique() > 1 and offers["case"].n_unique() >= _NEARLY_ALL * len(offers):
        logger.warning(
            "%s: '%s' seems to number the rows, so each case has a single offer, and every row that was not "
            "chosen becomes a visit with no purchase. Give --case-col the column that the rows of one "
            "choice share. %s",
            table.name,
            case_col,
            table.list_columns(),
        )


def merge_duplicates(
    table: Table, offers: pl.DataFrame, features: Sequence[str], options: SurveyOptions
) -> pl.DataFrame:
    """Keep one offer of an item that a case lists twice. If the two differ, the case is bad."""
    pair = pl.col("case").cast(pl.UInt64) * 2**32 + pl.col("item").to_physical()
    pairs = offers.select(pair.alias("pair")).to_series()
    if not (pairs.sort().diff() == 0).any():  # sorting takes far less memory than a table of hashes
        return offers
    duplicate = ~pairs.is_first_distinct()
    own_ids = "If these are two offers, give each an id of its own"
    if duplicate.sum() * 2 >= len(duplicate):  # too many to be slips
        fix = "If cases are numbered for each customer, name the customer's column with --type-col."
        if features:
            fix += f" {own_ids}, since a choice cannot be told by its {listed(features)}."
        table.refuse(duplicate, "the case lists this item a second time", fix)

    names = {feature_column(index): f"'{name}'" for index, name in enumerate(features)}
    names |= {"rank": "rank", "weight": "count", OFFSET: "sampling offset"}
    bad = pl.repeat(False, len(offers), eager=True)
    for column in (column for column in names if column in offers.columns):
        is_new = offers.select(pl.struct(pairs, column).is_first_distinct()).to_series()
        cause = f"the case lists this item a second time, with another {names[column]}"
        bad |= screen_rows(table, duplicate & is_new & ~bad, cause, options, own_ids)
    kept = ~offers["case"].is_in(offers["case"].filter(bad).implode())
    if (duplicate & kept).any():
        logger.warning(
            "An item is listed twice in its case in %s, first in %s. It counts once.",
            counted(int((duplicate & kept).sum()), "row"),
            table.place(first(duplicate & kept)),
        )
    return offers.with_columns(pl.col("chosen").any().over(pair)).filter(kept & ~duplicate)
