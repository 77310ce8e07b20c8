"""One attribute: its levels and its slope, how they are found in a column, and where a cell stands on them.

docs/attributes.md gives the rules.
"""

import logging
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
import polars as pl

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.model.attribute_cells import (
    Unit,
    is_called_an_amount,
    level_keys,
    number_keys,
    separator_of,
    split_tags,
    unit_of,
)
from mmnl_cli.model.rows import positions
from mmnl_cli.tables.scalar_cells import flags_or_null, is_missing

logger = logging.getLogger(__name__)

# The keys of levels that no cell spells out. A cell's own key has no capitals.
GAP = "GAP"
YES = "YES"
NO = "NO"
ANY_NUMBER = "NUMBER"  # all of them, where they are too many to be levels

MOST_LEVELS = 10_000  # of one attribute
_FEW_LEVELS = 50  # among more, a level of a single id is left to that id's residual
_FEW_NUMBERS = 20  # distinct ones, which are then levels too
_IDS_PER_CODE = 3  # whole numbers that recur so often may be codes, and so are levels however many they are
_NAMES = {GAP: "(blank)", ANY_NUMBER: "(a number)"}

_FENCE = 3.0  # interquartile ranges beyond a quartile: Tukey's "far out"
_EXTRAPOLATION = 0.5  # of the range of the log's values, on either side
_LARGEST_TERM = 4.0  # which a rare value among equal ones would far exceed
_LONG_TAIL = 3.0  # how much further the top values are from the median than the bottom ones
_FEWEST_FOR_A_TAIL = 10  # distinct values


@dataclass(frozen=True)
class Slope:
    """How an attribute's numbers become one term.

    The term is (x − centre) / scale, where x is the number winsorised at its limits, or the log of that.
    The scale is two standard deviations, which makes the term vary as a balanced flag does (Gelman 2008).
    """

    low: float  # in the column's own units
    high: float
    logarithm: bool
    centre: float
    scale: float

    @classmethod
    def of(cls, numbers: Floats) -> Self:
        """Make the slope for the numbers of the log's ids, which must not all be equal."""
        logarithm = _has_long_tail(numbers)
        values = np.log(numbers) if logarithm else numbers
        low, high = _limits(values)
        held = values.clip(low, high)
        if logarithm:
            low, high = np.exp([low, high])
        centre = held.mean()
        scale = max(2 * held.std(), np.abs(held - centre).max() / _LARGEST_TERM)
        return cls(float(low), float(high), logarithm, float(centre), float(scale))

    def term(self, numbers: Floats) -> Floats:
        """Return the term's value at each number."""
        held = numbers.clip(self.low, self.high)
        return ((np.log(held) if self.logarithm else held) - self.centre) / self.scale


def _has_long_tail(numbers: Floats) -> bool:
    """Say whether the numbers are positive and spread by ratios, as a whole shop's prices are."""
    if numbers.min() <= 0 or len(np.unique(numbers)) < _FEWEST_FOR_A_TAIL:
        return False
    bottom, median, top = np.quantile(numbers, [0.05, 0.5, 0.95], method="nearest")
    return bool(top > 2 * median and top - median > _LONG_TAIL * (median - bottom))


def _limits(values: Floats) -> tuple[float, float]:
    """Return the range beyond which a value is an outlier, or too far out for the slope to hold."""
    lower, upper = np.quantile(values, [0.25, 0.75])
    if lower == upper:  # most ids have one value, such as a discount of 0
        lower, upper = np.quantile(np.unique(values), [0.25, 0.75])
    fence = _FENCE * (upper - lower)
    margin = _EXTRAPOLATION * np.ptp(values)
    return max(lower - fence, values.min() - margin), min(upper + fence, values.max() + margin)


@dataclass(frozen=True)
class Level:
    """A value that some of the log's ids have, or one of their tags."""

    key: str  # the same however it is written
    name: str  # as it is most often written
    share: float  # of the log's ids for which the attribute is known
    has_term: bool  # of two levels only one has a term, since it says all
    number: float | None = None  # if the attribute is a number


