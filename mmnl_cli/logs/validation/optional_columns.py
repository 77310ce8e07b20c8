"""Parsing the columns that a log may do without: weights, features and times."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.errors import DataError
from mmnl_cli.logs.options import LogOptions
from mmnl_cli.logs.validation.offers import Offers
from mmnl_cli.tables.cells.times import looks_like_times
from mmnl_cli.tables.table import Table


@dataclass(frozen=True)
class Feature:
    """One feature's values, lined up with the offers."""

    name: str
    values: Floats  # (offers,) NaN where there is none
    sizes: Integers  # (rows,) the length of each list, as written
    wrong_length: Flags  # (rows,) whether that differs from the assortment's
    has_gap: Flags  # (rows,) whether a valid offer has no value


@dataclass(frozen=True)
class Times:
    """When each row was observed, if the log says."""

    values: Floats | None = None  # (rows,) -inf where a cell is empty
    dated: bool = False  # whether they are seconds since 1970, as opposed to the column's own numbers
    fault: str = ""  # why a column of times could not be used


def read_weights(table: Table, options: LogOptions, features: Sequence[str]) -> Floats | None:
    """Return each row's weight, (rows,), which is NaN where it is no number; or None if the log has none."""
    named = options.weight_col is not None
    column = table.column(options.weight_col or "weight", required=named, flag="--weight-col")
    if column is None or (not named and _describes_offers(column, "weight", features)):
        return None
    return table.as_numbers(column).to_numpy(writable=True)


def read_feature(table: Table, options: LogOptions, name: str, offers: Offers) -> Feature:
    """Parse the column of lists with this name into a number for each offer."""
    if not table.has(name):
        raise DataError(
            f"{table.name} has no column for the feature '{name}'. {table.list_columns()} "
            "Add it, with a value for each item of the assortment, or fit without it."
        )
    assortment_sizes = np.diff(offers.offsets)
    separator = _feature_separator(table.column(name), options, assortment_sizes)
    lists = table.lists(name, separator)
    values = table.as_numbers(lists.values, lists.offsets).to_numpy()

    aligned = lists.sizes == assortment_sizes
    if not aligned.all():
        aligned_values = values[np.repeat(aligned, lists.sizes)]
        values = np.full(assortment_sizes.sum(), np.nan)
        values[np.repeat(aligned, assortment_sizes)] = aligned_values

    gaps = np.flatnonzero(np.isnan(values) & offers.valid)
    row_of_gap = np.searchsorted(offers.offsets, gaps, "right") - 1
    has_gap = np.zeros(len(table), np.bool_)
    has_gap[row_of_gap] = True
    return Feature(name, values, lists.sizes, wrong_length=~aligned, has_gap=has_gap)


def read_times(table: Table, options: LogOptions, features: Sequence[str]) -> Times:
    """Parse the column of times, if there is one.

    Times that cannot be read are an error only with features, whose latest values depend on them.
    """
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


def _feature_separator(column: pl.Series, options: LogOptions, assortment_sizes: Integers) -> str | None:
    """Return what parts a feature's values, or None to leave that to the parser of lists."""
    if column.dtype != pl.String:
        return None
    for mark in ("|", options.item_separator, ";"):
        if mark and column.str.contains(mark, literal=True).any():
            return mark
    # Where every assortment is one item, a comma outside brackets can only be a decimal mark.
    if assortment_sizes.max() == 1 and not column.str.contains(r"^[\[{(]").any():
        return "|"
    return None


def _describes_offers(column: pl.Series, name: str, features: Sequence[str]) -> bool:
    """Say whether a column called weight or time belongs to the offers, as a travel time does."""
    if name in features or column.dtype.is_nested():
        return True
    return column.dtype == pl.String and column.str.contains(r"[|;]|^\s*[\[{]").any()
