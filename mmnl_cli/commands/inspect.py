"""mmnl inspect"""

from typing import Any

import click

import mmnl_cli
from mmnl_cli.commands import options
from mmnl_cli.commands.help import SectionedCommand, section
from mmnl_cli.commands.options import FILE

_NOTES = """
\b
More examples:
  mmnl inspect visits.csv
  mmnl inspect model.parquet --plot model.png
  mmnl inspect model.parquet --type alice
"""


@click.command(cls=SectionedCommand, epilog=_NOTES)
@click.argument("subject", metavar="MODEL|LOG...", nargs=-1, required=True, type=FILE)
@click.option(
    "--type", "types", metavar="ID", multiple=True, help="List this type's favourite items. Repeatable."
)
@options.plot_option
@section(
    "Tables from a model",
    click.option("--similar-items", metavar="ITEM", help="List the items that the same types like."),
    click.option("--similar-types", metavar="ID", help="List the types with the same tastes."),
    click.option("--utilities", is_flag=True, help="List every item's utility, for each --type or for all."),
    click.option(
        "--attributes", is_flag=True, help="List each level's part-worth, and each attribute's importance."
    ),
    click.option("--by-category", is_flag=True, help="List each category's size, sales and best sellers."),
    click.option("--category", metavar="NAME", help="Look at this category alone."),
    click.option(
        "--top",
        metavar="N",
        type=click.IntRange(min=1),
        help="The length of lists.  [default: 10; 3 for a factor's ends and best sellers; 20 for rivals]",
    ),
)
@section(
    "Prices",
    click.option(
        "--elasticities", is_flag=True, help="List how each item's price moves its own and rivals' sales."
    ),
    click.option(
        "--item", "items", metavar="ITEM", multiple=True, help="Only for this item's price. Repeatable."
    ),
    click.option(
        "--revenues", metavar="FILE", type=FILE, help="The items and prices at which to take elasticities."
    ),
    options.no_purchase_rate_option,
    click.option(
        "--willingness-to-pay", is_flag=True, help="List what each level and feature is worth in money."
    ),
    click.option(
        "--at-price",
        metavar="P",
        type=float,
        help="The price at which to value them, with log(price).  [default: the usual one]",
    ),
)
@options.new_id_options
@options.log_options
@options.output_options
def inspect(**flags: Any) -> None:
    """Show what is in a model or a log, and whether to trust it.

    \b
    Example:
      mmnl inspect model.parquet
    """
    mmnl_cli.inspect(**flags)
