"""A wide table, with a row for each observation and columns for each item, to a log.

A pattern such as price.{item} stands for a column for each item.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
import polars as pl

from mmnl_cli.errors import DataError, MissingColumn, UsageError
from mmnl_cli.logs.layouts import ITEM, JOINT, item_named, pattern_name
from mmnl_cli.logs.overlap import repeated_rows
from mmnl_cli.options import Names, as_pairs
from mmnl_cli.preparation.cases import (
    CaseOptions,
    CaseReader,
    case_ranges,
    distinct_ids,
    find_outside_option,
    read_cases,
    read_feature,
    to_log,
    warn_of_absent_id,
)
from mmnl_cli.preparation.coded_table import CodedTable
from mmnl_cli.preparation.export import (
    OFFSET,
    ColumnFinder,
    base_feature,
    check_feature_names,
    feature_column,
)
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.list_cells import LIST_SEPARATORS, split_into_ids
from mmnl_cli.tables.scalar_cells import first, natural_order
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table

_SPACING = r"[\s_\-]+"  # any of these stands for any other
_ITEMS_SHOWN = 20  # in a message

_ByItem = dict[str, pl.Series]  # for each item, a value in every row


@dataclass(frozen=True, kw_only=True)
class WideOptions(CaseOptions):
    """The options of `prepare wide`. A feature is a pattern, NAME=PATTERN, or the start or end of names."""

    choice_col: str = "choice"
    item_col: str | None = None  # a pattern that only names the items
    items: Names = ()  # if not all that the patterns find
    codes: Annotated[Sequence[tuple[str, str]], as_pairs] = ()  # (code, item); an empty item is no purchase


@dataclass(frozen=True)
class _Pattern:
    """A pattern, and the columns that follow it."""

    text: str
    columns: dict[str, str]  # by item

    @classmethod
    def find(cls, sample: Table, text: str, flag: str) -> Self:
        """Find the columns that follow the pattern, which was given to `flag`."""
        if columns := _matching_columns(sample, text):
            return cls(text, columns)
        raise DataError(
            f"{sample.name} has no column like '{text}'. {sample.list_columns()} Give {flag} a pattern "
            "such as 'price.{item}' or '{item}_AV'."
        )

    def column(self, item: str) -> str | None:
        """Return the item's column. Headers may differ from each other and the cells in case and spacing."""
        alike = (column for other, column in self.columns.items() if name_key(other) == name_key(item))
        return self.columns.get(item) or next(alike, None)


@dataclass(frozen=True)
class _WideOffers:
    """The table's columns for each item, once they are parsed."""

    available: _ByItem
    chosen: _ByItem
    ranks: _ByItem  # empty unless the table has rankings; the only one that includes the outside option
    values: dict[str, _ByItem]  # by the name of a feature, or of the sampling offset
    unknown_choices: pl.Series  # each row's choice if it is none of the items, and otherwise null


def prepare_wide(sources: list[TableInput], options: WideOptions) -> Iterator[pl.DataFrame]:
    """Check the whole table, and return the log's frames, in the order of the rows."""
    table = read_cases(sources, options, [], ["choice"], only=False)
    sample = table.sample(distinct=False)
    columns = ColumnFinder(sample, options, [["choice"]], taken=options.features)
    features = _distinct_features(sample, options.features)
    names = [name for name, _ in features]
    check_feature_names(names)
    choice_col = None if options.rank_col else columns.required("choice")
    no_choices = pl.repeat(None, len(table), dtype=pl.Categorical, eager=True)
    choices = table.ids(choice_col) if choice_col else no_choices

    patterns = {name: _Pattern.find(sample, pattern, "--feature") for name, pattern in features}
    offset_is_list = ITEM in (options.offset_col or "")
    if options.offset_col and offset_is_list:
        check_feature_names([*names, OFFSET])
        patterns[OFFSET] = _Pattern.find(sample, options.offset_col, "--offset-col")
    with CaseReader(table, columns, names, options) as reader:
        offers = _read_offers(reader, choices, patterns, options)
        cases = pl.DataFrame([reader.types().alias("type"), *_details(reader, offset_is_list)])
        reader.mark_unreadable(name for pattern in patterns.values() for name in pattern.columns.values())
        _check_rows(offers, cases["type"], reader)
    bad = reader.bad | _overlap(table, choice_col, offers, options)
    return to_log(_pieces(cases, offers, ~bad, names), table.name, names, offset_is_list=offset_is_list)


