"""One batch of a log's rows to observations, with a verdict on each row."""

import enum
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from mmnl_cli.arrays import Codes, Flags, Integers
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.errors import DataError
from mmnl_cli.logs.choice_log import NO_PURCHASE, ChoiceLog
from mmnl_cli.logs.options import MAX_OFFERS, LogOptions
from mmnl_cli.logs.vocabulary import EMPTY, Vocabulary
from mmnl_cli.tables.cells.ids import as_text
from mmnl_cli.tables.cells.lists import Lists
from mmnl_cli.tables.cells.times import looks_like_times
from mmnl_cli.tables.table import Table

Choose = Callable[[ChoiceLog, Integers], Flags]  # from observations and their rows, to those that stay


class Fault(enum.IntEnum):
    """Why a row cannot be used. A row with several faults is known by the first."""

    NONE = 0
    EMPTY_TYPE = enum.auto()
    EMPTY_ASSORTMENT = enum.auto()
    TOO_MANY_OFFERS = enum.auto()
    NOT_OFFERED = enum.auto()
    WEIGHT = enum.auto()
    FEATURE_LENGTH = enum.auto()
    FEATURE_VALUE = enum.auto()


CAUSES = {
    Fault.EMPTY_TYPE: "the type is empty",
    Fault.EMPTY_ASSORTMENT: "the assortment is empty",
    Fault.TOO_MANY_OFFERS: f"the assortment has more than the limit of {MAX_OFFERS:,} items",
    Fault.NOT_OFFERED: "the choice is not in the assortment",
    Fault.WEIGHT: "the weight is not a number of 0 or more",
    Fault.FEATURE_LENGTH: "a feature's list is not as long as the assortment",
    Fault.FEATURE_VALUE: "a feature's value is missing or not a finite number",
}


