"""The items in a column's cells, be they one or a list, and the values that run parallel to them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Integers, offsets_of
from mmnl_cli.errors import DataError
from mmnl_cli.logs.bad_rows import RowScreen
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.list_cells import (
    LIST_SEPARATORS,
    MARKED_ITEM,
    MARKED_LIST,
    RARE_SEPARATORS,
    Lists,
    possible_separators,
)
from mmnl_cli.tables.roles import sure_names
from mmnl_cli.tables.scalar_cells import BadCell, is_text, parse_flags, without_placeholders
from mmnl_cli.tables.table import Table

_IN_BRACKETS = r"^\s*(\[.*\]|\{.*\}|\(.*,.*\))\s*$"
_SAMPLE_CELLS = 10_000


@dataclass(frozen=True)
class ItemLists(Lists):
    """The ids of all rows' items, laid end to end, with null where a list has a gap."""

    are_lists: bool  # or else every row has one
    separator: str | None = None  # if they were text

    @property
    def rows(self) -> Integers:
        """The row of each item."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def places(self) -> Integers:
        """Each item's place in its list, from 1."""
        return np.arange(len(self.values)) - np.repeat(self.offsets[:-1], self.sizes) + 1

    def rows_with(self, marks: pl.Series) -> pl.Series:
        """Mark the rows that have any of the marked items."""
        return pl.Series(np.bincount(self.rows[marks.to_numpy()], minlength=len(self.sizes)) > 0)

    def only(self, marks: pl.Series) -> Self:
        """Return the same rows with only the marked items."""
        marked_before = offsets_of(marks.to_numpy())
        return replace(self, values=self.values.filter(marks), offsets=marked_before[self.offsets])

    def digests(self) -> pl.Series:
        """Return a hash of each row's items in their order, which is 0 for none."""
        hashes = pl.DataFrame({"id": self.values, "place": self.places}).hash_rows().to_numpy()
        counts = self.values.is_not_null()
        running_sums = np.append(np.uint64(0), np.cumsum(hashes * counts.to_numpy()))
        return pl.Series(np.diff(running_sums[self.offsets]))


def is_filled(cells: pl.Series) -> pl.Series:
    """Mark the cells that hold an item, or a list with any."""
    if isinstance(cells.dtype, pl.List):
        lists = Lists.of(cells)
        return ItemLists(lists.values, lists.offsets, are_lists=True).rows_with(is_filled(lists.values))
    if cells.dtype == pl.String:
        return (~without_placeholders(cells).is_in(["", "[]"])).fill_null(False)
    return cells.is_not_null()


def is_list(cells: pl.Series) -> bool:
    """Say whether the column's type is a list."""
    return isinstance(cells.dtype, pl.List | pl.Array)


def is_called_a_list(name: str) -> bool:
    """Say whether a column has a usual name for a list of items, such as `impressions`."""
    return name_key(name) in sure_names("shown items")


def read_items(table: Table, name: str, separator: str | None) -> ItemLists:
    """Read a column's items. Text is split only at the `separator`, or if it is in brackets."""
    column = table.column(name)
    in_brackets = is_text(column) and _are_in_brackets(column.cast(pl.String))
    are_lists = is_list(column) or in_brackets or bool(separator)
    lists = table.lists(name, separator) if are_lists else Lists(column, np.arange(len(table) + 1))
    ids = without_placeholders(table.as_ids(lists.values.alias(name), located=not are_lists))
    return ItemLists(ids, lists.offsets, are_lists, separator)


def _are_in_brackets(cells: pl.Series) -> bool:
    """Say whether the cells are lists. A few lone words in brackets, such as [NEW], are ids."""
    bracketed = cells.filter(cells.str.contains(_IN_BRACKETS))
    has_plain_lists = bracketed.str.contains(r"""[,"']|^\W*$""").any()
    return has_plain_lists or 2 * len(bracketed) > is_filled(cells).sum()


def read_marked_items(table: Table, name: str, screen: RowScreen) -> tuple[ItemLists, ItemLists]:
    """Read the shown and chosen items of cells like `N1-0 N2-1`. A missing mark makes a bad row."""
    if pl.Series([name]).str.contains(MARKED_LIST).any():
        raise DataError(
            f"{table.name} has no header. Name its {len(table.columns_found)} columns with --columns, and "
            "call the visitor's 'type', the time 'time' and the marked items 'impressions'."
        )
    cells = table.column(name).cast(pl.String).str.strip_chars()
    unmarked = ~cells.str.contains(MARKED_LIST) & (cells != "")
    bad = screen.check(
        table, unmarked, f"an item in '{name}' has no mark", "End each in -1 if chosen, or in -0"
    )
    lists = Lists.of(cells.set(bad, None).str.extract_all(MARKED_ITEM))
    ids = table.as_ids(lists.values.str.head(-2).alias(name))
    items = ItemLists(ids, lists.offsets, are_lists=True, separator=" ")
    return items, items.only(lists.values.str.ends_with("1"))


