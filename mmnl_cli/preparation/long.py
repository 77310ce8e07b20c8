"""A long table, with a row for each offer, to a log."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from mmnl_cli.arrays import offsets_of
from mmnl_cli.errors import DataError, MissingColumn, UsageError
from mmnl_cli.logs.layouts import blank_item
from mmnl_cli.logs.overlap import repeated_rows
from mmnl_cli.messages import counted, listed, report_progress
from mmnl_cli.model.features import FeatureColumn
from mmnl_cli.preparation.answers import COUNTS_BUYERS, with_answers, with_outside_shares
from mmnl_cli.preparation.cases import (
    CaseOptions,
    CaseReader,
    case_ranges,
    differs_within,
    distinct_ids,
    find_outside_option,
    in_many_cases,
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
from mmnl_cli.tables.roles import NO_COLUMN, guess_column, report_column, sure_columns
from mmnl_cli.tables.scalar_cells import first, natural_order
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

_NEARLY_ALL = 0.95
_SAMPLE_OFFERS = 100_000


@dataclass(frozen=True, kw_only=True)
class LongOptions(CaseOptions):
    """The options of `prepare long`. A feature is a column, or NAME=COLUMN."""

    case_col: str = "case"
    item_col: str = "item"  # empty to number the rows of each case
    chosen_col: str = "chosen"


def prepare_long(sources: list[TableInput], options: LongOptions) -> Iterator[pl.DataFrame]:
    """Check the whole table, and return the log's frames, in order of case whatever the order of the rows.

    A case is known by its type and its id together, so ids may start again for each type.
    """
    asked = [part for feature in options.features for part in (feature, *feature.split("=", 1)[1:])]
    names = [*asked, *map(base_feature, asked), OFFSET]
    roles = ["case", "item", "available", "weight", "no purchase", *([] if options.rank_col else ["chosen"])]
    table = read_cases(sources, options, names, roles, only=True)
    report_progress(f"Checking {counted(len(table), 'row')}")
    sample = table.sample(distinct=False)
    pairs = dict.fromkeys(_name_and_column(sample, feature) for feature in options.features)
    features = [name for name, _ in pairs]
    check_feature_names(features)
    feature_cols = [column for _, column in pairs]
    columns = ColumnFinder(sample, options, [["case"], ["item"], ["chosen"]], taken=feature_cols)

    case_col = columns.required("case")
    with CaseReader(table, columns, features, options) as reader:
        offers = _read_offers(reader, case_col, feature_cols, options)
        offers, count_col = _with_answers(offers, reader, options)
        repeated = repeated_rows(
            table.rows, offers.drop("case"), ["type", "id"], options.keep, offers["chosen"]
        )
        _check_cases(offers.filter(~repeated), table.rows.filter(~repeated), sample, case_col)
        offers = _with_details(offers, reader, options)
        is_none = _marked_as_none(offers, reader)
        if is_none is None:
            is_none = _outside_option_rows(offers, features, options, table.name)
        offers = offers.with_columns(is_none=is_none.fill_null(False))
        reader.mark_unreadable(feature_cols)
        del table, reader.table  # to free the cells

        _check_rows(offers, reader)
        # The rest of a case would be a different choice, so a bad row takes its case with it.
        kept = offers["available"] & ~repeated & ~_whole_cases(reader.bad, offers)
        kept &= ~_unanswered(offers, reader.rows, kept)
        offers = offers.drop("id", "no_case", "no_type", "available").filter(kept)
        offers = _without_duplicates(offers, reader.rows.filter(kept), reader)
    if offers.is_empty():
        raise DataError(f"{sample.name} has no usable row. Check the columns that were named.")
    if count_col:
        offers = with_outside_shares(offers, count_col)

    offset_is_list = OFFSET in offers and differs_within(*offers.select(OFFSET, "case").drop_nulls()).any()
    return to_log(_pieces(offers), sample.name, features, offset_is_list=offset_is_list)


def _name_and_column(sample: Table, feature: str) -> tuple[str, str]:
    """Read COLUMN, NAME=COLUMN or log(COLUMN), unless a column is called just that."""
    name, _, column = feature.partition("=")
    if sample.has(feature) or not column:
        name = column = feature if sample.has(feature) else base_feature(feature)
    sample.column(column, flag="--feature")
    return name, column


def _read_offers(
    reader: CaseReader, case_col: str, feature_cols: Sequence[str], options: LongOptions
) -> pl.DataFrame:
    """Return the rows as `id` (that of the case), `case`, `item`, `type`, `available` and the features.

    `id` and `case` are numbers. `no_case` marks a row with no case, and `no_type` all the rows of a case in
    which a type is empty.
    """
    table, columns = reader.table, reader.columns
    items = None if options.item_col == NO_COLUMN else table.ids(columns.required("item"))
    available = columns.optional("available")
    values = {}
    for index, name in enumerate(feature_cols):
        [values[feature_column(index)]] = read_feature(table, name, [name], options.fill)
    offers = pl.select(
        id=table.parse(case_col, _numbered_ids),
        item=items,
        type=reader.types(),
        available=table.parse(available, Table.flags) if available else True,
    ).with_columns(**values)
    types = offers["type"].drop_nulls().unique().cast(pl.String).sort()
    type_number = pl.col("type").cast(pl.Enum(types)).to_physical().cast(pl.Int64).fill_null(-1)
    id_and_type = pl.col("id").cast(pl.Int64).fill_null(-1) * (len(types) + 1) + type_number
    untyped_ids = offers["id"].filter(offers["type"].is_null())
    offers = offers.with_columns(
        case=id_and_type.rank("dense"),
        no_case=pl.col("id").is_null(),
        no_type=pl.col("id").is_in(untyped_ids.implode()),
    )
    places = pl.int_range(1, pl.len() + 1).over("case").cast(pl.String).cast(pl.Categorical)
    return offers.with_columns(item=places) if items is None else offers


def _numbered_ids(cells: Table, name: str) -> pl.Series:
    """Return the place of each id in their natural order."""
    ids = cells.ids(name)
    in_order = natural_order(ids)
    places = pl.int_range(len(in_order), dtype=pl.UInt32, eager=True)
    return ids.replace_strict(in_order, places, default=None, return_dtype=pl.UInt32)


def _with_details(offers: pl.DataFrame, reader: CaseReader, options: LongOptions) -> pl.DataFrame:
    """Add `weight`, `time` and the sampling offset, where the table has them."""
    weight_col = reader.carried_column("weight")
    if weight_col and not _weights_count_choices(reader.table, options):
        offers = _with_weights(offers, reader, weight_col, is_named=bool(options.weight_col))
    if "count" in offers.columns:
        if "weight" in map(name_key, reader.features):
            raise UsageError(
                "The counts become the log's 'weight', so give that feature's column another name."
            )
        case_weight = pl.col("weight") if "weight" in offers.columns else 1
        offers = offers.with_columns(weight=pl.col("count") * case_weight)
    if (times := reader.times(offers["case"])) is not None:
        offers = offers.with_columns(times)
    if offset_col := reader.carried_column(OFFSET):
        offers = offers.with_columns(reader.table.numbers(offset_col).alias(OFFSET))
    return offers


def _marked_as_none(offers: pl.DataFrame, reader: CaseReader) -> pl.Series | None:
    """Read any column such as `no_choice`, which marks one row of a case as "none of these"."""
    for name in sure_columns(reader.columns.sample, "no purchase", reader.columns.taken):
        marks = reader.table.parse(name, Table.flags)
        cases = offers.filter(marks).unique(["case", "item"])["case"]
        if len(cases) and cases.is_unique().all() and len(offers) > offers["case"].n_unique():
            report_column(name, "mark of no purchase")
            return marks
    return None


def _outside_option_rows(
    offers: pl.DataFrame, features: Sequence[str], options: LongOptions, table_name: str
) -> pl.Series:
    """Mark the rows whose item stands for "none of these"."""
    values = offers.select(map(feature_column, range(len(features))))

    def has_no_features(item: str) -> bool:
        rows = values.filter(offers["item"] == item) if features else values
        are_zero = [column.dtype.is_float() and (column == 0).all() for column in rows]
        return any(column.is_null().all() for column in rows) or (bool(features) and all(are_zero))

    named = options.no_purchase_id
    ids = find_outside_option(distinct_ids(offers["item"]), named, has_no_features, table_name)
    # If some case buys nothing, the chosen column may have had the id.
    if named is not None and not ids and _whole_cases(offers["chosen"], offers).all():
        warn_of_absent_id(named, table_name)
    has_prices = any(FeatureColumn(name, name).is_price for name in features)
    if named is None and not ids and has_prices:
        blank = blank_item(offers["item"].head(_SAMPLE_OFFERS), values.head(_SAMPLE_OFFERS))
        if blank:
            logger.warning(
                "%s: the item '%s' has nothing but zeros. If it means no purchase, add --no-purchase-id %s.",
                *[table_name, blank, blank],
            )
    return offers["item"].is_in(ids)


def _whole_cases(marks: pl.Series, offers: pl.DataFrame) -> pl.Series:
    """Mark all the rows of each case that has a marked row."""
    return offers["case"].is_in(offers["case"].filter(marks).implode())


def _pieces(offers: pl.DataFrame) -> Iterator[pl.DataFrame]:
    """Yield the offers, a range of cases at a time, in the form that `to_log` takes."""
    items = pl.Enum(distinct_ids(offers["item"].drop_nulls()))
    cases = offers["case"].to_numpy()
    sizes = np.bincount(cases)
    choices = np.bincount(cases[offers["chosen"].to_numpy()], minlength=len(sizes))
    starts = offsets_of(sizes)
    order = offers["case"].arg_sort()
    for start, stop in case_ranges(sizes, choices):
        piece = offers[order[int(starts[start]) : int(starts[stop])]]
        yield piece.with_columns(item=pl.when(~pl.col("is_none")).then(pl.col("item").cast(items)))


# Answers and weights


def _with_answers(
    offers: pl.DataFrame, reader: CaseReader, options: LongOptions
) -> tuple[pl.DataFrame, str | None]:
    """Add `chosen`, and `rank` or `count` if the table has those. Also return the column of any counts."""
    columns = reader.columns
    if options.rank_col:
        ranks = reader.ranks(columns.required("rank"))
        return offers.with_columns(chosen=ranks.is_finite(), rank=ranks), None
    if _weights_count_choices(reader.table, options):
        name = columns.required("weight")
        counts = reader.weights(name).fill_null(0)
        return offers.with_columns(chosen=counts > 0, count=counts), name
    if "rank" in map(name_key, reader.rows.columns_found):
        columns.sample.column(options.chosen_col, flag="--chosen-col, or for rankings add --rank-col rank")
    name = columns.required("chosen")
    offers = with_answers(offers, reader, name, options.no_purchase_id)
    return offers, name if "count" in offers.columns else None


def _weights_count_choices(table: CodedTable, options: LongOptions) -> bool:
    """Say whether the user's weight column is also the chosen one, or there is no other."""
    if options.rank_col or not options.weight_col:
        return False
    if name_key(options.weight_col) == name_key(options.chosen_col):
        return True
    return options.chosen_col == "chosen" and guess_column(table.rows.columns_found, "chosen") is None


