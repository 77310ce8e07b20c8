"""Which column of a till's export has which role."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass

import polars as pl

from mmnl_cli.preparation.input_table import export_batches
from mmnl_cli.preparation.till.options import TransactionOptions
from mmnl_cli.preparation.till.reading.coded_table import CodedTable
from mmnl_cli.preparation.till.reading.line_items import LIST_NAMES, with_a_row_for_each_line
from mmnl_cli.preparation.till.reading.times import TimeColumns, find_time_columns
from mmnl_cli.tables.cells.scalars import is_among
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.roles import columns_called, find_column, sure_columns, usual_names, warn_of_unused
from mmnl_cli.tables.sources import TableInput, as_list, describe
from mmnl_cli.tables.table import Table

logger = logging.getLogger(__name__)

_ROLES = ("item", "type", "time", "clock", "store", "basket", "category", "quantity", "amount", "price")
_SAMPLE = 1000  # spellings of each column
_KINDS_OF_LINE = ("sale", "order", "return", "refund", "void", "payment", "adjustment", "transfer")


@dataclass(frozen=True)
class TillColumns:
    """The name of the column with each role, or None. Those of units and money are found later."""

    item: str
    times: TimeColumns
    type: str | None
    store: str | None
    basket: str | None
    category: str | None
    statuses: list[str]  # any of which may call a line void
    sample: Table  # of the export's cells
    taken: list[str]  # the columns that have a role so far
    by_hand: bool  # the user has picked the columns, so one that has no flag may be unwanted

    def flags(self) -> list[str]:
        """The flags that name the optional columns, for a command that must find the same ones."""
        found = {"type": self.type, "store": self.store, "basket": self.basket, "category": self.category}
        others = {role: name for role, name in found.items() if name and name_key(name) != role}
        return [word for role, name in others.items() for word in (f"--{role}-col", name)]


def read_coded(sources: TableInput | Iterable[TableInput], options: TransactionOptions) -> CodedTable:
    """Read every column that a flag names, or that may have a role."""
    sources = as_list(sources)
    named = [*filter(None, options.named_columns().values()), *(column for column, _ in options.where)]
    usual = [*usual_names(*_ROLES, "status"), "name", *LIST_NAMES]
    if options.wants_names:
        usual += usual_names("item name")
    batches = export_batches(sources, options, named, usual)
    lines = (with_a_row_for_each_line(batch, options) for batch in batches)
    return CodedTable.read(lines, describe(sources), named)


def find_columns(table: CodedTable, options: TransactionOptions) -> TillColumns:
    """Find the columns, by their flags, or else by their names and values."""
    sample = table.sample(_SAMPLE)
    named = options.named_columns()
    by_hand = _picked_by_hand(sample, options)
    taken = list(named.values())

    def find(role: str, *, required: bool = False) -> str | None:
        assume = required or not by_hand
        column = find_column(sample, role, named.get(role), required=required, taken=taken, assume=assume)
        taken.extend(filter(None, [column]))
        return column

    for role, column in _against_the_usual(table, sample, taken).items():
        if role not in named and (role == "basket" or not by_hand):  # orders are lost without it
            logger.info("Took '%s' for the %s.", column, role)
            named[role] = column
    item = find("item", required=True) or "item"
    times = find_time_columns(table, sample, options, taken)
    taken.extend(filter(None, [times.time, times.clock]))
    if by_hand and not options.needs_categories and "category" not in named and not sample.has("category"):
        named["category"] = ""  # it would change nothing in the log
    in_use = [*taken, *(column for column, _ in options.where)]
    statuses = _statuses(sample, in_use, has_other_type="type" in named)
    if "status" in named:
        statuses = list(filter(None, [find("status")]))
    basket = find("basket")
    if options.no_purchase and not (basket or times.clock or "clock" in named):
        for clock in sure_columns(sample, "clock", taken)[:1]:  # it would tell a day's visits apart
            warn_of_unused(sample, clock, "time of day", "--clock-col")
    return TillColumns(
        item=item,
        times=times,
        type=find("type"),
        store=find("store"),
        basket=basket,
        category=find("category", required=options.needs_categories),
        statuses=statuses,
        sample=sample,
        taken=taken,
        by_hand=by_hand,
    )


def _picked_by_hand(sample: Table, options: TransactionOptions) -> bool:
    """Whether some columns are named, and every column that is needed has a flag or its own name."""
    named = options.named_columns()
    named.pop("cost", None)  # it is never found without its flag, so the flag says nothing of the others
    needs = [("item",), ("time", "date")]
    if options.needs_categories:
        needs.append(("category",))
    if options.needs_prices:
        needs.append(("amount", "price"))
    spelled_out = all(any(name in named or sample.has(name) for name in names) for names in needs)
    return spelled_out and any(named.values())


def _against_the_usual(table: CodedTable, sample: Table, taken: list[str]) -> dict[str, str]:
    """The roles that belong to another column than the one with the likeliest name."""
    better = {}
    # Shopify calls the order's number its name.
    if columns_called(sample.frame.columns, ["lineitemname", "lineitemsku"]) and sample.has("name"):
        better["basket"] = sample.column("name").name
    # Products that were never given a code still have a name.
    items = sure_columns(sample, "item", taken)
    if len(items) > 1 and not sample.has("item") and _has_gaps(table, items[0]):
        complete = [column for column in items[1:] if not _has_gaps(table, column)]
        better |= {"item": complete[0]} if complete else {}
    customers = sure_columns(sample, "type", [*taken, "type"])
    if customers and _type_is_kind_of_line(sample):
        better["type"] = customers[0]
    return better


def _statuses(sample: Table, in_use: list[str], *, has_other_type: bool) -> list[str]:
    """The columns that may say that a line is no sale."""
    statuses = sure_columns(sample, "status", in_use)
    if has_other_type and "type" not in map(name_key, in_use) and _type_is_kind_of_line(sample):
        statuses.append(sample.column("type").name)
    return [name for name in statuses if not sample.frame[name].dtype.is_nested()]


def _type_is_kind_of_line(sample: Table) -> bool:
    """Whether there is a column called `type` that says what kind of line each is."""
    if not sample.has("type") or "type" in map(name_key, sample.faults):
        return False
    cells = sample.column("type")
    return cells.dtype == pl.String and is_among(cells.drop_nulls(), _KINDS_OF_LINE).all()


def _has_gaps(table: CodedTable, name: str) -> bool:
    return table.spellings[name_key(name)].has_nulls()
