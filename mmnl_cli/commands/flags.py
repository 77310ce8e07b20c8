"""The flags that several commands share, and the sections in which `--help` lists them.

A flag is passed on under the name of the API's keyword. Here its text is only converted; the API's record of
options checks the value.
"""

import functools
from collections.abc import Callable
from typing import Any

import click

from mmnl_cli.commands.terminal import set_verbosity

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

# For shell completion alone: the readers give their own errors, and know folders and globs.
FILE = click.Path(allow_dash=True, readable=False)

# The titles of sections. A command's own come between the first and the shared ones.
_FIRST = "Options"
OUTPUT = "Output"
COLUMNS = "Columns"
READING = "Reading"
_SECTION_ORDER = {_FIRST: -1, OUTPUT: 1, COLUMNS: 2, READING: 3}

_NAMED_CHARACTERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "point": ".", "semicolon": ";"}
_SUSPECT_ROWS = {
    "overlap": "rows that are in two files",
    "outliers": "extreme values, such as a price of 99999",
    "blanks": "a few empty choices",
}


class SectionedCommand(click.Command):
    """A command whose help lists its flags under the titles that `section` gave them, and then its notes.

    The docstring, with one example, and the first section must fit on a screen of 24 lines. Whatever else
    there is to say goes in the `epilog`.
    """

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "section", _FIRST), []).append(record)
        for title in sorted(sections, key=lambda title: _SECTION_ORDER.get(title, 0)):
            with formatter.section(title):
                formatter.write_dl(sections[title])

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        if self.epilog:
            with formatter.section("Notes"):
                formatter.write_text(self.epilog.strip("\n"))


