"""Telling a log from the tables that `prepare` makes one of, and saying what to run."""

import re
import shlex
from collections import Counter
from collections.abc import Sequence

from mmnl_cli.errors import DataError
from mmnl_cli.logs.options import LogOptions
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.table import Table

# What other software calls each column, likeliest first. These only ever go into advice.
_ALIASES = {
    "type": "type customer customerid card household householdid user userid person respondent member id",
    "item": "item itemid alt alternative product productid sku article upc ean",
    "case": "case caseid chid obs obsid observation situation task question session",
    "chosen": "chosen choice selected clicked bought purchased",
    "choice": "choice chosen selected",
    "store": "store storeid shop branch",
    "basket": "basket basketid receipt receiptid transactionid order orderid invoice invoiceno",
    "category": "category productcategory department",
    "time": "time timestamp date datetime day transactiontimestamp transactiondate",
    "quantity": "quantity qty units",
    "amount": "amount salesvalue sales total",
}


def require_log(table: Table, options: LogOptions, *, need_choice: bool = True) -> None:
    """Fail unless the table has a log's columns, with the command that makes a log of it if we can tell."""
    columns = {"--assortment-col": options.assortment_col, "--type-col": options.type_col}
    if need_choice:
        columns["--choice-col"] = options.choice_col
    if not table.has(options.assortment_col):
        if {"kind", "id", "intercept", "factors"} <= set(table.columns_found):
            raise DataError(
                f"{table.name} is a model, or a table of one, where a log belongs. Check the order of the "
                "files; only the Parquet file that `fit` wrote works as a model."
            )
        advice = _advice(table)
        raise DataError(
            f"{table.name} has no column '{options.assortment_col}'. {table.list_columns()} {advice}"
        )
    for flag, name in columns.items():
        table.column(name, flag=flag)


def guess_column(columns: Sequence[str], role: str) -> str | None:
    """The column whose name suggests the role."""
    by_key = {name_key(column): column for column in columns}
    return next((by_key[alias] for alias in _ALIASES.get(role, "").split() if alias in by_key), None)


def _advice(table: Table) -> str:
    columns = table.columns_found
    found = {role: column for role in _ALIASES if (column := guess_column(columns, role))}
    file = "-" if table.name == "standard input" else shlex.quote(table.name)

    def command(layout: str, needed: str, optional: str, *extra: str) -> str:
        roles = needed.split() + [role for role in optional.split() if role in found]
        flags = [f"--{r}-col {shlex.quote(found.get(r, 'COLUMN'))}" for r in roles if found.get(r) != r]
        return f"\n  mmnl prepare {layout} {' '.join([file, *flags, *extra])} -o log.parquet"

    if "item" in found and "chosen" in found:
        return "It has a row for each offer. Make a log of it:" + command("long", "case item chosen", "type")
    if "choice" in found and (pattern := _item_pattern(columns)):
        flag = "--available-col" if re.search("(?i)av", pattern) else "--feature"
        extra = f"{flag} {shlex.quote(pattern)}"
        return "It has columns for each item. Make a log of it:" + command("wide", "choice", "type", extra)
    if "item" in found and found.keys() & {"time", "store", "quantity", "amount"}:
        roles = ("item time", "type store basket category quantity amount")
        return "It looks like till lines. Make a log of them:" + command("transactions", *roles)
    return (
        "If it is a log, name the items on offer with --assortment-col. If not, make a log of it with "
        "mmnl prepare long, mmnl prepare wide or mmnl prepare transactions."
    )


def _item_pattern(columns: Sequence[str]) -> str | None:
    """The pattern that most columns follow, one for availability before any other."""
    patterns: Counter[str] = Counter()
    for column in columns:
        if parts := re.fullmatch(r"(.+?)([._ ])(.+)", column):
            patterns.update([f"{parts[1]}{parts[2]}{{item}}", f"{{item}}{parts[2]}{parts[3]}"])
    shared = [pattern for pattern, count in patterns.items() if count > 1]
    return max(shared, key=lambda p: (bool(re.search("(?i)av", p)), patterns[p], "price" in p), default=None)
