"""A long table, with a row for each offer, to a log."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.logs.bad_rows import RowScreen
from mmnl_cli.logs.overlap import repeated_rows
from mmnl_cli.messages import counted, listed, report_progress
from mmnl_cli.preparation.cases import (
    CaseOptions,
    carried_column,
    case_ranges,
    differs_within,
    distinct_ids,
    find_outside_option,
    read_cases,
    read_feature,
    read_ranks,
    read_times,
    read_types,
    read_weights,
    reads_as_none,
    to_log,
    warn_of_absent_id,
)
from mmnl_cli.preparation.coded_table import CodedTable
from mmnl_cli.preparation.export import (
    OFFSET,
    ColumnFinder,
    check_feature_names,
    feature_column,
    without_logarithm,
)
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.list_cells import split_into_ids
from mmnl_cli.tables.roles import guess_column
from mmnl_cli.tables.scalar_cells import first, natural_order
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

_MOST = 0.9  # of the cases, so that a few mistakes do not hide what a column holds
_NEARLY_ALL = 0.95
_CODES_FOR_NO_ANSWER = {9, 98, 99, 998, 999, 9999}
_HIGHEST_RATING = 10
_ROWS_THAT_SHOW_RATINGS = 50
_ROUNDED_WHOLE = 1.02  # the most that rounded shares add up to
_COUNTS_BUYERS = "'%s' counts the buyers of each offer, and becomes the weight."


@dataclass(frozen=True, kw_only=True)
class LongOptions(CaseOptions):
    """The options of `prepare long`."""

    case_col: str = "case"
    item_col: str = "item"
    chosen_col: str = "chosen"


def prepare_long(sources: list[TableInput], options: LongOptions) -> Iterator[pl.DataFrame]:
    """Check the whole table, and return the log's frames, in order of case whatever the order of the rows.

    A case is known by its type and its id together, so ids may start again for each type.
    """
    check_feature_names(options.features)
    names = [*options.features, *map(without_logarithm, options.features), OFFSET]
    roles = ["case", "item", "available", "weight", *([] if options.rank_col else ["chosen"])]
    table = read_cases(sources, options, names, roles, only=True)
    report_progress(f"Checking {counted(len(table), 'row')}")
    sample = table.sample(distinct=False)
    columns = ColumnFinder(sample, options, [["case"], ["item"], ["chosen"]], taken=options.features)
    asked = (name if sample.has(name) else without_logarithm(name) for name in options.features)
    features = list(dict.fromkeys(asked))
    check_feature_names(features)

    case_col = columns.required("case")
    offers = _read_offers(table, columns, case_col, features, options)
    offers = _with_answers(offers, table, columns, options)
    repeated = repeated_rows(table.rows, offers.drop("case"), ["type", "id"], options.keep, offers["chosen"])
    if repeated.any():
        table = table.filter(~repeated)
        offers = offers.filter(~repeated)
    _check_cases(offers, table.rows, sample, case_col)
    offers = _with_details(offers, table, columns, features, options)
    offers = offers.with_columns(is_none=_outside_option_rows(offers, features, options, table.name))

    rows = table.rows.with_frame(offers.select("case"))  # only to name rows by
    del table
    with RowScreen(options) as screen:
        # The rest of a case would be a different choice, so a bad row takes its case with it.
        kept = offers["available"] & ~_with_their_cases(_faulty_rows(offers, rows, features, screen), offers)
        kept &= ~_unanswered(offers, rows, kept)
        offers = offers.drop("id", "no_case", "no_type", "available").filter(kept)
        offers = _without_duplicates(offers, rows.filter(kept), features, screen)
    if offers.is_empty():
        raise DataError(f"{rows.name} has no usable row. Check the columns that were named.")

    offset_is_list = False
    if OFFSET in offers.columns:
        offsets = offers.select(OFFSET, "case").drop_nulls()
        offset_is_list = differs_within(offsets[OFFSET], offsets["case"]).any()
    return to_log(_pieces(offers), rows.name, features, offset_is_list=offset_is_list)


def _read_offers(
    table: CodedTable, columns: ColumnFinder, case_col: str, features: Sequence[str], options: LongOptions
) -> pl.DataFrame:
    """Return the rows as `id` (that of the case), `case`, `item`, `type`, `available` and the features.

    `id` and `case` are numbers. `no_case` marks a row with no case, and `no_type` all the rows of a case in
    which a type is empty.
    """
    items = table.ids(columns.required("item"))
    available = columns.optional("available")
    values = {}
    for index, name in enumerate(features):
        columns.sample.column(name, flag="--feature")
        [values[feature_column(index)]] = read_feature(table, name, [name], lenient=options.on_bad == "skip")
    offers = pl.select(
        id=table.parse(case_col, _numbered_ids),
        item=items,
        type=read_types(table, columns),
        available=table.parse(available, Table.flags) if available else True,
    ).with_columns(**values)
    types = offers["type"].drop_nulls().unique().cast(pl.String).sort()
    type_number = pl.col("type").cast(pl.Enum(types)).to_physical().cast(pl.Int64).fill_null(-1)
    id_and_type = pl.col("id").cast(pl.Int64).fill_null(-1) * (len(types) + 1) + type_number
    untyped_ids = offers["id"].filter(offers["type"].is_null())
    return offers.with_columns(
        case=id_and_type.rank("dense"),
        no_case=pl.col("id").is_null(),
        no_type=pl.col("id").is_in(untyped_ids.implode()),
    )


def _numbered_ids(cells: Table, name: str) -> pl.Series:
    """Return the place of each id in their natural order."""
    ids = cells.ids(name)
    in_order = natural_order(ids)
    places = pl.int_range(len(in_order), dtype=pl.UInt32, eager=True)
    return ids.replace_strict(in_order, places, default=None, return_dtype=pl.UInt32)


def _with_details(
    offers: pl.DataFrame,
    table: CodedTable,
    columns: ColumnFinder,
    features: Sequence[str],
    options: LongOptions,
) -> pl.DataFrame:
    """Add `weight`, `time` and the sampling offset, where the table has them."""
    weight_col = carried_column(columns, "weight", features)
    if weight_col and not _weights_count_choices(table, options):
        offers = _with_weights(offers, table, weight_col, is_named=bool(options.weight_col))
    if "count" in offers.columns:
        if "weight" in map(name_key, features):
            raise UsageError(
                "The counts become the log's 'weight', so give that feature's column another name."
            )
        case_weight = pl.col("weight") if "weight" in offers.columns else 1
        offers = offers.with_columns(weight=pl.col("count") * case_weight)
    if (times := read_times(table, columns, features, offers["case"])) is not None:
        offers = offers.with_columns(times)
    if offset_col := carried_column(columns, OFFSET, features):
        offers = offers.with_columns(table.numbers(offset_col).alias(OFFSET))
    return offers


def _outside_option_rows(
    offers: pl.DataFrame, features: Sequence[str], options: LongOptions, table_name: str
) -> pl.Series:
    """Mark the rows that stand for "none of these"."""

    def has_no_features(item: str) -> bool:
        rows = offers.filter(item=item)
        return any(rows[feature_column(index)].is_null().all() for index in range(len(features)))

    named = options.no_purchase_id
    ids = find_outside_option(distinct_ids(offers["item"]), named, has_no_features, table_name)
    # If some case buys nothing, the chosen column may have had the id.
    if named is not None and not ids and _with_their_cases(offers["chosen"], offers).all():
        warn_of_absent_id(named, table_name)
    return offers["item"].is_in(ids).fill_null(False)


def _with_their_cases(marks: pl.Series, offers: pl.DataFrame) -> pl.Series:
    """Mark all the rows of each case that has a marked row."""
    return offers["case"].is_in(offers["case"].filter(marks).implode())


def _pieces(offers: pl.DataFrame) -> Iterator[pl.DataFrame]:
    """Yield the offers, a range of cases at a time, in the form that `to_log` takes."""
    items = pl.Enum(distinct_ids(offers["item"]))
    cases = offers["case"].to_numpy()
    sizes = np.bincount(cases)
    choices = np.bincount(cases[offers["chosen"].to_numpy()], minlength=len(sizes))
    starts = np.append(0, np.cumsum(sizes))
    order = offers["case"].arg_sort()
    for start, stop in case_ranges(sizes, choices):
        piece = offers[order[int(starts[start]) : int(starts[stop])]]
        yield piece.with_columns(item=pl.when(~pl.col("is_none")).then(pl.col("item").cast(items)))


# What was chosen: by flags, by the chosen ids, by ranks or by counts of buyers


def _with_answers(
    offers: pl.DataFrame, table: CodedTable, columns: ColumnFinder, options: LongOptions
) -> pl.DataFrame:
    """Add `chosen`, and `rank` or `count` if the table ranks the offers or counts their buyers."""
    if options.rank_col:
        ranks = table.parse(columns.required("rank"), read_ranks)
        return offers.with_columns(chosen=ranks.is_finite(), rank=ranks)
    if _weights_count_choices(table, options):
        counts = read_weights(table, columns.required("weight")).fill_null(0)
        return offers.with_columns(chosen=counts > 0, count=counts)
    if "rank" in map(name_key, table.rows.columns_found):
        columns.sample.column(options.chosen_col, flag="--chosen-col, or for rankings add --rank-col rank")

    # The column is read in the first way that fits all of it.
    name = columns.required("chosen")
    try:
        return offers.with_columns(chosen=table.parse(name, Table.flags).fill_null(False))
    except DataError as not_flags:
        if (marks := _named_items(offers, table, name, options.no_purchase_id)) is not None:
            return offers.with_columns(chosen=marks)
        try:
            counts = table.numbers(name).fill_null(0)
        except DataError:
            if distinct_ids(table.ids(name)).str.contains(r"^[\d.,]*$").all():
                raise  # such as 1,200, which needs --decimal
            raise not_flags from None
    _check_counts(counts, offers["case"], table.rows, name)
    logger.info(_COUNTS_BUYERS, name)
    return offers.with_columns(chosen=counts > 0, count=counts)


def _weights_count_choices(table: CodedTable, options: LongOptions) -> bool:
    """Say whether the user's weight column is also the chosen one, or there is no other."""
    if options.rank_col or not options.weight_col:
        return False
    if name_key(options.weight_col) == name_key(options.chosen_col):
        return True
    return options.chosen_col == "chosen" and guess_column(table.rows.columns_found, "chosen") is None


