"""The flags that several commands share. Each group reaches the command as one object."""

import functools
import math
from collections.abc import Callable
from typing import Any

import click

from mmnl_cli.commands.output import Output
from mmnl_cli.logs.options import LogOptions
from mmnl_cli.tables.options import TableOptions

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]


class FiniteFloat(click.FloatRange):
    """A float within a range. Unlike Click's own type, it lets neither NaN nor infinity through."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number

    def _describe_range(self) -> str:
        return "" if self.min is None and self.max is None else super()._describe_range()


def bundle(name: str, build: Callable[..., object], **flags: Decorator) -> Decorator:
    """Add the flags to a command, and pass it `build(**their values)` as the one argument `name`."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def bundled(*arguments: Any, **values: Any) -> Any:
            built = build(**{key: values.pop(key) for key in flags})
            return command(*arguments, **values, **{name: built})

        decorated: Command = bundled
        for flag in reversed(flags.values()):
            decorated = flag(decorated)
        return decorated

    return decorate


def column_option(role: str, text: str, *, required: bool = True) -> Decorator:
    """--ROLE-col. An optional column's flag defaults to None: the column `ROLE`, if the table has one."""
    usual = role if required else f"{role}, if present"
    help_text = f"{text}  [default: {usual}]"
    return click.option(f"--{role}-col", metavar="COL", default=role if required else None, help=help_text)


def _character(_context: click.Context, _option: click.Parameter, value: str | None) -> str | None:
    words = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "point": ".", "semicolon": ";"}
    if value == "":
        raise click.BadParameter("it cannot be empty.")
    return words.get(value, value) if value else None


def _separator(context: click.Context, option: click.Parameter, value: str | None) -> str | None:
    separator = _character(context, option, value)
    if separator and (len(separator.encode()) != 1 or separator in '"\r\n' or separator.isalnum()):
        raise click.BadParameter("give one punctuation character, or the word tab.")
    return separator


def _decimal(context: click.Context, option: click.Parameter, value: str | None) -> str | None:
    if (mark := _character(context, option, value)) not in (None, ".", ","):
        raise click.BadParameter("give point or comma.")
    return mark


_TABLE_FLAGS: dict[str, Decorator] = {
    "encoding": click.option(
        "--encoding", metavar="NAME", help="Text encoding, such as cp1252, if not detected."
    ),
    "separator": click.option(
        "--separator", metavar="CHAR", callback=_separator, help="What parts a line's cells, if not detected."
    ),
    "decimal": click.option(
        "--decimal", metavar="[point|comma]", callback=_decimal, help="The decimal mark, to settle 1,299."
    ),
    "date_order": click.option(
        "--date-order",
        type=click.Choice(["dmy", "mdy", "ymd"]),
        help="The order in dates, to settle 03/04/2026.",
    ),
    "sheet": click.option("--sheet", metavar="NAME", help="The sheet to read from a workbook."),
}


def _log_options(**values: Any) -> LogOptions:
    return LogOptions(table=TableOptions(**{key: values.pop(key) for key in _TABLE_FLAGS}), **values)


table_options = bundle("table_options", TableOptions, **_TABLE_FLAGS)

on_bad_option = click.option(
    "--on-bad",
    type=click.Choice(["error", "skip"]),
    default="error",
    show_default=True,
    help="What to do about rows that cannot be used.",
)


def keep_option(*suspects: str) -> Decorator:
    """--keep, for the kinds of suspect row that a command looks for."""
    return click.option(
        "--keep",
        type=click.Choice(suspects),
        multiple=True,
        help="Keep rows that a warning has called suspect, and say no more of them.",
    )


_LOG_FLAGS: dict[str, Decorator] = {
    "type_col": column_option("type", "The log's customer types."),
    "choice_col": column_option("choice", "The item chosen; empty for no purchase."),
    "assortment_col": column_option("assortment", "The items on offer."),
    "weight_col": column_option("weight", "How many observations a row stands for.", required=False),
    "time_col": column_option("time", "When each row was observed.", required=False),
    "item_separator": click.option(
        "--item-separator",
        metavar="TEXT",
        callback=_character,
        help="What parts a list's items, if not detected.",
    ),
}

log_column_options = bundle(
    "log_options", _log_options, **_LOG_FLAGS, keep=keep_option("overlap"), **_TABLE_FLAGS
)

log_options = bundle(
    "log_options",
    _log_options,
    **_LOG_FLAGS,
    weights=click.option(
        "--weights",
        type=click.Choice(["counts", "survey"]),
        help="Whether a weight counts separate visits, or says whom one visit stands for.  [default: counts, "
        "if whole numbers]",
    ),
    keep=keep_option("overlap", "outliers", "blanks"),
    no_purchase_id=click.option(
        "--no-purchase-id",
        metavar="ID",
        help="The id, such as NA or 0, that means no purchase and is no item.",
    ),
    on_bad=on_bad_option,
    rejects=click.option(
        "--rejects",
        type=click.Path(),
        metavar="FILE",
        help="Skip such rows, and write them here with the cause.",
    ),
    **_TABLE_FLAGS,
)

output_options = bundle(
    "output",
    Output,
    path=click.option(
        "-o",
        "--output",
        "path",
        type=click.Path(),
        metavar="FILE",
        help="Write here, not to standard output.",
    ),
    format=click.option(
        "--format",
        type=click.Choice(["table", "csv", "tsv", "json", "jsonl", "parquet"]),
        help="The form of the output, if not that of the file's suffix.",
    ),
    spreadsheet_safe=click.option(
        "--spreadsheet-safe", is_flag=True, help="In CSV, put ' before text that would run as a formula."
    ),
)
