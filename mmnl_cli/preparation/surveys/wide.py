"""A wide table, with a row for each observation and columns for each item, to a log."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from mmnl_cli.errors import DataError
from mmnl_cli.logs.compact_table import distinct_ids, parse_column, read_ids, read_numbers
from mmnl_cli.logs.overlap import repeated_rows
from mmnl_cli.messages import listed
from mmnl_cli.preparation.feature_names import check_feature_names, feature_column
from mmnl_cli.preparation.input_table import required_column, screen_rows
from mmnl_cli.preparation.surveys.features import read_feature
from mmnl_cli.preparation.surveys.no_purchase import find_no_purchase, warn_of_absent_id
from mmnl_cli.preparation.surveys.observations import OFFSET, LogShape, case_ranges, to_log
from mmnl_cli.preparation.surveys.patterns import ItemColumns, find_columns, parse_feature, patterns_among
from mmnl_cli.preparation.surveys.rankings import read_ranks
from mmnl_cli.preparation.surveys.reading import (
    carried_column,
    read_survey,
    read_times,
    read_types,
    read_weights,
)
from mmnl_cli.preparation.surveys.wide_items import WideOptions, decode_choices, find_items, implied_codes
from mmnl_cli.tables.cells.scalars import first, natural_order
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table

__all__ = ["WideOptions", "prepare_wide"]

logger = logging.getLogger(__name__)

_ITEMS_SHOWN = 20  # in a message

_ByItem = dict[str, pl.Series]  # for each item, a value in every row


@dataclass(frozen=True)
class _Offers:
    """The table's columns for each item, once they are parsed."""

    available: _ByItem
    chosen: _ByItem
    ranks: _ByItem  # empty unless the table has rankings; the only one that includes no purchase
    values: dict[str, _ByItem]  # by the name of a feature, or of the sampling offset


def prepare_wide(sources: TableInput | Iterable[TableInput], options: WideOptions) -> Iterator[pl.DataFrame]:
    """Check the whole table, and return the log's frames, in the order of the rows."""
    table = read_survey(sources, options, [options.choice_col], only=False)
    features = list(dict.fromkeys(parse_feature(table, feature) for feature in options.features))
    names = [feature.name for feature in features]
    check_feature_names(names)
    choice_col = None if options.rank_col else required_column(table, options.choice_col, "choice")
    choices = read_ids(table, choice_col) if choice_col else pl.repeat(None, len(table), eager=True)

    patterns = {feature.name: find_columns(table, feature.pattern, "--feature") for feature in features}
    offset_is_list = bool(options.offset_col and "{item}" in options.offset_col)
    if options.offset_col and offset_is_list:
        check_feature_names([*names, OFFSET])
        patterns[OFFSET] = find_columns(table, options.offset_col, "--offset-col")
    offers, unknown = _read_offers(table, options, choices, patterns)
    types = read_types(table, options)

    bad = _bad_rows(table, options, types, choices, unknown, offers)
    answers = {table.column(choice_col).name} if choice_col else set()
    occasion = [name for name in table.frame.columns if name not in answers]
    purchases = _for_any_item(offers.chosen.values())
    bad |= repeated_rows(table, table.frame, occasion, options.keep, telling=purchases)

    cases = pl.DataFrame([types.alias("type"), *_details(table, options, names, offset_is_list)])
    return to_log(_pieces(cases, offers, ~bad, names), LogShape(table.name, names, offset_is_list))