def _named_items(
    offers: pl.DataFrame, table: CodedTable, name: str, no_purchase_id: str | None
) -> pl.Series | None:
    """Mark the chosen offers if the column names them: on their own rows, or on all rows of their case."""
    items = distinct_ids(offers["item"])
    cells = table.ids(name, among=items)
    if (cells == offers["item"]).all():  # an empty cell is passed over
        return cells.is_not_null()
    if differs_within(cells, offers["case"]).any():  # ranks and counts can look like ids, but they vary
        return None

    distinct = distinct_ids(cells)
    outside = [cell for cell in distinct if cell == no_purchase_id or reads_as_none(cell)]
    answers = split_into_ids(distinct, {*items, *outside})
    if len(answers) < len(distinct):
        return None
    pairs = [(cell, item) for cell, named in answers.items() for item in set(named) if item in items]
    named_items = pl.DataFrame(pairs, {"cell": pl.Categorical, "item": pl.Categorical}, orient="row")
    named_items = named_items.with_columns(needed=pl.len().over("cell"))
    rows = offers.select("case", "item", cell=cells)
    rows = rows.join(named_items, on=["cell", "item"], how="left", maintain_order="left")
    marks = rows["needed"].is_not_null()
    found = rows.filter(marks).group_by("case").agg(found=pl.col("item").n_unique())
    wanted = rows.select("case", "cell").unique().join(named_items.unique("cell"), on="cell")
    short = wanted.join(found, on="case", how="left").filter(pl.col("found").ne_missing(pl.col("needed")))
    table.rows.refuse(
        offers["case"].is_in(short["case"].implode()),
        f"'{name}' names an item that this case does not offer",
        "Add the item's row, or write 1 for the chosen rows and 0 for the others.",
    )
    return marks


