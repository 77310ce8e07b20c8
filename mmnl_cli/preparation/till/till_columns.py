"""Reading a till's export, and finding which column has which role. `money` finds units and money.

Values decide where names mislead. `Item #` may number an order's lines, `item_id` may be the row's key, and
`customer_id` may be new for each order. A SKU may be missing on some lines, a title may change, and a size
may stand in a column of its own.
"""

import contextlib
import logging
import shlex
from collections.abc import Iterable
from dataclasses import dataclass, replace

import polars as pl

from mmnl_cli.errors import DataError, MissingColumn
from mmnl_cli.preparation.catalogue import MAX_NAMES_PER_ITEM
from mmnl_cli.preparation.coded_table import CodedTable
from mmnl_cli.preparation.export import ColumnFinder, export_batches
from mmnl_cli.preparation.joins import join_column_names
from mmnl_cli.preparation.till.line_kinds import status_columns, type_is_kind_of_line
from mmnl_cli.preparation.till.orders import LINE_ROLES, explode_orders
from mmnl_cli.preparation.till.till_options import TransactionOptions
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.roles import (
    COSTS,
    NO_COLUMN,
    bare_key,
    candidate_columns,
    columns_called,
    guess_column,
    holds,
    report_column,
    sure_columns,
    usual_names,
    vendor_columns,
    vendor_of,
    warn_of_unused,
)
from mmnl_cli.tables.scalar_cells import BadCell, first, flags_or_null, is_among, is_missing, trimmed
from mmnl_cli.tables.sources import TableInput, describe
from mmnl_cli.tables.table import Table
from mmnl_cli.tables.time_cells import parse_clock_times
from mmnl_cli.tables.vendors import vendor_headers

logger = logging.getLogger(__name__)

_ORDER_ROLES = (
    "type",
    "time",
    "clock",
    "store",
    "basket",
    "status",
    "event",
    "order discount",
    "order lines",
)
_CUSTOMER_FIELDS = ("customer.id", "customer.email")

SAMPLE_LINES = 200_000  # the first lines, by whose values a column's meaning is told

_ORDER = ""  # the working name of what an order's lines share, which no header can be
_MIN_LINES = 20  # or orders; among fewer, it can be chance that no id recurs
_COUNTS_UP = 0.75  # of the lines; the others may follow one that was taken out of the export
_SURELY_COUNTS_UP = 0.95
_MOST_TITLES = 2  # for each code, on average; a code with more is a filler, or a whole range's
_BARCODES = ("upc", "ean", "gtin", "barcode", "plu", "asin")  # one product may have several
_PLAIN_VARIANTS = ("regular", "default", "default title", "(not set)")


@dataclass(frozen=True)
class ItemColumns:
    """The columns that together say which item a line has."""

    id: str
    fallback: str | None = None  # for the lines that have no id
    variant: str | None = None
    title: str | None = None  # which may show that a line is a tip or a fee


@dataclass(frozen=True)
class TillColumns:
    """The name of the column with each role, or None."""

    item: ItemColumns
    time: str
    clock: str | None  # the time of day, if `time` has dates
    type: str | None
    store: str | None
    basket: str | None
    category: str | None
    statuses: list[str]  # any of which may call a line void

    def flags(self) -> list[str]:
        """Return the flags that name the optional columns, for a command that must find the same ones."""
        found = {"type": self.type, "store": self.store, "basket": self.basket, "category": self.category}
        others = {role: name for role, name in found.items() if name and name_key(name) != role}
        return [word for role, name in others.items() for word in (f"--{role}-col", name)]


