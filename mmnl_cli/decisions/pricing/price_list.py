"""The revenues table that `reprice` reads and writes back, and how far each of its prices may move."""

import logging
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats
from mmnl_cli.decisions.catalogue import DIGITS, Catalogue
from mmnl_cli.decisions.side_tables import (
    PriceKind,
    feature_column,
    price_column,
    read_catalogue,
    read_revenues_table,
    revenue_column,
)
from mmnl_cli.decisions.table_checks import refuse_conflicts
from mmnl_cli.errors import UsageError
from mmnl_cli.messages import counted, listed, quietly
from mmnl_cli.model import Model
from mmnl_cli.model.features import feature_columns
from mmnl_cli.model.prices import PriceFeatures
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.roles import item_column
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table, TableOptions

logger = logging.getLogger(__name__)

_LIMITS: tuple[PriceKind, ...] = ("min_price", "max_price")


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
        table = read_revenues_table(model, source, options)
        catalogue = read_catalogue(model, table, None, options)
        with quietly():  # reading the catalogue has said which columns it took
            item_col = item_column(table, model.items.ids)
            revenue_col = revenue_column(table)
            price_col = feature_column(table, price.column)
            numeric = [feature_column(table, f.column) for f in features if f.kind in ("number", "log")]

        limit_cols = {name: price_column(table, model, name) for name in _LIMITS}
        rows = table.ids(item_col, among=model.items.ids).to_frame("item")
        rows = rows.with_columns(
            revenue=_numbers(table, revenue_col),
            price=_numbers(table, price_col),
            **{name: _numbers(table, column) for name, column in limit_cols.items()},
        )
        _check_limits(table, rows, needs_logarithm=price.log is not None)

        # Numbers are written afresh, as the output may have another decimal mark than the table.
        rewritten = {name_key(name) for name in (*numeric, *limit_cols.values()) if name}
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

    @property
    def has_costs(self) -> bool:
        """Whether the table has a column of costs, as one from `prepare` does if its revenues are margins."""
        return any(name_key(name) == "cost" for name in self.others)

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
    if column is None:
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


@dataclass(frozen=True)
class PriceLimits:
    """The lowest and highest price of each item. One that is kept has its own for both."""

    lower: Floats
    upper: Floats
    lower_names: pl.Series  # what `binding_limit` calls each; null if the item keeps its price
    upper_names: pl.Series
    without_range: Flags  # whether an item keeps its price because the log has no two for it

    @classmethod
    def of(
        cls,
        model: Model,
        price: PriceFeatures,
        price_list: PriceList,
        present: Floats,
        wanted: Flags,
        max_change: float | None,
    ) -> Self:
        """Take the table's limits, or else the log's with the present price, and narrow them."""
        ids = price_list.catalogue.items
        min_price = price_list.of_items("min_price")
        max_price = price_list.of_items("max_price")
        has_min = ~np.isnan(min_price)
        has_max = ~np.isnan(max_price)
        if "lowest" not in model.items.details:
            _require_given_limits(ids.filter(wanted & ~(has_min & has_max)))

        lowest, highest = (ends[model.items.find(ids)] for ends in price.logged_range(model))
        varied = lowest < highest
        lowest = np.where(varied, np.fmin(lowest, present), present)
        highest = np.where(varied, np.fmax(highest, present), present)
        # A limit in the table holds even where it lies beyond the other end of the logged range.
        lower = np.where(has_min, min_price, np.fmin(lowest, max_price))
        upper = np.where(has_max, max_price, np.fmax(highest, min_price))
        lower_names = np.select([has_min, lower == max_price], ["min_price", "max_price"], "logged_min")
        upper_names = np.select([has_max, upper == min_price], ["max_price", "min_price"], "logged_max")
        without_range = wanted & ~(varied | has_min | has_max)
        free = wanted & ~without_range
        outside = free & ((present < lower) | (present > upper))

        if max_change is not None:
            step = np.abs(present) * max_change
            least, most = (
                pl.Series(present + way).round_sig_figs(DIGITS).to_numpy() for way in (-step, step)
            )
            lower_names = np.where(least > lower, "max_change", lower_names)
            upper_names = np.where(most < upper, "max_change", upper_names)
            lower = np.maximum(lower, least)
            upper = np.minimum(upper, most)
            _report_out_of_reach(ids.filter(free & (lower > upper)))
            free &= lower <= upper
        _report_outside(ids.filter(free & outside))

        return cls(
            lower=np.where(free, lower, present),
            upper=np.where(free, upper, present),
            lower_names=pl.Series(lower_names).set(pl.Series(~free), None),
            upper_names=pl.Series(upper_names).set(pl.Series(~free), None),
            without_range=without_range,
        )

    @property
    def free(self) -> Flags:
        """Whether each item's price is to be set."""
        return self.lower_names.is_not_null().to_numpy()

    def binding(self, prices: Floats) -> pl.Series:
        """The name of the limit that each price is at, or null."""
        at_lower = pl.when(pl.Series(prices == self.lower)).then(self.lower_names)
        return pl.select(at_lower.when(pl.Series(prices == self.upper)).then(self.upper_names)).to_series()


def _require_given_limits(lacking: pl.Series) -> None:
    if len(lacking):
        raise UsageError(
            "The model does not record the range of prices that its log has seen. Refit it, or give the "
            f"revenues table both a min_price and a max_price for {listed(lacking)}."
        )


def _report_out_of_reach(items: pl.Series) -> None:
    if len(items):
        logger.warning(
            "Kept the price of %s that --max-change does not let reach the table's limits: %s. "
            "Allow a larger change, or set min_price and max_price around the price.",
            counted(len(items), "item"),
            listed(items),
        )


def _report_outside(items: pl.Series) -> None:
    if len(items):
        logger.warning(
            "The present price of %s is outside the table's limits, and is moved within them even if that "
            "earns less: %s. To allow it, set min_price and max_price around it.",
            counted(len(items), "item"),
            listed(items),
        )