def _check_counts(counts: pl.Series, cases: pl.Series, rows: Table, name: str) -> None:
    """Refuse numbers that are likelier to be ranks, codes or scores than counts of buyers."""
    confirm = f"If they count buyers, add --chosen-col {name} --weight-col {name}."

    def refuse(bad: pl.Series, fix: str) -> None:
        if bad.any():
            rows.refuse(bad, f"'{name}' is '{counts.filter(bad)[0]:g}'", f"{fix} {confirm}")

    refuse(counts < 0, "Write 1 for a chosen offer, and 0 for the others.")
    count = pl.col("count")
    positive = count.filter(count > 0)
    answered = (
        pl.DataFrame({"case": cases, "count": counts})
        .group_by("case")
        .agg(
            is_answered=(positive.len() > 0) & (pl.len() > 1),
            is_ranking=(positive.min() == 1) & (positive.max() <= positive.len()) & (positive.len() > 1),
            is_constant=count.n_unique() == 1,
            total=count.sum(),
        )
        .filter("is_answered")
    )
    most = max(_MOST * len(answered), 1)
    not_flags = ~counts.is_in([0.0, 1.0])
    if answered["is_ranking"].sum() >= most:
        refuse(not_flags, f"If the numbers are ranks, or 1 is yes and 2 is no, add --rank-col {name}.")
    if answered["is_constant"].sum() >= most:
        refuse(
            not_flags, "It is the same all through its case, but is no item's id. Write the id, or 1 and 0."
        )
    if set(counts.filter(not_flags).unique()) <= _CODES_FOR_NO_ANSWER and (counts == 1).any():
        refuse(not_flags, "That is a usual code for no answer. Remove such cases.")
    if (answered["total"] > _ROUNDED_WHOLE).any():
        refuse(counts != counts.round(), "That is no count, and no share of its case. Write 1 or 0.")
    if len(counts) >= _ROWS_THAT_SHOW_RATINGS and counts.is_between(1, _HIGHEST_RATING).all():
        logger.warning(
            "%s: '%s' is read as counts of buyers, but is never 0, like ratings. Turn ratings into ranks for "
            "--rank-col. %s",
            *[rows.name, name, confirm],
        )


