"""A revenues table, read so that it can be written back with other prices."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.decisions.catalogue import Catalogue
from mmnl_cli.decisions.inputs.checks import refuse_conflicts
from mmnl_cli.decisions.inputs.columns import item_column
from mmnl_cli.decisions.inputs.revenues import feature_column, read_catalogue, revenue_column
from mmnl_cli.messages import quietly
from mmnl_cli.model import Model
from mmnl_cli.model.features import feature_columns
from mmnl_cli.model.prices import PriceFeatures
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.reading import read_table
from mmnl_cli.tables.roles import usual_names
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table, TableOptions

DIGITS = 12  # significant ones, beyond which sums and logarithms leave only rounding error
_LIMITS = ("min_price", "max_price")


@dataclass(frozen=True)
class PriceList:
    """The table's rows, and the catalogue that they make."""

    catalogue: Catalogue
    rows: pl.DataFrame  # item, revenue, price, min_price and max_price, with null where a cell is empty
    others: dict[str, pl.Series]  # the columns that go through unchanged
    price_column: str  # as the model calls it

    @classmethod
    def read(cls, model: Model, price: PriceFeatures, source: TableInput, options: TableOptions) -> Self:
        """Read the table once, since it may be a pipe. Raises DataError for limits that cannot be met."""
        features = feature_columns(model)
        expect = [*usual_names("item", "revenue", "price", "type", "category"), *(f.column for f in features)]
        table = read_table(source, options.for_side_tables(), expect=expect)
        catalogue = read_catalogue(model, table, None, options)
        with quietly():  # reading the catalogue has said which columns it took
            item_col = item_column(table, model.items.ids)
            revenue_col = revenue_column(table)
            price_col = feature_column(table, price.column)
            numeric = [feature_column(table, f.column) for f in features if f.kind in ("number", "log")]

        rows = table.ids(item_col, among=model.items.ids).to_frame("item")
        rows = rows.with_columns(
            revenue=_numbers(table, revenue_col),
            price=_numbers(table, price_col),
            **{name: _numbers(table, name) for name in _LIMITS},
        )
        _check_limits(table, rows, needs_logarithm=price.log is not None)

        # Numbers are written afresh, as the output may have another decimal mark than the table.
        rewritten = {name_key(name) for name in (*numeric, *_LIMITS) if name}
        own = (
            item_col,
            revenue_col,
            price_col,
            price.column,
            "item",
            "price",
            "price_before",
            "at_limit",
            "binding_limit",
        )
        replaced = {name_key(name) for name in own if name}
        others = {
            column.name: _numbers(table, column.name) if name_key(column.name) in rewritten else column
            for column in table.frame
            if name_key(column.name) not in replaced
        }
        return cls(catalogue, rows, others, price.column)

    def of_items(self, column: str) -> Floats:
        """The (items,) first value that each of the catalogue's items has in a column, or NaN."""
        values = self.rows.group_by("item").agg(pl.col(column).drop_nulls().first())
        in_order = self.catalogue.items.to_frame("item").join(values, "item", "left", maintain_order="left")
        return in_order[column].to_numpy()

    def with_prices(self, before: Floats, after: Floats, binding_limits: pl.Series) -> pl.DataFrame:
        """The table with these (items,) prices, and revenues that have moved by as much."""
        items = self.catalogue.find_items(self.rows["item"])
        changes = pl.Series(np.nan_to_num(after - before)[items])
        price_before = pl.col("price").fill_null(pl.Series(before[items], nan_to_null=True))
        table = self.rows.select(
            "item",
            revenue=_moved(pl.col("revenue"), changes),
            price=_moved(price_before, changes),
            price_before=price_before,
            at_limit=binding_limits.gather(items).is_not_null(),
            binding_limit=binding_limits.gather(items),
        )
        if name_key(self.price_column) != "price":  # a model that calls its price `fare` looks for that name
            table = table.with_columns(pl.col("price").alias(self.price_column))
        return table.with_columns(**self.others)


def _moved(amounts: pl.Expr, changes: pl.Series) -> pl.Expr:
    return (
        pl.when(changes == 0)
        .then(amounts)
        .otherwise((amounts + changes).round_sig_figs(DIGITS).round(DIGITS))
    )


def _numbers(table: Table, column: str | None) -> pl.Series:
    if column is None or not table.has(column):
        return pl.Series(dtype=pl.Float64).extend_constant(None, len(table))
    return table.numbers(column, allow_missing=True)


def _check_limits(table: Table, rows: pl.DataFrame, needs_logarithm: bool) -> None:
    refuse_conflicts(table, rows, ["item"], _LIMITS)
    limits = rows.with_columns(pl.col(_LIMITS).max().over("item"))
    crossed = limits["min_price"] > limits["max_price"]
    if crossed.any():
        row = limits.filter(crossed).row(0, named=True)
        cause = f"'{row['item']}' has a min_price of {row['min_price']:g}, above its max_price"
        table.refuse(crossed, f"{cause} of {row['max_price']:g}", "Swap them, or correct one.")
    for name in _LIMITS:
        table.refuse(rows[name] < 0, f"'{name}' is negative", "Correct it, or leave it empty.")
        if needs_logarithm:
            cause = f"'{name}' is 0, and the model takes the logarithm of the price"
            table.refuse(rows[name] == 0, cause, "Give a price above 0, or leave it empty.")
