"""A wide table, with a row for each observation and columns for each item, to a log."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import polars as pl

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.logs.prepare.export import ExportOptions, read_export, read_types, required_column, screen
from mmnl_cli.logs.prepare.offers import case_details, check_feature_names, feature_column, to_log
from mmnl_cli.logs.review.overlap import repeated_rows
from mmnl_cli.tables.cells.basics import first
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.sources import Source
from mmnl_cli.tables.table import Table

_ITEM = "{item}"
_JOINT = r"[\s_.:\-]"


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
    """The log, in the order of the rows."""
    features = [_parse_feature(feature) for feature in options.features]
    names = [name for name, _ in features]
    check_feature_names(names)
    table = read_export(sources, options, [options.choice_col], only=False)
    choices = table.ids(required_column(table, options.choice_col, "choice"))
    grids = [_Grid.find(table, pattern, "--feature") for _, pattern in features]
    availability = (
        _Grid.find(table, options.available_col, "--available-col") if options.available_col else None
    )
    naming = _Grid.find(table, options.item_col, "--item-col") if options.item_col else None
    items = _items(options, [grid for grid in (availability, naming, *grids) if grid], choices)

    choices = _decode(choices, options.codes, items)
    types = read_types(table, options)
    available = {item: _available(table, availability, item, availability in grids) for item in items}
    values = [{item: _values(table, grid, item, options.fill) for item in items} for grid in grids]
    bad = _screen_rows(table, options, types, choices, available, dict(zip(names, values, strict=True)))
    situation = [name for name in table.frame.columns if name != table.column(options.choice_col).name]
    bad |= repeated_rows(table, table.frame, situation, options.keep, telling=choices.is_not_null())
    details = case_details(table, options, options.weight_col, names, None)
    cases = pl.DataFrame([types.alias("type"), *details]).with_row_index("case")
    offers = pl.concat(
        cases.with_columns(
            item=pl.lit(item),
            chosen=(choices == item).fill_null(False),
            **{feature_column(index): by_item[item] for index, by_item in enumerate(values)},
        ).filter(available[item] & ~bad)
        for item in items
    )
    return to_log(offers, [column.name for column in details], names, table.name)


@dataclass(frozen=True)
class _Grid:
    """The columns that follow one pattern."""

    pattern: str
    columns: dict[str, str]  # item -> column

    @classmethod
    def find(cls, table: Table, pattern: str, flag: str) -> "_Grid":
        if _ITEM in pattern:
            before, _, after = (
                r"[\s_\-]+".join(map(re.escape, re.split(r"[\s_\-]+", part)))
                for part in pattern.partition(_ITEM)
            )
            forms = [f"{before}(.+){after}"]
        else:
            name = re.escape(pattern)
            forms = [f"{name}{_JOINT}+(.+)", f"(.+?){_JOINT}+{name}", rf"{name}(\d+)"]
        for form in forms:
            matches = filter(
                None, (re.fullmatch(form, column, re.IGNORECASE) for column in table.frame.columns)
            )
            if columns := {match[1].strip(): match[0] for match in matches}:
                return cls(pattern, columns)
        raise DataError(
            f"{table.name} has no column like '{pattern}'. {table.list_columns()} Give {flag} a pattern "
            "such as 'price.{item}' or '{item}_AV'."
        )

    def column(self, item: str) -> str | None:
        """Headers may differ from each other, and from the cells, in case and spacing."""
        alike = (column for name, column in self.columns.items() if name_key(name) == name_key(item))
        return self.columns.get(item) or next(alike, None)


def _parse_feature(feature: str) -> tuple[str, str]:
    name, named, pattern = feature.partition("=")
    if named and _ITEM not in name:
        return name, pattern
    name = re.sub(rf"{_JOINT}*{re.escape(_ITEM)}{_JOINT}*", "_", feature).strip("_")
    if not name:
        raise UsageError(f"--feature {feature} has no name. Write it as NAME={feature}.")
    return name, feature


def _items(options: WideOptions, grids: list[_Grid], choices: pl.Series) -> list[str]:
    if options.items:
        return list(dict.fromkeys(options.items))
    coded = [item for _, item in options.codes if item]
    if not (grids or coded):
        raise UsageError(
            "Nothing says what the items are. Give a pattern such as 'price.{item}' to --feature, "
            "--available-col or --item-col, or name each with --item."
        )
    # An id is spelled as the cells or the codes spell it, since a header's case means nothing.
    spelling = {name_key(item): item for item in [*choices.drop_nulls().unique().sort(), *coded]}
    items = dict.fromkeys(coded)
    for grid in grids:
        keys = [name_key(item) for item in grid.columns]
        for key, item in zip(keys, grid.columns, strict=True):
            items[spelling.setdefault(key, item) if keys.count(key) == 1 else item] = None
    return list(items)


def _decode(choices: pl.Series, codes: Sequence[tuple[str, str]], items: list[str]) -> pl.Series:
    meanings: dict[str, str | None] = {}
    by_key = {name_key(item): item for item in items}
    for code, item in codes:
        meaning = item if item in items else by_key.get(name_key(item), item or None)
        if meanings.setdefault(code, meaning) != meaning:
            raise UsageError(f"--code {code} is given two meanings. Keep one.")
    return choices.replace(meanings) if meanings else choices


def _available(table: Table, grid: _Grid | None, item: str, is_feature: bool) -> pl.Series:
    """By a flag; by a feature's value that is neither empty nor 0; or always, for an item with no column."""
    if grid is None or (column := grid.column(item)) is None:
        return pl.repeat(True, len(table), eager=True)
    flags = table.numbers(column, allow_missing=True) != 0 if is_feature else table.flags(column)
    return flags.fill_null(False)


def _values(table: Table, grid: _Grid, item: str, fill: float | None) -> pl.Series:
    if (column := grid.column(item)) is not None:
        values = table.numbers(column, allow_missing=True)
        return values if fill is None else values.fill_null(fill)
    if fill is None:
        raise DataError(
            f"{table.name} has no column like '{grid.pattern}' for the item '{item}'. Give such items "
            "a value with --fill 0, or name the real items with --item."
        )
    return pl.repeat(fill, len(table), dtype=pl.Float64, eager=True)


def _screen_rows(
    table: Table,
    options: WideOptions,
    types: pl.Series,
    choices: pl.Series,
    available: dict[str, pl.Series],
    features: dict[str, dict[str, pl.Series]],
) -> pl.Series:
    def for_any_item(marks: Iterable[pl.Series]) -> pl.Series:
        return pl.select(pl.any_horizontal(pl.lit(mark) for mark in marks)).to_series()

    bad = screen(table, types.is_null(), "the type is empty", options)
    if (unknown := ~choices.is_in(list(available)) & ~bad).any():
        value = choices[first(unknown)]
        cause = f"the choice '{value}' is none of the items ({', '.join(list(available)[:20])})"
        fix = f"Say which it is with --code {value}=ITEM, or --code {value}= for no purchase"
        bad |= screen(table, unknown, cause, options, fix)
    withheld = for_any_item((choices == item) & ~offered for item, offered in available.items())
    bad |= screen(table, withheld & ~bad, "the chosen item is not available", options)
    bad |= screen(table, ~for_any_item(available.values()) & ~bad, "no item is available", options)
    for name, by_item in features.items():
        gaps = for_any_item(values.is_null() & available[item] for item, values in by_item.items())
        fix = "Give it one with --fill, mark the item as absent with --available-col"
        bad |= screen(table, gaps & ~bad, f"'{name}' has no value for an item on offer", options, fix)
    return bad
