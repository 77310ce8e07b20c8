"""Dividing a log's rows into a part to fit on and a part to test on."""

import logging
from collections.abc import Iterable
from typing import Literal

import numpy as np
import polars as pl

from mmnl_cli.arrays import Integers
from mmnl_cli.errors import DataError
from mmnl_cli.logs.layouts import require_log
from mmnl_cli.logs.options import LogOptions
from mmnl_cli.logs.review.overlap import repeated_rows
from mmnl_cli.tables.reading import read_table
from mmnl_cli.tables.sources import Source
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

_DEFAULT_OPTIONS = LogOptions()
_NUMBER_WITH_MARK = r"^[\d ]*[.,][\d.,]+$"  # the mark may be a decimal one, or part the thousands


def split_log(
    sources: Source | Iterable[Source],
    options: LogOptions = _DEFAULT_OPTIONS,
    *,
    test_share: float = 0.2,
    by: Literal["random", "time"] = "random",
    seed: int = 0,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the training rows and the test rows, with all their columns and in their old order.

    About `test_share` of the rows are for testing: a random draw, or the latest. Neither part is empty.
    """
    time_col = options.time_col or "time"
    table = read_table(
        sources, options.table, expect=[options.type_col, options.choice_col, options.assortment_col]
    )
    require_log(table, options)
    table = _without_repeats(table, options)
    if len(table) < 2:
        raise DataError(f"{table.name} has only one row, which cannot be split.")
    wanted = round(test_share * len(table))
    count = min(max(wanted, 1), len(table) - 1)
    frame = _with_doubts_settled(table, options) if table.untyped else table.frame
    if by == "time":
        column = table.column(time_col, flag="--time-col")
        times = table.times(time_col)
        tested = _latest(table, times, count)
        if column.name in table.settled.date_orders:  # one part alone might not show which number is the day
            frame = frame.with_columns(times.alias(column.name))
    else:
        tested = pl.Series(np.random.default_rng(seed).permutation(len(table)) < count)
    train, test = frame.filter(~tested), frame.filter(tested)
    logger.info("%s rows to train on, and %s to test on.", f"{len(train):,}", f"{len(test):,}")
    return train, test


def _without_repeats(table: Table, options: LogOptions) -> Table:
    """Drop the rows that an earlier file has too, or they could be both trained and tested on."""
    time_col = options.time_col or "time"
    occasion = [options.type_col, time_col if table.has(time_col) else options.assortment_col]
    names = [table.column(name).name for name in occasion]
    purchases = table.column(options.choice_col).is_not_null()
    repeated = repeated_rows(table, table.frame, names, options.keep, telling=purchases)
    return table.filter(~repeated) if repeated.any() else table


def _latest(table: Table, times: pl.Series, count: int) -> pl.Series:
    """Mark about the latest `count` rows. Rows of one moment stay together."""
    table.refuse(times.is_null(), "the time is empty", "Fill it in, or split --by random.")
    boundary = times.sort()[-count]
    candidates = [times >= boundary, times > boundary]
    splits = [marks for marks in candidates if marks.any() and not marks.all()]
    if not splits:
        raise DataError(
            f"{table.name}: all rows have the same time. Name another --time-col, or split --by random."
        )
    tested: pl.Series = min(splits, key=lambda marks: abs(int(marks.sum()) - count))
    logger.info("The test rows start at %s.", times.filter(tested).min())
    return tested


def _with_doubts_settled(table: Table, options: LogOptions) -> pl.DataFrame:
    """Settle what only a whole column shows, so that each part of the cells reads as it did in the whole."""
    choices = table.column(options.choice_col)
    lists = table.lists(options.assortment_col, options.item_separator, members=choices)
    items = table.as_ids(lists.values)
    columns = [table.ids(options.type_col), table.as_ids(choices, among=items)]
    if options.item_separator is None:  # else the flag must go on applying to all the lists alike
        columns.append(_as_lists(items, lists.sizes))
    named = options.weight_col is not None
    weights = table.column(options.weight_col or "weight", required=named, flag="--weight-col")
    if weights is not None and weights.cast(pl.String).str.contains(_NUMBER_WITH_MARK).any():
        columns.append(table.as_numbers(weights))
    return table.frame.with_columns(columns)


def _as_lists(values: pl.Series, sizes: Integers) -> pl.Series:
    """Gather consecutive values into lists of these sizes, with null for a size of 0."""
    members = pl.DataFrame({"row": np.repeat(np.arange(len(sizes)), sizes), "values": values})
    lists = members.group_by("row", maintain_order=True).agg("values")
    all_rows = pl.select(row=pl.int_range(len(sizes)))
    return all_rows.join(lists, on="row", how="left", maintain_order="left")["values"].alias(values.name)
