"""What the summaries of `evaluate` and `inspect` share."""

from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl

from mmnl_cli.report.blocks import Block, Fact, TableBlock, Text

_CATEGORIES_SHOWN = 15


def whole(count: float) -> float:
    """Turn a weighted count into an integer if it is one, so that it prints without a decimal point."""
    return int(count) if float(count).is_integer() else float(count)


def scalar_facts(record: Mapping[str, Any]) -> list[Fact]:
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