def together(*flags: Decorator) -> Decorator:
    """Make one decorator that adds all these flags to a command, in this order."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for flag in reversed(flags):
            command = flag(command)
        return command

    return decorate


def section(title: str, *flags: Decorator) -> Decorator:
    """Make one decorator that adds all these flags to a command, under a title in its help."""

    def decorate(command: Any) -> Any:
        before = len(getattr(command, "__click_params__", ()))
        command = together(*flags)(command)
        for parameter in command.__click_params__[before:]:
            parameter.section = title
        return command

    return decorate


def column_option(role: str, text: str, *, required: bool = True) -> Decorator:
    """Declare --ROLE-col. For an optional column the default is None, which uses `ROLE` if it is there."""
    usual = role if required else f"{role}, if present"
    default = role if required else None
    return click.option(f"--{role}-col", metavar="COL", default=default, help=f"{text}  [default: {usual}]")


def keep_option(*suspects: str) -> Decorator:
    """Declare --keep, for the kinds of suspect row that a command looks for."""
    kinds = "; ".join(f"{suspect}: {_SUSPECT_ROWS[suspect]}" for suspect in suspects)
    return click.option(
        "--keep",
        type=click.Choice(suspects),
        multiple=True,
        help=f"Use rows that would be left out with a warning ({kinds}). Repeatable.",
    )


def as_pairs(
    _context: click.Context, option: click.Parameter, values: tuple[str, ...]
) -> list[tuple[str, str]]:
    """Split each NAME=VALUE of a repeatable flag. This is a Click callback."""
    pairs = []
    for text in values:
        name, equals, value = text.partition("=")
        if not (name and equals):
            raise click.BadParameter(f"write '{text}' as {option.metavar}.")
        pairs.append((name.strip(), value.strip()))
    return pairs


def _character(text: str) -> str:
    """Read a character, which may be given by its name, such as `tab`."""
    if not text:
        raise click.BadParameter("it cannot be empty.")
    return _NAMED_CHARACTERS.get(text, text)


def _delimiter(text: str) -> str:
    delimiter = _character(text)
    if len(delimiter.encode()) != 1 or delimiter in '"\r\n' or delimiter.isalnum():
        raise click.BadParameter("give one punctuation character, or the word tab.")
    return delimiter


def _decimal_mark(text: str) -> str:
    mark = _character(text)
    if mark not in (".", ","):
        raise click.BadParameter("give point or comma.")
    return mark


def _column_names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _limit_pools(_context: click.Context, _option: click.Parameter, threads: int | None) -> int | None:
    """Apply --threads while the flags are parsed, since libraries size their pools as they are imported."""
    if threads is not None:
        from mmnl_cli.compiled.threads import limit_library_pools

        limit_library_pools(threads)
    return threads


def _applying_verbosity(command: Callable[..., Any]) -> Callable[..., Any]:
    """Act on -v and -q, which the API does not take."""

    @functools.wraps(command)
    def run(verbose: int, quiet: bool, **arguments: Any) -> Any:
        set_verbosity(verbose, quiet=quiet)
        return command(**arguments)

    return run


def _passing_output(command: Callable[..., Any]) -> Callable[..., Any]:
    """Pass the command -o, --format and --spreadsheet-safe as one `output`."""

    @functools.wraps(command)
    def run(output: str | None, format: str | None, spreadsheet_safe: bool, **arguments: Any) -> Any:
        # This imports Polars, which must come after --threads, and which --help does not need.
        from mmnl_cli.commands.console_output import Output

        return command(output=Output(output, format, spreadsheet_safe), **arguments)

    return run


# Models and decisions

model_argument = click.argument("model", metavar="MODEL", type=FILE)
max_size_option = click.option("--max-size", metavar="K", type=int, help="Offer at most K items at a time.")
min_size_option = click.option(
    "--min-size", metavar="K", type=int, default=0, help="Offer at least K items at a time."
)
no_purchase_rate_option = click.option(
    "--no-purchase-rate",
    metavar="P",
    type=float,
    help="The share of visits that buy nothing, such as 0.3, if the model's log had only purchases.",
)
retention_option = click.option(
    "--retention",
    metavar="SHARE",
    type=float,
    help="The share of a dropped item's buyers who take another in its category, such as 0.7.  "
    "[default: what the log shows]",
)
forecast_options = section(
    "Forecast",
    click.option(
        "--per",
        type=click.Choice(["day", "week", "month", "year"]),
        help="Add figures for this period, from the log's own visits a day.",
    ),
    retention_option,
)
by_store_option = click.option("--by-store", is_flag=True, help="Take each of the model's stores as a group.")
threads_option = click.option(
    "--threads",
    metavar="N",
    type=click.IntRange(1, 1024),  # checked here too, because it is applied before the API sees it
    callback=_limit_pools,
    help="Use at most N processor cores.  [default: all]",
)
attribute_options = together(
    click.option(
        "--item-attributes",
        metavar="FILE",
        type=FILE,
        help="A table that describes each item, with columns such as brand and size.",
    ),
    click.option(
        "--type-attributes",
        metavar="FILE",
        type=FILE,
        help="A table that describes each customer type, with columns such as region and age.",
    ),
)
new_id_options = section("Items and types that are new to the model", attribute_options)

# Output

plot_option = click.option(
    "--plot", metavar="FILE", type=FILE, help="Also save a chart, as .png, .svg or .pdf."
)
message_options = section(
    OUTPUT,
    click.option(
        "-v", "--verbose", count=True, help="Print a summary even without a terminal. -vv adds details."
    ),
    click.option("-q", "--quiet", is_flag=True, help="Print no warnings or summaries, only errors."),
    _applying_verbosity,
)
output_options = together(
    click.option("-o", "--output", type=click.Path(), metavar="FILE", help="Save the result in this file."),
    section(
        OUTPUT,
        click.option(
            "--format",
            type=click.Choice(["table", "csv", "tsv", "json", "jsonl", "parquet"]),
            help="The format of the result.  [default: by the suffix of -o]",
        ),
        click.option(
            "--spreadsheet-safe",
            is_flag=True,
            help="In CSV, put ' before text that a spreadsheet would run as a formula.",
        ),
    ),
    message_options,
    _passing_output,
)

# Reading tables

where_option = click.option(
    "--where",
    metavar="COL=VALUE",
    multiple=True,
    callback=as_pairs,
    help="Read only the rows with this value, as in store=York. Repeat it for more values or columns.",
)
columns_option = click.option(
    "--columns", metavar="A,B,C", type=_column_names, help="The column names, for a file with no header row."
)
on_bad_option = click.option(
    "--on-bad",
    type=click.Choice(["error", "skip"]),
    default="error",
    show_default=True,
    help="Stop at rows that cannot be used, or skip them with a warning.",
)
table_options = section(
    READING,
    click.option("--encoding", metavar="NAME", help="The text encoding, such as cp1252, if not detected."),
    click.option(
        "--separator",
        metavar="CHAR",
        type=_delimiter,
        help="The CSV delimiter, such as ';' or tab, if not detected.",
    ),
    click.option(
        "--decimal",
        metavar="[point|comma]",
        type=_decimal_mark,
        help="The decimal mark, if a number such as 1,299 could be read two ways.",
    ),
    click.option(
        "--date-order",
        type=click.Choice(["dmy", "mdy", "ymd"]),
        help="The order of day, month and year, if a date such as 03/04/2026 could be read two ways.",
    ),
    click.option("--sheet", metavar="NAME", help="The sheet to read, if a workbook has several."),
)

# Reading logs

item_separator_option = click.option(
    "--item-separator",
    metavar="TEXT",
    type=_character,
    help="What separates the items in a list, such as the | in tea|cake, if not detected.",
)
log_column_options = section(
    COLUMNS,
    column_option("type", "Who chose: a customer, a kind of customer or a store."),
    column_option("choice", "The item that was chosen, or empty for no purchase."),
    column_option("assortment", "The list of the items that were on offer."),
    column_option("weight", "How many visits each row stands for.", required=False),
    column_option("time", "The date or time of each row.", required=False),
    item_separator_option,
)
log_options = together(
    log_column_options,
    section(
        COLUMNS,
        click.option(
            "--offset-col",
            metavar="COL",
            help="For a log that kept only a sample of visits or offers: the correction that fit and "
            "evaluate add to utilities.  [default: sampling_offset, if present]",
        ),
        columns_option,
    ),
    section(
        READING,
        where_option,
        click.option(
            "--weights",
            type=click.Choice(["counts", "survey"]),
            help="Whether the weights count identical visits, or are survey weights that make a sample "
            "representative.  [default: counts, if whole numbers]",
        ),
        click.option(
            "--no-purchase-id", metavar="ID", help="The choice, such as NA or 0, that means no purchase."
        ),
        on_bad_option,
        click.option(
            "--rejects",
            type=click.Path(),
            metavar="FILE",
            help="Skip rows that cannot be used, and save them in this file with the reason.",
        ),
        keep_option("overlap", "outliers", "blanks"),
    ),
    table_options,
)
