"""Reading a till's export, and finding which column has which role. `money` finds units and money."""

import logging
import shlex
from dataclasses import dataclass, replace

import polars as pl

from mmnl_cli.errors import MissingColumn
from mmnl_cli.preparation.coded_table import CodedTable
from mmnl_cli.preparation.export import ColumnFinder, export_batches
from mmnl_cli.preparation.joins import further_names
from mmnl_cli.preparation.till.line_ids import LINES_JUDGED, ItemColumns, find_customer, find_item
from mmnl_cli.preparation.till.line_kinds import status_columns, type_is_kind_of_line
from mmnl_cli.preparation.till.till_options import TransactionOptions
from mmnl_cli.tables.header import name_key, path_starts
from mmnl_cli.tables.list_cells import as_records
from mmnl_cli.tables.roles import (
    COSTS,
    NO_COLUMN,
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
from mmnl_cli.tables.scalar_cells import first, flags_or_null, is_missing, trimmed
from mmnl_cli.tables.sources import TableInput, describe
from mmnl_cli.tables.table import Table
from mmnl_cli.tables.time_cells import parse_clock_times
from mmnl_cli.tables.vendors import vendor_headers

logger = logging.getLogger(__name__)

_NUMBERS = ("quantity", "amount", "price", "discount", "cancelled units")
_OF_A_LINE = ("item", "item name", "variant", "category", *_NUMBERS)
_OF_AN_ORDER = (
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
    roles = [*_OF_A_LINE, *_OF_AN_ORDER, "chosen", *(COSTS if options.revenues is not None else ())]
    batches = export_batches(sources, options, [*named, *further_names(options)], roles, with_units=True)
    lines = (_with_a_row_for_each_line(batch, named, options) for batch in batches)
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
    item = find_item(table, finder, options.features)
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
        type=find_customer(table, finder),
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
    head = table.select(clock, date).head(LINES_JUDGED)
    lines = pl.DataFrame({"clock": head.cells(clock), "date": head.cells(date)}).drop_nulls()
    varies_within_a_day = lines.n_unique() > lines["date"].n_unique()
    # A till that sells once a day shows nothing by that, but no count of periods runs from 915 to 1605.
    only_a_clock_would = numbers.is_between(100, 2400).all() and not parse_clock_times(cells).has_nulls()
    return varies_within_a_day or (only_a_clock_would and lines["date"].is_unique().all())


# Exports with a row for each order, whose lines are a list of records, as web shops' APIs give them


def _with_a_row_for_each_line(orders: Table, named: list[str], options: TransactionOptions) -> Table:
    """Explode each order's list of lines, if the items are in one. Any other table stays as it is.

    The lines' fields for items, units and money become columns. They replace the order's own, which are sums,
    unless those are among the `named`.
    """
    for text in columns_called(orders.frame.columns, usual_names("order lines")):  # as a CSV file holds JSON
        if text not in orders.faults and orders.frame[text].dtype == pl.String:
            orders = orders.with_frame(
                orders.frame.with_columns(orders.parsed(orders.frame[text], as_records))
            )
    name = _list_of_lines(orders, options.named_columns().get("item"))
    if name is None:
        return orders
    if orders.frame[name].dtype == pl.List(pl.Null):  # no order of this batch has a line
        return orders.with_frame(orders.frame.drop(name)).filter(pl.repeat(False, len(orders), eager=True))
    lists = orders.frame[name].to_frame("line").with_row_index("order")
    lines = lists.filter(pl.col("line").list.len() > 0).explode("line", empty_as_null=False)
    order_of_line = lines["order"]
    place_of_order = orders.place  # which, unlike the table, holds no cells
    fields = lines["line"].struct.unnest()
    own = columns_called(fields.columns, usual_names(*_OF_A_LINE, *COSTS))
    asked = [
        options.cost_col,
        options.discount_col,
        options.variant_col,
        *options.features,
        *vendor_of(orders.columns_found).no_sales,
    ]
    own += [field for field in fields.columns if field in asked and field not in own]
    sums = columns_called(orders.frame.columns, usual_names(*_NUMBERS))
    replaced = {*map(name_key, own)} | ({*map(name_key, sums)} - {*map(name_key, named)})
    kept = [column for column in orders.frame.columns if column != name and name_key(column) not in replaced]
    cells = [orders.frame[column].gather(order_of_line) for column in kept]
    return replace(
        orders,
        frame=pl.DataFrame([*cells, lines["line"].alias(name), *(fields[field] for field in own)]),
        files=orders.files.gather(order_of_line),
        place=lambda index: place_of_order(order_of_line[index]),
    )


def _list_of_lines(orders: Table, item_col: str | None) -> str | None:
    """Find the column of lists of records that has the items. There is none if the rows have their own."""
    lists = [
        column.name
        for column in orders.frame
        if isinstance(column.dtype, pl.List) and isinstance(column.dtype.inner, pl.Struct | pl.Null)
    ]
    if item_col:
        return next((name for name, rest in path_starts(item_col, lists) if rest), None)
    if not lists or sure_columns(orders, "item"):
        return None
    return next(iter(columns_called(lists, usual_names("order lines"))), None)
