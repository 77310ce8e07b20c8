"""From the cells of the log's ids to an `Attribute`. docs/attribute-tables.md gives the rules."""

import logging

import polars as pl

from mmnl_cli.model.attributes.attribute import ANY_NUMBER, GAP, NO, YES, Attribute, Level, Reading
from mmnl_cli.model.attributes.cells import Unit, is_called_an_amount, keys, separator_of, unit_of
from mmnl_cli.model.attributes.slope import Slope
from mmnl_cli.tables.cells.scalars import flags_or_null, is_missing

logger = logging.getLogger(__name__)

MOST_LEVELS = 10_000  # of one attribute

_FEW_LEVELS = 50  # among more, a level of a single id is left to that id's own part
_FEW_NUMBERS = 20  # distinct ones, which are then levels too
_IDS_PER_CODE = 3  # whole numbers that recur so often may be codes, and so are levels however many they are
_NAMES = {GAP: "(blank)", ANY_NUMBER: "(a number)"}


def recognise(cells: pl.Series, table_name: str) -> Attribute | None:
    """The attribute that a column amounts to, or None if it does not tell the ids apart."""
    reading = _reading(cells)
    values = reading.values(cells).unique(["row", "key"], maintain_order=True)
    levels = _levels(values, reading, f"{table_name}: '{cells.name}'")
    numbers = values["number"].drop_nulls()
    slope = Slope.of(numbers.to_numpy()) if numbers.n_unique() > 1 else None
    attribute = Attribute(cells.name, reading, levels, slope)
    return attribute if slope or attribute.levels_with_terms else None


def _reading(cells: pl.Series) -> Reading:
    filled = cells.filter(~is_missing(cells))
    if filled.is_empty():
        return Reading("text")
    if _are_flags(filled.unique()):
        return Reading("flag")
    if unit := unit_of(filled):
        return _reading_of_numbers(filled, unit)
    if separator := separator_of(filled):
        return Reading("tags", separator=separator)
    return Reading("text")


def _are_flags(spellings: pl.Series) -> bool:
    """Whether all are yes or no. Two words for yes with none for no, such as x and y, are something else."""
    flags = flags_or_null(spellings)
    if flags.has_nulls():
        return False
    return flags.n_unique() == 2 or (bool(flags.all()) and keys(spellings).n_unique() == 1)


def _reading_of_numbers(filled: pl.Series, unit: Unit) -> Reading:
    numbers = unit.numbers(filled.unique()).drop_nulls().unique()
    if unit.is_name and len(numbers) <= 2:
        return Reading("text")
    are_few = len(numbers) <= min(_FEW_NUMBERS, len(filled) / 2)
    is_amount = unit != Unit() or is_called_an_amount(filled.name) or (numbers != numbers.round()).any()
    may_be_codes = not is_amount and len(numbers) <= len(filled) / _IDS_PER_CODE
    are_levels = len(numbers) > 2 and (are_few or may_be_codes or unit.is_name)  # a slope says all of two
    return Reading("number", unit=unit, numbers_are_levels=are_levels)


def _levels(values: pl.DataFrame, reading: Reading, subject: str) -> tuple[Level, ...]:
    """The levels that are worth keeping, in order of their numbers or names, with any gap last."""
    spellings = values.group_by("key", "cell").agg(pl.len(), pl.col("number").first())
    commonest_first = spellings.sort("len", "cell", descending=[True, False])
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


def _base_level(level_keys: list[str], reading: Reading) -> str | None:
    """The level that needs no term, because the others' terms say all that there is to say."""
    if ANY_NUMBER in level_keys:
        return ANY_NUMBER
    if reading.kind == "tags":
        return GAP
    if len(level_keys) != 2:
        return None
    if GAP in level_keys:
        return GAP
    return NO if YES in level_keys else level_keys[0]
