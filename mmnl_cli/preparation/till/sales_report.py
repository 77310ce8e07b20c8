"""Recognising a report of each period's sales, which has the columns of till lines but not their meaning.

A till line is one purchase, however many units it has. In a report the units are all that tells a best seller
from a flop, so it is a long table with counts of buyers.
"""

import logging
import shlex

import polars as pl

from mmnl_cli.preparation.till.reading.cells import Cells

logger = logging.getLogger(__name__)

_FEWEST_LINES = 100  # among fewer, it can be chance that no item sells twice at one time
_MANY_UNITS = 5  # more than a shopper usually buys


def is_sales_report(cells: Cells) -> bool:
    """Whether there are no receipts, and an item has one line a store and period, mostly of many units."""
    lines = cells.lines
    if cells.columns.basket or len(lines) < _FEWEST_LINES:
        return False
    if (lines["quantity"] >= _MANY_UNITS).sum() <= len(lines) / 2:
        return False
    time = lines["time"]
    if time.dtype == pl.Datetime and (time != time.dt.truncate("1d")).any():
        return False
    return lines.n_unique(["store", "time", "item"]) == len(lines)


def warn_of_sales_report(cells: Cells) -> None:
    """Give the command that keeps the units."""
    columns = cells.columns
    money = cells.money
    flags = {
        "--case-col": columns.times.time,
        "--item-col": columns.item,
        "--chosen-col": money.quantity,
        "--type-col": columns.store or columns.type,
        "--time-col": columns.times.time,
        "--feature": money.money if money.kind == "price" else None,
    }
    words = [word for flag, column in flags.items() if column for word in (flag, column)]
    logger.warning(
        "%s looks like a report of each period's sales, not till lines. Here each line is one purchase, "
        "whatever its '%s', so best sellers will look like any other item. To count the units, run:\n  %s",
        cells.table.name,
        money.quantity,
        shlex.join(["mmnl", "prepare", "long", "FILE", *words, "-o", "LOG"]),
    )
