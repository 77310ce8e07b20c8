"""mmnl prepare, with a module for each layout."""

import click

from mmnl_cli.commands.prepare.events import events
from mmnl_cli.commands.prepare.long import long
from mmnl_cli.commands.prepare.transactions import transactions
from mmnl_cli.commands.prepare.wide import wide


@click.group(
    commands=[long, wide, transactions, events],
    short_help="Make a log of a long or wide table, till lines or clicks.",
)
def prepare() -> None:
    """Make a log of a long table, a wide table, till lines or a clickstream.

    If you are not sure which yours is, give it to `mmnl fit`, which prints the command to run. The log goes
    to -o or to a pipe, as Parquet unless a suffix or --format says otherwise.

    \b
    Example:
      mmnl prepare transactions till.csv --revenues revenues.csv -o log.parquet
    """