def _read_offers(
    table: Table, options: WideOptions, choices: pl.Series, patterns: dict[str, ItemColumns]
) -> tuple[_Offers, pl.Series]:
    """Find the items and read their columns. Also mark the rows whose choice is none of them."""

    def columns_like(pattern: str | None, flag: str) -> ItemColumns | None:
        return find_columns(table, pattern, flag) if pattern else None

    def has_no_features(item: str) -> bool:
        lacks_a_column = any(columns.column(item) is None for columns in patterns.values())
        return item not in all_items or (lacks_a_column and options.fill is None)

    availability = columns_like(options.available_col, "--available-col")
    ranking = columns_like(options.rank_col, "--rank-col")
    found = [availability, columns_like(options.item_col, "--item-col"), ranking, *patterns.values()]
    cells = distinct_ids(choices).to_list()
    all_items = find_items(options, [columns for columns in found if columns], cells)
    uncoded = [cell for cell in cells if cell not in dict(options.codes)]
    ids = pl.Series([*all_items, *uncoded], dtype=pl.String).unique(maintain_order=True)
    no_purchase = find_no_purchase(ids, options.no_purchase_id, has_no_features, table.name)
    items = [item for item in all_items if item not in no_purchase]
    if not items:
        raise DataError(f"{table.name} has no item but no purchase. Check the patterns, or add --item.")
    if options.no_purchase_id is not None and not no_purchase:
        warn_of_absent_id(options.no_purchase_id, table.name)
    _report_unused(table, [columns for columns in found if columns], items)

    codes = [*options.codes, *implied_codes(uncoded, options.choice_col, all_items)]
    ticks = decode_choices(cells, codes, items, no_purchase)
    ranks = {}
    if ranking:
        ranks = {item: _ranks(table, ranking, item) for item in all_items}
        chosen = {item: ranks[item].is_finite() for item in items}
    else:
        naming = {item: [cell for cell in ticks if item in ticks[cell]] for item in items}
        chosen = {item: choices.is_in(naming[item]).fill_null(False) for item in items}
    by_feature = availability in patterns.values()
    offers = _Offers(
        available={item: _available(table, availability, item, by_feature=by_feature) for item in items},
        chosen=chosen,
        ranks=ranks,
        values={name: _values(table, name, patterns[name], items, options) for name in patterns},
    )
    return offers, ~choices.cast(pl.Categorical).is_in(list(ticks))


def _report_unused(table: Table, used: Sequence[ItemColumns], items: Sequence[str]) -> None:
    """Name the other columns for each item, since a suggested command carries only one feature over."""
    taken = {column for columns in used for column in columns.by_item.values()}
    others = [column for column in table.frame.columns if column not in taken]
    if unused := patterns_among(others, items):
        logger.info("Left out the columns %s. To carry any over, give it to --feature.", listed(unused))


def _ranks(table: Table, columns: ItemColumns, item: str) -> pl.Series:
    if column := columns.column(item):
        return read_ranks(table, column)
    raise DataError(
        f"{table.name} has no column like '{columns.pattern}' for the item '{item}'. Add one, or name the "
        "ranked items with --item."
    )


def _available(table: Table, columns: ItemColumns | None, item: str, *, by_feature: bool) -> pl.Series:
    """Mark the rows that offer the item. One with no column is always on offer.

    The column has flags, or with `by_feature` a feature's values, of which empty and 0 mean not on offer.
    """
    column = columns.column(item) if columns else None
    if column is None:
        return pl.repeat(True, len(table), eager=True)
    if by_feature:
        return (read_numbers(table, column) != 0).fill_null(False)
    return parse_column(table, column, Table.flags).fill_null(False)


def _values(
    table: Table, name: str, columns: ItemColumns, items: Sequence[str], options: WideOptions
) -> _ByItem:
    """One feature's value for each item in each row."""
    fill = options.fill
    present = {item: column for item in items if (column := columns.column(item))}
    absent = [item for item in items if item not in present]
    if absent and fill is None:
        raise DataError(
            f"{table.name} has no column like '{columns.pattern}' for the item '{absent[0]}'. Give such "
            "items a value with --fill 0, or name the real items with --item."
        )
    lenient = options.on_bad == "skip" and fill is None  # or else a slip would be filled in
    parsed = read_feature(table, name, list(present.values()), lenient=lenient)
    values = dict(zip(present, parsed, strict=True))
    if fill is None:
        return values
    is_text = any(column.dtype == pl.Categorical for column in values.values())
    filler = f"{fill:g}" if is_text else fill
    gaps = pl.repeat(None, len(table), dtype=pl.Categorical if is_text else pl.Float64, eager=True)
    return {item: values.get(item, gaps).fill_null(filler) for item in items}


