"""Telling a log from the tables that `prepare` makes one of, and saying what to run."""

import re
from collections import Counter
from collections.abc import Sequence

from mmnl_cli.errors import DataError
from mmnl_cli.logs.log_columns import ReaderOptions
from mmnl_cli.tables.roles import columns_called, guess_column, usual_names
from mmnl_cli.tables.table import Table

_MODEL_COLUMNS = {"kind", "id", "intercept", "factors"}
_FLAT_PLAN_COLUMNS = {"position", "item", "probability"}
_DAYS = ("date", "day", "datum")
_AVAILABILITY = re.compile(r"avail|(?<![a-z])avl?(?![a-z])", re.IGNORECASE)  # but not travel or flavour


def require_log(table: Table, options: ReaderOptions, *, need_choice: bool = True) -> None:
    """Fail unless the table has a log's columns, with the command that makes a log of it if we can tell."""
    if not table.has(options.assortment_col):
        if set(table.columns_found) >= _MODEL_COLUMNS:
            raise DataError(
                f"{table.name} is a model, or a table of one, where a log belongs. Check the order of the "
                "files; only the Parquet file that `fit` wrote works as a model."
            )
        if set(table.columns_found) >= _FLAT_PLAN_COLUMNS:
            raise DataError(
                f"{table.name} is a plan with a row for each item, where one with a row for each assortment "
                "belongs. Add --nested to mmnl recommend."
            )
        if _has(table, "item") or not _has(table, "assortment"):
            raise _not_a_log(table, options)
    needed = {"assortment": options.assortment_col, "type": options.type_col}
    if need_choice:
        needed["choice"] = options.choice_col
    missing = [role for role, name in needed.items() if not table.has(name)]
    if missing and (flags := _flags(table, missing)):
        cause = f"{table.name} has no column '{needed[missing[0]]}'. {table.list_columns()}"
        raise DataError(f"{cause} It seems to be a log under other names.", flags=flags)
    for role, name in needed.items():
        table.column(name, flag=f"--{role}-col")


def _not_a_log(table: Table, options: ReaderOptions) -> DataError:
    """Say which layout the table seems to have, and how to make a log of it."""
    cause = f"{table.name} has no column '{options.assortment_col}'. {table.list_columns()}"

    def advice(finding: str, layout: str, flags: Sequence[str] = ()) -> DataError:
        return DataError(f"{cause} {finding}", command=["prepare", layout], flags=flags)

    # Some tills have an "event type" too, which tells payments from refunds.
    is_till = _has(table, "quantity") and not columns_called(table.columns_found, ["event", "eventname"])
    if _has(table, "event") and _has(table, "time") and not is_till:
        return advice("It looks like a stream of events, so make a log of it.", "events")
    if _has(table, "item") and _has(table, "chosen") and _has(table, "case"):
        named = options.type_col != "type"
        roles = ["case", "item", "chosen", *(["type"] if _has(table, "type") and not named else [])]
        return advice("It has a row for each offer, so make a log of it.", "long", _flags(table, roles))
    pattern = _item_pattern(table.columns_found)
    if _has(table, "choice") and pattern:
        flag = "--available-col" if _suggests_availability(pattern) else "--feature"
        roles = ["choice", *(["type"] if _has(table, "type") and options.type_col == "type" else [])]
        flags = [*_flags(table, roles), flag, pattern]
        return advice("It has columns for each item, so make a log of it.", "wide", flags)
    if _is_sales_table(table):
        promotions = columns_called(table.columns_found, usual_names("promotion"))
        flags = [word for column in promotions for word in ("--feature", column)]
        flags += ["--by-category"] if _has(table, "category") else []
        return advice("It looks like each period's sales, so make a log of their units.", "sales", flags)
    if _has(table, "item") and _has(table, "time") and not _has(table, "chosen"):
        # Which columns hold units and money takes their values to tell, and `prepare` will read those.
        return advice("It looks like till lines, so make a log of them.", "transactions")
    return DataError(
        f"{cause} If it is a log, name the items on offer with --assortment-col. If not, make a log of it "
        "with mmnl prepare long, mmnl prepare wide, mmnl prepare transactions, mmnl prepare sales or mmnl "
        "prepare events."
    )


def _has(table: Table, role: str) -> bool:
    return guess_column(table.columns_found, role) is not None


def _flags(table: Table, roles: Sequence[str]) -> list[str]:
    """Return a flag for each role whose column has another name; or none, if a role has no column."""
    flags = []
    for role in roles:
        column = guess_column(table.columns_found, role)
        if column is None:
            return []
        if column != role:
            flags += [f"--{role}-col", column]
    return flags


def _is_sales_table(table: Table) -> bool:
    """Say whether it has each week's or month's units."""
    if _has(table, "basket") or _has(table, "type") or _has(table, "chosen"):
        return False
    period = guess_column(table.columns_found, "period")
    if period is None or not (_has(table, "units") or _has(table, "quantity")):
        return False
    # Till lines have dates and units too, but seldom promotions or visits.
    return not columns_called([period], _DAYS) or _has(table, "promotion") or _has(table, "footfall")


def sales_report_flags(
    period: str, item: str, units: str | None, store: str | None, price: str | None
) -> list[str]:
    """Return the flags with which `prepare sales` reads these columns."""
    columns = {"time": period, "item": item, "units": units, "store": store, "price": price}
    return [word for role, column in columns.items() if column for word in (f"--{role}-col", column)]


def _item_pattern(columns: Sequence[str]) -> str | None:
    """Return the pattern that most columns follow, but one for availability before any other."""
    counts: Counter[str] = Counter()
    for column in columns:
        if match := re.fullmatch(r"(.+?)([._ ])(.+)", column):
            before, joint, after = match.groups()
            counts[before + joint + "{item}"] += 1
            counts["{item}" + joint + after] += 1
        elif match := re.fullmatch(r"(\D+)\d+", column):  # price1
            counts[match[1] + "{item}"] += 1

    def preference(pattern: str) -> tuple[bool, int, bool]:
        return _suggests_availability(pattern), counts[pattern], "price" in pattern

    shared = [pattern for pattern, count in counts.items() if count > 1]
    return max(shared, key=preference, default=None)


def _suggests_availability(pattern: str) -> bool:
    return _AVAILABILITY.search(pattern) is not None
