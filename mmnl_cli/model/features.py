"""A model's features: how a table's columns become their values and back, and each item's latest values.

Logs, revenues tables and plans all give a column in the user's own terms, such as a price or the name of a
level. The formula in docs/model.md takes numbers, one for each feature.

A feature of *placement* says where an offer was shown, such as its position on a page. It is learned like any
other. But where an item last happened to stand says nothing about the item, so whatever compares items gives
all of them the same value.
"""

import logging
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.messages import listed
from mmnl_cli.model.attribute_cells import level_keys
from mmnl_cli.model.contents import ModelContents
from mmnl_cli.model.metadata import FeatureColumnRecord, FeatureKind, LoggedOffers
from mmnl_cli.model.rows import Detail, positions
from mmnl_cli.tables.scalar_cells import (
    distinct_values,
    first,
    flags_or_null,
    is_missing,
    parse_levels,
    trimmed,
)
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

_PRICE = re.compile(r"price|cost|fare", re.IGNORECASE)
_DIGITS = 12  # that survive a logarithm and its inverse
_PLACEMENT = re.compile(
    r"""
    position | placement                  # anywhere in the name
    | (?<![a-z]) (pos|slot) (?![a-z])     # as a word of its own
    | ^ (log[\W_]*)? (rank|place) \W* $   # as the whole name, or its logarithm
    """,
    re.IGNORECASE | re.VERBOSE,
)
_NOT_A_PLACEMENT = re.compile(r"price|cost|fare|(com|dis|ex|pro)position", re.IGNORECASE)


@dataclass(frozen=True)
class EncodedCells:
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
        """The ids of the column's features in the model."""
        if self.kind == "levels":
            return [f"{self.column}={level}" for level in self.levels[1:]]
        return [self.name]

    @property
    def is_price(self) -> bool:
        """Whether the column is an amount that the customer pays, going by its name."""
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

    def encode(self, table: Table, cells: pl.Series, offsets: Integers | None = None) -> EncodedCells:
        """Turn cells of the table into numbers. `offsets` is for elements of lists, as in `as_numbers`."""
        if self.kind == "levels":
            return self._indicators(as_levels(table, cells))
        numbers = table.as_numbers(cells, offsets)
        if self.kind == "flag" and numbers.has_nulls():
            numbers = numbers.fill_null(yes_or_no(cells.cast(pl.String)))
        values = numbers.to_numpy()
        if self.kind == "log":
            values = np.log(values, out=np.full(len(values), np.nan), where=values > 0)
        return EncodedCells(values[None])

    def read(self, table: Table) -> dict[str, pl.Series]:
        """Return each feature's values by its id, from a table that has one offer in a row.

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
        """Return the cells that give these (features, cells) numbers."""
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
        """Return what a model's metadata keep of the column."""
        return {"name": self.name, "column": self.column, "kind": self.kind, "levels": list(self.levels)}

    @classmethod
    def from_record(cls, record: FeatureColumnRecord) -> Self:
        """Undo `record`."""
        return cls(record["name"], record["column"], record["kind"], tuple(record["levels"]))

    def _indicators(self, cells: pl.Series) -> EncodedCells:
        distinct = distinct_values(cells)
        level_of_name = positions(level_keys(distinct), level_keys(pl.Series(self.levels)))
        unseen = distinct.filter(level_of_name == len(self.levels))
        level_of_cell = np.append(level_of_name, np.nan)[positions(cells, distinct)]
        numbers = (level_of_cell == np.arange(1, len(self.levels))[:, None]).astype(float)
        numbers[:, np.isnan(level_of_cell)] = np.nan
        return EncodedCells(numbers, unseen.to_list())


def feature_columns(model: ModelContents) -> list[FeatureColumn]:
    """Return the columns of a model's features, in their order. By default, a feature's id is its column."""
    if "feature_columns" not in model.info:
        return [FeatureColumn(name, name) for name in model.features.ids]
    return list(map(FeatureColumn.from_record, model.info["feature_columns"]))


def feature_ids(columns: Iterable[FeatureColumn]) -> list[str]:
    """Return the ids of all the columns' features, in order."""
    return [feature for column in columns for feature in column.ids]


def column_of_each_feature(columns: Iterable[FeatureColumn]) -> list[FeatureColumn]:
    """Return the columns with each repeated once for each of its features."""
    return [column for column in columns for _ in column.ids]


def _logarithms(columns: Iterable[FeatureColumn]) -> Flags:
    """Mark the (features,) that are the logarithms of their columns."""
    return np.array([column.kind == "log" for column in column_of_each_feature(columns)], np.bool_)


def item_values(model: ModelContents, name: Detail) -> Floats:
    """Return a detail such as `latest`, stored in the columns' units, as (items, features) values or NaN."""
    shape = (len(model.items), len(model.features))
    stored = model.items.details.get(name, np.zeros(0))
    values = stored.reshape(shape).copy() if stored.size else np.full(shape, np.nan)
    return np.log(values, out=values, where=_logarithms(feature_columns(model)))