def _with_weights(offers: pl.DataFrame, reader: CaseReader, name: str, *, is_named: bool) -> pl.DataFrame:
    """Add the `weight` of choosing each offer.

    A case has one weight, or else counts of buyers, which are 0 or empty where the offer was not chosen. Any
    other column is refused if the user named it, and if not is passed over: it may be what items weigh.
    """
    table, cases = reader.table, offers["case"]
    varies = in_many_cases(differs_within(table.cells(name), cases), cases)
    numbers = table.parse(name, lambda cells, name: cells.as_numbers(cells.column(name)))
    if varies and not (is_named or numbers.count()):
        return offers  # such as "500 g"
    misplaced = _whole_cases(differs_within(numbers, cases), offers) & ~offers["chosen"] & (numbers > 0)
    if varies and misplaced.any() and not is_named:
        logger.warning(
            "%s: '%s' differs within cases, so it is not their weight, and is left out. If it describes the "
            "items, carry it with --feature %s, or rename it. If it counts buyers, add --chosen-col %s.",
            *[table.name, name, name, name],
        )
        return offers
    weights = reader.weights(name)
    reader.mark(
        weights.is_null() & (offers["chosen"] | (not varies)), f"'{name}' has no number", "Fill it in"
    )
    fix = f"If it counts buyers, add --chosen-col {name}. If it describes the offer, use --feature"
    reader.mark(misplaced, f"'{name}' differs within the case, and is not 0 for this unchosen offer", fix)
    if varies:
        logger.info(COUNTS_BUYERS, name)
    return offers.with_columns(weights.fill_null(0))


