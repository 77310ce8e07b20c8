"""The flags that several commands share. Each is passed on under the name of the API's keyword."""

import functools
import math
from collections.abc import Callable
from typing import Any

import click

from mmnl_cli.commands.console.terminal import verbosity_options
from mmnl_cli.commands.help import COLUMNS, OUTPUT, READING, Decorator, section, together

# For shell completion alone: the readers give their own errors, and know folders and globs.
FILE = click.Path(allow_dash=True, readable=False)

_NAMED_CHARACTERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "point": ".", "semicolon": ";"}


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


def column_option(role: str, text: str, *, required: bool = True) -> Decorator:
    """--ROLE-col. An optional column's flag defaults to None: the column `ROLE`, if the table has one."""
    usual = role if required else f"{role}, if present"
    default = role if required else None
    return click.option(f"--{role}-col", metavar="COL", default=default, help=f"{text}  [default: {usual}]")


def keep_option(*suspects: str) -> Decorator:
    """--keep, for the kinds of suspect row that a command looks for."""
    return click.option(
        "--keep",
        type=click.Choice(suspects),
        multiple=True,
        help="Keep rows that a warning has called suspect, and say no more of them.",
    )


def as_pairs(
    _context: click.Context, option: click.Parameter, values: tuple[str, ...]
) -> list[tuple[str, str]]:
    """The callback of a repeatable flag that takes NAME=VALUE."""
    pairs = []
    for text in values:
        name, equals, value = text.partition("=")
        if not (name and equals):
            raise click.BadParameter(f"write '{text}' as {option.metavar}.")
        pairs.append((name.strip(), value.strip()))
    return pairs


def _column_names(_context: click.Context, _option: click.Parameter, text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",")]


def as_character(_context: click.Context, _option: click.Parameter, value: str | None) -> str | None:
    """The callback of a flag that takes a character, or its name."""
    if value == "":
        raise click.BadParameter("it cannot be empty.")
    return _NAMED_CHARACTERS.get(value, value) if value else None


def _separator(context: click.Context, option: click.Parameter, value: str | None) -> str | None:
    separator = as_character(context, option, value)
    if separator and (len(separator.encode()) != 1 or separator in '"\r\n' or separator.isalnum()):
        raise click.BadParameter("give one punctuation character, or the word tab.")
    return separator


def _decimal(context: click.Context, option: click.Parameter, value: str | None) -> str | None:
    mark = as_character(context, option, value)
    if mark not in (None, ".", ","):
        raise click.BadParameter("give point or comma.")
    return mark


def _limit_pools(_context: click.Context, _option: click.Parameter, threads: int | None) -> int | None:
    """Runs while the flags are parsed, which is before any library is imported."""
    if threads is not None:
        from mmnl_cli.compiled.threads import limit_library_pools

        limit_library_pools(threads)
    return threads


def _as_one_output(command: Callable[..., Any]) -> Callable[..., Any]:
    """Pass the command -o, --format and --spreadsheet-safe as one `output`."""

    @functools.wraps(command)
    def with_output(output: str | None, format: str | None, spreadsheet_safe: bool, **flags: Any) -> Any:
        from mmnl_cli.commands.console.output import Output

        return command(output=Output(output, format, spreadsheet_safe), **flags)

    return with_output


model_argument = click.argument("model", metavar="MODEL", type=FILE)

max_size_option = click.option(
    "--max-size", metavar="K", type=click.IntRange(min=1), help="The most items in an assortment."
)
min_size_option = click.option(
    "--min-size",
    metavar="K",
    type=click.IntRange(min=0),
    default=0,
    help="The fewest items in an assortment.",
)
no_purchase_rate_option = click.option(
    "--no-purchase-rate",
    metavar="P",
    type=FiniteFloat(0, 1, min_open=True, max_open=True),
    help="For a model fitted on purchases only: the share of visits that bought nothing.",
)
threads_option = click.option(
    "--threads",
    metavar="N",
    type=click.IntRange(1, 1024),
    callback=_limit_pools,
    help="[default: all processors]",
)
plot_option = click.option(
    "--plot", metavar="FILE", type=FILE, help="Draw a picture too (.png, .svg or .pdf)."
)
where_option = click.option(
    "--where",
    metavar="COL=VALUE",
    multiple=True,
    callback=as_pairs,
    help="Read only such rows. Repeat it for more values or columns.",
)
columns_option = click.option(
    "--columns",
    metavar="A,B,C",
    callback=_column_names,
    help="Name the columns of a file that has no header.",
)
on_bad_option = click.option(
    "--on-bad",
    type=click.Choice(["error", "skip"]),
    default="error",
    show_default=True,
    help="What to do about rows that cannot be used.",
)

attribute_options = together(
    click.option("--item-attributes", metavar="FILE", type=FILE, help="A table of what each item is."),
    click.option("--type-attributes", metavar="FILE", type=FILE, help="A table of what each type is."),
)
new_id_options = section("Ids that are new to the model", attribute_options)

message_options = section(OUTPUT, verbosity_options)

output_options = together(
    click.option(
        "-o", "--output", type=click.Path(), metavar="FILE", help="Write here, not to standard output."
    ),
    section(
        OUTPUT,
        click.option(
            "--format",
            type=click.Choice(["table", "csv", "tsv", "json", "jsonl", "parquet"]),
            help="The form of the output, if not that of the file's suffix.",
        ),
        click.option(
            "--spreadsheet-safe", is_flag=True, help="In CSV, put ' before text that would run as a formula."
        ),
    ),
    message_options,
    _as_one_output,
)

table_options = section(
    READING,
    click.option("--encoding", metavar="NAME", help="Text encoding, such as cp1252, if not detected."),
    click.option(
        "--separator", metavar="CHAR", callback=_separator, help="What parts a line's cells, if not detected."
    ),
    click.option(
        "--decimal", metavar="[point|comma]", callback=_decimal, help="The decimal mark, to settle 1,299."
    ),
    click.option(
        "--date-order",
        type=click.Choice(["dmy", "mdy", "ymd"]),
        help="The order in dates, to settle 03/04/2026.",
    ),
    click.option("--sheet", metavar="NAME", help="The sheet to read from a workbook."),
)

log_column_options = section(
    COLUMNS,
    column_option("type", "The log's customer types."),
    column_option("choice", "The item chosen; empty for no purchase."),
    column_option("assortment", "The items on offer."),
    column_option("weight", "How many observations a row stands for.", required=False),
    column_option("time", "When each row was observed.", required=False),
    click.option(
        "--item-separator",
        metavar="TEXT",
        callback=as_character,
        help="What parts a list's items, if not detected.",
    ),
)

log_options = together(
    log_column_options,
    section(
        COLUMNS,
        click.option(
            "--offset-col",
            metavar="COL",
            help="What fit and evaluate add to utilities, to undo sampling.  [default: sampling_offset, if "
            "present]",
        ),
        columns_option,
    ),
    section(
        READING,
        where_option,
        click.option(
            "--weights",
            type=click.Choice(["counts", "survey"]),
            help="Whether a weight counts separate visits, or says whom one visit stands for.  [default: "
            "counts, if whole numbers]",
        ),
        click.option(
            "--no-purchase-id",
            metavar="ID",
            help="The id, such as NA or 0, that means no purchase and is no item.",
        ),
        on_bad_option,
        click.option(
            "--rejects",
            type=click.Path(),
            metavar="FILE",
            help="Skip such rows, and write them here with the cause.",
        ),
        keep_option("overlap", "outliers", "blanks"),
    ),
    table_options,
)
