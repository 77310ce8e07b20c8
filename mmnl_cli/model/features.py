"""How a table's columns become the values of a model's features, and the way back.

Logs, revenues tables and plans all give a column in the user's own terms, such as a price or the name of a
level. The formula in docs/model.md takes numbers, one for each feature.

Features that say where an offer was shown, such as its position on a page.

They are learned like any other. But where an item last happened to stand says nothing about the item, so
whatever compares items gives all of them the same value.
"""

import logging
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.messages import listed
from mmnl_cli.model.contents import ModelContents
from mmnl_cli.model.metadata import FeatureColumnRecord, FeatureKind, LoggedOffers
from mmnl_cli.model.rows import Detail, positions
from mmnl_cli.tables.cells.scalars import BadCell, distinct_values, first, folded, is_missing, parse_flags
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

_GAPS_THAT_ARE_LEVELS = ["none", "-"]  # among numbers they mean no value, but a display can well be "none"
_PRICE = re.compile(r"price|cost|fare", re.IGNORECASE)
_DIGITS = 12  # that survive a logarithm and its inverse


@dataclass(frozen=True)
class Encoded:
    """Cells as the values of features."""

    numbers: Floats  # (features, cells) NaN where a cell is empty or cannot be used
    unseen_levels: Sequence[str] = ()  # which count as the base level


@dataclass(frozen=True)
class FeatureColumn:
    """One `--feature`: the column that it reads, and what it makes of the cells."""

    name: str  # as it was given to --feature
    column: str
    kind: FeatureKind = "number"
    levels: tuple[str, ...] = ()  # the base level first, which has no feature of its own

    @property
    def ids(self) -> list[str]:
        """The ids of its features in the model."""
        if self.kind == "levels":
            return [f"{self.column}={level}" for level in self.levels[1:]]
        return [self.name]

    @property
    def is_price(self) -> bool:
        """Whether it is an amount that the customer pays, going by its name."""
        return self.kind in ("number", "log") and _PRICE.search(self.column) is not None

    @property
    def expects(self) -> str:
        """What a cell has to hold, for a message."""
        return {
            "number": "a finite number",
            "log": f"a number above 0, as {self.name} needs",
            "flag": "yes or no",
            "levels": "the name of a level",
        }[self.kind]

    def encode(self, table: Table, cells: pl.Series, offsets: Integers | None = None) -> Encoded:
        """Turn cells of the table into numbers. `offsets` is for elements of lists, as in `as_numbers`."""
        if self.kind == "levels":
            return self._indicators(as_levels(table, cells))
        numbers = table.as_numbers(cells, offsets)
        if self.kind == "flag" and numbers.has_nulls():
            numbers = numbers.fill_null(yes_or_no(cells.cast(pl.String)))
        values = numbers.to_numpy()
        if self.kind == "log":
            values = np.log(values, out=np.full(len(values), np.nan), where=values > 0)
        return Encoded(values[None])

    def read(self, table: Table) -> dict[str, pl.Series]:
        """Each feature's values by its id, from a table that has one offer in a row.

        An empty cell gives null. Raises DataError for one that cannot be used, and warns of unseen levels.
        """
        cells = table.column(self.column)
        encoded = self.encode(table, cells)
        unusable = pl.Series(np.isnan(encoded.numbers[0])) & ~is_missing(cells)
        if unusable.any():
            cause = f"'{cells.name}' is '{cells[first(unusable)]}', which is not {self.expects}"
            table.refuse(unusable, cause, "Correct it, or remove the row.")
        self.warn_of_unseen(encoded.unseen_levels, table.name)
        rows = zip(self.ids, encoded.numbers, strict=True)
        return {feature: pl.Series(values, nan_to_null=True) for feature, values in rows}

    def decode(self, numbers: Floats) -> pl.Series:
        """The cells that give these (features, cells) numbers."""
        if self.kind == "levels":
            level_numbers = np.arange(1, len(self.levels)) @ (numbers == 1)
            return pl.Series(self.levels).gather(level_numbers)
        if self.kind == "log":
            return _exp(numbers[0])
        return pl.Series(numbers[0])

    def warn_of_unseen(self, levels: Sequence[str], table_name: str) -> None:
        """Say that the model lacks these levels, if there are any."""
        if levels:
            logger.warning(
                "%s: the model has not seen %s as a level of '%s', and takes that for the base level, '%s'. "
                "Check the spelling, or refit.",
                table_name,
                listed(sorted(levels)),
                self.column,
                self.levels[0],
            )

    def record(self) -> FeatureColumnRecord:
        """What a model's metadata keep of it."""
        return {"name": self.name, "column": self.column, "kind": self.kind, "levels": list(self.levels)}

    def _indicators(self, cells: pl.Series) -> Encoded:
        spellings = distinct_values(cells)
        level_of_spelling = positions(level_keys(spellings), level_keys(pl.Series(self.levels)))
        unseen = spellings.filter(level_of_spelling == len(self.levels))
        level_of_cell = np.append(level_of_spelling, np.nan)[positions(cells, spellings)]
        numbers = (level_of_cell == np.arange(1, len(self.levels))[:, None]).astype(float)
        numbers[:, np.isnan(level_of_cell)] = np.nan
        return Encoded(numbers, unseen.to_list())


