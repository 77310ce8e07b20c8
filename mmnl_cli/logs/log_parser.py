"""Parsing and checking a log's rows, a batch at a time.

`LogParser.parse` reads the columns in turn. The functions that it calls follow in the same order, each with
the checks of its own column.
"""

import functools
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Codes, Flags, Floats, Integers, offsets_of, pick_lists, renumbered
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.errors import DataError
from mmnl_cli.logs.bad_rows import BadRows, ListFaults, RowFaults
from mmnl_cli.logs.choice_log import EMPTY, NO_PURCHASE, ChoiceLog, Vocabulary
from mmnl_cli.logs.log_columns import (
    NOTIONAL_COLUMN,
    OFFSET_COLUMN,
    SALES_COLUMNS,
    STORE_COLUMN,
    VISIT_COLUMNS,
    ReaderOptions,
)
from mmnl_cli.logs.shared_offers import distinct_offers
from mmnl_cli.messages import counted
from mmnl_cli.model.features import FeatureColumn, as_levels
from mmnl_cli.model.metadata import Sampling
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.list_cells import RARE_SEPARATORS, join_lists
from mmnl_cli.tables.roles import NO_COLUMN
from mmnl_cli.tables.scalar_cells import as_text, warn_of_lookalikes
from mmnl_cli.tables.table import Table
from mmnl_cli.tables.time_cells import looks_like_times

logger = logging.getLogger(__name__)

MAX_OFFERS = 1_000_000  # in one observation
MAX_OFFSET = 100  # either way; no sampling is as uneven as e to this power

_DATABASE_NULL = "\\N"  # as MySQL, PostgreSQL and Hive write it
_USUAL_NO_PURCHASE_IDS = ("na", "nan", "null", "none", "0", "-1")
_SAMPLE_ROWS = 2000  # from which a separator is detected
_ITEMS_SHOWN = 8  # of an assortment, in a message
_CONFLICT = "an item is listed twice with different values of a feature"


@dataclass(frozen=True)
class ListedOffers:
    """The assortments as they were written. Row r of `table` lists `items[offsets[r]:offsets[r + 1]]`."""

    table: Table  # the batch, perhaps without the rows that repeat an earlier row's offers
    of_rows: Integers  # (the batch's rows,) the row of `table` that has each one's offers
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


class ListedChoices(NamedTuple):
    """The choices in order of row. Every row has at least one, which may be no purchase."""

    items: Codes  # (choices,) vocabulary keys, or NO_PURCHASE
    rows: Integers  # (choices,)
    offered: Flags  # (choices,) whether it is in its row's assortment, as no purchase always is


class RowTimes(NamedTuple):
    """When each row was observed, if the log says."""

    values: Floats | None = None  # (rows,) -inf where a cell is empty
    dated: bool = False  # whether they are seconds since 1970, as opposed to the column's own numbers
    fault: str = ""  # why a column of times could not be used


@dataclass(frozen=True)
class ParsedRows:
    """A batch's rows, with vocabulary keys for their ids."""

    usable: Flags  # (rows,) neither bad nor of weight 0
    types: Codes  # (rows,)
    offers: ListedOffers
    choices: ListedChoices
    weights: Floats | None  # (rows,)
    features: Sequence[Floats]  # each (offers,)
    sampling_offsets: Floats | None  # (offers,)
    sampled: Sampling | None  # what those undo
    times: RowTimes

    @property
    def offers_in_use(self) -> Flags:
        """Whether each offer becomes part of an observation."""
        is_used = np.bincount(self.offers.of_rows, self.usable) > 0
        return self.offers.valid & is_used[self.offers.rows]

    def observations(self) -> tuple[ChoiceLog, Integers]:
        """An observation for each choice of a usable row, and the row that each came from."""
        usable_choices = self.usable[self.choices.rows]
        rows = self.choices.rows[usable_choices]
        lists = self.offers.of_rows[rows]
        shared = None
        if len(self.offers.table) < len(self.usable):
            lists, shared = renumbered(lists)
        offers: Integers | slice
        if self.usable.all() and len(lists) == len(self.offers.table) and self.offers.valid.all():
            # The usual case, in which the offers need not be copied.
            offsets = self.offers.offsets
            offers = slice(None)
        else:
            offsets, among_valid = pick_lists(offsets_of(self.offers.valid_sizes), lists)
            offers = np.flatnonzero(self.offers.valid)[among_valid]

        features = np.empty((len(self.features), offsets[-1]))
        for number, values in enumerate(self.features):
            features[number] = values[offers]
        log = ChoiceLog(
            types=self.types[rows],
            items=self.offers.items[offers],
            choices=self.choices.items[usable_choices],
            weights=np.ones(len(rows)) if self.weights is None else self.weights[rows],
            offsets=offsets,
            features=features,
            times=None if self.times.values is None else self.times.values[rows],
            sampling_offsets=None if self.sampling_offsets is None else self.sampling_offsets[offers],
            shared=shared,
        )
        return log, rows


