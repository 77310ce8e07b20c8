"""Parsing a log's assortments and choices, and checking the one against the other."""

import functools
from dataclasses import dataclass

import numpy as np
import polars as pl

from mmnl_cli.arrays import Codes, Flags, Integers
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.logs.choice_log import NO_PURCHASE
from mmnl_cli.logs.options import ReaderOptions
from mmnl_cli.logs.vocabulary import EMPTY, Vocabulary
from mmnl_cli.tables.cells.lists import Lists
from mmnl_cli.tables.cells.scalars import as_text
from mmnl_cli.tables.table import Table

_DATABASE_NULL = "\\N"  # as MySQL, PostgreSQL and Hive write it


@dataclass(frozen=True)
class Offers:
    """The assortments as they were written. Row r lists `items[offsets[r]:offsets[r + 1]]`."""

    offsets: Integers  # (rows + 1,)
    items: Codes  # (offers,) vocabulary keys, or EMPTY
    valid: Flags  # (offers,) neither empty nor a second listing of an item
    valid_sizes: Integers  # (rows,) the number of valid offers
    has_duplicate: Flags  # (rows,) whether an item is listed twice

    @functools.cached_property
    def rows(self) -> Integers:
        """The row of each offer."""
        return np.arange(len(self.valid_sizes)).repeat(np.diff(self.offsets))

    def rows_of(self, offers: Integers) -> Integers:
        """The rows of a few offers, without working out all `rows`."""
        return np.searchsorted(self.offsets, offers, "right") - 1


@dataclass(frozen=True)
class Choices:
    """The choices in order of row. Every row has at least one, which may be no purchase."""

    items: Codes  # (choices,) vocabulary keys, or NO_PURCHASE
    rows: Integers  # (choices,)
    offered: Flags  # (choices,) whether it is in its row's assortment, as no purchase always is


def read_offers_and_choices(
    table: Table, options: ReaderOptions, vocabulary: Vocabulary, *, need_choice: bool
) -> tuple[Offers, Choices]:
    """Parse both columns into keys of the items' vocabulary. Without `need_choice`, nothing is chosen."""
    offsets, items, offered_ids = _read_assortments(table, options, vocabulary, need_choice=need_choice)
    if need_choice:
        choices, row_of_choice = _read_choices(table, options, vocabulary, offered_ids)
    else:
        choices = np.full(len(table), NO_PURCHASE, np.int32)
        row_of_choice = np.arange(len(table))

    valid = np.empty(len(items), np.bool_)
    valid_sizes = np.empty(len(table), np.int64)
    has_duplicate = np.empty(len(table), np.bool_)
    offered = np.empty(len(choices), np.bool_)
    highest_key = max(items.max(initial=0), choices.max())
    last_row = np.full(highest_key + 1, -1)
    _check_offers(
        offsets, items, choices, row_of_choice, valid, valid_sizes, has_duplicate, offered, last_row
    )
    return Offers(offsets, items, valid, valid_sizes, has_duplicate), Choices(choices, row_of_choice, offered)


def _read_assortments(
    table: Table, options: ReaderOptions, vocabulary: Vocabulary, *, need_choice: bool
) -> tuple[Integers, Codes, pl.Series]:
    """The rows' offsets, the key of each offer, and the ids that are on offer anywhere."""
    chosen = table.column(options.choice_col, required=need_choice)
    # A single choice is a member of its row's list, and so can show what the separator is.
    members = None if chosen is None or chosen.dtype.is_nested() else chosen
    assortments = table.lists(options.assortment_col, options.item_separator, members=members)
    offered_ids = pl.Series(dtype=pl.String)

    def clean_and_remember(distinct_values: pl.Series) -> pl.Series:
        nonlocal offered_ids
        offered_ids = _item_ids(table, options, distinct_values)
        return offered_ids

    items = vocabulary.keys(assortments.values, clean_and_remember)
    return assortments.offsets, items, offered_ids


def _item_ids(
    table: Table, options: ReaderOptions, values: pl.Series, among: pl.Series | None = None
) -> pl.Series:
    """Turn cells into ids, with null for the one that stands for no purchase."""
    ids = table.as_ids(values, among=among).replace(_DATABASE_NULL, None)
    if options.no_purchase_id is None:
        return ids
    return ids.replace(options.no_purchase_id, None)


def _read_choices(
    table: Table, options: ReaderOptions, vocabulary: Vocabulary, offered_ids: pl.Series
) -> tuple[Codes, Integers]:
    """The key and the row of each choice. A cell holds one choice, or a list of them."""
    column = table.column(options.choice_col)
    clean = functools.partial(_item_ids, table, options, among=offered_ids)
    if column.dtype.is_nested():
        single_choices = np.full(len(table), EMPTY, np.int32)
        lists = table.lists(options.choice_col)
    else:
        single_choices = vocabulary.keys(column, clean)
        offered_keys = vocabulary.keys(offered_ids, lambda ids: ids)
        # Only text that is no offered item can be a list of them.
        may_be_list = ~np.isin(single_choices, np.append(offered_keys, EMPTY), kind="table")
        if not may_be_list.any():
            return single_choices, np.arange(len(table))
        single_choices[may_be_list] = EMPTY
        lists = _split_choices(table, options, may_be_list)

    listed_choices = vocabulary.keys(lists.values, clean)
    filled = listed_choices != EMPTY
    listed_rows = np.repeat(np.arange(len(table)), lists.sizes)[filled]
    single_rows = np.flatnonzero(np.bincount(listed_rows, minlength=len(table)) == 0)
    choices = np.concatenate([listed_choices[filled], single_choices[single_rows]])
    rows = np.concatenate([listed_rows, single_rows])
    order = np.argsort(rows, kind="stable")
    return choices[order], rows[order]


def _split_choices(table: Table, options: ReaderOptions, marked: Flags) -> Lists:
    """Split the marked rows' choices as the assortments were split. The other rows get empty lists."""
    cells = as_text(table.column(options.choice_col)).set(pl.Series(~marked), None)
    assortment_col = table.column(options.assortment_col).name
    separator = options.item_separator or table.settled.separators.get(assortment_col)
    return table.with_frame(table.frame.with_columns(cells)).lists(options.choice_col, separator)


@kernel
def _check_offers(
    offsets: Integers,
    items: Codes,
    choices: Codes,
    row_of_choice: Integers,
    valid: Flags,  # out, (offers,)
    valid_sizes: Integers,  # out, (rows,)
    has_duplicate: Flags,  # out, (rows,)
    offered: Flags,  # out, (choices,)
    last_row: Integers,  # scratch, (keys,), all -1: the last row that offered each item
) -> None:
    """Fill in the findings of `Offers` and `Choices` in one pass."""
    choice = 0
    for row in range(len(valid_sizes)):
        size = 0
        duplicate = False
        for offer in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
            item = np.uint32(items[offer])
            if items[offer] == EMPTY:
                valid[offer] = False
            elif last_row[item] == row:
                valid[offer] = False
                duplicate = True
            else:
                valid[offer] = True
                last_row[item] = row
                size += 1
        valid_sizes[row] = size
        has_duplicate[row] = duplicate
        while choice < len(choices) and row_of_choice[choice] == row:
            offered[choice] = choices[choice] == NO_PURCHASE or last_row[choices[choice]] == row
            choice += 1