class Batch:
    """The rows of one table, parsed and checked. Ids are vocabulary keys until `observations` keeps them."""

    def __init__(
        self,
        table: Table,
        options: LogOptions,
        features: Sequence[str],
        need_choice: bool,
        types: Vocabulary,
        items: Vocabulary,
    ) -> None:
        self.table, self._options, self._vocabularies = table, options, (types, items)
        self.faults = np.zeros(len(table), np.int8)  # (rows,)
        self._types = types.keys(table.column(options.type_col), table.as_ids)
        self._mark(self._types == EMPTY, Fault.EMPTY_TYPE)
        self._read_offers(need_choice, items)
        self._weights = self._read_weights(features)
        self._features = {name: self._read_feature(name) for name in features}
        self.dated = False  # whether the times are dates, as opposed to plain numbers
        self.time_fault = ""  # why a column of times could not be used
        self._times = self._read_times(features) if need_choice else None
        self.faults[self._weights == 0] = Fault.NONE  # such a row is ignored, whatever it holds

    def observations(self, choose: Choose | None = None) -> tuple[ChoiceLog, Integers]:
        """The usable rows, one observation for each choice, and the row that each came from.

        `choose` may rule more of them out. It sees them before their ids are given codes.
        """
        usable = (self.faults == Fault.NONE) & (self._weights > 0)
        kept = usable[self._row_of_choice]
        rows, items, offsets = self._row_of_choice[kept], self._items, self._offsets
        offers: Integers | slice = slice(None)
        if not (len(rows) == len(usable) and usable.all() and self._counts.all()):
            before = np.concatenate([[0], np.cumsum(self._counts)])[offsets]
            offsets, places = _ranges(before[rows], np.diff(before)[rows])
            offers = np.flatnonzero(self._counts)[places]
        features = np.empty((len(self._features), offsets[-1]))
        for values, feature in zip(features, self._features.values(), strict=True):
            values[:] = feature.values[offers]
        log = ChoiceLog(
            types=self._types[rows],
            items=items[offers],
            choices=self._choices[kept],
            weights=self._weights[rows],
            offsets=offsets,
            features=features,
            times=None if self._times is None else self._times[rows],
        )
        if choose and len(log):
            chosen = choose(log, rows)
            log = log.filter(chosen)
            rows = rows[chosen]
        type_vocabulary, item_vocabulary = self._vocabularies
        type_vocabulary.encode(log.types)
        item_vocabulary.encode(log.items)
        item_vocabulary.encode(log.choices)
        return log, rows

    def explain(self, row: int) -> str:
        """The row's fault, with the values at fault."""
        fault, size = Fault(self.faults[row]), self._offsets[row + 1] - self._offsets[row]
        if fault == Fault.NOT_OFFERED:
            labels = self._vocabularies[1].labels
            choice = labels(self._choices[(self._row_of_choice == row) & ~self._offered])[0]
            keys = self._items[self._offsets[row] : self._offsets[row + 1]]
            listed = "|".join(labels(keys[keys != EMPTY][:8])) + ("|…" if size > 8 else "")
            hint = ""
            if choice.lower() in ("na", "nan", "null", "none", "\\n", "0", "-1"):
                hint = f"; if it means no purchase, say --no-purchase-id={choice}"
            elif size == 1 and choice in listed:
                hint = "; if those are several items, name the --item-separator"
            return f"the choice '{choice}' is not in the assortment '{listed}'{hint}"
        if fault == Fault.WEIGHT:
            weight = self.table.column(self._options.weight_col or "weight")[row]
            return f"the weight is {'empty' if weight is None else repr(weight)}, not a number of 0 or more"
        for name, feature in self._features.items():
            if fault == Fault.FEATURE_LENGTH and feature.sizes[row] != size:
                return f"'{name}' has {feature.sizes[row]} values for an assortment of {size}"
            if fault == Fault.FEATURE_VALUE and feature.gaps[row]:
                return f"'{name}' has a value that is missing or not a finite number"
        return CAUSES[fault]

    def _mark(self, rows: Flags | Integers, fault: Fault) -> None:
        faults = self.faults[rows]
        self.faults[rows] = np.where(faults == Fault.NONE, fault, faults)

    def _read_offers(self, need_choice: bool, items: Vocabulary) -> None:
        table, options = self.table, self._options
        chosen = table.column(options.choice_col, required=need_choice)
        members = None if chosen is None or chosen.dtype.is_nested() else chosen
        assortments = table.lists(options.assortment_col, options.item_separator, members=members)
        offered_ids = pl.Series(dtype=pl.String)

        def clean(values: pl.Series) -> pl.Series:
            nonlocal offered_ids
            offered_ids = self._item_ids(values)
            return offered_ids

        self._items, self._offsets = items.keys(assortments.values, clean), assortments.offsets
        if need_choice:
            self._read_choices(items, offered_ids)
        else:
            self._choices, self._row_of_choice = (
                np.full(len(table), NO_PURCHASE, np.int32),
                np.arange(len(table)),
            )

        self._counts = np.empty(len(self._items), np.bool_)
        self._offered = np.empty(len(self._choices), np.bool_)
        sizes, repeats = np.empty(len(table), np.int64), np.empty(len(table), np.bool_)
        last_row = np.full(max(self._items.max(initial=0), self._choices.max()) + 1, -1)
        arrays = (self._counts, self._offered, sizes, repeats, last_row)
        _check_offers(self._offsets, self._items, self._choices, self._row_of_choice, *arrays)
        self.repeats = repeats  # (rows,) whether the assortment lists an item twice
        self._mark(sizes == 0, Fault.EMPTY_ASSORTMENT)
        self._mark(sizes > MAX_OFFERS, Fault.TOO_MANY_OFFERS)
        self._mark(self._row_of_choice[~self._offered], Fault.NOT_OFFERED)

    def _item_ids(self, values: pl.Series, among: pl.Series | None = None) -> pl.Series:
        ids, nothing = self.table.as_ids(values, among=among), self._options.no_purchase_id
        return ids if nothing is None else ids.replace(nothing, None)

    def _read_choices(self, items: Vocabulary, offered_ids: pl.Series) -> None:
        """A row has one choice, which may be no purchase, or several."""
        table, name = self.table, self._options.choice_col
        column, clean = table.column(name), functools.partial(self._item_ids, among=offered_ids)
        if not column.dtype.is_nested():
            self._choices, self._row_of_choice = items.keys(column, clean), np.arange(len(table))
            known = np.append(items.keys(offered_ids, lambda ids: ids), EMPTY)
            strangers = ~np.isin(self._choices, known, kind="table")
            if not strangers.any():
                return
            # Only text that is no offered item can be a list of them.
            cells = table.frame.with_columns(as_text(column).set(pl.Series(~strangers), None))
            separator = table.settled.get((table.column(self._options.assortment_col).name, "separator"))
            listed = table.with_frame(cells).lists(name, self._options.item_separator or separator)
        else:
            self._choices, strangers = np.full(len(table), EMPTY, np.int32), np.ones(len(table), np.bool_)
            listed = table.lists(name)
        keys = items.keys(listed.values, clean)
        rows = np.repeat(np.arange(len(table)), listed.sizes)[keys != EMPTY]
        single = np.flatnonzero(np.bincount(rows, minlength=len(table)) == 0)
        choices = np.concatenate([keys[keys != EMPTY], np.where(strangers, EMPTY, self._choices)[single]])
        rows = np.concatenate([rows, single])
        order = np.argsort(rows, kind="stable")
        self._choices, self._row_of_choice = choices[order], rows[order]

    def _read_weights(self, features: Sequence[str]) -> NDArray[np.float64]:
        name = self._options.weight_col
        column = self.table.column(name or "weight", required=name is not None, flag="--weight-col")
        if column is None or (name is None and ("weight" in features or _holds_lists(column))):
            return np.ones(len(self.table))
        weights = self.table.as_numbers(column).to_numpy(writable=True)
        self._mark(~(weights >= 0), Fault.WEIGHT)
        return weights

    def _read_feature(self, name: str) -> "_Feature":
        if not self.table.has(name):
            raise DataError(
                f"{self.table.name} has no column for the feature '{name}'. {self.table.list_columns()} "
                "Add it, with a value for each item of the assortment, or fit without it."
            )
        lists = self.table.lists(name, self._feature_separator(name))
        numbers = self.table.as_numbers(lists.values, lists.offsets).to_numpy()
        sizes = np.diff(self._offsets)
        aligned = lists.sizes == sizes
        if not aligned.all():
            numbers = _aligned(numbers, lists, sizes, aligned)
        gaps = np.zeros(len(self.table), np.bool_)
        gaps[
            np.searchsorted(self._offsets, np.flatnonzero(np.isnan(numbers) & self._counts), "right") - 1
        ] = True
        self._mark(~aligned, Fault.FEATURE_LENGTH)
        self._mark(gaps, Fault.FEATURE_VALUE)
        return _Feature(numbers, lists.sizes, gaps)

    def _feature_separator(self, name: str) -> str | None:
        """A comma among numbers may be their decimal mark, so it parts them only where it parts the items."""
        column = self.table.column(name)
        if column.dtype != pl.String:
            return None
        for mark in filter(None, ("|", self._options.item_separator, ";")):
            if column.str.contains(mark, literal=True).any():
                return mark
        return (
            "|" if np.diff(self._offsets).max() == 1 and not column.str.contains(r"^[\[{(]").any() else None
        )

    def _read_times(self, features: Sequence[str]) -> NDArray[np.float64] | None:
        """Seconds since 1970, or the column's own numbers. Only features' latest values cannot do without."""
        name = self._options.time_col
        try:
            column = self.table.column(name or "time", required=name is not None, flag="--time-col")
            if column is None or (name is None and not _holds_times(column, features)):
                return None
            times = self.table.times(column.name)
        except DataError as error:
            if features:
                raise
            self.time_fault = str(error)
            return None
        self.dated = times.dtype.is_temporal()
        numbers = times.dt.epoch("us") / 1e6 if self.dated else times
        return numbers.fill_null(-np.inf).to_numpy(writable=True)