def feature_columns(model: ModelContents) -> list[FeatureColumn]:
    """The columns of a model's features, in their order. By default, a feature's id is its column."""
    if "feature_columns" not in model.info:
        return [FeatureColumn(name, name) for name in model.features.ids]
    return [
        FeatureColumn(record["name"], record["column"], record["kind"], tuple(record["levels"]))
        for record in model.info["feature_columns"]
    ]


def feature_ids(columns: Iterable[FeatureColumn]) -> list[str]:
    """The ids of all the columns' features, in order."""
    return [feature for column in columns for feature in column.ids]


def column_of_each_feature(columns: Iterable[FeatureColumn]) -> list[FeatureColumn]:
    """The columns with each repeated once for each of its features."""
    return [column for column in columns for _ in column.ids]


def logarithms(columns: Iterable[FeatureColumn]) -> Flags:
    """Mark the (features,) that are the logarithms of their columns."""
    return np.array([column.kind == "log" for column in column_of_each_feature(columns)], np.bool_)


def item_values(model: ModelContents, name: Detail) -> Floats:
    """A column that the model has in the columns' own units as (items, features) values, or NaN."""
    shape = (len(model.items), len(model.features))
    stored = model.items.details.get(name, np.zeros(0))
    values = stored.reshape(shape).copy() if stored.size else np.full(shape, np.nan)
    return np.log(values, out=values, where=logarithms(feature_columns(model)))


def in_own_units(columns: Iterable[FeatureColumn], values: Floats) -> Floats:
    """Undo the logarithms among (features, offers) values, so that log(price) has the price."""
    marked = logarithms(columns)
    if not marked.any():
        return values
    undone = values.copy()
    for feature in np.flatnonzero(marked):
        undone[feature] = _exp(values[feature]).to_numpy()
    return undone


def as_columns(columns: Iterable[FeatureColumn], values: Floats) -> dict[str, pl.Series]:
    """The cells that give these (features, offers) values, by the name of their column."""
    cells: dict[str, pl.Series] = {}
    start = 0
    for column in columns:
        stop = start + len(column.ids)
        cells.setdefault(column.column, column.decode(values[start:stop]))
        start = stop
    return cells


def as_levels(table: Table, cells: pl.Series) -> pl.Series:
    """The cells as the names of levels, with null for an empty one, NA and the like."""
    names = table.as_ids(cells)
    spellings = distinct_values(names)
    gaps = spellings.filter(is_missing(spellings) & ~level_keys(spellings).is_in(_GAPS_THAT_ARE_LEVELS))
    return names.set(names.is_in(gaps.implode()).fill_null(False), None)


def level_keys(levels: pl.Series) -> pl.Series:
    """The form in which levels are compared. People type them, so End and end are one."""
    return folded(levels).str.to_lowercase()


def yes_or_no(words: pl.Series) -> pl.Series:
    """A 1 for each yes and a 0 for each no, however they are spelled, and null for anything else."""

    def meaning(word: str) -> bool | None:
        try:
            flag: bool | None = parse_flags(pl.Series([word]))[0]
        except BadCell:
            return None
        return flag

    spellings = distinct_values(words)
    meanings = pl.Series([meaning(word) for word in spellings], dtype=pl.Boolean).cast(pl.Float64)
    return words.replace_strict(spellings, meanings, default=None, return_dtype=pl.Float64)


