"""mmnl prepare transactions"""

from typing import Any

import click

import mmnl_cli
from mmnl_cli.commands import terminal
from mmnl_cli.commands.flags import COLUMNS, SectionedCommand, column_option, section
from mmnl_cli.commands.prepare.flags import export_options, type_option

_NOTES = """
Each item in a basket is one observation, however many units it has. Where lines have an amount or a price,
the log gets a `price` for every offer: the item's average in that store and period. With --by-category, a
slow seller stays on offer between its sales, at its regular price.

An empty name, as in --store-col '', says that there is no such column.
"""


@click.command(cls=SectionedCommand, epilog=_NOTES, short_help="From till lines or orders.")
@type_option
@click.option(
    "--category", "categories", metavar="NAME", multiple=True, help="Keep this category. Repeatable."
)
@click.option("--by-category", is_flag=True, help="Make each category a choice of its own.")
@click.option("--no-purchase", is_flag=True, help="Count a basket with none of the items as no purchase.")
@click.option("--revenues", metavar="FILE", help="Also write current items' regular prices, for `recommend`.")
@section(
    "What to leave out",
    click.option("--top", metavar="N", type=click.IntRange(min=1), help="Keep the N items sold most often."),
    click.option(
        "--exclude", metavar="ITEM", multiple=True, help="Leave out this item, such as a bag. Repeatable."
    ),
    click.option(
        "--guest",
        "guests",
        metavar="ID",
        multiple=True,
        help="A type that stands for no customer. Repeatable.",
    ),
)
@section(
    "The size of the log",
    click.option(
        "--no-purchase-sample",
        metavar="N",
        type=click.IntRange(min=1),
        help="--no-purchase, but keep only about N such rows for each purchase.",
    ),
    click.option(
        "--seed",
        metavar="S",
        type=click.IntRange(min=0),
        default=0,
        show_default=True,
        help="Seed of that sample.",
    ),
    click.option(
        "--max-offers",
        metavar="N",
        type=click.IntRange(min=1),
        default=1_000_000_000,
        show_default=True,
        help="Refuse to write a log with more offers.",
    ),
)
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
    column_option("item", "The item sold."),
    click.option("--time-col", metavar="COL", help="When it was sold.  [default: time, or date]"),
    click.option("--clock-col", metavar="COL", help="The time of day, if --time-col has only dates."),
    column_option("store", "Where it was sold.", required=False),
    click.option(
        "--basket-col", "--case-col", metavar="COL", help="The receipt.  [default: basket, if present]"
    ),
    column_option("category", "The item's category.", required=False),
    column_option("quantity", "Units sold; 0 or less is a return.", required=False),
    column_option("amount", "What was paid for the whole line.", required=False),
    column_option("price", "What was paid for one unit, if there is no amount.", required=False),
    click.option("--cost-col", metavar="COL", help="What the shop paid, so that --revenues gives margins."),
    click.option(
        "--cost-per",
        type=click.Choice(["unit", "line"]),
        help="What that cost is for.  [default: as the values show]",
    ),
    column_option("status", "Says whether a line is void or cancelled.", required=False),
)
@export_options
def transactions(**flags: Any) -> None:
    """Make a log of till lines, which show what sold but not what was on offer.

    Columns are found by their usual names, such as SKU, Qty or Customer ID.

    \b
    Example:
      mmnl prepare transactions till.csv --type-col card \\
        --category Tea --no-purchase --revenues revenues.csv -o log.parquet
    """
    with terminal.progress("Preparing"):
        mmnl_cli.prepare("transactions", **flags)