@dataclass(frozen=True)
class CellFormat:
    """How an attribute's cells are read."""

    kind: Literal["text", "flag", "tags", "number"]
    separator: str | None = None  # of tags
    unit: Unit | None = None  # of numbers
    numbers_are_levels: bool = False

    def values(self, cells: pl.Series) -> pl.DataFrame:
        """Return the `row`, `cell`, `key` and `number` of each cell, or of each tag. No tags are a gap."""
        values = cells.to_frame("cell").with_row_index("row")
        if self.separator:
            tags = split_tags(cells, self.separator)
            values = values.select("row").join(tags, on="row", how="left", maintain_order="left_right")
        distinct = values["cell"].unique()
        return values.join(self._meanings(distinct), on="cell", nulls_equal=True, maintain_order="left")

    def _meanings(self, cells: pl.Series) -> pl.DataFrame:
        number = self.unit.numbers(cells) if self.unit else pl.lit(None, pl.Float64)
        read = cells.to_frame("cell").with_columns(number=number)
        read = read.with_columns(key=level_keys(cells.set(read["number"].is_not_null(), None)))
        key = pl.col("key")
        if self.kind == "flag":
            key = pl.lit(flags_or_null(cells)).replace_strict({True: YES, False: NO}, default=key)
        if self.kind == "number":
            of_number = pl.lit(number_keys(read["number"]) if self.numbers_are_levels else ANY_NUMBER)
            key = pl.when(pl.col("number").is_null()).then(key).otherwise(of_number)
        is_gap = is_missing(cells) if self.kind in ("flag", "number") else cells.is_null()
        return read.with_columns(key=pl.when(is_gap).then(pl.lit(GAP)).otherwise(key))


@dataclass(frozen=True)
class Entries:
    """An attribute's terms for some cells, before the levels' shares are taken off."""

    rows: Integers  # (entries,)
    terms: Integers  # (entries,) counted within the attribute
    values: Floats  # (entries,)
    known: Integers  # the rows from which the shares are to be taken off; in others, the levels' terms are 0


@dataclass(frozen=True)
class Attribute:
    """A column, as a fit made terms of it: first those of its levels, and then its slope."""

    name: str
    reading: CellFormat
    levels: tuple[Level, ...]
    slope: Slope | None = None

    @property
    def levels_with_terms(self) -> list[Level]:
        """The levels that have a term, in the order of the terms."""
        return [level for level in self.levels if level.has_term]

    def entries(self, cells: pl.Series) -> Entries:
        """Return the terms of these cells. A level that the attribute lacks has none."""
        values = self.values(cells)
        rows = values["row"].to_numpy().astype(np.int64)
        level = values["level"].to_numpy()
        has_term = np.array([*(level.has_term for level in self.levels), False])
        marked = has_term[level]
        known = rows[level < len(self.levels)]
        terms = (has_term.cumsum() - 1)[level[marked]]
        if self.slope is None:
            return Entries(rows[marked], terms, np.ones(len(terms)), known)

        numbers = values["number"].to_numpy()
        numbered = ~np.isnan(numbers)
        return Entries(
            rows=np.append(rows[marked], rows[numbered]),
            terms=np.append(terms, np.full(numbered.sum(), has_term.sum())),
            values=np.append(np.ones(len(terms)), self.slope.term(numbers[numbered])),
            known=known,
        )

    def values(self, cells: pl.Series) -> pl.DataFrame:
        """Return `CellFormat.values` with the `level` of each: for an unknown one, the number of levels."""
        values = self.reading.values(cells)
        known = pl.Series([level.key for level in self.levels], dtype=pl.String)
        if self.reading.kind == "flag" and NO not in known:  # the log's table left a blank for no
            values = values.with_columns(pl.col("key").replace(NO, GAP))
        if self.reading.kind == "tags":
            values = values.unique(["row", "key"], maintain_order=True)
        return values.with_columns(level=positions(values["key"], known))