class LogParser:
    """Parses the batches of one log, and keeps what has to be said of them until the last.

    Args:
        options: Say what to do with bad rows.
        features: The columns to read a value from for each offer.
        need_choice: False to read no choices, times or sampling offsets.
    """

    def __init__(
        self, options: ReaderOptions, features: Sequence[FeatureColumn] = (), *, need_choice: bool = True
    ) -> None:
        self.types = Vocabulary()
        self.items = Vocabulary()
        self.bad_rows = BadRows(options)
        self._features = features
        self._need_choice = need_choice
        self._duplicates = 0  # rows that list an item twice
        self._first_duplicate = ""
        self._unseen_levels: dict[FeatureColumn, set[str]] = {column: set() for column in features}

    def parse(self, table: Table, columns: ReaderOptions) -> ParsedRows:
        """Parse and check a batch, whose `columns` are as `find_log_columns` gives them."""
        types = self.types.keys(table.column(columns.type_col), table.as_ids)
        offers, choices = _read_offers_and_choices(table, columns, self.items, self._need_choice)
        weights = _read_weights(table, columns)

        faults = RowFaults(ignored=np.zeros(len(table), np.bool_) if weights is None else weights == 0)
        times = _read_times(table, columns) if self._need_choice or columns.with_times else RowTimes()
        _check_cells(table, columns, faults)
        faults.mark(types == EMPTY, "the type is empty")
        list_faults = ListFaults(faults, offers.of_rows)
        _check_offers_and_choices(offers, choices, self.items, list_faults)
        if weights is not None:
            _check_weights(table.column(columns.weight_col or "weight"), weights, faults)

        features: list[Floats] = []
        with_unseen_levels = []
        for column in self._features:
            lists = ParallelLists.of_feature(columns, column.column, offers)
            encoded = column.encode(offers.table, lists.cells, lists.offsets)
            values = lists.by_offer(encoded.numbers)
            _check_feature(column, lists, values, offers, self.items, list_faults)
            features.extend(values)
            if encoded.unseen_levels:
                with_unseen_levels.append((column, lists, set(encoded.unseen_levels)))

        sampling_offsets, sampled = None, None
        if self._need_choice:
            sampling_offsets, sampled = _read_sampling_offsets(columns, offers, list_faults)

        parsed = ParsedRows(
            faults.usable, types, offers, choices, weights, features, sampling_offsets, sampled, times
        )
        self.bad_rows.add(table, faults)
        self._note_duplicates(table, offers, faults)
        for column, lists, unseen in with_unseen_levels:
            in_use = as_levels(table, lists.cells_of(parsed.offers_in_use).unique())
            self._unseen_levels[column] |= unseen & set(in_use)
        return parsed

    def encode(self, log: ChoiceLog) -> None:
        """Replace the keys of observations that are kept by their codes, in place."""
        self.types.encode(log.types)
        self.items.encode(log.items)
        self.items.encode(log.choices)

    def conclude(self, name: str) -> None:
        """Give the error or the warnings that all the batches of the log with this name call for."""
        self.bad_rows.conclude()
        if self._duplicates:
            logger.warning(
                "An item is listed twice in %s, first in %s. It counts once.",
                counted(self._duplicates, "assortment"),
                self._first_duplicate,
            )
        for column, levels in self._unseen_levels.items():
            column.warn_of_unseen(list(levels), name)
        warn_of_lookalikes(self.types.ids, "type", name)
        warn_of_lookalikes(self.items.ids, "item", name)

    def _note_duplicates(self, table: Table, offers: ListedOffers, faults: RowFaults) -> None:
        rows = np.flatnonzero(offers.has_duplicate[offers.of_rows])
        rows = np.setdiff1d(rows, faults.rows_by_cause.get(_CONFLICT, []))
        if len(rows) and not self._duplicates:
            self._first_duplicate = table.place(int(rows[0]))
        self._duplicates += len(rows)