def read_export(sources: list[TableInput], options: TransactionOptions) -> CodedTable:
    """Read every column that a flag names or that may have a role, with a row for each line.

    No column has a role yet, so this is the place for any step that reshapes the export or cleans its cells.
    """
    named = [*options.named_columns().values(), *(column for column, _ in options.where)]
    roles = [*LINE_ROLES, *_ORDER_ROLES, "chosen", *(COSTS if options.revenues is not None else ())]
    batches = export_batches(sources, options, [*named, *join_column_names(options)], roles, with_units=True)
    lines = (explode_orders(batch, named, options) for batch in batches)
    table = CodedTable.read(lines, describe(sources), [*named, *_CUSTOMER_FIELDS, *vendor_headers(*roles)])
    headers = table.rows.columns_found
    if guess_column(list(table.dictionaries), "order lines") and not guess_column(headers, "item"):
        table = replace(table, rows=replace(table.rows, lacking={}))  # records leave out their empty fields
    noise = vendor_of(headers).noise
    cleaned = {
        header: table.dictionaries[header].str.replace_all(pattern, "")
        for name, pattern in noise.items()
        for header in table.dictionaries
        if name_key(header) == name_key(name) and table.dictionaries[header].dtype == pl.String
    }
    return replace(table, dictionaries=table.dictionaries | cleaned)


def find_columns(table: CodedTable, options: TransactionOptions) -> tuple[TillColumns, ColumnFinder]:
    """Find the columns by their flags, or else by their names and values. The finder goes on from there."""
    needed = [["item"], ["time", "date"]]
    if options.needs_categories:
        needed.append(["category"])
    if options.revenues is not None:
        needed.append(["amount", "price"])
    sample = table.sample(distinct=True)
    finder = ColumnFinder(sample, options, needed)
    if not finder.by_hand:
        customers = sure_columns(sample, "type", [*finder.taken, "type"])
        if "type" not in finder.named and customers and type_is_kind_of_line(sample):
            finder.named["type"] = report_column(customers[0], "type")
    elif not options.needs_categories and not sample.has("category"):
        finder.named.setdefault("category", NO_COLUMN)  # it would change nothing in the log

    _refuse_offers(sample, [*finder.taken, *options.features, *(column for column, _ in options.where)])
    item = _find_item(table, finder, options.features)
    time, clock = _time_columns(table, finder, options)
    finder.taken += filter(None, [time, clock])
    statuses = status_columns(finder, options)
    basket = finder.optional("basket")
    if options.no_purchase and not (basket or clock) and options.clock_col is None:
        for unused in sure_columns(sample, "clock", finder.taken)[:1]:  # it would tell a day's visits apart
            warn_of_unused(sample, unused, "time of day", "--clock-col")
    columns = TillColumns(
        item=item,
        time=time,
        clock=clock,
        type=_find_customer(table, finder),
        store=finder.optional("store"),
        basket=basket,
        category=finder.required("category") if options.needs_categories else finder.optional("category"),
        statuses=statuses,
    )
    return columns, finder


def _refuse_offers(sample: Table, in_use: list[str]) -> None:
    """Raise MissingColumn if the rows are offers, of which a column of yes and no marks those that sold."""
    for name in sure_columns(sample, "chosen", in_use):
        if name in sample.faults or not holds(sample.frame[name], "flags"):
            continue
        words = trimmed(sample.frame[name])
        flags = flags_or_null(words)
        if flags.any() and not flags.all():
            raise MissingColumn(
                f"{sample.name}: '{name}' says which offers were chosen, so its rows are not all sales. To "
                f"keep those that are, add --where {shlex.quote(f'{name}={words[first(flags)]}')}."
            )


def _time_columns(
    table: CodedTable, finder: ColumnFinder, options: TransactionOptions
) -> tuple[str, str | None]:
    """Find the column of times or dates, and any with the time of day, which many tills call `time`."""
    sample = finder.sample
    if options.clock_col:
        finder.required("clock")
        dates = [] if options.time_col else sure_columns(sample, "time", finder.taken)
        return dates[0] if dates else finder.required("time"), options.clock_col
    if options.time_col is not None:
        clocks = [finder.required("time")]
    else:
        clocks = columns_called(sample.frame.columns, usual_names("clock"))
    dates = sure_columns(sample, "time", [*finder.taken, *clocks])
    for clock in clocks:
        if dates and _is_time_of_day(table, sample, clock, dates[0]):
            logger.info("Took '%s' for the date, and '%s' for the time of day.", dates[0], clock)
            return dates[0], clock if options.clock_col is None else None
    has_times = "time" in map(name_key, sure_columns(sample, "time")) or vendor_columns(sample, "time")
    if options.time_col is None and sample.has("date") and not has_times:
        return "date", None
    return finder.required("time"), None


