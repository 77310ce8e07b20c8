"""What a long table says was chosen: by flags, ids, the alternative's number, ranks, counts or shares.

The functions take the table's rows as `offers`, with their `case` and `item`.
"""

import logging
import re
from collections.abc import Mapping

import polars as pl

from mmnl_cli.messages import counted
from mmnl_cli.preparation.cases import CaseReader, differs_within, distinct_ids, is_no_purchase_word
from mmnl_cli.tables.list_cells import split_into_ids
from mmnl_cli.tables.scalar_cells import flags_or_null, is_missing, trimmed
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

COUNTS_BUYERS = "'%s' counts the buyers of each offer, and becomes the weight."

_IF_COUNTS = "If the numbers count buyers, add --chosen-col {0} --weight-col {0}."
_CLEAR_MAJORITY = 0.9  # of the cases, so that a few mistakes do not hide what a column holds
_CODES_FOR_NO_ANSWER = {9, 98, 99, 998, 999, 9999}
_HIGHEST_RATING = 10
_MIN_RATING_ROWS = 50
_ROUNDING = 0.02  # how far from the whole rounded shares may add up
_SAMPLE_CASES = 20_000  # before the whole table is
_CELL = pl.col("cell")
_NUMBER = _CELL.cast(pl.String).cast(pl.Int64, strict=False)
_PLACE = pl.int_range(1, pl.len() + 1).over("case")
_IN_PERCENT = re.compile(r"share|percent|pct|%", re.IGNORECASE)


def with_answers(
    offers: pl.DataFrame, reader: CaseReader, name: str, no_purchase_id: str | None
) -> pl.DataFrame:
    """Add `chosen`, and `count` if the column counts buyers. It is read in the first way that fits."""
    table = reader.table
    flags = table.parse(name, _flags)
    others = flags.is_null() & ~table.parse(name, lambda cells, name: is_missing(cells.column(name)))
    # If two alternatives are numbered from 0, the chosen one's number looks like a flag.
    is_from_0 = distinct_ids(offers["item"]).to_list() == ["0", "1"]
    if not others.any() and (not is_from_0 or differs_within(flags, offers["case"]).any()):
        return offers.with_columns(chosen=flags.fill_null(False))
    if (marks := _named_items(offers, reader, name, no_purchase_id)) is not None:
        return offers.with_columns(chosen=marks)
    numbers = table.parse(name, _numbers)
    if not numbers.filter(others).count() or numbers.count() < flags.count():
        return offers.with_columns(chosen=table.parse(name, Table.flags).fill_null(False))
    reader.mark(others & numbers.is_null(), f"'{name}' is no number, as the others are")
    counts = numbers.fill_null(0)
    _check_counts(counts, offers["case"], name, reader)
    logger.info(COUNTS_BUYERS, name)
    return offers.with_columns(chosen=counts > 0, count=counts)


def _flags(cells: Table, name: str) -> pl.Series:
    """Parse yes and no, with null for any other cell."""
    return flags_or_null(cells.parsed(cells.column(name), trimmed))


def _numbers(cells: Table, name: str) -> pl.Series:
    """Parse numbers, with null for any other cell. 5% is 0.05."""
    column = cells.column(name)
    if column.dtype != pl.String:
        return cells.as_numbers(column)
    return cells.as_numbers(column.str.strip_suffix("%")) / (1 + 99 * column.str.ends_with("%").cast(pl.Int8))


def _named_items(
    offers: pl.DataFrame, reader: CaseReader, name: str, no_purchase_id: str | None
) -> pl.Series | None:
    """Mark the chosen offers if the column names them: on their own rows, or a case's first row, or all.

    A number that is written once in a case may be the place of the chosen row, as in R's ChoiceModelR. One
    more than any case has rows is no purchase.
    """
    items = distinct_ids(offers["item"])
    cells = reader.table.ids(name, among=items)
    if "0" not in items:
        cells = pl.select(pl.when(cells != "0").then(cells)).to_series()
    if (cells == offers["item"]).all():  # an empty cell is passed over
        return cells.is_not_null()
    rows = offers.select("case", "item", cell=cells)
    first_cases = rows.filter(pl.col("case") <= _SAMPLE_CASES)
    if _case_answers(first_cases) is None or (cases := _case_answers(rows)) is None:
        return None

    rows = rows.drop("cell").join(cases, on="case", how="left", maintain_order="left")
    beyond = str(cases.select(pl.max("size")).item() + 1)
    if _are_places(cases.filter(_CELL.ne(beyond))):
        # Units bought would look the same, if each case began with the item that was bought.
        logger.log(
            logging.WARNING if 3 * (cases["cell"] == "1").sum() > 2 * len(cases) else logging.INFO,
            "'%s' is read as the place of the chosen row. %s",
            *[name, _IF_COUNTS.format(name)],
        )
        rows = rows.with_columns(chosen=_NUMBER == _PLACE, needed=_CELL.ne(beyond))
    else:
        distinct = distinct_ids(cases["cell"])
        outside = [cell for cell in distinct if cell == no_purchase_id or is_no_purchase_word(cell)]
        is_numbered = items.to_list() == [str(number) for number in range(1, int(beyond))]
        answers = split_into_ids(distinct, {*items, *outside, *([beyond] if is_numbered else [])})
        if cases["cell"].is_in(list(answers)).sum() < _CLEAR_MAJORITY * len(cases):
            return None
        rows = _with_named_items(rows, answers, items)

    found = pl.col("item").filter(pl.col("chosen")).n_unique().over("case")
    reader.mark(~rows["is_clear"], f"'{name}' gives this case two answers")
    reader.mark(
        rows.select(_CELL.is_not_null() & (found < pl.col("needed"))).to_series(),
        f"'{name}' names an item that this case does not offer",
        "Add the item's row, or write 1 for the chosen rows and 0 for the others",
    )
    return rows["chosen"].fill_null(False)


