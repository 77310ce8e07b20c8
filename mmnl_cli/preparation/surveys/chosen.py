"""What a long table says was chosen, and how often: by flags, by the chosen ids, or by counts of buyers."""

import logging
from dataclasses import dataclass

import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.logs.compact_table import distinct_ids, parse_column, read_ids, read_numbers
from mmnl_cli.preparation.surveys.no_purchase import reads_as_none
from mmnl_cli.preparation.surveys.reading import differs_within, read_weights
from mmnl_cli.preparation.surveys.ticks import split_ticks
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

_MOST = 0.9  # of the cases, so that a few slips do not hide what a column holds
_CODES_FOR_NO_ANSWER = {9, 98, 99, 998, 999, 9999}
_NUMERAL = r"^[\d.,]*$"
_HIGHEST_RATING = 10
_ROWS_THAT_SHOW_RATINGS = 50
_ROUNDED_WHOLE = 1.02  # the most that rounded shares add up to


@dataclass(frozen=True)
class Chosen:
    """For each row, whether its offer was chosen, and by how many if the table counts them."""

    marks: pl.Series
    counts: pl.Series | None = None


def read_chosen(table: Table, name: str, offers: pl.DataFrame, no_purchase_id: str | None) -> Chosen:
    """Read the column in the first way that fits all of it. `offers` has each row's `case` and `item`."""
    try:
        return Chosen(parse_column(table, name, Table.flags).fill_null(False))
    except DataError as not_flags:
        marks = _named_items(table, name, offers, no_purchase_id)
        if marks is not None:
            return Chosen(marks)
        try:
            counts = read_numbers(table, name).fill_null(0)
        except DataError:
            if distinct_ids(read_ids(table, name)).str.contains(_NUMERAL).all():
                raise  # such as 1,200, which needs --decimal
            raise not_flags from None
    _refuse_what_is_not_counts(table, name, offers.select("case", count=counts))
    logger.info("'%s' counts the buyers of each offer, and becomes the weight.", name)
    return Chosen(counts > 0, counts)


def read_offer_weights(table: Table, name: str, offers: pl.DataFrame, *, named: bool) -> pl.Series | None:
    """The weight of choosing each offer. `offers` has each row's `case` and `chosen`.

    A case has one weight, or else counts of buyers, which are 0 or empty where the offer was not chosen. Any
    other column is refused if the user `named` it, and if not is passed over: it may be what items weigh.
    """
    try:
        weights = read_weights(table, name)
    except DataError:
        if named or not differs_within(table.column(name), offers["case"]).any():
            raise
        return None  # such as "500 g"
    rows = offers.select("case", "chosen", weight=weights, differs=differs_within(weights, offers["case"]))
    is_counted = pl.col("differs").any().over("case")
    stray = rows.select(is_counted & ~pl.col("chosen") & (pl.col("weight") > 0)).to_series()
    if stray.any() and not named:
        logger.warning(
            "%s: '%s' differs within cases, so it is not their weight, and is left out. If it describes the "
            "items, carry it with --feature %s, or rename it. If it counts buyers, add --chosen-col %s.",
            table.name,
            name,
            name,
            name,
        )
        return None
    fix = f"If it counts buyers, add --chosen-col {name}. For a value of the offer, use --feature."
    table.refuse(stray, f"'{name}' differs within the case, and is not 0 for this unchosen offer", fix)
    table.refuse(weights.is_null() & rows["chosen"], f"'{name}' has no value", "Fill it in.")
    if rows["differs"].any():
        logger.info("'%s' counts the buyers of each offer, and becomes the weight.", name)
    else:
        table.refuse(weights.is_null(), f"'{name}' has no value", "Fill it in, or remove the row.")
    return weights.fill_null(0)


