"""What a long table says was chosen: by flags, ids, the alternative's number, ranks, counts or shares.

The functions take the table's rows as `offers`, with their `case` and `item`.
"""

import logging
import re

import polars as pl

from mmnl_cli.messages import counted
from mmnl_cli.preparation.cases import CaseScreen, distinct_ids, reads_as_none
from mmnl_cli.preparation.coded_table import CodedTable
from mmnl_cli.tables.list_cells import split_into_ids
from mmnl_cli.tables.scalar_cells import flags_or_null, is_missing, trimmed
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

COUNTS_BUYERS = "'%s' counts the buyers of each offer, and becomes the weight."

_MOST = 0.9  # of the cases, so that a few mistakes do not hide what a column holds
_CODES_FOR_NO_ANSWER = {9, 98, 99, 998, 999, 9999}
_HIGHEST_RATING = 10
_ROWS_THAT_SHOW_RATINGS = 50
_ROUNDING = 0.02  # how far from the whole rounded shares may add up
_IN_PERCENT = re.compile(r"share|percent|pct|%", re.IGNORECASE)


def with_answers(
    offers: pl.DataFrame, table: CodedTable, name: str, no_purchase_id: str | None, screen: CaseScreen
) -> pl.DataFrame:
    """Add `chosen`, and `count` if the column counts buyers. It is read in the first way that fits."""
    flags = table.parse(name, lambda cells, name: flags_or_null(trimmed(cells.column(name))))
    others = flags.is_null() & ~table.parse(name, lambda cells, name: is_missing(cells.column(name)))
    # If two alternatives are numbered from 0, the chosen one's number looks like a flag.
    is_numbered_from_0 = distinct_ids(offers["item"]).to_list() == ["0", "1"]
    if not (others.any() or is_numbered_from_0):
        return offers.with_columns(chosen=flags.fill_null(False))
    if (marks := _named_items(offers, table, name, no_purchase_id, screen)) is not None:
        return offers.with_columns(chosen=marks)
    numbers = table.parse(name, _numbers)
    if not numbers.filter(others).count() or numbers.count() < flags.count():
        return offers.with_columns(chosen=table.parse(name, Table.flags).fill_null(False))
    screen.mark(others & numbers.is_null(), f"'{name}' is no number, as the others are")
    counts = numbers.fill_null(0)
    _check_counts(counts, offers["case"], name, screen)
    logger.info(COUNTS_BUYERS, name)
    return offers.with_columns(chosen=counts > 0, count=counts)


def _numbers(cells: Table, name: str) -> pl.Series:
    """Parse numbers, with null for any other cell. 5% is 0.05."""
    column = cells.column(name)
    if column.dtype != pl.String:
        return cells.as_numbers(column)
    return cells.as_numbers(column.str.strip_suffix("%")) / (1 + 99 * column.str.ends_with("%").cast(pl.Int8))


def _named_items(
    offers: pl.DataFrame, table: CodedTable, name: str, no_purchase_id: str | None, screen: CaseScreen
) -> pl.Series | None:
    """Mark the chosen offers if the column names them: on their own rows, or a case's first row, or all.

    A number that is written once in a case may be the place of the chosen row, as in R's ChoiceModelR. One
    more than any case has rows is no purchase.
    """
    items = distinct_ids(offers["item"])
    cells = table.ids(name, among=items)
    cell, item, place = pl.col("cell"), pl.col("item"), pl.col("place")
    rows = offers.select("case", "item", cell=cells, place=pl.int_range(1, pl.len() + 1).over("case"))
    if "0" not in items:
        rows = rows.with_columns(cell=pl.when(cell != "0").then(cell))
    if "0" not in items or cells.has_nulls():
        on_own_rows = rows.select(cell == item).to_series()
        if on_own_rows.all():
            return on_own_rows.fill_null(False)

    number = cell.cast(pl.String).cast(pl.Int64, strict=False)
    is_in_place = (place == 1) | (cell == item) | (number == place)
    cases = rows.group_by("case").agg(
        cell.drop_nulls().first(),
        size=pl.len(),
        is_once=(cell.count() == 1) & is_in_place.filter(cell.is_not_null()).all(),
        is_throughout=cell.n_unique() == 1,
    )
    cases = cases.drop_nulls("cell").with_columns(fits=pl.col("is_once") | pl.col("is_throughout"))
    if cases["fits"].sum() < _MOST * len(cases):  # ranks and counts can look like ids, but they vary
        return None
    rows = rows.drop("cell").join(cases, on="case", how="left", maintain_order="left")
    beyond = str(cases.select(pl.max("size")).item() + 1)

    def share(marks: pl.Expr, among: pl.Expr) -> float:
        return float(rows.filter(among).group_by("case").agg(marks.any().alias("any"))["any"].mean() or 0)  # type: ignore[arg-type]

    answered = cell.is_not_null() & (cell != beyond)
    by_place = pl.col("is_once") & (number == place)
    if share(by_place, answered) >= _MOST > share(cell == item, answered):
        rows = rows.with_columns(chosen=by_place, needed=pl.when(cell == beyond).then(0).otherwise(1))
    else:
        distinct = distinct_ids(cases["cell"])
        outside = [answer for answer in distinct if answer == no_purchase_id or reads_as_none(answer)]
        if items.to_list() == [str(number) for number in range(1, int(beyond))]:
            outside.append(beyond)
        answers = split_into_ids(distinct, {*items, *outside})
        if not share(cell.is_in(list(answers)), cell.is_not_null()) >= _MOST:
            return None
        pairs = [(answer, one) for answer, named in answers.items() for one in set(named) if one in items]
        named = pl.DataFrame(pairs, {"cell": pl.Categorical, "item": pl.Categorical}, orient="row")
        sizes = {answer: len(set(named) & set(items)) for answer, named in answers.items()}
        rows = rows.join(
            named.with_columns(chosen=True), on=["cell", "item"], how="left", maintain_order="left"
        )
        rows = rows.with_columns(needed=cell.cast(pl.String).replace_strict(sizes, default=1))

    chosen = pl.col("chosen").fill_null(False)
    found = item.filter(chosen).n_unique().over("case")
    faults = rows.select(varies=~pl.col("fits"), absent=cell.is_not_null() & (found < pl.col("needed")))
    screen.mark(faults["varies"], f"'{name}' gives this case two answers")
    fix = "Add the item's row, or write 1 for the chosen rows and 0 for the others"
    screen.mark(faults["absent"], f"'{name}' names an item that this case does not offer", fix)
    return rows.select(chosen).to_series()


