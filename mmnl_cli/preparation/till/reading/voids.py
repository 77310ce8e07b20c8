"""Lines that are no sales: those that are void or reversed, and those that add others up."""

import polars as pl

from mmnl_cli.preparation.till.parts import in_parts
from mmnl_cli.tables.cells.scalars import is_among, is_missing
from mmnl_cli.tables.roles import bare_key
from mmnl_cli.tables.table import Table

TOTAL = r"(?i)^(sub|grand|net)?[\s-]*(totals?|sum|summe|gesamt)\b[\s:]*(\(.*\)|(for|of)\b.*)?$"

_VOID = ("void", "voided", "cancelled", "canceled", "failed", "wc-cancelled", "wc-failed")
_YES = ("1", "1.0", "true", "t", "yes", "y", "x", "ja")
_RETURN = (
    "return",
    "refund",
    "credit note",
    "credit memo",
)  # as a kind of line, whatever the sign of its units
_SAME_SALE = ["store", "day", "type", "basket", "visit_time", "item"]


def says_void(cells: Table) -> pl.Series:
    """Mark where the table's one column calls a line void, by a status, a yes or the date it was cancelled.

    A column of the kinds of line may also call it a return. The mark is null for an empty cell.
    """
    column = cells.frame.to_series()
    text = cells.ids(column.name)
    void = is_among(text, _VOID)
    if bare_key(column.name).endswith("type"):
        void |= is_among(text, _RETURN)
    elif "status" not in bare_key(column.name):
        void |= is_among(text, _YES) | text.str.contains(r"^[1-9]\d{0,3}[-/.]\d\d?[-/.]\d|^0\d[-/.]\d")
    return void.set(is_missing(text), None)


def reversed_rows(lines: pl.DataFrame) -> pl.Series:
    """The `row` of each sale that another line of its basket takes back.

    A reversal cancels one sale of the same units and money. Any others cancel an item's sales together, if
    they take back all of its units. With no basket id, a basket is one type's lines at one time of day: a
    date alone does not tell a void from a return.
    """
    quantity, amount = pl.col("quantity"), pl.col("amount")
    is_reversal = (quantity < 0) | (amount < 0).fill_null(False)
    visit_time = pl.when(pl.col("basket").is_null()).then("time")
    is_dated = lines["time"].dtype.is_temporal()
    has_time_of_day = pl.col("time") != pl.col("time").dt.truncate("1d") if is_dated else pl.lit(False)
    rows = [lines["row"].clear()]
    if not lines.select(is_reversal.any()).item():
        return rows[0]
    for part in in_parts(lines, "day"):
        part = part.filter(pl.col("basket").is_not_null() | has_time_of_day)
        part = part.with_columns(visit_time=visit_time, is_reversal=is_reversal)
        part = part.join(part.filter("is_reversal"), on=_SAME_SALE, how="semi", nulls_equal=True)
        twins = [
            *map(pl.col, _SAME_SALE),
            quantity.abs().alias("units"),
            amount.abs().round(6).alias("money"),
        ]
        reversals = pl.col("is_reversal").sum().over(twins)
        pairs = pl.min_horizontal(reversals, pl.len().over(twins) - reversals)
        is_paired = pl.int_range(pl.len()).over(*twins, "is_reversal") < pairs
        part = part.sort("time", "row").with_columns(is_paired=is_paired)
        counts = ~pl.col("is_paired") & (~pl.col("is_reversal") | (quantity < 0))  # a coupon takes no units
        nothing_left = quantity.filter(counts).sum().over(_SAME_SALE) <= 1e-9
        is_sale = ~pl.col("is_reversal") & (quantity > 0)
        rows.append(part.filter(is_sale & (pl.col("is_paired") | nothing_left))["row"])
    return pl.concat(rows)


def closing_totals(lines: pl.DataFrame, files: pl.Series) -> pl.Series:
    """Mark the last line of a file if it has a number, and says nothing of what was sold or when."""
    is_last = (files != files.shift(-1)).fill_null(True)
    is_bare = lines["item"].is_null() & lines["time"].is_null() & lines["basket"].is_null()
    return is_last & is_bare


def basket_totals(lines: pl.DataFrame, labels: pl.Series) -> pl.Series:
    """Mark the lines whose item is one of the `labels`, such as Total, if they add up the lines above.

    A product may be called Total too, so most such lines must have the sum of their basket or of all lines.
    """
    labelled = lines["item"].is_in(labels.implode()).fill_null(False)
    if not labelled.any():
        return labelled
    summed = "quantity" if lines["amount"].is_null().all() else "amount"
    others = pl.col(summed).filter(~pl.col("labelled")).sum()
    figures = lines.select("basket", "day", "store", summed, labelled=labelled)
    sums = [others, others.over("basket", "day", "store"), others.over("day", "store")]
    adds_up = pl.any_horizontal((pl.col(summed) - total).abs() < 0.005 for total in sums)
    is_total = (adds_up | pl.col("day").is_null() | pl.col(summed).is_null()).filter("labelled")
    return labelled & figures.select(is_total.mean() > 0.5).item()
