"""mmnl reprice"""

from typing import Any

import click

import mmnl_cli
from mmnl_cli.commands import flags
from mmnl_cli.commands.flags import FILE, SectionedCommand, section

_NOTES = """
All types pay one price. It stays within min_price and max_price, or else within what the log has seen for the
item.

\b
To choose an assortment at the new prices:
  mmnl reprice model.parquet --revenues revenues.csv |
    mmnl recommend model.parquet --revenues - --max-size 5
"""


@click.command(cls=SectionedCommand, epilog=_NOTES)
@flags.model_argument
@click.option(
    "--revenues",
    metavar="FILE",
    type=FILE,
    required=True,
    help="What is for sale: item, revenue (the margin), price, and optionally min_price and max_price.",
)
@click.option("--item", "items", metavar="ITEM", multiple=True, help="Reprice only this item. Repeatable.")
@click.option(
    "--max-change", metavar="SHARE", type=float, help="Move no price by more than this share, such as 0.1."
)
@flags.no_purchase_rate_option
@section(
    "Rules",
    click.option(
        "--ending",
        "endings",
        metavar="DIGITS",
        multiple=True,
        help="The last digits that a changed price may have, such as 9 or 99. With `same`, a price that ends "
        "in 0, 5 or 9 keeps that digit. Repeatable.",
    ),
    click.option(
        "--min-volume",
        metavar="SHARE",
        type=float,
        help="Keep this share of the units that each category sells at its present prices, such as 0.98.",
    ),
    click.option(
        "--rules",
        metavar="FILE",
        type=FILE,
        help="Ratios between prices, as for pack sizes and own brands: item, other, min_ratio and max_ratio.",
    ),
)
@section(
    "What is offered, and to whom",
    click.option(
        "--plan", metavar="FILE", type=FILE, help="The assortments on offer.  [default: all that is for sale]"
    ),
    click.option(
        "--category",
        "categories",
        metavar="NAME",
        multiple=True,
        help="Reprice only this category. Repeatable.",
    ),
    click.option("--type", "types", metavar="ID", multiple=True, help="Count only this type. Repeatable."),
    click.option(
        "--groups", metavar="FILE", type=FILE, help="The table of groups that a plan was made with."
    ),
    flags.by_store_option,
)
@flags.forecast_options
@flags.new_id_options
@section("Speed", flags.threads_option)
@flags.table_options
@flags.output_options
def reprice(types: tuple[str, ...], **arguments: Any) -> None:
    """Find the prices that earn most.

    The result is a revenues table, for recommend or whatif --after.

    \b
    Example:
      mmnl reprice model.parquet --revenues revenues.csv --max-change 0.1
    """
    mmnl_cli.reprice(types=types or None, **arguments)