def _read_offers(
    reader: CaseReader, choices: pl.Series, features: dict[str, _Pattern], options: WideOptions
) -> _WideOffers:
    """Find the items, and read their columns."""
    table = reader.table

    def pattern(text: str | None, flag: str) -> _Pattern | None:
        return _Pattern.find(reader.columns.sample, text, flag) if text else None

    def has_no_features(item: str) -> bool:
        lacks_a_column = any(feature.column(item) is None for feature in features.values())
        return item not in all_items or (lacks_a_column and options.fill is None)

    availability = pattern(options.available_col, "--available-col")
    ranking = pattern(options.rank_col, "--rank-col")
    naming = pattern(options.item_col, "--item-col")
    patterns = list(filter(None, [availability, naming, ranking, *features.values()]))
    cells = distinct_ids(choices).to_list()
    all_items = _find_items(patterns, cells, options)
    uncoded = [cell for cell in cells if cell not in dict(options.codes)]
    ids = pl.Series([*all_items, *uncoded], dtype=pl.String).unique(maintain_order=True)
    outside = find_outside_option(ids, options.no_purchase_id, has_no_features, table.name)
    items = [item for item in all_items if item not in outside]
    if not items:
        raise DataError(f"{table.name} has no item but no purchase. Check the patterns, or add --item.")
    if options.no_purchase_id is not None and not outside:
        warn_of_absent_id(options.no_purchase_id, table.name)

    codes = [*options.codes, *_implied_codes(uncoded, options.choice_col, all_items)]
    answers = _decode_choices(cells, codes, items, outside)
    ranks = {item: _ranks(reader, ranking, item) for item in all_items} if ranking else {}
    chosen = {}
    for item in items:
        naming_it = [cell for cell in answers if item in answers[cell]]
        chosen[item] = ranks[item].is_finite() if ranks else choices.is_in(naming_it).fill_null(False)
    by_feature = availability in features.values()
    return _WideOffers(
        available={item: _available(table, availability, item, by_feature=by_feature) for item in items},
        chosen=chosen,
        ranks=ranks,
        values={name: _values(table, name, features[name], items, options) for name in features},
        unknown_choices=pl.select(pl.when(~choices.is_in(list(answers))).then(choices)).to_series(),
    )


def _ranks(reader: CaseReader, pattern: _Pattern, item: str) -> pl.Series:
    if column := pattern.column(item):
        return reader.ranks(column)
    raise DataError(
        f"{reader.rows.name} has no column like '{pattern.text}' for the item '{item}'. Add one, or name "
        "the ranked items with --item."
    )


def _available(table: CodedTable, pattern: _Pattern | None, item: str, *, by_feature: bool) -> pl.Series:
    """Mark the rows that offer the item. One with no column is always on offer.

    The column has flags, or with `by_feature` a feature's values, of which empty and 0 mean not on offer.
    """
    column = pattern.column(item) if pattern else None
    if column is None:
        return pl.repeat(True, len(table), eager=True)
    marks = table.numbers(column) != 0 if by_feature else table.parse(column, Table.flags)
    return marks.fill_null(False)


def _values(
    table: CodedTable, name: str, pattern: _Pattern, items: Sequence[str], options: WideOptions
) -> _ByItem:
    """Read one feature's value for each item in each row."""
    fill = options.fill
    present = {item: column for item in items if (column := pattern.column(item))}
    absent = [item for item in items if item not in present]
    if absent and fill is None:
        raise DataError(
            f"{table.name} has no column like '{pattern.text}' for the item '{absent[0]}'. Give such "
            "items a value with --fill 0, or name the real items with --item."
        )
    parsed = read_feature(table, name, list(present.values()), fill)
    has_levels = fill is not None and any(column.dtype == pl.Categorical for column in parsed)
    constant = pl.lit(f"{fill:g}", pl.Categorical) if has_levels else pl.lit(fill, pl.Float64)
    filled = {item: pl.repeat(constant, len(table), eager=True) for item in absent}
    return dict(zip(present, parsed, strict=True)) | filled


