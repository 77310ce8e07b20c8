"""Patterns such as price.{item}, which stand for a wide table's column for each item."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.preparation.feature_names import without_logarithm
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.table import Table

_ITEM = "{item}"
_JOINT = r"[\s_.:\-]"  # what stands between a feature and an item in a column's name
_SPACING = r"[\s_\-]+"  # any of these stands for any other


@dataclass(frozen=True)
class Feature:
    """What one --feature asks for."""

    name: str  # in the log
    pattern: str


@dataclass(frozen=True)
class ItemColumns:
    """The columns that follow one pattern."""

    pattern: str
    by_item: dict[str, str]

    def column(self, item: str) -> str | None:
        """The item's column. Headers may differ from each other and the cells in case and spacing."""
        if item in self.by_item:
            return self.by_item[item]
        for spelling, column in self.by_item.items():
            if name_key(spelling) == name_key(item):
                return column
        return None


def find_columns(table: Table, pattern: str, flag: str) -> ItemColumns:
    """Find the columns that follow the pattern, which was given to `flag`."""
    if by_item := _matches(table, pattern):
        return ItemColumns(pattern, by_item)
    raise DataError(
        f"{table.name} has no column like '{pattern}'. {table.list_columns()} Give {flag} a pattern "
        "such as 'price.{item}' or '{item}_AV'."
    )


def patterns_among(columns: Sequence[str], items: Sequence[str]) -> list[str]:
    """The patterns that have one of these columns for each of two or more items."""
    if len(items) < 2:
        return []
    present = set(columns)
    candidates = [column.replace(items[0], _ITEM) for column in columns if items[0] in column]
    return [
        pattern
        for pattern in candidates
        if pattern != _ITEM and all(pattern.replace(_ITEM, item) in present for item in items)
    ]


def _matches(table: Table, pattern: str) -> dict[str, str]:
    """Each item's column, by the first meaning of the pattern that any column follows."""
    for regex in _regexes(pattern):
        by_item = {}
        for column in table.frame.columns:
            if match := re.fullmatch(regex, column, re.IGNORECASE):
                by_item[match[1].strip()] = column
        if by_item:
            return by_item
    return {}


def _regexes(pattern: str) -> list[str]:
    """What the pattern may mean, likeliest first. The one group of each regex is the item."""
    if _ITEM in pattern:
        before, _, after = pattern.partition(_ITEM)
        return [f"{_with_any_spacing(before)}(.+){_with_any_spacing(after)}"]
    name = re.escape(pattern)
    return [
        f"{name}{_JOINT}+(.+)",  # price.tea
        f"(.+?){_JOINT}+{name}",  # tea.price
        rf"{name}(\d+)",  # price1
    ]


def _with_any_spacing(text: str) -> str:
    words = re.split(_SPACING, text)
    return _SPACING.join(re.escape(word) for word in words)


def parse_feature(table: Table, feature: str) -> Feature:
    """Read NAME=PATTERN, or a pattern alone, whose name is what is left of it without the item.

    `log(PATTERN)` is that pattern, unless the table's own columns are logarithms.
    """
    if not _matches(table, feature):
        feature = without_logarithm(feature)
    name, equals, pattern = feature.partition("=")
    if equals and _ITEM not in name:
        return Feature(name, pattern)
    name = re.sub(rf"{_JOINT}*{re.escape(_ITEM)}{_JOINT}*", "_", feature).strip("_")
    if not name:
        raise UsageError(f"--feature {feature} has no name. Write it as NAME={feature}.")
    return Feature(name, pattern=feature)
