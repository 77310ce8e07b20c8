"""A ranking as a run of choices among what is left, whose likelihood is that of Plackett and Luce."""

import polars as pl

from mmnl_cli.logs.compact_table import parse_column, read_numbers
from mmnl_cli.tables.table import Table

_ORDINAL = r"(?i)^\s*(\d+)(?:st|nd|rd|th)(?: choice| place)?\s*$"  # as forms label the columns of a grid


def read_ranks(table: Table, name: str) -> pl.Series:
    """The column's ranks, of which the lowest is best. 0 or a gap is unranked, and so last of all."""
    if table.column(name).dtype in (pl.String, pl.Categorical):
        table = table.with_frame(parse_column(table, name, _as_numerals).to_frame(name))
    ranks = read_numbers(table, name)
    fix = "Rank the best as 1, and write 0 or nothing for an item that is not ranked."
    table.refuse(ranks < 0, f"'{name}' is negative", fix)
    return ranks.fill_null(0).replace(0, float("inf"))


def as_choices(offers: pl.DataFrame) -> pl.DataFrame:
    """Turn offers with a `rank` into offers with `chosen`, in a new `case` for each step of a ranking.

    A step chooses the items of one rank from those of that rank or worse, which is Breslow's rule for ties.
    The worst rank is no step, as it beats nothing. Nor is a rank below that of no purchase, whose `item` is
    null: such a choice is among the items alone, and a log with no purchase in it cannot say that.
    """
    rank = pl.col("rank")
    rank_of_no_purchase = rank.filter(pl.col("item").is_null()).min().over("case").fill_null(float("inf"))
    is_step = (rank < rank.max().over("case")) & (rank <= rank_of_no_purchase)
    steps = offers.filter(is_step).select("case", step="rank").unique().sort("case", "step")
    left = steps.with_row_index("new case").join(offers, on="case", maintain_order="left_right")
    return left.filter(rank >= pl.col("step")).with_columns(case="new case", chosen=rank == pl.col("step"))


def _as_numerals(table: Table, name: str) -> pl.Series:
    """Write `2nd` as `2`, and leave other cells as they are."""
    return table.column(name).cast(pl.String).str.replace(_ORDINAL, "$1").cast(pl.Categorical)