def _details(reader: CaseReader, offset_is_list: bool) -> list[pl.Series]:
    """Read the `weight`, `time` and sampling offset of whole rows, where the table has them."""
    numbers = {}
    if name := reader.carried_column("weight"):
        numbers[name] = reader.weights(name)
    if not offset_is_list and (name := reader.carried_column(OFFSET)):
        numbers[name] = reader.table.numbers(name).alias(OFFSET)
    for name, values in numbers.items():
        reader.mark(values.is_null(), f"'{name}' has no value", "Fill it in")
    return [column for column in (*numbers.values(), reader.times()) if column is not None]


def _check_rows(offers: _WideOffers, types: pl.Series, reader: CaseReader) -> None:
    """Refuse or mark the rows that cannot be used."""
    available = offers.available
    reader.mark(types.is_null(), "the type is empty")
    if (unknown := offers.unknown_choices.is_not_null() & ~reader.bad).any():
        value = offers.unknown_choices[first(unknown)]
        cause = f"the choice '{value}' is none of the items ({', '.join(list(available)[:_ITEMS_SHOWN])})"
        reader.mark(
            unknown, cause, f"Say which it is with --code {value}=ITEM, or --code {value}= for no purchase"
        )
    withheld = _for_any_item(offers.chosen[item] & ~offered for item, offered in available.items())
    reader.mark(withheld, "the chosen item is not available")
    reader.mark(~_for_any_item(available.values()), "no item is available")
    for name, by_item in offers.values.items():
        gaps = _for_any_item(values.is_null() & available[item] for item, values in by_item.items())
        fix = "Give it one with --fill, mark the item as absent with --available-col"
        reader.mark(gaps, f"'{name}' has no value for an item on offer", fix)


def _overlap(
    table: CodedTable, choice_col: str | None, offers: _WideOffers, options: WideOptions
) -> pl.Series | bool:
    """Mark the rows that repeat an earlier file's. All columns but the choice make up a row's occasion."""
    if len(table.rows.file_names) == 1:
        return False
    choice = table.codes(choice_col).name if choice_col else None
    hashes = {name: entries.to_frame().hash_rows() for name, entries in table.dictionaries.items()}
    cells = pl.DataFrame({codes.name: hashes[codes.name][codes] for codes in table.rows.frame})
    occasion = [name for name in cells.columns if name != choice]
    return repeated_rows(table.rows, cells, occasion, options.keep, _for_any_item(offers.chosen.values()))


def _for_any_item(marks: Iterable[pl.Series]) -> pl.Series:
    return pl.select(pl.any_horizontal(pl.lit(mark) for mark in marks)).to_series()


def _pieces(
    cases: pl.DataFrame, offers: _WideOffers, usable: pl.Series, features: Sequence[str]
) -> Iterator[pl.DataFrame]:
    """Yield the offers, a range of rows at a time, in the form that `to_log` takes."""
    items = pl.Enum(natural_order(pl.Series(list(offers.available))))
    working_names = {OFFSET: OFFSET} | {name: feature_column(index) for index, name in enumerate(features)}
    cases = cases.with_row_index("case")

    def offers_of(item: str, rows: slice) -> pl.DataFrame:
        columns = {"rank": offers.ranks[item]} if offers.ranks else {"chosen": offers.chosen[item]}
        is_item = item in offers.available  # and not the outside option
        shown = usable[rows]
        if is_item:
            columns |= {working_names[name]: values[item] for name, values in offers.values.items()}
            shown &= offers.available[item][rows]
        in_range = {name: values[rows] for name, values in columns.items()}
        item_column = pl.lit(item if is_item else None, items)
        return cases[rows].with_columns(item=item_column, **in_range).filter(shown)

    sizes = np.full(len(cases), len(offers.available))
    choices = pl.select(pl.sum_horizontal(pl.lit(marks) for marks in offers.chosen.values())).to_series()
    for start, stop in case_ranges(sizes, choices.to_numpy()):
        pieces = (offers_of(item, slice(start, stop)) for item in offers.ranks or offers.available)
        yield pl.concat(pieces, how="diagonal")


# Patterns