def _is_time_of_day(table: CodedTable, sample: Table, clock: str, date: str) -> bool:
    """Say whether the column `clock` divides the days of `date`. Numbers may instead count periods."""
    cells = sample.column(clock).drop_nulls()
    if cells.is_empty() or cells.dtype.is_nested():
        return False
    text = trimmed(cells)
    numbers = text.filter(~is_missing(text)).cast(pl.Float64, strict=False)
    if numbers.has_nulls():
        return 2 * parse_clock_times(cells).count() > len(cells)
    if numbers.is_empty() or (numbers > 24_00_00).any():
        return False
    head = table.select(clock, date).head(SAMPLE_LINES)
    lines = pl.DataFrame({"clock": head.cells(clock), "date": head.cells(date)}).drop_nulls()
    varies_within_a_day = lines.n_unique() > lines["date"].n_unique()
    # A till that sells once a day shows nothing by that, but no count of periods runs from 915 to 1605.
    only_a_clock_would = numbers.is_between(100, 2400).all() and not parse_clock_times(cells).has_nulls()
    return varies_within_a_day or (only_a_clock_would and lines["date"].is_unique().all())


# The item and the customer, where several columns have a fitting name


def _find_item(table: CodedTable, finder: ColumnFinder, features: Iterable[str]) -> ItemColumns:
    """Find the columns of the item. One that the user has named is taken as it is."""
    sample = finder.sample
    is_named = "item" in finder.named
    candidates = [finder.required("item")] if is_named else sure_columns(sample, "item", finder.taken)
    titles = sure_columns(sample, "item name", [*finder.taken, *vendor_columns(sample, "basket")])
    variants = candidate_columns(sample, "variant", taken=[*finder.taken, *features])
    lines = _first_lines(table, finder, [*candidates, *titles, *variants])
    if not candidates or candidates[0] not in lines:  # the reading will say what is wrong
        return ItemColumns(finder.required("item"))

    titles = [name for name in titles if name in lines and not _may_be_customers(lines, name)]
    fitting = [] if is_named else _item_candidates(lines, candidates, titles)
    item = _best_item_column(lines, fitting, titles) if fitting else candidates[0]
    finder.taken.append(item)
    if not is_named and name_key(item) != "item":
        report_column(item, "item")
    is_suspect = not is_named and not fitting and len(lines) >= _MIN_LINES and sure_columns(sample, "basket")
    if is_suspect and lines[item].n_unique() > 1 and _line_number_share(lines, item) > _SURELY_COUNTS_UP:
        logger.warning(
            "%s: '%s' is taken for the item, but counts up within each order. Name the products with "
            "--item-col.",
            *[table.name, item],
        )

    titles = [
        name
        for name in titles
        if name != item and (name in candidates or _mean_distinct(lines, item, name) <= MAX_NAMES_PER_ITEM)
    ]
    spares = [name for name in dict.fromkeys([*titles, *fitting]) if name != item and not is_named]
    fallback = _best_item_column(lines.filter(pl.col(item).is_null()), spares, titles) if spares else None
    variant = finder.optional("variant") if "variant" in finder.named else None
    splitting = [name for name in variants if name in lines and _has_variants(lines, item, fallback, name)]
    if splitting and "variant" not in finder.named:
        if is_named or splitting[0] not in sure_columns(sample, "variant"):
            warn_of_unused(sample, splitting[0], "variant", "--variant-col")
        else:
            variant = report_column(splitting[0], "variant")
    return ItemColumns(item, fallback, variant, next(iter(titles), None))


