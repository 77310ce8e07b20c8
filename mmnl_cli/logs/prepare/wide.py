"""A wide table, with a row for each observation and columns for each item, to a log."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import polars as pl

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.logs.prepare.cases import case_details, check_feature_names, feature_column, to_log
from mmnl_cli.logs.prepare.input_table import (
    ExportOptions,
    read_export,
    read_types,
    required_column,
    screen_rows,
)
from mmnl_cli.logs.review.overlap import repeated_rows
from mmnl_cli.tables.cells.basics import first
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.sources import Source
from mmnl_cli.tables.table import Table

_ITEM = "{item}"
_JOINT = r"[\s_.:\-]"  # what stands between a feature and an item in a column's name
_SPACING = r"[\s_\-]+"  # any of these stands for any other
_ITEMS_SHOWN = 20  # in a message

_ByItem = dict[str, pl.Series]  # for each item, a value in every row


@dataclass(frozen=True, kw_only=True)
class WideOptions(ExportOptions):
    """The columns of a wide table. A pattern, such as price.{item}, stands for a column for each item."""

    choice_col: str = "choice"
    item_col: str | None = None  # a pattern that only names the items
    available_col: str | None = None  # a pattern
    weight_col: str | None = None
    features: Sequence[str] = ()  # each a pattern, NAME=PATTERN, or a name that the columns start or end with
    items: Sequence[str] = ()  # if not all that the patterns find
    codes: Sequence[tuple[str, str]] = ()  # (code in the choice column, item); an empty item is no purchase
    fill: float | None = None  # for a feature that has no column, or no value, for an item


def prepare_wide(sources: Source | Iterable[Source], options: WideOptions) -> pl.DataFrame:
    """Return the log, in the order of the rows."""
    features = [_parse_feature(feature) for feature in options.features]
    names = [feature.name for feature in features]
    check_feature_names(names)
    table = read_export(sources, options, [options.choice_col], only=False)
    choices = table.ids(required_column(table, options.choice_col, "choice"))

    feature_columns = [_find_columns(table, feature.pattern, "--feature") for feature in features]
    availability = None
    if options.available_col:
        availability = _find_columns(table, options.available_col, "--available-col")
    naming = None
    if options.item_col:
        naming = _find_columns(table, options.item_col, "--item-col")
    found = [columns for columns in (availability, naming, *feature_columns) if columns]
    items = _items(options, found, choices)

    choices = _decode(choices, options.codes, items)
    types = read_types(table, options)
    by_feature = availability in feature_columns
    available = {item: _available(table, availability, item, by_feature=by_feature) for item in items}
    values: dict[str, _ByItem] = {}
    for name, columns in zip(names, feature_columns, strict=True):
        values[name] = {item: _values(table, columns, item, options.fill) for item in items}

    bad = _bad_rows(table, options, types, choices, available, values)
    choice_col = table.column(options.choice_col).name
    occasion = [name for name in table.frame.columns if name != choice_col]
    bad |= repeated_rows(table, table.frame, occasion, options.keep, telling=choices.is_not_null())

    details = case_details(table, options, options.weight_col, names, cases=None)
    cases = pl.DataFrame([types.alias("type"), *details]).with_row_index("case")

    def offers_of(item: str) -> pl.DataFrame:
        item_values = {feature_column(index): values[name][item] for index, name in enumerate(names)}
        chosen = (choices == item).fill_null(False)
        offers = cases.with_columns(item=pl.lit(item), chosen=chosen, **item_values)
        return offers.filter(available[item] & ~bad)

    offers = pl.concat(offers_of(item) for item in items)
    return to_log(offers, [column.name for column in details], names, table.name)


@dataclass(frozen=True)
class _Feature:
    """What one --feature asks for."""

    name: str  # in the log
    pattern: str


@dataclass(frozen=True)
class _ItemColumns:
    """The columns that follow one pattern."""

    pattern: str
    by_item: dict[str, str]

    def column(self, item: str) -> str | None:
        """Return the item's column. Headers may differ from each other and the cells in case and spacing."""
        if item in self.by_item:
            return self.by_item[item]
        for spelling, column in self.by_item.items():
            if name_key(spelling) == name_key(item):
                return column
        return None


def _find_columns(table: Table, pattern: str, flag: str) -> _ItemColumns:
    """Find the columns that follow the pattern, which was given to `flag`."""
    for regex in _regexes(pattern):
        by_item = {}
        for column in table.frame.columns:
            if match := re.fullmatch(regex, column, re.IGNORECASE):
                by_item[match[1].strip()] = column
        if by_item:
            return _ItemColumns(pattern, by_item)
    raise DataError(
        f"{table.name} has no column like '{pattern}'. {table.list_columns()} Give {flag} a pattern "
        "such as 'price.{item}' or '{item}_AV'."
    )