def _case_answers(rows: pl.DataFrame) -> pl.DataFrame | None:
    """Return the `cell` of each case that has one, or None if they vary in it, as ranks and counts do."""
    answer = _CELL.drop_nulls().first()
    place = pl.col("place")
    rows = rows.with_columns(place=_PLACE)
    rows = rows.with_columns(is_in_place=(place == 1) | (place == _NUMBER) | (pl.col("item") == _CELL))
    is_once = (_CELL.count() == 1) & (pl.col("is_in_place") & _CELL.is_not_null()).any()
    cases = rows.group_by("case").agg(
        answer,
        size=pl.len(),
        is_once=is_once,
        is_clear=is_once | (_CELL.n_unique() == 1),
        is_offered=(pl.col("item") == answer).any(),
    )
    cases = cases.drop_nulls("cell")
    return cases if cases["is_clear"].sum() >= _CLEAR_MAJORITY * len(cases) else None


def _are_places(cases: pl.DataFrame) -> bool:
    """Say whether the answers of these cases number their rows, and are not the ids of their items."""
    places = cases.select(pl.col("is_once") & _NUMBER.is_between(1, "size")).to_series()
    return places.sum() >= _CLEAR_MAJORITY * len(cases) > cases["is_offered"].sum()


def _with_named_items(rows: pl.DataFrame, answers: Mapping[str, list[str]], items: pl.Series) -> pl.DataFrame:
    """Add whether each row is `chosen` by its case's `cell`, and how many items that names, as `needed`."""
    known = set(items)
    named = {cell: known.intersection(ids) for cell, ids in answers.items()}
    pairs = [(cell, item) for cell in named for item in named[cell]]
    chosen = pl.DataFrame(pairs, {"cell": pl.Categorical, "item": pl.Categorical}, orient="row")
    rows = rows.join(chosen.with_columns(chosen=True), on=["cell", "item"], how="left", maintain_order="left")
    sizes = {cell: len(ids) for cell, ids in named.items()}
    return rows.with_columns(needed=_CELL.cast(pl.String).replace_strict(sizes, default=1))


def _check_counts(counts: pl.Series, cases: pl.Series, name: str, reader: CaseReader) -> None:
    """Refuse numbers that are likelier to be ranks, codes or scores than counts of buyers."""
    confirm = _IF_COUNTS.format(name)

    def refuse(bad: pl.Series, fix: str, *, can_skip: bool = False) -> None:
        if not bad.any():
            return
        cause = f"'{name}' is '{counts.filter(bad)[0]:g}'"
        if can_skip:
            reader.mark(bad, cause, f"{fix} {confirm} Else correct it")
        else:
            reader.rows.refuse(bad, cause, f"{fix} {confirm}")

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
    most = max(_CLEAR_MAJORITY * len(answered), 1)
    not_flags = ~counts.is_in([0.0, 1.0]) & (counts > 0)
    if answered["is_ranking"].sum() >= most:
        refuse(not_flags, f"If the numbers are ranks, or 1 is yes and 2 is no, add --rank-col {name}.")
    if answered["is_constant"].sum() >= most:
        refuse(
            not_flags, "It is the same all through its case, but is no item's id. Write the id, or 1 and 0."
        )
    if set(counts.filter(not_flags).unique()) <= _CODES_FOR_NO_ANSWER and (counts == 1).any():
        refuse(not_flags, "That is a usual code for no answer.", can_skip=True)
    if _share_scale(answered["total"], name) is None:
        refuse(counts != counts.round(), "That is no count, and no share of its case. Write 1 or 0.")
    if len(counts) >= _MIN_RATING_ROWS and counts.is_between(1, _HIGHEST_RATING).all():
        logger.warning(
            "%s: '%s' is read as counts of buyers, but is never 0, like ratings. Turn ratings into ranks for "
            "--rank-col. %s",
            *[reader.rows.name, name, confirm],
        )


def _share_scale(totals: pl.Series, name: str) -> int | None:
    """Return 1 or 100 if a column with these totals for its cases holds shares or percentages."""
    wholes = [1, 100] if _IN_PERCENT.search(name) else [1]
    return next((whole for whole in wholes if (totals <= whole * (1 + _ROUNDING)).all()), None)


def with_outside_shares(offers: pl.DataFrame, name: str) -> pl.DataFrame:
    """Add a row of no purchase to each case, if the `count`s are shares that do not add up to the whole."""
    totals = offers.group_by("case").agg(total=pl.sum("count"))
    whole = _share_scale(totals["total"], name)
    if whole is None or offers["is_none"].any():
        return offers
    if 2 * (totals["total"] < whole * (1 - _ROUNDING)).sum() <= len(totals):  # rounding, or a few lost rows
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