def _find_customer(table: CodedTable, finder: ColumnFinder) -> str | None:
    """Find the column of types. One whose ids never recur gives way to one whose ids do."""
    sample = finder.sample
    candidates = sure_columns(sample, "type", finder.taken)
    if len(candidates) > 1 and not (finder.by_hand or "type" in finder.named or candidates[0] == "type"):
        lines = _first_lines(table, finder, candidates)
        orders = {name: lines.select(_ORDER, name).drop_nulls().unique()[name] for name in lines.columns[1:]}
        first = orders.get(candidates[0], pl.Series())
        recurring = [
            name
            for name, ids in orders.items()
            # One id that recurs may be that of all guests, and a "user" beside a customer is the cashier.
            if ids.filter(ids.is_duplicated()).n_unique() > 1 and not bare_key(name).startswith("user")
        ]
        if recurring and len(first) >= _MIN_LINES and first.is_unique().all():
            finder.named["type"] = report_column(recurring[0], "type")
    return finder.optional("type")


def with_full_item_ids(table: CodedTable, columns: ItemColumns) -> CodedTable:
    """Return the table with each line's exact item in the column `columns.id`.

    A line with no id gets the one that its fallback has on other lines, or else the fallback itself. An item
    that has several variants, and no SKU to tell them apart, becomes several, such as Rice (Half).
    """
    given = _without_gaps(table.entries(columns.id))
    fallback = columns.fallback if given.is_null().gather(table.codes(columns.id)).any() else None
    if not fallback and not columns.variant:
        return table
    names = {"id": columns.id, "fallback": fallback, "variant": columns.variant}
    lines = pl.DataFrame({part: table.codes(name) for part, name in names.items() if name})
    kinds = lines.unique(maintain_order=True).with_row_index("code")
    text = pl.select(
        table.entries(name).gather(kinds[part]).alias(part)
        if name
        else pl.Series(part, dtype=pl.String).clear(len(kinds))
        for part, name in names.items()
    )
    if fallback:
        text = text.with_columns(id=given.gather(kinds["id"]))
        known = pl.col("id").filter(pl.col("fallback").is_not_null()).drop_nulls()
        elsewhere = pl.when(known.n_unique() == 1).then(known.first()).over("fallback", "variant")
        text = text.with_columns(pl.col("id").fill_null(elsewhere))
    is_plain = is_missing(text["variant"]) | is_among(text["variant"], _PLAIN_VARIANTS)
    if _is_sku(columns.id):
        is_plain |= text["id"].is_not_null()
    text = text.select(item=pl.coalesce("id", "fallback"), variant=pl.when(~is_plain).then("variant"))
    suffix = pl.when(pl.col("variant").n_unique().over("item") > 1).then(pl.format(" ({})", "variant"))
    items = text.select(pl.col("item") + suffix.fill_null("")).to_series()

    header = table.codes(columns.id).name
    codes = lines.join(kinds, on=lines.columns, how="left", maintain_order="left")["code"]
    rows = table.rows.with_frame(table.rows.frame.with_columns(codes.alias(header)))
    return replace(table, rows=rows, dictionaries=table.dictionaries | {header: items})


def _first_lines(table: CodedTable, finder: ColumnFinder, names: Iterable[str]) -> pl.DataFrame:
    """Return the first lines' `_ORDER`, which is their basket or else their time, and these columns as text.

    A column that cannot be read is left out. Its fault is reported if it is used.
    """
    head = table.head(SAMPLE_LINES)

    def text(name: str) -> pl.Series | None:
        with contextlib.suppress(DataError, BadCell):
            return head.parse(name, lambda cells, name: _without_gaps(trimmed(cells.column(name))))
        return None

    of_roles = ([finder.named.get(role), *sure_columns(finder.sample, role)] for role in ("basket", "time"))
    keys = (text(name) for names in of_roles for name in names if name)
    order = next((key for key in keys if key is not None), pl.int_range(len(head), eager=True))
    columns = {name: cells for name in dict.fromkeys(names) if (cells := text(name)) is not None}
    return pl.DataFrame({_ORDER: order.forward_fill(), **columns})