def _check_counts(counts: pl.Series, cases: pl.Series, name: str, screen: CaseScreen) -> None:
    """Refuse numbers that are likelier to be ranks, codes or scores than counts of buyers."""
    confirm = f"If they count buyers, add --chosen-col {name} --weight-col {name}."

    def refuse(bad: pl.Series, fix: str, *, can_skip: bool = False) -> None:
        if not bad.any():
            return
        cause = f"'{name}' is '{counts.filter(bad)[0]:g}'"
        if can_skip:
            screen.mark(bad, cause, f"{fix} {confirm} Else correct it")
        else:
            screen.rows.refuse(bad, cause, f"{fix} {confirm}")

    refuse(counts < 0, "Write 1 for a chosen offer, and 0 for the others.", can_skip=True)
    count = pl.col("count")
    positive = count.filter(count > 0)
    answered = (
        pl.DataFrame({"case": cases, "count": counts})
        .group_by("case")
        .agg(
            is_answered=(positive.len() > 0) & (pl.len() > 1),
            is_ranking=(positive.min() == 1) & (positive.max() <= positive.len()) & (positive.len() > 1),
            is_constant=count.n_unique() == 1,
            total=count.sum(),
        )
        .filter("is_answered")
    )
    most = max(_MOST * len(answered), 1)
    not_flags = ~counts.is_in([0.0, 1.0]) & (counts > 0)
    if answered["is_ranking"].sum() >= most:
        refuse(not_flags, f"If the numbers are ranks, or 1 is yes and 2 is no, add --rank-col {name}.")
    if answered["is_constant"].sum() >= most:
        refuse(
            not_flags, "It is the same all through its case, but is no item's id. Write the id, or 1 and 0."
        )
    if set(counts.filter(not_flags).unique()) <= _CODES_FOR_NO_ANSWER and (counts == 1).any():
        refuse(not_flags, "That is a usual code for no answer.", can_skip=True)
    if _whole(answered["total"], name) is None:
        refuse(counts != counts.round(), "That is no count, and no share of its case. Write 1 or 0.")
    if len(counts) >= _ROWS_THAT_SHOW_RATINGS and counts.is_between(1, _HIGHEST_RATING).all():
        logger.warning(
            "%s: '%s' is read as counts of buyers, but is never 0, like ratings. Turn ratings into ranks for "
            "--rank-col. %s",
            *[screen.rows.name, name, confirm],
        )


def _whole(totals: pl.Series, name: str) -> int | None:
    """Return 1 or 100 if a column with these totals for its cases holds shares or percentages."""
    wholes = [1, 100] if _IN_PERCENT.search(name) else [1]
    return next((whole for whole in wholes if (totals <= whole * (1 + _ROUNDING)).all()), None)


def with_outside_shares(offers: pl.DataFrame, name: str) -> pl.DataFrame:
    """Add a row of no purchase to each case, if the `count`s are shares that do not add up to the whole."""
    totals = offers.group_by("case").agg(total=pl.sum("count"))
    whole = _whole(totals["total"], name)
    if (
        whole is None
        or offers["is_none"].any()
        or 2 * (totals["total"] < whole * (1 - _ROUNDING)).sum() <= len(totals)
    ):
        return offers
    rest = whole - pl.col("total")
    cases = offers.filter("chosen").unique("case").join(totals.filter(rest > 0), on="case")
    logger.info("The shares of %s leave some to no purchase.", counted(len(cases), "case"))
    outside = cases.select(
        "case",
        "type",
        "chosen",
        pl.col("^time$"),
        is_none=True,
        weight=pl.col("weight") / pl.col("count") * rest,
    )
    return pl.concat([offers, outside], how="diagonal")