def _regexes(pattern: str) -> list[str]:
    """Return what the pattern may mean, likeliest first. The one group of each regex is the item."""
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


def _parse_feature(feature: str) -> _Feature:
    """Read NAME=PATTERN, or a pattern alone, whose name is what is left of it without the item."""
    name, equals, pattern = feature.partition("=")
    if equals and _ITEM not in name:
        return _Feature(name, pattern)
    name = re.sub(rf"{_JOINT}*{re.escape(_ITEM)}{_JOINT}*", "_", feature).strip("_")
    if not name:
        raise UsageError(f"--feature {feature} has no name. Write it as NAME={feature}.")
    return _Feature(name, pattern=feature)


def _items(options: WideOptions, found: list[_ItemColumns], choices: pl.Series) -> list[str]:
    """Return the items: those that the user named, or else those of the codes and the columns found."""
    if options.items:
        return list(dict.fromkeys(options.items))
    coded = [item for _, item in options.codes if item]
    if not (found or coded):
        raise UsageError(
            "Nothing says what the items are. Give a pattern such as 'price.{item}' to --feature, "
            "--available-col or --item-col, or name each with --item."
        )
    # An id is spelled as the cells or the codes spell it, since a header's case means nothing.
    spelling = {name_key(item): item for item in [*choices.drop_nulls().unique().sort(), *coded]}
    items = list(coded)
    for columns in found:
        spellings_of = Counter(name_key(item) for item in columns.by_item)
        for item in columns.by_item:
            key = name_key(item)
            if spellings_of[key] == 1:
                items.append(spelling.setdefault(key, item))
            else:  # items such as a and A, which only their spelling tells apart
                items.append(item)
    return list(dict.fromkeys(items))


def _decode(choices: pl.Series, codes: Sequence[tuple[str, str]], items: list[str]) -> pl.Series:
    """Replace each code among the choices by its item, or by null for no purchase."""
    meanings: dict[str, str | None] = {}
    by_key = {name_key(item): item for item in items}
    for code, item in codes:
        meaning = item if item in items else by_key.get(name_key(item), item or None)
        if meanings.setdefault(code, meaning) != meaning:
            raise UsageError(f"--code {code} is given two meanings. Keep one.")
    return choices.replace(meanings) if meanings else choices


def _available(table: Table, columns: _ItemColumns | None, item: str, *, by_feature: bool) -> pl.Series:
    """Mark the rows that offer the item. One with no column is always on offer.

    The column has flags, or with `by_feature` a feature's values, of which empty and 0 mean not on offer.
    """
    column = columns.column(item) if columns else None
    if column is None:
        return pl.repeat(True, len(table), eager=True)
    if by_feature:
        return (table.numbers(column, allow_missing=True) != 0).fill_null(False)
    return table.flags(column).fill_null(False)


def _values(table: Table, columns: _ItemColumns, item: str, fill: float | None) -> pl.Series:
    """Return one feature's value for the item in each row."""
    if column := columns.column(item):
        values = table.numbers(column, allow_missing=True)
        return values if fill is None else values.fill_null(fill)
    if fill is None:
        raise DataError(
            f"{table.name} has no column like '{columns.pattern}' for the item '{item}'. Give such items "
            "a value with --fill 0, or name the real items with --item."
        )
    return pl.repeat(fill, len(table), dtype=pl.Float64, eager=True)


def _bad_rows(
    table: Table,
    options: WideOptions,
    types: pl.Series,
    choices: pl.Series,
    available: _ByItem,
    features: dict[str, _ByItem],
) -> pl.Series:
    """Refuse or mark the rows that cannot be used. Each is reported under its first fault."""

    def for_any_item(marks: Iterable[pl.Series]) -> pl.Series:
        return pl.select(pl.any_horizontal(pl.lit(mark) for mark in marks)).to_series()

    bad = screen_rows(table, types.is_null(), "the type is empty", options)
    items = list(available)
    unknown = ~choices.is_in(items) & ~bad
    if unknown.any():
        value = choices[first(unknown)]
        cause = f"the choice '{value}' is none of the items ({', '.join(items[:_ITEMS_SHOWN])})"
        fix = f"Say which it is with --code {value}=ITEM, or --code {value}= for no purchase"
        bad |= screen_rows(table, unknown, cause, options, fix)
    withheld = for_any_item((choices == item) & ~offered for item, offered in available.items())
    bad |= screen_rows(table, withheld & ~bad, "the chosen item is not available", options)
    bad |= screen_rows(table, ~for_any_item(available.values()) & ~bad, "no item is available", options)
    for name, by_item in features.items():
        gaps = for_any_item(values.is_null() & available[item] for item, values in by_item.items())
        fix = "Give it one with --fill, mark the item as absent with --available-col"
        bad |= screen_rows(table, gaps & ~bad, f"'{name}' has no value for an item on offer", options, fix)
    return bad