def _exp(logarithms: Floats) -> pl.Series:
    """Undo a logarithm, without the rounding error that would turn 2.4 into 2.4000000000000004."""
    return pl.Series(np.exp(logarithms)).round_sig_figs(_DIGITS)


_PLACE = re.compile(
    r"""
    position | placement                  # anywhere in the name
    | (?<![a-z]) (pos|slot) (?![a-z])     # as a word of its own
    | ^ (log[\W_]*)? (rank|place) \W* $   # as the whole name, or its logarithm
    """,
    re.IGNORECASE | re.VERBOSE,
)
_NOT_A_PLACE = re.compile(r"price|cost|fare|(com|dis|ex|pro)position", re.IGNORECASE)


def placement_values(model: ModelContents, max_size: int | None = None) -> dict[str, float]:
    """The value that every item is given, for each feature of placement by name.

    That is the mean over the best `max_size` places of the logged assortments, or over all of them. A model
    without logged assortments has the mean of its items' latest values. Named places are all held at their
    base level.
    """
    latest = item_values(model, "latest")
    columns = column_of_each_feature(feature_columns(model))
    held = {}
    for feature, (name, column) in enumerate(zip(model.features.ids, columns, strict=True)):
        if not _is_placement(model, feature, column):
            continue
        if column.kind == "levels":
            held[name] = 0.0
        elif model.logged is not None:
            higher_is_better = model.features.intercepts[feature] > 0
            held[name] = _mean_of_best_places(model.logged, feature, higher_is_better, max_size)
        elif not np.isnan(latest).all():
            held[name] = float(np.nanmean(latest[:, feature]))
    return held


def latest_values(model: ModelContents, max_size: int | None = None) -> Floats:
    """The (items, features) values last logged, or NaN where there is none.

    Features of placement are held equal, at their `placement_values`.
    """
    values = item_values(model, "latest")
    held = placement_values(model, max_size)
    for feature, name in enumerate(model.features.ids):
        if name in held:
            values[:, feature] = held[name]
    return values


def latest_or_average(model: ModelContents) -> Floats:
    """The (items, features) values last logged. A cold item has none, and gets the others' mean."""
    latest = np.ma.masked_invalid(latest_values(model))
    return np.where(latest.mask, latest.mean(axis=0).filled(0), latest.data)


def _is_placement(model: ModelContents, feature: int, column: FeatureColumn) -> bool:
    name = column.column
    if _NOT_A_PLACE.search(name):
        return False
    if _PLACE.search(name):
        return True
    return model.logged is not None and _numbers_the_offers(model.logged, feature, column)


def _numbers_the_offers(logged: LoggedOffers, feature: int, column: FeatureColumn) -> bool:
    """Whether the values of every assortment are 1, 2, 3 and so on, or 0, 1, 2, in some order."""
    if column.kind == "levels" or logged.sizes.max() <= 2:  # a flag would pass for the numbers 0 and 1
        return False
    values = column.decode(logged.features[[feature]]).to_numpy()
    rising = values[np.lexsort([values, _rows(logged)])]
    counted_from = rising - _places(logged)
    return bool((counted_from == 0).all() or (counted_from == 1).all())


def _mean_of_best_places(
    logged: LoggedOffers, feature: int, higher_is_better: bool, max_size: int | None
) -> float:
    values = logged.features[feature]
    rows = _rows(logged)
    best_first = values[np.lexsort([-values if higher_is_better else values, rows])]
    among_best = _places(logged) < (max_size or np.inf)
    return float(np.average(best_first[among_best], weights=logged.weights[rows][among_best]))


def _rows(logged: LoggedOffers) -> Integers:
    """The observation that each offer belongs to."""
    return np.arange(len(logged.types)).repeat(logged.sizes)


def _places(logged: LoggedOffers) -> Integers:
    """The place of each offer within its observation, from 0."""
    return np.arange(len(logged.items)) - logged.offsets[:-1].repeat(logged.sizes)
