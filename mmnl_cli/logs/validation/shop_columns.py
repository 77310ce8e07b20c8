"""Parsing the columns that only a model with categories or with history needs."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.logs.options import ReaderOptions
from mmnl_cli.tables.table import Table

_EARLIER_VISITS = "earlier_visits"
_TOTAL_VISITS = "total_visits"


@dataclass(frozen=True)
class ShopColumns:
    """Each is (rows,), or None if it is not wanted or not there."""

    categories: pl.Series | None = None  # text, or null
    earlier_visits: Floats | None = None  # NaN where a cell has no number
    total_visits: Floats | None = None

    @classmethod
    def of(cls, table: Table, options: ReaderOptions) -> Self:
        """Read those that the options call for. Raises DataError if one that is needed is missing."""
        categories = _categories(table, options)
        if not options.with_visits:
            return cls(categories)
        return cls(categories, _counts(table, _EARLIER_VISITS), _counts(table, _TOTAL_VISITS))

    def take(self, rows: Integers) -> "ShopColumns":
        """Those of the given rows."""
        return ShopColumns(
            None if self.categories is None else self.categories.gather(rows),
            None if self.earlier_visits is None else self.earlier_visits[rows],
            None if self.total_visits is None else self.total_visits[rows],
        )


def expected_shop_columns(options: ReaderOptions) -> list[str]:
    """The names of the columns that `ShopColumns` may read."""
    categories = [options.category_col] if options.category_col else []
    return categories + ([_EARLIER_VISITS, _TOTAL_VISITS] if options.with_visits else [])


def _categories(table: Table, options: ReaderOptions) -> pl.Series | None:
    if not options.category_col:
        return None
    if not options.category_is_optional:
        return table.as_ids(table.column(options.category_col, flag="--category-col"))
    column = table.column(options.category_col, required=False)
    return None if column is None or column.dtype.is_nested() else table.as_ids(column)


def _counts(table: Table, name: str) -> Floats | None:
    column = table.column(name, required=False)
    return None if column is None else np.asarray(table.as_numbers(column).to_numpy(), float)