@dataclass(frozen=True)
class _Feature:
    values: NDArray[np.float64]  # (offers,), NaN where there is none
    sizes: Integers  # (rows,) as written
    gaps: Flags  # (rows,)


def _holds_lists(column: pl.Series) -> bool:
    """A column of lists that is called weight or time describes the offers, not the row."""
    listed = column.dtype == pl.String and column.str.contains(r"[|;]|^\s*[\[{]").any()
    return bool(listed or column.dtype.is_nested())


def _holds_times(column: pl.Series, features: Sequence[str]) -> bool:
    """Whether a column that is merely called time says when each row was observed."""
    return "time" not in features and not _holds_lists(column) and looks_like_times(column)


def _aligned(
    numbers: NDArray[np.float64], lists: Lists, sizes: Integers, aligned: Flags
) -> NDArray[np.float64]:
    """One number for each offer: NaN throughout the rows whose list has another length."""
    values = np.full(sizes.sum(), np.nan)
    values[np.repeat(aligned, sizes)] = numbers[np.repeat(aligned, lists.sizes)]
    return values


def _ranges(starts: Integers, sizes: Integers) -> tuple[Integers, Integers]:
    """The offsets of ranges laid end to end, and all their members."""
    offsets = np.concatenate([[0], np.cumsum(sizes)])
    return offsets, np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], sizes)


@kernel
def _check_offers(
    offsets: Integers,
    items: Codes,
    choices: Codes,
    row_of_choice: Integers,
    counts: Flags,  # out, (offers,): neither empty nor a repeat
    offered: Flags,  # out, (choices,)
    sizes: Integers,  # out, (rows,): the offers that count
    repeats: Flags,  # out, (rows,)
    last_row: Integers,  # scratch, (keys,), all -1: the last row that offered each item
) -> None:
    choice = 0
    for row in range(len(sizes)):
        size, repeated = 0, False
        for offer in range(offsets[row], offsets[row + 1]):
            item = items[offer]
            if item == EMPTY or last_row[item] == row:
                counts[offer] = False
                repeated |= item != EMPTY
            else:
                counts[offer], last_row[item] = True, row
                size += 1
        sizes[row], repeats[row] = size, repeated
        while choice < len(choices) and row_of_choice[choice] == row:
            offered[choice] = choices[choice] == NO_PURCHASE or last_row[choices[choice]] == row
            choice += 1
