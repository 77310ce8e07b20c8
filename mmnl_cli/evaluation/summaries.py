"""What the summaries of `evaluate` and `inspect` share: running totals, and the layout of a JSON object."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from mmnl_cli.arrays import Codes, Floats, Integers
from mmnl_cli.report.blocks import Block, Fact, TableBlock, Text

Record = dict[str, Any]  # a JSON object that `evaluate` or `inspect` returns, or a part of one

_CATEGORIES_SHOWN = 15


class Totals(dict[str, Floats]):
    """Running sums by name. Each has an entry for every code, up to the highest that has been added to."""

    def add(self, codes: Codes | Integers, **values: Floats) -> None:
        """Add each value to the sum of the code beside it."""
        for name, addends in values.items():
            before = self.get(name, np.zeros(0))
            self[name] = np.bincount(codes, addends, len(before)).astype(np.float64)
            self[name][: len(before)] += before


def whole(count: float) -> float:
    """Turn a weighted count into an integer if it is one, so that it prints without a decimal point."""
    return int(count) if float(count).is_integer() else float(count)


def scalar_facts(record: Record) -> list[Fact]:
    """Make a fact of each entry of a JSON object that is one number or one text."""
    return [
        Fact(name, whole(value) if isinstance(value, float) else value)
        for name, value in record.items()
        if isinstance(value, int | float | str)
    ]


def largest_categories(categories: pl.DataFrame) -> Iterator[Block]:
    """Yield the first rows of a table of categories, under a line that says how to see any others."""
    if len(categories) > _CATEGORIES_SHOWN:
        yield Text(
            f"The {_CATEGORIES_SHOWN} categories with the most purchases, of {len(categories):,}. "
            "For all of them, add --by-category."
        )
    yield TableBlock(categories.head(_CATEGORIES_SHOWN))
