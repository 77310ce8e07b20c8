"""mmnl prepare long, wide and transactions"""

from typing import Any

import click

import mmnl_cli
from mmnl_cli.commands import options
from mmnl_cli.commands.console import terminal
from mmnl_cli.commands.help import COLUMNS, READING, SectionedCommand, section, together
from mmnl_cli.commands.options import FiniteFloat, column_option


@click.group(short_help="Make a log of a long table, a wide table or till lines.")
def prepare() -> None:
    """Make a log of a long table, a wide table or till lines.

    The log goes to -o or to a pipe, as Parquet unless a suffix or --format says otherwise.
    """


def _pairs(
    _context: click.Context, option: click.Parameter, values: tuple[str, ...]
) -> list[tuple[str, str]]:
    pairs = []
    for text in values:
        name, equals, value = text.partition("=")
        if not (name and equals):
            raise click.BadParameter(f"write '{text}' as {option.metavar}.")
        pairs.append((name.strip(), value.strip()))
    return pairs


_export_options = together(
    click.argument("export", metavar="FILE...", nargs=-1, required=True),
    section(
        READING,
        click.option(
            "--where",
            metavar="COL=VALUE",
            multiple=True,
            callback=_pairs,
            help="Read only such rows. Repeat it for more values or columns.",
        ),
        options.on_bad_option,
        options.keep_option("overlap"),
    ),
    options.table_options,
    options.output_options,
)
_type_option = column_option(
    "type", "The customer or segment; without it, all rows are one type.", required=False
)
_weight_option = column_option("weight", "How many observations a case stands for.", required=False)
_time_option = column_option("time", "When the choice was made.", required=False)


@prepare.command(cls=SectionedCommand, short_help="From a row for each offer.")
@click.option(
    "--feature", "features", metavar="COL", multiple=True, help="Carry this value over. Repeatable."
)
@section(
    COLUMNS,
    column_option("case", "What the rows of one observation share."),
    column_option("item", "The item on offer."),
    column_option("chosen", "Whether it was chosen: 1/0, true/false or yes/no."),
    _type_option,
    column_option("available", "Whether it was really on offer.", required=False),
    _weight_option,
    _time_option,
)
@_export_options
def long(**flags: Any) -> None:
    """Make a log of a table with a row for each offer.

    A case with several chosen rows gives an observation for each. A case with none is no purchase.

    \b
    Example:
      mmnl prepare long offers.csv --type-col person --case-col task \\
        --item-col brand --chosen-col picked --feature price -o log.parquet
    """
    with terminal.progress("Preparing"):
        mmnl_cli.prepare("long", **flags)


@prepare.command(
    cls=SectionedCommand, short_help="From a row for each observation, with columns for each item."
)
@click.option(
    "--feature",
    "features",
    metavar="[NAME=]PATTERN",
    multiple=True,
    help="Carry these columns over, such as 'price.{item}'. Repeatable.",
)
@click.option(
    "--available-col",
    "--available",
    metavar="PATTERN",
    help="Whether each item was on offer, such as '{item}_AV'.",
)
@click.option(
    "--code",
    "codes",
    metavar="CODE=ITEM",
    multiple=True,
    callback=_pairs,
    help="What a coded choice means; CODE= is no purchase. Repeatable.",
)
@section(
    "Items",
    click.option(
        "--item-col", metavar="PATTERN", help="Columns that name the items, and are not carried over."
    ),
    click.option(
        "--item", "items", metavar="ITEM", multiple=True, help="Name the items outright. Repeatable."
    ),
    click.option("--fill", type=FiniteFloat(), help="A feature's value where an item has none."),
)
@section(
    COLUMNS,
    column_option("choice", "The item chosen, or its code; empty for no purchase."),
    _type_option,
    _weight_option,
    _time_option,
)
@_export_options
def wide(**flags: Any) -> None:
    """Make a log of a table with a row for each observation and columns for each item.

    A pattern stands for a column for each item: 'price.{item}' finds price.bus and price.car.

    \b
    Example:
      mmnl prepare wide trips.csv --type-col person --feature 'price.{item}' \\
        --available-col '{item}_ok' --code 1=bus --code 2=car -o log.parquet
    """
    with terminal.progress("Preparing"):
        mmnl_cli.prepare("wide", **flags)


@prepare.command(cls=SectionedCommand, short_help="From till lines.")
@click.option(
    "--category", "categories", metavar="NAME", multiple=True, help="Keep this category. Repeatable."
)
@click.option("--top", metavar="N", type=click.IntRange(min=1), help="Keep the N items sold most often.")
@click.option("--no-purchase", is_flag=True, help="Count a basket with none of the items as no purchase.")
@click.option("--revenues", metavar="FILE", help="Also write current items' regular prices, for `recommend`.")
@section(
    "What was on offer",
    click.option(
        "--period",
        type=click.Choice(["day", "week", "month"]),
        help="On offer is what the store sold in the same period.  [default: week]",
    ),
    click.option(
        "--window",
        metavar="DAYS",
        type=click.IntRange(0, 100_000),
        help="Or what it sold within this many days, before or after.",
    ),
    click.option("--availability", metavar="FILE", help="Or what this table lists: store, item, start, end."),
    click.option("--pool-stores", is_flag=True, help="Take all stores to have the same items and prices."),
    click.option(
        "--drop-own-sales", is_flag=True, help="Leave out choices that only their own sale puts on offer."
    ),
)
@section(
    COLUMNS,
    _type_option,
    column_option("item", "The item sold."),
    click.option("--time-col", metavar="COL", help="When it was sold.  [default: time, or date]"),
    column_option("store", "Where it was sold.", required=False),
    click.option(
        "--basket-col", "--case-col", metavar="COL", help="The receipt.  [default: basket, if present]"
    ),
    column_option("category", "The item's category.", required=False),
    column_option("quantity", "Units sold; 0 or less is a return.", required=False),
    column_option("amount", "What was paid for the whole line.", required=False),
    column_option("price", "What was paid for one unit, if there is no amount.", required=False),
)
@_export_options
def transactions(**flags: Any) -> None:
    """Make a log of till lines, which record what sold but not what was on offer.

    Each item in a basket is one observation. Where lines have an amount or a price, the log gets a `price`
    for every offer: the item's average in that store and period.

    \b
    Example:
      mmnl prepare transactions till.csv --type-col card --item-col sku \\
        --category Tea --no-purchase --revenues revenues.csv -o log.parquet
    """
    with terminal.progress("Preparing"):
        mmnl_cli.prepare("transactions", **flags)
