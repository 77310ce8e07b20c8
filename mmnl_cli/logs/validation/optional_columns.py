"""Parsing the columns that a log may do without, and that have one value for a row: weights and times."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.errors import DataError
from mmnl_cli.logs.options import ReaderOptions
from mmnl_cli.tables.cells.times import looks_like_times
from mmnl_cli.tables.roles import NO_COLUMN
from mmnl_cli.tables.table import Table


@dataclass(frozen=True)
class Times:
    """When each row was observed, if the log says."""

    values: Floats | None = None  # (rows,) -inf where a cell is empty
    dated: bool = False  # whether they are seconds since 1970, as opposed to the column's own numbers
    fault: str = ""  # why a column of times could not be used


def read_weights(table: Table, options: ReaderOptions, features: Sequence[str]) -> Floats | None:
    """Each row's weight, (rows,), which is NaN where it is no number; or None if the log has none."""
    if options.weight_col == NO_COLUMN:
        return None
    named = options.weight_col is not None
    column = table.column(options.weight_col or "weight", required=named, flag="--weight-col")
    if column is None or (not named and _describes_offers(column, "weight", features)):
        return None
    return table.as_numbers(column).to_numpy(writable=True)


def read_times(table: Table, options: ReaderOptions, features: Sequence[str]) -> Times:
    """Parse the column of times, if there is one.

    Times that cannot be read are an error only with features, whose latest values depend on them.
    """
    if options.time_col == NO_COLUMN:
        return Times()
    named = options.time_col is not None
    try:
        column = table.column(options.time_col or "time", required=named, flag="--time-col")
        if column is None:
            return Times()
        if not named and (_describes_offers(column, "time", features) or not looks_like_times(column)):
            return Times()
        times = table.times(column.name)
    except DataError as error:
        if features:
            raise
        return Times(fault=str(error))
    dated = times.dtype.is_temporal()
    numbers = times.dt.epoch("us") / 1e6 if dated else times
    return Times(numbers.fill_null(-np.inf).to_numpy(writable=True), dated)


def _describes_offers(column: pl.Series, name: str, features: Sequence[str]) -> bool:
    """Say whether a column called weight or time belongs to the offers, as a travel time does."""
    if name in features or column.dtype.is_nested():
        return True
    return column.dtype == pl.String and column.str.contains(r"[|;]|^\s*[\[{]").any()
