"""mmnl inspect"""

from typing import Any

import click

import mmnl_cli
from mmnl_cli.commands import flags
from mmnl_cli.commands.flags import FILE, SectionedCommand, section

_NOTES = """
Each flag that lists something gives a table in place of the summary.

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
@flags.plot_option
@section(
    "Tables from a model",
    click.option(
        "--similar-items", metavar="ITEM", help="List the items that appeal to the same types as this one."
    ),
    click.option(
        "--similar-types", metavar="ID", help="List the types whose tastes are most like this one's."
    ),
    click.option(
        "--utilities", is_flag=True, help="List every item's utility (its appeal) to each --type, or to all."
    ),
    click.option(
        "--attributes",
        is_flag=True,
        help="List each attribute's importance, and the part-worth of each of its levels, such as a brand: "
        "on average, or to each --type.",
    ),
    click.option(
        "--by-category", is_flag=True, help="List each category's size, sales, best sellers and retention."
    ),
    click.option("--category", metavar="NAME", help="Look at this category alone."),
    click.option(
        "--top",
        metavar="N",
        type=int,
        help="How many to list.  [default: 10; 3 best sellers, and items at each end of a factor; 20 rivals]",
    ),
)
@section(
    "Prices and substitutes",
    click.option(
        "--elasticities",
        is_flag=True,
        help="List by how many percent each item's sales, and its rivals', move if its price rises by 1%.",
    ),
    click.option(
        "--item",
        "items",
        metavar="ITEM",
        multiple=True,
        help="List who takes this item's buyers if it is dropped. With --elasticities: look only at its "
        "price. Repeatable.",
    ),
    click.option(
        "--revenues",
        metavar="FILE",
        type=FILE,
        help="With either: the items on offer, and their prices.  [default: the log's latest]",
    ),
    flags.no_purchase_rate_option,
    flags.retention_option,
    click.option(
        "--willingness-to-pay",
        is_flag=True,
        help="List how much more customers would pay for each level of an attribute or feature.",
    ),
    click.option(
        "--at-price",
        metavar="P",
        type=float,
        help="With --willingness-to-pay, for a model of log(price): value them on an item that costs P.  "
        "[default: the mean usual price]",
    ),
)
@flags.new_id_options
@flags.log_options
@flags.output_options
def inspect(**arguments: Any) -> None:
    """Show what is in a model or a log, and whether to trust it.

    \b
    Example:
      mmnl inspect model.parquet
    """
    mmnl_cli.inspect(**arguments)