def _named_items(
    table: Table, name: str, offers: pl.DataFrame, no_purchase_id: str | None
) -> pl.Series | None:
    """Mark the chosen offers if the column names them: on their own rows, or on all rows of their case."""
    items = distinct_ids(offers["item"])
    cells = read_ids(table, name, among=items)
    rows = offers.select("case", "item", cell=cells)
    if (cells == offers["item"]).all():  # an empty cell is passed over
        return cells.is_not_null()
    if differs_within(cells, offers["case"]).any():  # ranks and counts can look like ids, but they vary
        return None

    spellings = distinct_ids(cells)
    no_purchase = [cell for cell in spellings if cell == no_purchase_id or reads_as_none(cell)]
    ticks = split_ticks(spellings, {*items, *no_purchase})
    if len(ticks) < len(spellings):
        return None
    pairs = [(cell, item) for cell, named in ticks.items() for item in set(named) if item in items]
    ticked = pl.DataFrame(pairs, {"cell": pl.Categorical, "item": pl.Categorical}, orient="row")
    ticked = ticked.with_columns(needed=pl.len().over("cell"))
    rows = rows.join(ticked, on=["cell", "item"], how="left", maintain_order="left")
    marks = rows["needed"].is_not_null()
    found = rows.filter(marks).group_by("case").agg(found=pl.col("item").n_unique())
    wanted = rows.select("case", "cell").unique().join(ticked.unique("cell"), on="cell")
    short = wanted.join(found, on="case", how="left").filter(pl.col("found").ne_missing(pl.col("needed")))
    table.refuse(
        offers["case"].is_in(short["case"].implode()),
        f"'{name}' names an item that this case does not offer",
        "Add the item's row, or write 1 for the chosen rows and 0 for the others.",
    )
    return marks


def _refuse_what_is_not_counts(table: Table, name: str, rows: pl.DataFrame) -> None:
    """Refuse numbers that are likelier to be ranks, codes or scores. `rows` has `case` and `count`."""
    counts = rows["count"]
    confirm = f"If they count buyers, add --chosen-col {name} --weight-col {name}."

    def refuse(bad: pl.Series, fix: str) -> None:
        if bad.any():
            table.refuse(bad, f"'{name}' is '{counts.filter(bad)[0]:g}'", f"{fix} {confirm}")

    refuse(counts < 0, "Write 1 for a chosen offer, and 0 for the others.")
    not_flags = ~counts.is_in([0.0, 1.0])
    count = pl.col("count")
    positive = count.filter(count > 0)
    cases = rows.group_by("case").agg(
        size=pl.len(),
        total=count.sum(),
        answered=positive.len() > 0,
        is_constant=count.n_unique() == 1,
        starts_at_1=positive.min() == 1,
        is_within_size=positive.max() <= positive.len(),
        is_full=positive.len() > 1,
    )
    cases = cases.filter("answered", pl.col("size") > 1)

    def holds_for_most(condition: pl.Expr) -> bool:
        return bool(len(cases) and len(cases.filter(condition)) >= _MOST * len(cases))

    if holds_for_most(pl.col("starts_at_1") & pl.col("is_within_size") & pl.col("is_full")):
        refuse(not_flags, f"If the numbers are ranks, or 1 is yes and 2 is no, add --rank-col {name}.")
    if holds_for_most(pl.col("is_constant")):
        refuse(
            not_flags, "It is the same all through its case, but is no item's id. Write the id, or 1 and 0."
        )
    if set(counts.filter(not_flags).unique()) <= _CODES_FOR_NO_ANSWER and (counts == 1).any():
        refuse(not_flags, "That is a usual code for no answer. Remove such cases.")
    if (cases["total"] > _ROUNDED_WHOLE).any():
        refuse(counts != counts.round(), "That is no count, and no share of its case. Write 1 or 0.")
    if len(counts) >= _ROWS_THAT_SHOW_RATINGS and counts.is_between(1, _HIGHEST_RATING).all():
        logger.warning(
            "%s: '%s' is read as counts of buyers, but is never 0, like ratings. Turn ratings into ranks for "
            "--rank-col. %s",
            table.name,
            name,
            confirm,
        )
