"""mmnl prepare wide"""

from typing import Any

import click

import mmnl_cli
from mmnl_cli.commands import terminal
from mmnl_cli.commands.flags import COLUMNS, FiniteFloat, SectionedCommand, as_pairs, column_option, section
from mmnl_cli.commands.prepare.flags import export_options, time_option, type_option, weight_option

_NOTES = """
\b
With coded choices, and items that were not always on offer:
  mmnl prepare wide trips.csv --available-col '{item}_ok' \\
    --code 1=bus --code 2=car -o log.parquet
"""


@click.command(
    cls=SectionedCommand,
    epilog=_NOTES,
    short_help="From a row for each observation, with columns for each item.",
)
@type_option
@column_option("choice", "The items chosen, or their codes; empty for no purchase.")
@click.option(
    "--feature",
    "features",
    metavar="[NAME=]PATTERN",
    multiple=True,
    help="Carry these columns over, such as 'price.{item}'. Repeatable.",
)
@section(
    "Items",
    click.option(
        "--available-col",
        "--available",
        metavar="PATTERN",
        help="Whether each item was on offer, such as '{item}_AV'.",
    ),
    click.option(
        "--code",
        "codes",
        metavar="CODE=ITEM",
        multiple=True,
        callback=as_pairs,
        help="What a coded choice means; CODE= is no purchase. Repeatable.",
    ),
    click.option(
        "--no-purchase-id", metavar="ID", help='The item or choice that stands for "none of these".'
    ),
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
    click.option(
        "--rank-col", metavar="PATTERN", help="Ranks in place of a choice, such as 'rank.{item}'; 1 is best."
    ),
    weight_option,
    time_option,
    click.option(
        "--offset-col",
        metavar="COL",
        help="What undoes sampling: a column or a pattern.  [default: sampling_offset, if present]",
    ),
)
@export_options
def wide(**flags: Any) -> None:
    """Make a log of a table with columns for each item.

    A row is an observation. A pattern stands for a column for each item: 'price.{item}' finds price.bus and
    price.car.

    \b
    Example:
      mmnl prepare wide trips.csv --type-col person --choice-col mode \\
        --feature 'price.{item}' -o log.parquet
    """
    with terminal.progress("Preparing"):
        mmnl_cli.prepare("wide", **flags)
