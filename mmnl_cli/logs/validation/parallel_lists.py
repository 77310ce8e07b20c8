"""Parsing the columns that give a value for each offer: features and sampling offsets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.errors import DataError
from mmnl_cli.logs.options import MAX_OFFSET, OFFSET_COLUMN, ReaderOptions
from mmnl_cli.logs.validation.offers import Offers
from mmnl_cli.logs.vocabulary import EMPTY
from mmnl_cli.model.features import FeatureColumn
from mmnl_cli.tables.cells.lists import Lists
from mmnl_cli.tables.roles import NO_COLUMN
from mmnl_cli.tables.table import Table


@dataclass(frozen=True)
class ParallelLists:
    """A column of lists, and the offer that each of their elements belongs to."""

    name: str
    lists: Lists
    wrong_length: Flags  # (rows,) whether the list does not match the assortment
    has_element: Flags | None  # (offers,) or None if all have one

    @classmethod
    def read(cls, table: Table, options: ReaderOptions, name: str, offers: Offers) -> Self:
        """Split the column's cells. A list need have no element for the --no-purchase-id."""
        sizes = np.diff(offers.offsets)
        lists = table.lists(name, _separator(table.column(name), options, sizes))
        complete = lists.sizes == sizes
        if complete.all():
            return cls(name, lists, ~complete, None)
        is_item = offers.items != EMPTY
        item_counts = np.bincount(offers.rows[is_item], minlength=len(table))
        items_only = (lists.sizes == item_counts) & (options.no_purchase_id is not None)
        has_element = complete.repeat(sizes) | (items_only.repeat(sizes) & is_item)
        return cls(name, lists, ~(complete | items_only), has_element)

    def by_offer(self, numbers: Floats) -> Floats:
        """Turn (k, elements) numbers into (k, offers), with NaN for an offer that has none."""
        if self.has_element is None:
            return numbers
        spread = np.full((len(numbers), len(self.has_element)), np.nan)
        spread[:, self.has_element] = numbers[:, ~self.wrong_length.repeat(self.lists.sizes)]
        return spread

    def elements_of(self, offers: Flags | Integers) -> pl.Series:
        """What was written for those of these offers that have an element."""
        places = self.by_offer(np.arange(len(self.lists.values), dtype=float)[None])[0, offers]
        return self.lists.values.gather(places[~np.isnan(places)].astype(np.int64))


@dataclass(frozen=True)
class Feature:
    """The values that one column gives its features, lined up with the offers."""

    column: FeatureColumn
    written: ParallelLists
    values: Floats  # (its features, offers) NaN where there is none
    gaps: Integers  # the valid offers that have no usable value
    conflicts: Integers  # the offers that list an item again, with another value
    unseen_levels: Sequence[str]


@dataclass(frozen=True)
class SamplingOffsets:
    """What is added to each offer's utility, to undo the way in which the log was sampled."""

    name: str
    values: Floats  # (offers,)
    unusable: Flags  # (rows,)
    are_lists: bool  # as opposed to a number for each row


def read_feature(table: Table, options: ReaderOptions, column: FeatureColumn, offers: Offers) -> Feature:
    """Parse a column of lists into numbers for each offer."""
    written = feature_lists(table, options, column.column, offers)
    encoded = column.encode(table, written.lists.values, written.lists.offsets)
    values = written.by_offer(encoded.numbers)
    gaps = np.flatnonzero(np.isnan(values[0]) & offers.valid)
    return Feature(column, written, values, gaps, _conflicts(values, offers), encoded.unseen_levels)


def feature_lists(table: Table, options: ReaderOptions, name: str, offers: Offers) -> ParallelLists:
    """Split a feature's column, wherever the log has it."""
    name = options.feature_cols.get(name, name)
    if not table.has(name):
        raise DataError(
            f"{table.name} has no column for the feature '{name}'. {table.list_columns()} "
            "Add it, with a value for each item of the assortment, or fit without it."
        )
    return ParallelLists.read(table, options, name, offers)


def read_sampling_offsets(
    table: Table, options: ReaderOptions, offers: Offers, taken: Sequence[str]
) -> SamplingOffsets | None:
    """Parse the offsets, if the log has any. A row has one number, or a list parallel to its assortment."""
    if options.offset_col == NO_COLUMN:
        return None
    named = options.offset_col is not None
    column = table.column(options.offset_col or OFFSET_COLUMN, required=named, flag="--offset-col")
    if column is None or (not named and OFFSET_COLUMN in taken):
        return None
    if _holds_lists(column, options):
        written = ParallelLists.read(table, options, column.name, offers)
        lists = written.lists
        numbers = table.as_numbers(lists.values, lists.offsets).to_numpy()
        values = written.by_offer(numbers[None])[0]
        of_lone_number = np.append(numbers, np.nan)[lists.offsets[:-1]]
        values = np.where((lists.sizes == 1)[offers.rows], of_lone_number[offers.rows], values)
        are_lists = bool((lists.sizes > 1).any())
        if options.no_purchase_id is not None:
            values -= _of_no_purchase(values, offers, listed=lists.sizes > 1)
    else:
        values = table.as_numbers(column).to_numpy()[offers.rows]
        are_lists = False
    unusable = np.zeros(len(table), np.bool_)
    unusable[offers.rows[offers.valid & ~(np.abs(values) <= MAX_OFFSET)]] = True
    return SamplingOffsets(column.name, values, unusable, are_lists)


def _holds_lists(column: pl.Series, options: ReaderOptions) -> bool:
    """Say whether any cell is a list. A lone comma is taken for a decimal mark, as in 1,61."""
    if column.dtype.is_nested():
        return True
    if column.dtype.is_numeric():
        return False
    text = column.cast(pl.String)
    if options.item_separator and text.str.contains(options.item_separator, literal=True).any():
        return True
    return text.str.contains(r"[|;\[{(]|,.*[, .]|\..*,").any()


def _of_no_purchase(values: Floats, offers: Offers, listed: Flags) -> Floats:
    """Return, for each offer, the offset that its row's list gives to the --no-purchase-id, or else 0."""
    given = (offers.items == EMPTY) & listed[offers.rows] & ~np.isnan(values)
    by_row = np.zeros(len(listed))
    by_row[offers.rows[given]] = values[given]
    return by_row[offers.rows]


def _conflicts(values: Floats, offers: Offers) -> Integers:
    """The offers that repeat an item of their assortment, with other (features, offers) values."""
    if not offers.has_duplicate.any():
        return np.zeros(0, np.int64)
    suspects = np.flatnonzero(offers.has_duplicate[offers.rows] & (offers.items != EMPTY))
    keys = offers.rows[suspects] * (int(offers.items.max()) + 1) + offers.items[suspects]
    _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    differences = values[:, suspects] - values[:, suspects[firsts[which]]]
    return suspects[(np.abs(differences) > 0).any(axis=0)]


def _separator(column: pl.Series, options: ReaderOptions, assortment_sizes: Integers) -> str | None:
    """What parts a list's values, or None to leave that to the parser of lists."""
    if column.dtype != pl.String:
        return None
    for mark in ("|", options.item_separator, ";"):
        if mark and column.str.contains(mark, literal=True).any():
            return mark
    # Where every assortment is one item, a comma outside brackets can only be a decimal mark.
    if assortment_sizes.max() == 1 and not column.str.contains(r"^[\[{(]").any():
        return "|"
    return None
