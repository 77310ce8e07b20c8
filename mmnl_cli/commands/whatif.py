"""mmnl whatif"""

from typing import Any

import click

import mmnl_cli
from mmnl_cli.commands import flags
from mmnl_cli.commands.flags import FILE, SectionedCommand, section


def _prices(_context: click.Context, _option: click.Parameter, values: tuple[str, ...]) -> dict[str, float]:
    prices: dict[str, float] = {}
    for value in values:
        item, _, number = value.rpartition("=")  # an id may have = in it
        try:
            price = float(number)
        except ValueError:
            item = ""
        if not item:
            raise click.BadParameter(f"{value!r} is not ITEM=VALUE, as in tea=2.50.")
        if item in prices and prices[item] != price:
            raise click.BadParameter(f"{item!r} has two prices, {prices[item]:g} and {price:g}. Keep one.")
        prices[item] = price
    return prices


_NOTES = """
The table has each item's share and revenue for one visit, before and after. The row without an item is no
purchase. Types count by their visits.

\b
More examples:
  mmnl whatif model.parquet --revenues revenues.csv --price espresso=2.00
  mmnl whatif model.parquet --revenues revenues.csv --plan old.csv \\
    --after new.csv --interval 0.9
"""


@click.command(cls=SectionedCommand, epilog=_NOTES)
@flags.model_argument
@click.option(
    "--revenues",
    metavar="FILE",
    type=FILE,
    required=True,
    help="What is for sale: item, revenue, and optionally type and features such as price.",
)
@click.option("--drop", metavar="ITEM", multiple=True, help="Offer this item to nobody. Repeatable.")
@click.option("--add", metavar="ITEM", multiple=True, help="Offer this item to everybody. Repeatable.")
@click.option(
    "--price",
    "prices",
    metavar="ITEM=VALUE",
    multiple=True,
    callback=_prices,
    help="A new price, which moves the revenue by as much. Repeatable.",
)
@flags.no_purchase_rate_option
@section(
    "Whole plans",
    click.option(
        "--plan", metavar="FILE", type=FILE, help="What is on offer now.  [default: all that is for sale]"
    ),
    click.option(
        "--after", metavar="FILE", type=FILE, help="The plan, prices or revenues table to change to."
    ),
)
@section(
    "More results",
    click.option(
        "--interval",
        metavar="LEVEL",
        type=float,
        help="Add an interval for the change in revenue, such as 0.9.",
    ),
    flags.plot_option,
)
@section(
    "For whom",
    click.option("--type", "types", metavar="ID", multiple=True, help="Count this type only. Repeatable."),
    click.option("--groups", metavar="FILE", type=FILE, help="The groups that the plan was made for."),
    flags.by_store_option,
    click.option(
        "--category",
        "categories",
        metavar="NAME",
        multiple=True,
        help="Offer only this category. Repeatable.",
    ),
)
@flags.forecast_options
@flags.new_id_options
@section("Speed", flags.threads_option)
@flags.table_options
@flags.output_options
def whatif(types: tuple[str, ...], **arguments: Any) -> None:
    """Show where the demand goes if items or prices change.

    \b
    Example:
      mmnl whatif model.parquet --revenues revenues.csv --drop brownie
    """
    mmnl_cli.whatif(types=types or None, **arguments)