def attribute_of(cells: pl.Series, table_name: str) -> Attribute | None:
    """Return the attribute that a column amounts to, or None if it does not tell the ids apart."""
    reading = _format(cells)
    values = reading.values(cells).unique(["row", "key"], maintain_order=True)
    levels = _levels(values, reading, f"{table_name}: '{cells.name}'")
    numbers = values["number"].drop_nulls()
    slope = Slope.of(numbers.to_numpy()) if numbers.n_unique() > 1 else None
    attribute = Attribute(cells.name, reading, levels, slope)
    return attribute if slope or attribute.levels_with_terms else None


def _format(cells: pl.Series) -> CellFormat:
    filled = cells.filter(~is_missing(cells))
    if filled.is_empty():
        return CellFormat("text")
    if _are_flags(filled.unique()):
        return CellFormat("flag")
    if unit := unit_of(filled):
        return _format_of_numbers(filled, unit)
    if separator := separator_of(filled):
        return CellFormat("tags", separator=separator)
    return CellFormat("text")


def _are_flags(distinct: pl.Series) -> bool:
    """Say whether all are yes or no. Two words for yes with none for no, such as x and y, are not."""
    flags = flags_or_null(distinct)
    if flags.has_nulls():
        return False
    return flags.n_unique() == 2 or (bool(flags.all()) and level_keys(distinct).n_unique() == 1)


def _format_of_numbers(filled: pl.Series, unit: Unit) -> CellFormat:
    numbers = unit.numbers(filled.unique()).drop_nulls().unique()
    if unit.is_name and len(numbers) <= 2:
        return CellFormat("text")
    are_few = len(numbers) <= min(_FEW_NUMBERS, len(filled) / 2)
    is_amount = unit != Unit() or is_called_an_amount(filled.name) or (numbers != numbers.round()).any()
    may_be_codes = not is_amount and len(numbers) <= len(filled) / _IDS_PER_CODE
    are_levels = len(numbers) > 2 and (are_few or may_be_codes or unit.is_name)  # a slope says all of two
    return CellFormat("number", unit=unit, numbers_are_levels=are_levels)


def _levels(values: pl.DataFrame, reading: CellFormat, subject: str) -> tuple[Level, ...]:
    """Return the levels that are worth keeping, in order of their numbers or names, with any gap last."""
    forms = values.group_by("key", "cell").agg(pl.len(), pl.col("number").first())
    commonest_first = forms.sort("len", "cell", descending=[True, False])
    levels = commonest_first.group_by("key").agg(pl.col("cell", "number").first(), pl.col("len").sum())
    if len(levels) > _FEW_LEVELS:
        levels = levels.filter(pl.col("len") > 1)
    if len(levels) > MOST_LEVELS:
        logger.warning(
            "%s has %s levels, and the limit is %s. The rarest count as unknown. Merge them, or leave the "
            "column out by naming the others with --attribute.",
            subject,
            f"{len(levels):,}",
            f"{MOST_LEVELS:,}",
        )
        levels = levels.sort("len", "key", descending=[True, False]).head(MOST_LEVELS)
    known = values.filter(pl.col("key").is_in(levels["key"].implode()))["row"].n_unique()
    levels = levels.sort(pl.col("key") == GAP, "number", "key", nulls_last=True)
    base = _base_level(levels["key"].to_list(), reading)
    return tuple(
        Level(
            key=key,
            name=_NAMES.get(key, cell),
            share=count / known,
            has_term=key != base and count < known,
            number=None if key == ANY_NUMBER else number,
        )
        for key, cell, number, count in levels.iter_rows()
    )


def _base_level(keys: list[str], reading: CellFormat) -> str | None:
    """Return the level that needs no term, because the others' terms say all that there is to say."""
    if ANY_NUMBER in keys:
        return ANY_NUMBER
    if reading.kind == "tags":
        return GAP
    if len(keys) != 2:
        return None
    if GAP in keys:
        return GAP
    return NO if YES in keys else keys[0]