def _with_weights(offers: pl.DataFrame, table: CodedTable, name: str, *, is_named: bool) -> pl.DataFrame:
    """Add the `weight` of choosing each offer.

    A case has one weight, or else counts of buyers, which are 0 or empty where the offer was not chosen. Any
    other column is refused if the user named it, and if not is passed over: it may be what items weigh.
    """
    try:
        weights = read_weights(table, name)
    except DataError:
        if is_named or not differs_within(table.cells(name), offers["case"]).any():
            raise
        return offers  # such as "500 g"
    differs = differs_within(weights, offers["case"])
    misplaced = _with_their_cases(differs, offers) & ~offers["chosen"] & (weights > 0)
    if misplaced.any() and not is_named:
        logger.warning(
            "%s: '%s' differs within cases, so it is not their weight, and is left out. If it describes the "
            "items, carry it with --feature %s, or rename it. If it counts buyers, add --chosen-col %s.",
            *[table.name, name, name, name],
        )
        return offers
    fix = f"If it counts buyers, add --chosen-col {name}. For a value of the offer, use --feature."
    table.rows.refuse(
        misplaced, f"'{name}' differs within the case, and is not 0 for this unchosen offer", fix
    )
    table.rows.refuse(weights.is_null() & offers["chosen"], f"'{name}' has no value", "Fill it in.")
    if differs.any():
        logger.info(_COUNTS_BUYERS, name)
    else:
        table.rows.refuse(weights.is_null(), f"'{name}' has no value", "Fill it in, or remove the row.")
    return offers.with_columns(weights.fill_null(0))


# Faults: in how the rows make up cases, and in single rows