def flagged_items(items: ItemLists, choices: ItemLists) -> ItemLists | None:
    """Return the chosen items, if the choices are no ids but a yes or a no for each item."""
    is_parallel = (choices.sizes == items.sizes) | (choices.sizes == 0)
    if not is_parallel.all():
        return None
    try:
        flags = parse_flags(choices.values).fill_null(False)
    except BadCell:
        return None
    marks = np.zeros(len(items.values), np.bool_)
    marks[choices.sizes[items.rows] > 0] = flags.to_numpy()
    return items.only(pl.Series(marks))


def read_own_choices(table: Table, name: str) -> ItemLists:
    """Read the cells in which rows say what they chose, split at bars if they have any."""
    column = table.column(name)
    has_bars = column.dtype == pl.String and column.str.contains(r"\S\|\S").any()
    return read_items(table, name, "|" if has_bars else None)


def separator_of_choices(choices: ItemLists, items: ItemLists) -> str | None:
    """Find the separator of several choices in one cell, such as `2, 3`. No item's id may have it."""
    if choices.are_lists or not items.are_lists:
        return None
    for mark in possible_separators(choices.values, items.values, ";, "):
        elements = _elements(choices.values.filter(choices.values.str.contains(mark, literal=True)), mark)
        names_items = elements.is_in(items.values.implode()) | elements.is_in(["0", "1"])
        if 2 * names_items.sum() > len(elements):
            return mark
    return None


def find_separator(cells: pl.Series, chosen: pl.Series) -> str | None:
    """Find the separator of the items in cells of text, or return None if nothing shows them to be lists.

    A comma or a space may well be part of one item's name. It separates items only if the column is called
    like a list, or if some of the `chosen` ids stand between such marks and none has one in it.
    """
    if not is_text(cells):
        return None
    called_like_list = is_called_a_list(cells.name.rpartition(".")[2])
    text = cells.cast(pl.String).str.strip_chars()
    text = text.filter(~text.str.contains(_IN_BRACKETS) & (text != "(not set)"))
    if text.str.contains(r"\|" if called_like_list else r"\S\|\S").any():
        return "|"
    marks = possible_separators(
        text, chosen, LIST_SEPARATORS + (RARE_SEPARATORS if called_like_list else " ")
    )
    for mark in marks:
        lists = text.filter(text.str.contains(mark, literal=True))
        holds_choices = _elements(lists.head(_SAMPLE_CELLS), mark).is_in(chosen.implode()).any()
        if holds_choices and (called_like_list or 2 * len(lists) > len(text)):
            return mark
    return next((mark for mark in marks if called_like_list and mark in LIST_SEPARATORS), None)


def _elements(lists: pl.Series, separator: str) -> pl.Series:
    return Lists.of(lists.str.split(separator)).values.str.strip_chars()


def parallel_values(table: Table, name: str, items: ItemLists) -> pl.Series:
    """Return a column's cell for each item: an element of a list as long as the items', or the row's own.

    A list of another length is refused, or if bad rows are skipped has only gaps.
    """
    column = table.column(name)
    if not holds_lists(column, items):
        return column.gather(items.rows)
    has_bars = column.dtype == pl.String and column.str.contains("|", literal=True).any()
    lists = table.lists(name, "|" if has_bars else items.separator)
    is_empty = lists.sizes == 0
    misfit = (lists.sizes != items.sizes) & ~is_empty & (items.sizes > 0)
    if not (table.strays and table.strays.are_skipped):
        fix = "Give it as many, or leave such rows out with --on-bad skip."
        table.refuse(pl.Series(misfit), f"'{name}' does not have a value for each item", fix)
    elements = pl.Series(lists.offsets[items.rows] + items.places - 1)
    return lists.values.gather(elements.set(pl.Series((is_empty | misfit)[items.rows]), None)).alias(name)


def holds_lists(column: pl.Series, items: ItemLists) -> bool:
    """Say whether a column has a list in each row, as opposed to one value for all the row's items."""
    if is_list(column):
        return True
    if not items.are_lists or column.dtype != pl.String:
        return False
    if column.str.contains(rf"\||{_IN_BRACKETS}").any():
        return True
    if items.separator is None:
        return False
    # A space or a comma may be within one value, so it must separate as many values as there are items.
    fits = column.str.count_matches(items.separator, literal=True) + 1 == pl.Series(items.sizes)
    fits = fits.filter(pl.Series(items.sizes > 1))
    return 2 * int(fits.sum()) > fits.count()
