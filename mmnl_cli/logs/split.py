"""Dividing a log's rows into a part to fit on and a part to test on."""

import logging
from collections.abc import Iterable
from typing import Literal

import numpy as np
import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.logs.layouts import require_log
from mmnl_cli.logs.options import LogOptions
from mmnl_cli.logs.review.overlap import repeated_rows
from mmnl_cli.tables.reading import read_table
from mmnl_cli.tables.sources import Source
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

_USUAL = LogOptions()


def split_log(
    sources: Source | Iterable[Source],
    options: LogOptions = _USUAL,
    *,
    test_share: float = 0.2,
    by: Literal["random", "time"] = "random",
    seed: int = 0,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The training rows and the test rows, with all their columns and in their old order."""
    time_col = options.time_col or "time"
    table = read_table(
        sources, options.table, expect=[options.type_col, options.choice_col, options.assortment_col]
    )
    require_log(table, options)
    table = _without_repeats(table, options)
    if len(table) < 2:
        raise DataError(f"{table.name} has only one row, which cannot be split.")
    count = min(max(round(test_share * len(table)), 1), len(table) - 1)
    frame = _self_evident(table, options) if table.untyped else table.frame
    if by == "time":
        column = table.column(time_col, flag="--time-col")
        times = table.times(time_col)
        tested = _latest(table, times, count)
        if table.settled.get((column.name, "order")):  # one part alone might not show which number is the day
            frame = frame.with_columns(times.alias(column.name))
    else:
        tested = pl.Series(np.random.default_rng(seed).permutation(len(table)) < count)
    train, test = frame.filter(~tested), frame.filter(tested)
    logger.info("%s rows to train on, and %s to test on.", f"{len(train):,}", f"{len(test):,}")
    return train, test


def _without_repeats(table: Table, options: LogOptions) -> Table:
    """A row that two files both have would be trained on and tested on."""
    when = options.time_col or "time"
    occasion = [options.type_col, when if table.has(when) else options.assortment_col]
    names = [table.column(name).name for name in occasion]
    purchases = table.column(options.choice_col).is_not_null()
    repeated = repeated_rows(table, table.frame, names, options.keep, telling=purchases)
    return table.filter(~repeated) if repeated.any() else table


def _latest(table: Table, times: pl.Series, count: int) -> pl.Series:
    """About the latest `count` rows. Rows of one moment stay together, so that no test row is as old."""
    table.refuse(times.is_null(), "the time is empty", "Fill it in, or split --by random.")
    cut = times.sort()[-count]
    cuts = [marks for marks in (times >= cut, times > cut) if 0 < marks.sum() < len(times)]
    if not cuts:
        raise DataError(
            f"{table.name}: all rows have the same time. Name another --time-col, or split --by random."
        )
    tested: pl.Series = min(cuts, key=lambda marks: abs(int(marks.sum()) - count))
    logger.info("The test rows start at %s.", times.filter(tested).min())
    return tested


def _self_evident(table: Table, options: LogOptions) -> pl.DataFrame:
    """Settle what only the whole column shows, so that each part reads as it did in the whole."""
    choices = table.column(options.choice_col)
    lists = table.lists(options.assortment_col, options.item_separator, members=choices)
    items = table.as_ids(lists.values)
    rows = pl.DataFrame({"row": np.repeat(np.arange(len(table)), lists.sizes), "items": items})
    grouped = rows.group_by("row", maintain_order=True).agg("items")
    assortments = pl.select(row=pl.int_range(len(table))).join(
        grouped, on="row", how="left", maintain_order="left"
    )
    columns = [
        table.ids(options.type_col),
        table.as_ids(choices, among=items),
    ]
    if options.item_separator is None:  # else the flag must go on applying to all the lists alike
        columns.append(assortments["items"].alias(items.name))
    weights = table.column(
        options.weight_col or "weight", required=options.weight_col is not None, flag="--weight-col"
    )
    if weights is not None and weights.cast(pl.String).str.contains(r"^[\d ]*[.,][\d.,]+$").any():
        columns.append(table.as_numbers(weights))
    return table.frame.with_columns(columns)