def _check_cases(offers: pl.DataFrame, rows: Table, sample: Table, case_col: str) -> None:
    """Refuse a type column that describes the items, and warn of a case column that numbers the rows."""
    # Types may share a case's `id` if ids start again for each type, but then some id has several choices.
    typed = offers.select("id", "case", "type", "chosen").drop_nulls("type")
    sharing = typed.filter(pl.col("case").is_first_distinct()).filter(pl.col("id").is_duplicated())
    if len(sharing):
        shared = typed.join(sharing, on="id", how="semi").group_by("id").agg(choices=pl.col("chosen").sum())
        if not (shared["choices"] > 1).any():
            rows.refuse(
                offers["id"].is_in(shared.filter(choices=1)["id"].implode()),
                "the rows of this case differ in their type",
                "Name the column of the customer, not one of the item, with --type-col.",
            )
    # This is no error, since an ad may be shown alone.
    if offers["item"].n_unique() > 1 and offers["case"].n_unique() >= _NEARLY_ALL * len(offers):
        logger.warning(
            "%s: '%s' seems to number the rows, so each case has a single offer, and every row that was not "
            "chosen becomes a visit with no purchase. Give --case-col the column that the rows of one "
            "choice share. %s",
            *[rows.name, case_col, sample.list_columns()],
        )


def _faulty_rows(offers: pl.DataFrame, rows: Table, features: Sequence[str], screen: RowScreen) -> pl.Series:
    """Refuse or mark the rows that cannot be used. Each is reported under its first fault."""
    bad = pl.repeat(False, len(offers), eager=True)

    def check(fault: pl.Expr, cause: str, fix: str = "Correct it") -> None:
        nonlocal bad
        bad |= screen.check(rows, offers.select(fault).to_series() & ~bad, cause, fix)

    available = pl.col("available")
    on_offer = available & ~pl.col("is_none")
    check(pl.col("no_case"), "the case is empty")
    check(pl.col("no_type"), "the type is empty in a row of this case")
    check(pl.col("item").is_null(), "the item is empty")
    check(available.is_null(), "the availability is empty")
    check(pl.col("chosen") & ~available, "the item is chosen but not available")
    check(~on_offer.any().over("case"), "no item of the case is available")
    for index, name in enumerate(features):
        gap = on_offer & pl.col(feature_column(index)).is_null()
        check(gap, f"'{name}' has no value", _fix_for_gaps(offers, gap))
    if OFFSET in offers.columns:
        check(on_offer & pl.col(OFFSET).is_null(), "the sampling offset has no value")
    return bad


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


def _without_duplicates(
    offers: pl.DataFrame, rows: Table, features: Sequence[str], screen: RowScreen
) -> pl.DataFrame:
    """Keep one offer of an item that a case lists twice. If the two differ, the case is bad."""
    pair = pl.col("case").cast(pl.UInt64) * 2**32 + pl.col("item").to_physical()
    pairs = offers.select(pair.alias("pair")).to_series()
    if not (pairs.sort().diff() == 0).any():  # sorting takes far less memory than a table of hashes
        return offers
    duplicate = ~pairs.is_first_distinct()
    own_ids = "If these are two offers, give each an id of its own"
    if duplicate.sum() * 2 >= len(duplicate):  # too many to be mistakes
        fix = "If cases are numbered for each customer, name the customer's column with --type-col."
        if features:
            fix += f" {own_ids}, since a choice cannot be told by its {listed(features)}."
        rows.refuse(duplicate, "the case lists this item a second time", fix)

    names = {feature_column(index): f"'{name}'" for index, name in enumerate(features)}
    names |= {"rank": "rank", "weight": "count", OFFSET: "sampling offset"}
    bad = pl.repeat(False, len(offers), eager=True)
    for column in (column for column in names if column in offers.columns):
        is_new = offers.select(pl.struct(pairs, column).is_first_distinct()).to_series()
        cause = f"the case lists this item a second time, with another {names[column]}"
        bad |= screen.check(rows, duplicate & is_new & ~bad, cause, own_ids)
    kept = ~_with_their_cases(bad, offers)
    if (merged := duplicate & kept).any():
        logger.warning(
            "An item is listed twice in its case in %s, first in %s. It counts once.",
            *[counted(merged.sum(), "row"), rows.place(first(merged))],
        )
    return offers.with_columns(pl.col("chosen").any().over(pair)).filter(kept & ~duplicate)