def _details(
    table: Table, options: WideOptions, features: Sequence[str], offset_is_list: bool
) -> list[pl.Series]:
    """`weight`, `time` and the sampling offset of whole rows, where the table has them."""
    numbers = {}
    if name := carried_column(table, options.weight_col, "weight", features):
        numbers[name] = read_weights(table, name)
    if not offset_is_list and (name := carried_column(table, options.offset_col, OFFSET, features)):
        numbers[name] = read_numbers(table, name).alias(OFFSET)
    for name, values in numbers.items():
        table.refuse(values.is_null(), f"'{name}' has no value", "Fill it in, or remove the row.")
    times = read_times(table, options, features)
    return [column for column in (*numbers.values(), times) if column is not None]


def _for_any_item(marks: Iterable[pl.Series]) -> pl.Series:
    return pl.select(pl.any_horizontal(pl.lit(mark) for mark in marks)).to_series()


def _bad_rows(
    table: Table,
    options: WideOptions,
    types: pl.Series,
    choices: pl.Series,
    unknown: pl.Series,
    offers: _Offers,
) -> pl.Series:
    """Refuse or mark the rows that cannot be used. Each is reported under its first fault."""
    available = offers.available
    bad = screen_rows(table, types.is_null(), "the type is empty", options)
    unknown &= ~bad
    if unknown.any():
        value = choices[first(unknown)]
        cause = f"the choice '{value}' is none of the items ({', '.join(list(available)[:_ITEMS_SHOWN])})"
        fix = f"Say which it is with --code {value}=ITEM, or --code {value}= for no purchase"
        bad |= screen_rows(table, unknown, cause, options, fix)
    withheld = _for_any_item(offers.chosen[item] & ~offered for item, offered in available.items())
    bad |= screen_rows(table, withheld & ~bad, "the chosen item is not available", options)
    bad |= screen_rows(table, ~_for_any_item(available.values()) & ~bad, "no item is available", options)
    for name, by_item in offers.values.items():
        gaps = _for_any_item(values.is_null() & available[item] for item, values in by_item.items())
        fix = "Give it one with --fill, mark the item as absent with --available-col"
        bad |= screen_rows(table, gaps & ~bad, f"'{name}' has no value for an item on offer", options, fix)
    return bad


def _pieces(
    cases: pl.DataFrame, offers: _Offers, usable: pl.Series, features: Sequence[str]
) -> Iterator[pl.DataFrame]:
    """Yield the offers, a range of rows at a time, in the form that `to_log` takes."""
    items = pl.Enum(natural_order(pl.Series(list(offers.available))))
    working_names = {OFFSET: OFFSET} | {name: feature_column(index) for index, name in enumerate(features)}
    cases = cases.with_row_index("case")

    def offers_of(item: str, rows: slice) -> pl.DataFrame:
        columns = {"rank": offers.ranks[item]} if offers.ranks else {"chosen": offers.chosen[item]}
        is_item = item in offers.available  # and not no purchase
        shown = usable[rows]
        if is_item:
            columns |= {working_names[name]: values[item] for name, values in offers.values.items()}
            shown &= offers.available[item][rows]
        in_range = {name: values[rows] for name, values in columns.items()}
        return (
            cases[rows].with_columns(item=pl.lit(item if is_item else None, items), **in_range).filter(shown)
        )

    sizes = np.full(len(cases), len(offers.available))
    choices = pl.select(pl.sum_horizontal(pl.lit(marks) for marks in offers.chosen.values())).to_series()
    for start, stop in case_ranges(sizes, choices.to_numpy()):
        pieces = (offers_of(item, slice(start, stop)) for item in offers.ranks or offers.available)
        yield pl.concat(pieces, how="diagonal")