def _check_cells(table: Table, columns: ReaderOptions, faults: RowFaults) -> None:
    """Rule out the rows in which a cell, or an item of a list, was skipped as unreadable."""
    with_lists = {name_key(columns.assortment_col), name_key(columns.choice_col)}
    for name, skipped in table.strays.cells.items() if table.strays else ():
        column = table.column(name)
        text = join_lists(column) if column.dtype.is_nested() else column.cast(pl.String)
        is_listed = name_key(name) in with_lists or column.dtype.is_nested()
        marks = text.str.contains_any(list(skipped)) if is_listed else text.is_in(skipped)
        faults.mark(marks.fill_null(False).to_numpy(), f"'{name}' cannot be read")


# Assortments and choices


def _read_offers_and_choices(
    table: Table, columns: ReaderOptions, vocabulary: Vocabulary, need_choice: bool
) -> tuple[ListedOffers, ListedChoices]:
    """Parse both columns into keys of the items' vocabulary. Without `need_choice`, nothing is chosen."""
    distinct, of_rows = distinct_offers(table, columns)
    chosen = distinct.column(columns.choice_col, required=need_choice)
    # A single choice is a member of its row's list, and so can show what the separator is.
    members = None if chosen is None or chosen.dtype.is_nested() else chosen
    assortments = distinct.lists(columns.assortment_col, columns.item_separator, members=members)
    offered_ids = pl.Series(dtype=pl.String)

    def clean_and_remember(distinct_cells: pl.Series) -> pl.Series:
        nonlocal offered_ids
        offered_ids = _item_ids(table, columns, distinct_cells)
        return offered_ids

    offsets = assortments.offsets
    items = vocabulary.keys(assortments.values, clean_and_remember)
    del assortments
    if need_choice:
        choices, row_of_choice = _read_choices(table, columns, vocabulary, offered_ids)
    else:
        choices = np.full(len(table), NO_PURCHASE, np.int32)
        row_of_choice = np.arange(len(table))

    valid = np.empty(len(items), np.bool_)
    valid_sizes = np.empty(len(distinct), np.int64)
    has_duplicate = np.empty(len(distinct), np.bool_)
    offered = np.empty(len(choices), np.bool_)
    last_row = np.full(max(items.max(initial=0), choices.max()) + 1, -1)
    lists = of_rows[row_of_choice]
    order = np.argsort(lists, kind="stable")
    _scan_offers(offsets, items, choices, lists, order, valid, valid_sizes, has_duplicate, offered, last_row)
    offers = ListedOffers(distinct, of_rows, offsets, items, valid, valid_sizes, has_duplicate)
    return offers, ListedChoices(choices, row_of_choice, offered)


def _item_ids(
    table: Table, columns: ReaderOptions, cells: pl.Series, among: pl.Series | None = None
) -> pl.Series:
    """Turn cells into ids, with null for the one that stands for no purchase."""
    ids = table.as_ids(cells, among=among).replace(_DATABASE_NULL, None)
    return ids if columns.no_purchase_id is None else ids.replace(columns.no_purchase_id, None)