def in_own_units(columns: Iterable[FeatureColumn], values: Floats) -> Floats:
    """Undo the logarithms among (features, offers) values, so that log(price) has the price."""
    marked = _logarithms(columns)
    if not marked.any():
        return values
    undone = values.copy()
    for feature in np.flatnonzero(marked):
        undone[feature] = _exp(values[feature]).to_numpy()
    return undone


def as_columns(columns: Iterable[FeatureColumn], values: Floats) -> dict[str, pl.Series]:
    """Return the cells that give these (features, offers) values, by the name of their column."""
    cells: dict[str, pl.Series] = {}
    start = 0
    for column in columns:
        stop = start + len(column.ids)
        cells.setdefault(column.column, column.decode(values[start:stop]))
        start = stop
    return cells


def as_levels(table: Table, cells: pl.Series) -> pl.Series:
    """Return the cells as the names of levels, with null for an empty one, NA and the like."""
    return parse_levels(table.as_ids(cells))


def yes_or_no(words: pl.Series) -> pl.Series:
    """Return 1 for each yes and 0 for each no, however they are spelled, and null for anything else."""
    distinct = distinct_values(words)
    meanings = flags_or_null(trimmed(distinct)).cast(pl.Float64)
    return words.replace_strict(distinct, meanings, default=None, return_dtype=pl.Float64)


def _exp(logarithms: Floats) -> pl.Series:
    """Undo a logarithm, without the rounding error that would turn 2.4 into 2.4000000000000004."""
    return pl.Series(np.exp(logarithms)).round_sig_figs(_DIGITS)


def placement_values(model: ModelContents, max_size: int | None = None) -> dict[str, float]:
    """Return the value that every item is given, for each feature of placement by name.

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
            worse = -1 if model.features.intercepts[feature] > 0 else 1
            held[name] = _mean_of_best_places(model.logged, feature, worse, max_size)
        elif not np.isnan(latest).all():
            held[name] = float(np.nanmean(latest[:, feature]))
    return held


def latest_values(model: ModelContents, max_size: int | None = None) -> Floats:
    """Return the (items, features) values last logged, or NaN where there is none.

    Features of placement are held equal, at their `placement_values`.
    """
    values = item_values(model, "latest")
    held = placement_values(model, max_size)
    for feature, name in enumerate(model.features.ids):
        if name in held:
            values[:, feature] = held[name]
    return values


def latest_or_average(model: ModelContents) -> Floats:
    """Return the (items, features) values last logged. A cold item has none, and gets the others' mean."""
    return _filled_with_mean(latest_values(model))


def usual_values(model: ModelContents) -> Floats:
    """Return the (items + 1, features) usual values. An item that no log has shown has the others' mean."""
    values = item_values(model, "usual" if "usual" in model.items.details else "latest")
    return _filled_with_mean(np.vstack([values, np.full(len(model.features), np.nan)]))


def _filled_with_mean(values: Floats) -> Floats:
    """Replace each NaN among (items, features) values by its feature's mean, or by 0 if that has none."""
    known = np.ma.masked_invalid(values)
    return np.where(known.mask, known.mean(axis=0).filled(0), values)


def _is_placement(model: ModelContents, feature: int, column: FeatureColumn) -> bool:
    name = column.column
    if _NOT_A_PLACEMENT.search(name):
        return False
    if _PLACEMENT.search(name):
        return True
    return model.logged is not None and _is_position_number(model.logged, feature, column)


def _is_position_number(logged: LoggedOffers, feature: int, column: FeatureColumn) -> bool:
    """Say whether the values of every assortment are 1, 2, 3 and so on, or 0, 1, 2, in some order."""
    if column.kind == "levels" or logged.sizes.max() <= 2:  # a flag would pass for the numbers 0 and 1
        return False
    values = column.decode(logged.features[[feature]]).to_numpy()
    counted_from = _sorted_within_observations(logged, values) - _ranks(logged)
    return bool((counted_from == 0).all() or (counted_from == 1).all())


def _mean_of_best_places(logged: LoggedOffers, feature: int, worse: int, max_size: int | None) -> float:
    """Average the feature over each assortment's best places. `worse` is 1 if higher values are, else -1."""
    best_first = worse * _sorted_within_observations(logged, worse * logged.features[feature])
    weights = logged.weights.repeat(logged.sizes) * (_ranks(logged) < (max_size or np.inf))
    return float(np.average(best_first, weights=weights))


def _sorted_within_observations(logged: LoggedOffers, values: Floats) -> Floats:
    """Sort (offers,) values within each observation."""
    return values[np.lexsort([values, np.arange(len(logged.types)).repeat(logged.sizes)])]


def _ranks(logged: LoggedOffers) -> Integers:
    """Return the place of each offer within its observation, from 0."""
    return np.arange(len(logged.items)) - logged.offsets[:-1].repeat(logged.sizes)
