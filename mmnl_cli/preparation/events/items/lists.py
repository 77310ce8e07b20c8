"""The items in a column's cells, be they one or a list, and the values that run parallel to them."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from mmnl_cli.arrays import Integers
from mmnl_cli.errors import DataError
from mmnl_cli.tables.cells.lists import Lists
from mmnl_cli.tables.cells.scalars import BadCell, parse_flags
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.table import Table

LIST_NAMES = (
    *("impressions", "assortment", "items", "itemids", "products", "productids", "skus", "slate"),
    *("shown", "shownitems", "itemsshown", "itemlist", "results", "recommendations"),
)

_MARKED_ITEM = r"[^\s|,;]+[-:][01]"  # N1-0
_MARKED_LIST = rf"^\s*{_MARKED_ITEM}([\s|,;]+{_MARKED_ITEM})*\s*$"
_IN_BRACKETS = r"^\s*(\[.*\]|\{.*\}|\(.*,.*\))\s*$"
_NO_ID = ["(not set)", "null", "NULL", "None", "undefined", "NaN", "nan", "\\N"]  # as trackers write it


@dataclass(frozen=True)
class Items:
    """The items of all rows, laid end to end."""

    ids: pl.Series  # (items,) null where a list has a gap
    offsets: Integers  # (rows + 1,)
    are_lists: bool  # or else every row has one
    separator: str | None = None  # if they were text

    @property
    def sizes(self) -> Integers:
        """The number of items in each row."""
        return np.diff(self.offsets)

    @property
    def rows(self) -> Integers:
        """The row of each item."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def places(self) -> Integers:
        """Each item's place in its list, from 1."""
        return np.arange(len(self.ids)) - np.repeat(self.offsets[:-1], self.sizes) + 1

    def rows_with(self, marks: pl.Series) -> pl.Series:
        """Mark the rows that have any of the marked items."""
        return pl.Series(np.bincount(self.rows[marks.to_numpy()], minlength=len(self.sizes)) > 0)

    def only(self, marks: pl.Series) -> "Items":
        """Return the same rows with only the marked items."""
        marked_before = np.append(0, np.cumsum(marks.to_numpy()))
        return replace(self, ids=self.ids.filter(marks), offsets=marked_before[self.offsets])

    def digests(self) -> pl.Series:
        """A hash of each row's items in their order, which is 0 for none."""
        hashes = pl.DataFrame({"id": self.ids, "place": self.places}).hash_rows().to_numpy()
        counts = self.ids.is_not_null()
        running_sums = np.append(np.uint64(0), np.cumsum(hashes * counts.to_numpy()))
        return pl.Series(np.diff(running_sums[self.offsets]))


def has_marks(cells: pl.Series) -> bool:
    """Whether nearly all the cells are lists such as `N1-0 N2-1`, in which 1 marks a choice."""
    if cells.dtype != pl.String:
        return False
    marked = cells.filter(cells.str.contains(_MARKED_LIST))
    filled = int((cells.str.len_bytes() > 0).sum())
    return len(marked) > 0.6 * filled and marked.str.contains(r"[-:]0[\s|,;]|[\s|,;]\S+[-:]0").any()


def is_filled(cells: pl.Series) -> pl.Series:
    """Mark the cells that hold an item, or a list with any."""
    if isinstance(cells.dtype, pl.List):
        return (cells.list.drop_nulls().list.len() > 0).fill_null(False)
    if cells.dtype == pl.String:
        return (~cells.is_in(["", "[]", *_NO_ID])).fill_null(False)
    return cells.is_not_null()


def without_placeholders(ids: pl.Series) -> pl.Series:
    """The ids, with null for the words that trackers write when they have none."""
    return ids.set(ids.is_in(_NO_ID).fill_null(False), None)


def read_items(table: Table, name: str, separator: str | None) -> Items:
    """A column's items. Text is split only at the `separator`, or if it is in brackets."""
    column = table.column(name)
    is_text = column.dtype in (pl.String, pl.Categorical, pl.Enum)
    in_brackets = is_text and _are_in_brackets(column.cast(pl.String))
    are_lists = isinstance(column.dtype, pl.List | pl.Array) or in_brackets or bool(separator)
    lists = table.lists(name, separator) if are_lists else Lists(column, np.arange(len(table) + 1))
    ids = without_placeholders(table.as_ids(lists.values.alias(name)))
    return Items(ids, lists.offsets, are_lists, separator)


def _are_in_brackets(cells: pl.Series) -> bool:
    """Whether the cells are lists. A few lone words in brackets, such as [NEW], are ids."""
    bracketed = cells.filter(cells.str.contains(_IN_BRACKETS))
    has_plain_lists = bracketed.str.contains(r"""[,"']|^\W*$""").any()
    return has_plain_lists or 2 * len(bracketed) > is_filled(cells).sum()