# Faults: in how the rows make up cases, and in single rows


def _check_cases(offers: pl.DataFrame, rows: Table, sample: Table, case_col: str) -> None:
    """Refuse a type column that describes the items, and warn of a case column that numbers the rows."""
    # Types may share a case's `id` if ids start again for each type, but then some id has several choices.
    typed = offers.select("id", "case", "type", "chosen").drop_nulls("type")
    sharing = typed.filter(pl.col("case").is_first_distinct()).filter(pl.col("id").is_duplicated())
    if len(sharing):
        shared = typed.join(sharing, on="id", how="semi").group_by("id").agg(choices=pl.col("chosen").sum())
        mixed = offers["id"].is_in(shared.filter(choices=1)["id"].implode())
        if mixed.any() and not (shared["choices"] > 1).any():
            raise MissingColumn(
                f"{rows.place(first(mixed))}: the rows of this case differ in their type. Name the column of "
                "the customer, not one of the item, with --type-col."
            )
    # This is no error, since an ad may be shown alone.
    if offers["item"].n_unique() > 1 and offers["case"].n_unique() >= _NEARLY_ALL * len(offers):
        logger.warning(
            "%s: '%s' seems to number the rows, so each case has a single offer, and every row that was not "
            "chosen becomes a visit with no purchase. Give --case-col the column that the rows of one "
            "choice share. %s",
            *[rows.name, case_col, sample.list_columns()],
        )


