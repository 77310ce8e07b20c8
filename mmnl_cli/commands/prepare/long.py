"""mmnl prepare long"""

from typing import Any

import click

import mmnl_cli
from mmnl_cli.commands.console import terminal
from mmnl_cli.commands.help import COLUMNS, SectionedCommand, section
from mmnl_cli.commands.options import column_option
from mmnl_cli.commands.prepare.flags import export_options, time_option, type_option, weight_option


@click.command(cls=SectionedCommand, short_help="From a row for each offer.")
@click.option(
    "--feature", "features", metavar="COL", multiple=True, help="Carry this value over. Repeatable."
)
@section(
    COLUMNS,
    column_option("case", "What the rows of one observation share."),
    column_option("item", "The item on offer."),
    column_option("chosen", "Whether it was chosen: 1/0, true/false or yes/no."),
    type_option,
    column_option("available", "Whether it was really on offer.", required=False),
    weight_option,
    time_option,
)
@export_options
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