def _matching_columns(sample: Table, pattern: str) -> dict[str, str]:
    """Return each item's column, by the likeliest meaning of the pattern that any column follows."""

    def with_any_spacing(text: str) -> str:
        return _SPACING.join(map(re.escape, re.split(_SPACING, text)))

    before, has_item, after = pattern.partition(ITEM)
    name = re.escape(pattern)
    if has_item:
        regexes = [f"{with_any_spacing(before)}(.+){with_any_spacing(after)}"]
    else:
        regexes = [f"{name}{JOINT}+(.+)", f"(.+?){JOINT}+{name}", rf"{name}(\d+)"]  # x.tea, tea.x, x1
    for regex in regexes:
        matches = (re.fullmatch(regex, column, re.IGNORECASE) for column in sample.frame.columns)
        if columns := {match[1].strip(): match[0] for match in matches if match}:
            return columns
    return {}


def _distinct_features(sample: Table, features: Sequence[str]) -> list[tuple[str, str]]:
    """Return each feature's name and pattern once, even if it is given as `price` and as `price.{item}`."""
    asked = (_name_and_pattern(sample, feature) for feature in features)
    by_columns = {(name, *_matching_columns(sample, text).values()): (name, text) for name, text in asked}
    return list(by_columns.values())


def _name_and_pattern(sample: Table, feature: str) -> tuple[str, str]:
    """Read NAME=PATTERN, or a pattern alone, whose name is what is left of it without the item.

    `log(PATTERN)` is that pattern, unless the table's own columns are logarithms.
    """
    if not _matching_columns(sample, feature):
        feature = base_feature(feature)
    name, equals, pattern = feature.partition("=")
    if equals and ITEM not in name:
        return name, pattern
    name = pattern_name(feature)
    if not name:
        raise UsageError(f"--feature {feature} has no name. Write it as NAME={feature}.")
    return name, feature


# The items, and which of them each cell of the choice column names


def _find_items(patterns: Sequence[_Pattern], cells: Sequence[str], options: WideOptions) -> list[str]:
    """Return the items that the user named, or else those of the codes and the patterns."""
    if options.items:
        return list(dict.fromkeys(options.items))
    coded = [item for _, item in options.codes if item]
    if not (patterns or coded):
        raise MissingColumn(
            "Nothing says what the items are. Give a pattern such as 'price.{item}' to --feature, "
            "--available-col or --item-col, or name each with --item."
        )
    # An id is written as the cells or the codes write it, since a header's case means nothing.
    elements = sorted({part.strip() for cell in cells for part in re.split(f"[{LIST_SEPARATORS}]", cell)})
    ids = {name_key(item): item for item in [*elements, *sorted(cells), *coded]}
    items = list(coded)
    for pattern in patterns:
        keys = Counter(map(name_key, pattern.columns))
        for item in pattern.columns:
            differs_only_in_case = keys[name_key(item)] > 1  # as the items a and A do
            items.append(item if differs_only_in_case else ids.setdefault(name_key(item), item))
    return list(dict.fromkeys(items))


def _implied_codes(cells: Sequence[str], choice_col: str, items: Sequence[str]) -> list[tuple[str, str]]:
    """Return (cell, item) for the cells that put a word before an item, as `choice1` or `Option B` do."""
    others = (cell for cell in cells if cell not in items)
    meanings = {cell: item_named(cell, items, choice_col) for cell in others}
    return [(cell, item) for cell, item in meanings.items() if item]


def _decode_choices(
    cells: Sequence[str], codes: Sequence[tuple[str, str]], items: Sequence[str], outside: Sequence[str]
) -> dict[str, set[str]]:
    """Return the items that each distinct cell names, itself or by codes: none for the outside option.

    A cell that cannot be read is left out.
    """
    coded: dict[str, str] = {}
    by_key = {name_key(item): item for item in items}
    for code, item in codes:
        meaning = item if item in items else by_key.get(name_key(item), item)
        if coded.setdefault(code, meaning) != meaning:
            raise UsageError(f"--code {code} is given two meanings. Keep one.")
    meanings = {item: item for item in [*items, *outside]} | coded
    known = {word for word, item in meanings.items() if item in ("", *items, *outside)}
    answers = split_into_ids(cells, known)
    return {cell: {meanings[word] for word in words} & set(items) for cell, words in answers.items()}