def _item_candidates(lines: pl.DataFrame, candidates: list[str], titles: list[str]) -> list[str]:
    """Return the candidates whose values may be items, or failing those the titles."""
    candidates = [name for name in candidates if name in lines]

    def may_be_items(name: str) -> bool:
        ids = lines.select(_ORDER, name).drop_nulls(name).unique()[name]  # files may overlap
        others = [other for other in (*candidates, *titles) if other != name]
        splits_skus = any(_is_sku(other) and _mean_distinct(lines, other, name) > 1 for other in others)
        if ids.is_unique().all() and (len(ids) >= _MIN_LINES or splits_skus):  # the row's key
            return False
        return _line_number_share(lines, name) < _COUNTS_UP or any(
            _mean_distinct(lines, name, other) == 1 for other in others
        )

    return list(filter(may_be_items, candidates)) or list(filter(may_be_items, titles))


def _may_be_customers(lines: pl.DataFrame, name: str) -> bool:
    """Say whether the column is a mere `name` that never differs within an order."""
    return bare_key(name) == "name" and _mean_distinct(lines, _ORDER, name) <= 1


def _line_number_share(lines: pl.DataFrame, name: str) -> float:
    """Return the share of the lines on which the column counts its order's: from 0, from 1 or in tens."""
    numbers = pl.col(name).cast(pl.Float64, strict=False)
    start = lines.select(numbers.min()).item()
    if start not in (0, 1, 10):
        return 0
    place = numbers.rank("ordinal").over(_ORDER) - 1
    return float(lines.select((numbers == start + max(start, 1) * place).fill_null(False).mean()).item())


def _best_item_column(lines: pl.DataFrame, names: list[str], titles: list[str]) -> str:
    """Return the first column that is mostly filled, unless a code tells the items apart better.

    A SKU beats the id of a product that has several, and any code a title that changes. The very name `item`
    is the user's word.
    """
    most = max(lines[name].count() for name in names)
    filled = [name for name in names if 2 * lines[name].count() > most] or names
    best = filled[0]
    codes = [name for name in names if name not in (best, *titles) and bare_key(name) not in _BARCODES]
    if best == "item" or not codes:
        return best
    is_title = best in titles and 2 * lines[best].str.contains(r"\p{L}{3}").sum() > lines[best].count()
    for code in sorted(codes, key=_is_sku, reverse=True):
        pairs = lines.filter(
            pl.struct(best, code).is_duplicated() | (len(lines) < _MIN_LINES)
        )  # less any typos
        splits = _mean_distinct(pairs, best, code) > 1
        merged = _mean_distinct(pairs, code, best)
        is_better = (splits and _is_sku(code)) or (is_title and code in filled and (splits or merged > 1))
        if is_better and merged <= _MOST_TITLES:
            return code
    return best


def _is_sku(name: str) -> bool:
    return guess_column([name], "sku") is not None


def _without_gaps(ids: pl.Series) -> pl.Series:
    """Return a column's ids, with null for N/A and the like, and for the variant 0 of a plain product."""
    is_gap = is_missing(ids) | ((ids == "0") & bare_key(ids.name).startswith("varia"))
    return ids.set(is_gap, None)


def _has_variants(lines: pl.DataFrame, item: str, fallback: str | None, variant: str) -> bool:
    """Say whether an item has several variants. A SKU has only one, whatever it is called."""
    if _is_sku(item):
        if fallback is None or not lines[item].has_nulls():
            return False
        item = fallback
    return _mean_distinct(lines.with_columns(pl.col(variant).fill_null("")), item, variant) > 1


def _mean_distinct(lines: pl.DataFrame, key: str, name: str) -> float:
    """Return the mean number of distinct values in the column `name` for each value of `key`."""
    pairs = lines.select(key, name).drop_nulls().unique()
    return len(pairs) / max(pairs[key].n_unique(), 1)