def _read_choices(
    table: Table, columns: ReaderOptions, vocabulary: Vocabulary, offered_ids: pl.Series
) -> tuple[Codes, Integers]:
    """The key and the row of each choice. A cell holds one choice, or a list of them."""
    column = table.column(columns.choice_col)
    clean = functools.partial(_item_ids, table, columns, among=offered_ids)
    if column.dtype.is_nested():
        single_choices = np.full(len(table), EMPTY, np.int32)
        lists = table.lists(columns.choice_col)
    else:
        single_choices = vocabulary.keys(column, clean)
        offered_keys = vocabulary.keys(offered_ids, lambda ids: ids)
        # Only text that is no offered item can be a list of them. It is split as the assortments were.
        may_be_list = ~np.isin(single_choices, np.append(offered_keys, EMPTY), kind="table")
        if not may_be_list.any():
            return single_choices, np.arange(len(table))
        single_choices[may_be_list] = EMPTY
        cells = as_text(column).set(pl.Series(~may_be_list), None)
        assortment_col = table.column(columns.assortment_col).name
        separator = columns.item_separator or table.conventions.separators.get(assortment_col)
        lists = table.with_frame(table.frame.with_columns(cells)).lists(columns.choice_col, separator)

    listed_choices = vocabulary.keys(lists.values, clean)
    filled = listed_choices != EMPTY
    listed_rows = np.repeat(np.arange(len(table)), lists.sizes)[filled]
    single_rows = np.flatnonzero(np.bincount(listed_rows, minlength=len(table)) == 0)
    choices = np.concatenate([listed_choices[filled], single_choices[single_rows]])
    rows = np.concatenate([listed_rows, single_rows])
    order = np.argsort(rows, kind="stable")
    return choices[order], rows[order]


@kernel
def _scan_offers(
    offsets: Integers,
    items: Codes,
    choices: Codes,
    row_of_choice: Integers,
    order: Integers,  # of the choices, by row
    valid: Flags,  # out, (offers,)
    valid_sizes: Integers,  # out, (rows,)
    has_duplicate: Flags,  # out, (rows,)
    offered: Flags,  # out, (choices,)
    last_row: Integers,  # scratch, (keys,), all -1: the last row that offered each item
) -> None:
    """Fill in the findings of `ListedOffers` and `ListedChoices` in one pass."""
    done = 0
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
        while done < len(choices) and row_of_choice[order[done]] == row:
            choice = order[done]
            offered[choice] = choices[choice] == NO_PURCHASE or last_row[choices[choice]] == row
            done += 1


def _check_offers_and_choices(
    offers: ListedOffers, choices: ListedChoices, vocabulary: Vocabulary, faults: ListFaults
) -> None:
    def explain_choice(row: int) -> str:
        choice = vocabulary.labels(choices.items[(choices.rows == row) & ~choices.offered])[0]
        listed = offers.of_rows[row]
        items = offers.items[offers.offsets[listed] : offers.offsets[listed + 1]]
        assortment = "|".join(vocabulary.labels(items[items != EMPTY][:_ITEMS_SHOWN]))
        if len(items) > _ITEMS_SHOWN:
            assortment += "|…"
        finding = f"the choice '{choice}' is not in the assortment '{assortment}'"
        if choice.lower() in _USUAL_NO_PURCHASE_IDS:
            return f"{finding}; if it means no purchase, say --no-purchase-id={choice}"
        if len(items) == 1 and choice in assortment:
            return f"{finding}; if those are several items, name the --item-separator"
        return finding

    sizes = offers.valid_sizes
    faults.mark(sizes == 0, "the assortment is empty")
    faults.mark(sizes > MAX_OFFERS, f"the assortment has more than the limit of {MAX_OFFERS:,} items")
    faults.rows.mark(choices.rows[~choices.offered], "the choice is not in the assortment", explain_choice)