def read_marked_items(table: Table, name: str) -> tuple[Items, Items]:
    """The shown and chosen items of cells like `N1-0 N2-1`. Raises DataError for a missing mark."""
    if pl.Series([name]).str.contains(_MARKED_LIST).any():
        raise DataError(
            f"{table.name} has no header. Name its {len(table.columns_found)} columns with --columns, and "
            "call the visitor's 'type', the time 'time' and the marked items 'impressions'."
        )
    cells = table.column(name).cast(pl.String).str.strip_chars()
    unmarked = ~cells.str.contains(_MARKED_LIST) & (cells != "")
    table.refuse(unmarked, f"an item in '{name}' has no mark", "End each in -1 if it was chosen, or in -0.")
    lists = Lists.of(cells.str.extract_all(_MARKED_ITEM))
    ids = table.as_ids(lists.values.str.head(-2).alias(name))
    items = Items(ids, lists.offsets, are_lists=True, separator=" ")
    return items, items.only(lists.values.str.ends_with("1"))


def ticked_items(items: Items, choices: Items) -> Items | None:
    """The chosen items, if the choices are no ids but a yes or a no for each item."""
    is_parallel = (choices.sizes == items.sizes) | (choices.sizes == 0)
    if not is_parallel.all():
        return None
    try:
        flags = parse_flags(choices.ids).fill_null(False)
    except BadCell:
        return None
    marks = np.zeros(len(items.ids), np.bool_)
    marks[choices.sizes[items.rows] > 0] = flags.to_numpy()
    return items.only(pl.Series(marks))


def read_own_choices(table: Table, name: str) -> Items:
    """The cells in which rows say what they chose, parted at bars if they have any."""
    column = table.column(name)
    has_bars = column.dtype == pl.String and column.str.contains(r"\S\|\S").any()
    return read_items(table, name, "|" if has_bars else None)


def separator_of_choices(choices: Items, items: Items) -> str | None:
    """What parts several choices in one cell, such as `2, 3`: a mark that no item's id has."""
    if choices.are_lists or not items.are_lists:
        return None
    for mark in ";, ":
        parted = choices.ids.filter(choices.ids.str.contains(mark, literal=True))
        if parted.is_empty() or items.ids.str.contains(mark, literal=True).any():
            continue
        pieces = Lists.of(parted.str.split(mark)).values.str.strip_chars()
        names_items = pieces.is_in(items.ids.implode()) | pieces.is_in(["0", "1"])
        if 2 * names_items.sum() > len(pieces):
            return mark
    return None


def find_separator(cells: pl.Series, chosen: pl.Series) -> str | None:
    """What parts the items in cells of text, or None if nothing shows that they are lists.

    A comma or a space may well be part of one item's name. It parts items only if the column is called like a
    list, or if some of the `chosen` ids stand between such marks and none has one in it.
    """
    if cells.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return None
    called_like_list = name_key(cells.name.rpartition(".")[2]) in LIST_NAMES
    text = cells.cast(pl.String).str.strip_chars()
    text = text.filter(~text.str.contains(_IN_BRACKETS) & (text != "(not set)"))
    if text.str.contains(r"\|" if called_like_list else r"\S\|\S").any():
        return "|"
    for mark in "|;, ":
        parted = text.filter(text.str.contains(mark, literal=True))
        if parted.is_empty() or chosen.str.contains(mark, literal=True).any():
            continue
        pieces = Lists.of(parted.head(10_000).str.split(mark)).values.str.strip_chars()
        holds_choices = pieces.is_in(chosen.implode()).any()
        if called_like_list and (holds_choices or mark != " "):
            return mark
        if holds_choices and 2 * len(parted) > len(text):
            return mark
    return None


def parallel_values(table: Table, name: str, items: Items) -> pl.Series:
    """A column's cell for each item: an element of a list as long as the items', or the row's own.

    Raises DataError for a list of another length.
    """
    column = table.column(name)
    if not holds_lists(column, items):
        return column.gather(items.rows)
    has_bars = column.dtype == pl.String and column.str.contains("|", literal=True).any()
    lists = table.lists(name, "|" if has_bars else items.separator)
    is_empty = lists.sizes == 0
    misfit = (lists.sizes != items.sizes) & ~is_empty & (items.sizes > 0)
    table.refuse(pl.Series(misfit), f"'{name}' does not have a value for each item", "Give it as many.")
    elements = pl.Series(lists.offsets[items.rows] + items.places - 1)
    return lists.values.gather(elements.set(pl.Series(is_empty[items.rows]), None)).alias(name)


def holds_lists(column: pl.Series, items: Items) -> bool:
    """Whether a column has a list in each row, as opposed to one value for all the row's items."""
    if isinstance(column.dtype, pl.List | pl.Array):
        return True
    if not items.are_lists or column.dtype != pl.String:
        return False
    if column.str.contains(rf"\||{_IN_BRACKETS}").any():
        return True
    if items.separator is None:
        return False
    # A space or a comma may be within one value, so it must part as many values as there are items.
    fits = column.str.count_matches(items.separator, literal=True) + 1 == pl.Series(items.sizes)
    fits = fits.filter(pl.Series(items.sizes > 1))
    return 2 * int(fits.sum()) > fits.count()