def _check_rows(offers: pl.DataFrame, reader: CaseReader) -> None:
    """Refuse or mark the rows that cannot be used."""

    def check(fault: pl.Expr, cause: str, fix: str = "Correct it") -> None:
        reader.mark(offers.select(fault).to_series(), cause, fix)

    available = pl.col("available")
    on_offer = available & ~pl.col("is_none")
    check(pl.col("no_case"), "the case is empty")
    check(pl.col("no_type"), "the type is empty in a row of this case")
    check(pl.col("item").is_null() & ~pl.col("is_none"), "the item is empty")
    check(available.is_null(), "the availability is empty")
    check(pl.col("chosen") & ~available, "the item is chosen but not available")
    check(~on_offer.any().over("case"), "no item of the case is available")
    for index, name in enumerate(reader.features):
        gap = on_offer & pl.col(feature_column(index)).is_null()
        check(gap, f"'{name}' has no value", _fix_for_gaps(offers, gap))
    if OFFSET in offers.columns:
        check(on_offer & pl.col(OFFSET).is_null(), "the sampling offset has no value")


def _fix_for_gaps(offers: pl.DataFrame, gap: pl.Expr) -> str:
    """Say how to mend a feature's gaps. If they are all the rows of one item, that may be no purchase."""
    items = offers.select(pl.col("item").filter(gap).unique()).to_series()
    if len(items) == 1 and offers.select(gap.filter(pl.col("item") == items[0]).all()).item():
        return f"If the item '{items[0]}' is no purchase, add --no-purchase-id '{items[0]}'. Else fill it in"
    return "Correct it"


def _unanswered(offers: pl.DataFrame, rows: Table, kept: pl.Series) -> pl.Series:
    """Mark the cases in which nothing is chosen, where that cannot mean no purchase.

    It cannot where buyers are counted, or where a case has a "none" row that other cases choose.
    """
    has_no_choice = ~pl.col("chosen").any().over("case")
    if "count" in offers.columns:
        cause = "no offer has a buyer"
        fix = "To count those who bought nothing, give them a row, and name its item with --no-purchase-id."
    elif "rank" not in offers.columns and (offers["is_none"] & offers["chosen"]).any():
        has_no_choice &= (pl.col("is_none") & pl.col("available")).any().over("case")
        cause = "nothing is chosen, not even no purchase"
        fix = "If that means no purchase, mark that row as chosen."
    else:
        return pl.repeat(False, len(offers), eager=True)
    marks = offers.select(has_no_choice).to_series() & kept
    if marks.any():
        cases = counted(offers["case"].filter(marks).n_unique(), "case")
        logger.warning(
            "Left out %s in which %s, first in %s. %s", cases, cause, rows.place(first(marks)), fix
        )
    return marks


def _without_duplicates(offers: pl.DataFrame, rows: Table, reader: CaseReader) -> pl.DataFrame:
    """Keep one offer of an item that a case lists twice. If the two differ, the case is bad."""
    pair = pl.col("case").cast(pl.UInt64) * 2**32 + pl.col("item").to_physical().fill_null(2**32 - 1)
    pairs = offers.select(pair.alias("pair")).to_series()
    if not (pairs.sort().diff() == 0).any():  # sorting takes far less memory than a table of hashes
        return offers
    duplicate = ~pairs.is_first_distinct()
    own_ids = "If these are two offers, give each an id of its own"
    if duplicate.sum() * 2 >= len(duplicate):  # too many to be mistakes
        fix = "If cases are numbered for each customer, name the customer's column with --type-col."
        if reader.features:
            fix += f" {own_ids}, since a choice cannot be told by its {listed(reader.features)}."
        rows.refuse(duplicate, "the case lists this item a second time", fix)

    names = {feature_column(index): f"'{name}'" for index, name in enumerate(reader.features)}
    names |= {"rank": "rank", "weight": "count", OFFSET: "sampling offset"}
    bad = pl.repeat(False, len(offers), eager=True)
    for column in (column for column in names if column in offers.columns):
        is_new = offers.select(pl.struct(pairs, column).is_first_distinct()).to_series()
        cause = f"the case lists this item a second time, with another {names[column]}"
        bad |= reader.check(rows, duplicate & is_new & ~bad, cause, own_ids)
    kept = ~_whole_cases(bad, offers)
    if (merged := duplicate & kept).any():
        logger.warning(
            "An item is listed twice in its case in %s, first in %s. It counts once.",
            *[counted(merged.sum(), "row"), rows.place(first(merged))],
        )
    return offers.with_columns(pl.col("chosen").any().over(pair)).filter(kept & ~duplicate)