# Columns with a value for each offer


@dataclass(frozen=True)
class ParallelLists:
    """A column of lists with a cell for each offer. Row r has `cells[offsets[r]:offsets[r + 1]]`."""

    name: str
    cells: pl.Series
    offsets: Integers  # (rows + 1,)
    wrong_length: Flags  # (rows,) whether the list does not match the assortment
    has_cell: Flags | None  # (offers,) or None if all have one

    @classmethod
    def read(cls, columns: ReaderOptions, name: str, offers: ListedOffers) -> Self:
        """Split the column's lists. They need have no cell for the --no-purchase-id."""
        table = offers.table
        sizes = np.diff(offers.offsets)
        lists = table.lists(name, _list_separator(table.column(name), columns.item_separator, sizes))
        complete = lists.sizes == sizes
        if complete.all():
            return cls(name, lists.values, lists.offsets, ~complete, None)
        is_item = offers.items != EMPTY
        item_counts = np.bincount(offers.rows[is_item], minlength=len(table))
        items_only = (lists.sizes == item_counts) & (columns.no_purchase_id is not None)
        has_cell = complete.repeat(sizes) | (items_only.repeat(sizes) & is_item)
        return cls(name, lists.values, lists.offsets, ~(complete | items_only), has_cell)

    @classmethod
    def of_feature(cls, columns: ReaderOptions, name: str, offers: ListedOffers) -> Self:
        """Split a feature's column, wherever the log has it. Raises DataError if it has none."""
        table = offers.table
        name = columns.feature_cols.get(name, name)
        if not table.has(name):
            raise DataError(
                f"{table.name} has no column for the feature '{name}'. {table.list_columns()} "
                "Add it, with a value for each item of the assortment, or fit without it."
            )
        return cls.read(columns, name, offers)

    def by_offer(self, numbers: Floats) -> Floats:
        """Turn (k, cells) numbers into (k, offers), with NaN for an offer that has no cell."""
        if self.has_cell is None:
            return numbers
        spread = np.full((len(numbers), len(self.has_cell)), np.nan)
        spread[:, self.has_cell] = numbers[:, ~self.wrong_length.repeat(np.diff(self.offsets))]
        return spread

    def cells_of(self, offers: Flags | Integers) -> pl.Series:
        """What was written for those of these offers that have a cell."""
        places = self.by_offer(np.arange(len(self.cells), dtype=float)[None])[0, offers]
        return self.cells.gather(places[~np.isnan(places)].astype(np.int64))


def _list_separator(column: pl.Series, item_separator: str | None, assortment_sizes: Integers) -> str | None:
    """The separator in lists whose commas may be decimal marks. None leaves it to the parser of lists."""
    if column.dtype != pl.String:
        return None
    for mark in ("|", item_separator, ";"):
        if mark and column.str.contains(mark, literal=True).any():
            return mark
    if column.str.contains(r"^[\[{(]").any():
        return None
    if assortment_sizes.max() == 1:  # a comma can then only be a decimal mark
        return "|"
    cells = column.head(_SAMPLE_ROWS)
    gaps = pl.Series(assortment_sizes[:_SAMPLE_ROWS] - 1)
    marks = "," + RARE_SEPARATORS
    fits = {mark: (cells.str.count_matches(mark, literal=True) == gaps).sum() for mark in marks}
    return None if (best := max(marks, key=fits.__getitem__)) == "," else best


