"""mmnl delist"""

from typing import Any

import click

import mmnl_cli
from mmnl_cli.commands import flags
from mmnl_cli.commands.flags import FILE, SectionedCommand, section

_NOTES = """
`retained` is the share of an item's buyers who would take another, and `change` what the shop would gain if
it alone were dropped. `order` starts with the first to go, and each step allows for those before it.
"""


@click.command(cls=SectionedCommand, epilog=_NOTES)
@flags.model_argument
@click.option(
    "--revenues",
    metavar="FILE",
    type=FILE,
    required=True,
    help="What is for sale: item, revenue, and optionally name and features such as price.",
)
@click.option("--interval", metavar="LEVEL", type=float, help="Add an interval for each change, such as 0.9.")
@flags.no_purchase_rate_option
@section(
    "What is offered, and to whom",
    click.option(
        "--plan", metavar="FILE", type=FILE, help="What is on offer now.  [default: all that is for sale]"
    ),
    click.option(
        "--category", "categories", metavar="NAME", multiple=True, help="List only this category. Repeatable."
    ),
    click.option("--type", "types", metavar="ID", multiple=True, help="Count only this type. Repeatable."),
    click.option("--groups", metavar="FILE", type=FILE, help="Make a list for each of this table's groups."),
    flags.by_store_option,
)
@flags.forecast_options
@flags.new_id_options
@section("Speed", flags.threads_option)
@flags.table_options
@flags.output_options
def delist(types: tuple[str, ...], **arguments: Any) -> None:
    """List what dropping each item would cost, in order.

    \b
    Example:
      mmnl delist model.parquet --revenues revenues.csv -o items.csv
    """
    mmnl_cli.delist(types=types or None, **arguments)
