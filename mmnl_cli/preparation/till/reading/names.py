"""What the items are called, for people who read a plan and do not know them by their codes."""

import logging

import polars as pl

from mmnl_cli.preparation.till.reading.coded_table import CodedTable
from mmnl_cli.preparation.till.reading.columns import TillColumns
from mmnl_cli.tables.roles import sure_columns

logger = logging.getLogger(__name__)

_NAMES_AN_ITEM = 1.5  # on average; a column with more names something else, such as the customer


def item_names(table: CodedTable, columns: TillColumns, items: pl.Series, count: int) -> pl.Series | None:
    """The commonest name of each of `count` items, if a column has them. `items` has rows' codes."""
    for column in sure_columns(columns.sample, "item name", columns.taken):
        if column in columns.sample.faults or columns.sample.frame[column].dtype.is_nested():
            continue
        spellings = table.distinct(column).ids(column)
        pairs = (
            pl.LazyFrame({"item": items, "spelling": table.codes(column)})
            .group_by("item", "spelling")
            .len()
            .collect(engine="streaming")
            .group_by("item", name=pl.lit(spellings).gather("spelling"))
            .agg(pl.sum("len"))
            .drop_nulls()
        )
        commonest = pairs.sort("len", "name").unique("item", keep="last").sort("item")
        if 0 < len(pairs) <= _NAMES_AN_ITEM * len(commonest):
            logger.info("Took '%s' for the item's name.", column)
            names = pl.repeat(None, count, dtype=pl.String, eager=True)
            return names.scatter(commonest["item"], commonest["name"])
    return None