def _check_feature(
    column: FeatureColumn,
    lists: ParallelLists,
    values: Floats,  # (the column's features, offers) NaN where there is none
    offers: ListedOffers,
    vocabulary: Vocabulary,
    faults: ListFaults,
) -> None:
    gaps = np.flatnonzero(np.isnan(values[0]) & offers.valid)
    conflicts = _conflicting_offers(values, offers)

    def explain_length(row: int) -> str:
        given = np.diff(lists.offsets)[row]
        return f"'{lists.name}' has {given} values for an assortment of {np.diff(offers.offsets)[row]}"

    def explain_gap(row: int) -> str:
        cells = lists.cells_of(gaps[offers.rows_of(gaps) == row])
        if cell := as_text(cells).fill_null("")[0].strip():
            return f"'{lists.name}' has the value '{cell}', which is not {column.expects}"
        return f"'{lists.name}' has a value that is missing or not {column.expects}"

    def explain_conflict(row: int) -> str:
        item = vocabulary.labels(offers.items[conflicts[offers.rows_of(conflicts) == row]])[0]
        return (
            f"'{item}' is listed twice with different values of '{lists.name}'; keep one of the offers, or "
            "give each an id of its own"
        )

    faults.mark(lists.wrong_length, "a feature's list is not as long as the assortment", explain_length)
    faults.mark(offers.rows_of(gaps), "a feature's value is missing or cannot be used", explain_gap)
    faults.mark(offers.rows_of(conflicts), _CONFLICT, explain_conflict)


def _conflicting_offers(values: Floats, offers: ListedOffers) -> Integers:
    """The offers that repeat an item of their assortment, with other (features, offers) values."""
    if not offers.has_duplicate.any():
        return np.zeros(0, np.int64)
    suspects = np.flatnonzero(offers.has_duplicate[offers.rows] & (offers.items != EMPTY))
    keys = offers.rows[suspects] * (int(offers.items.max()) + 1) + offers.items[suspects]
    _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    differences = values[:, suspects] - values[:, suspects[firsts[which]]]
    return suspects[(np.abs(differences) > 0).any(axis=0)]


def _read_sampling_offsets(
    columns: ReaderOptions, offers: ListedOffers, faults: ListFaults
) -> tuple[Floats | None, Sampling | None]:
    """What to add to each offer's utility to undo a log's sampling (McFadden, 1978), and what was sampled.

    A row has one number, where visits without a purchase were sampled, or a list, where alternatives were.
    """
    table = offers.table
    column = _optional_column(table, columns, columns.offset_col, OFFSET_COLUMN, "--offset-col")
    if column is None:
        return None, None
    sampled: Sampling = "no_purchases"
    if _holds_lists_of_numbers(column, columns.item_separator):
        lists = ParallelLists.read(columns, column.name, offers)
        sizes = np.diff(lists.offsets)[offers.rows]  # of each offer's list
        numbers = table.as_numbers(lists.cells, lists.offsets).to_numpy()
        first_of_row = np.append(numbers, np.nan)[lists.offsets[:-1]]
        values = np.where(sizes == 1, first_of_row[offers.rows], lists.by_offer(numbers[None])[0])
        if (np.diff(lists.offsets) > 1).any():
            sampled = "alternatives"
        if columns.no_purchase_id is not None:  # the outside option's utility has to stay 0
            is_outside = (offers.items == EMPTY) & (sizes > 1) & ~np.isnan(values)
            outside_of_row = np.zeros(len(table))
            outside_of_row[offers.rows[is_outside]] = values[is_outside]
            values -= outside_of_row[offers.rows]
    else:
        values = table.as_numbers(column).to_numpy()[offers.rows]
    faults.mark(
        offers.rows[offers.valid & ~(np.abs(values) <= MAX_OFFSET)],
        "the sampling offset is neither a number nor a list of one for each item",
        lambda _: (
            f"'{column.name}' must be a number from -{MAX_OFFSET} to {MAX_OFFSET}, or a list of one for each "
            "item; write 0 where nothing was sampled"
        ),
    )
    return values, sampled


def _holds_lists_of_numbers(column: pl.Series, item_separator: str | None) -> bool:
    """Say whether any cell is a list. A lone comma is taken for a decimal mark, as in 1,61."""
    if column.dtype.is_nested() or column.dtype.is_numeric():
        return column.dtype.is_nested()
    text = column.cast(pl.String)
    if item_separator and text.str.contains(item_separator, literal=True).any():
        return True
    return text.str.contains(r"[|;\[{(]|,.*[, .]|\..*,").any()


