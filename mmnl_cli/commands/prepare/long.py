"""mmnl prepare long"""

from typing import Any

import click

import mmnl_cli
from mmnl_cli.commands import terminal
from mmnl_cli.commands.flags import COLUMNS, SectionedCommand, column_option, section
from mmnl_cli.commands.prepare.flags import export_options, time_option, type_option, weight_option

_NOTES = """
A case with several chosen rows gives an observation for each. A case with none is no purchase. Counts of
buyers become weights, and a ranking becomes a run of choices among what is left.
"""


@click.command(
    cls=SectionedCommand, epilog=_NOTES, short_help="From a row for each offer, or from weekly sales."
)
@type_option
@column_option("case", "What the rows of one observation share.")
@column_option("item", "The item on offer.")
@column_option("chosen", "Whether it was chosen (1/0, true/false, yes/no), or by how many.")
@click.option(
    "--feature", "features", metavar="COL", multiple=True, help="Carry this number or level over. Repeatable."
)
@click.option("--no-purchase-id", metavar="ID", help='The item that stands for "none of these".')
@section(
    COLUMNS,
    click.option(
        "--rank-col",
        metavar="COL",
        help="Each offer's rank, in place of --chosen-col: 1 is best, and 0 or empty is unranked.",
    ),
    column_option("available", "Whether the item was really on offer.", required=False),
    weight_option,
    time_option,
    click.option(
        "--offset-col",
        metavar="COL",
        help="What undoes the sampling of offers.  [default: sampling_offset, if present]",
    ),
)
@export_options
def long(**flags: Any) -> None:
    """Make a log of a table with a row for each offer.

    \b
    Example:
      mmnl prepare long offers.csv --type-col person --case-col task \\
        --item-col brand --chosen-col picked --feature price -o log.parquet
    """
    with terminal.progress("Preparing"):
        mmnl_cli.prepare("long", **flags)