# Columns with a value for each row


def _optional_column(
    table: Table, columns: ReaderOptions, named: str | None, default: str, flag: str
) -> pl.Series | None:
    """The column that the flag has `named`, or else the one called `default`, unless that is a feature."""
    if named == NO_COLUMN or (named is None and default in columns.feature_cols):
        return None
    return table.column(named or default, required=named is not None, flag=flag)


def _describes_offers(column: pl.Series) -> bool:
    """Say whether a column called weight or time belongs to the offers, as a travel time does."""
    if column.dtype == pl.String:
        return column.str.contains(r"[|;]|^\s*[\[{]").any()
    return column.dtype.is_nested()


def _read_weights(table: Table, columns: ReaderOptions) -> Floats | None:
    """Each row's weight, which is NaN where it is no number; or None if the log has none."""
    column = _optional_column(table, columns, columns.weight_col, "weight", "--weight-col")
    if column is None or (columns.weight_col is None and _describes_offers(column)):
        return None
    weights = table.as_numbers(column)
    if (notional := table.column(NOTIONAL_COLUMN, required=False)) is not None:
        weights = weights.fill_null(table.as_numbers(notional))
    return weights.to_numpy(writable=True)


def _check_weights(cells: pl.Series, weights: Floats, faults: RowFaults) -> None:
    def explain(row: int) -> str:
        shown = "empty" if cells[row] is None else repr(cells[row])
        return f"the weight is {shown}, not a number of 0 or more"

    faults.mark(~(weights >= 0), "the weight is not a number of 0 or more", explain)


def _read_times(table: Table, columns: ReaderOptions) -> RowTimes:
    """Parse the times. Unreadable ones are an error only with features, whose latest values need them."""
    try:
        column = _optional_column(table, columns, columns.time_col, "time", "--time-col")
        if column is None:
            return RowTimes()
        if columns.time_col is None and (_describes_offers(column) or not looks_like_times(column)):
            return RowTimes()
        times = table.times(column.name)
    except DataError as error:
        if columns.feature_cols:
            raise
        return RowTimes(fault=str(error))
    dated = times.dtype.is_temporal()
    numbers = times.dt.epoch("us") / 1e6 if dated else times
    return RowTimes(numbers.fill_null(-np.inf).to_numpy(writable=True), dated)


class ShopColumns(NamedTuple):
    """The further columns that a shop's log may have. Each is (rows,), or None if it is absent."""

    categories: pl.Series | None = None  # text, or null
    stores: pl.Series | None = None
    units: Floats | None = None  # NaN where a cell has no number
    period_days: Floats | None = None
    earlier_visits: Floats | None = None
    total_visits: Floats | None = None

    @classmethod
    def read(cls, table: Table, columns: ReaderOptions) -> Self:
        """Parse those that the table has, and the options allow. Raises DataError if one is required."""

        def of_rows(name: str) -> pl.Series | None:
            column = table.column(name, required=False)
            return None if column is None or _describes_offers(column) else column

        def numbers(name: str, is_wanted: bool = True) -> Floats | None:
            column = of_rows(name) if is_wanted else None
            return None if column is None else table.as_numbers(column).to_numpy()

        categories = None
        if columns.category_col:
            required = not columns.category_is_optional
            column = table.column(columns.category_col, required, flag="--category-col")
            if column is not None and (required or not column.dtype.is_nested()):
                categories = table.as_ids(column, located=True)
        stores = of_rows(STORE_COLUMN)
        return cls(
            categories,
            None if stores is None else table.as_ids(stores, located=True),
            *map(numbers, SALES_COLUMNS),
            *(numbers(name, columns.with_visits) for name in VISIT_COLUMNS),
        )

    def take(self, rows: Integers) -> "ShopColumns":
        """The values in these rows."""
        columns: list[Any] = [None if column is None else column[rows] for column in self]
        return ShopColumns(*columns)
