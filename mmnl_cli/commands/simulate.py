"""mmnl simulate"""

from typing import Any

import click

import mmnl_cli
from mmnl_cli.commands import flags, terminal
from mmnl_cli.commands.flags import SectionedCommand, section

_NOTES = """
The true utilities have variance 1, and types and assortments are drawn uniformly. With attributes, items also
have intercepts, of variance 1/4.
"""


def _file_option(flag: str, text: str) -> flags.Decorator:
    return click.option(flag, type=click.Path(), metavar="FILE", help=text)


@click.command(cls=SectionedCommand, epilog=_NOTES)
@click.option("--types", type=int, required=True, metavar="M", help="Number of customer types.")
@click.option("--items", type=int, required=True, metavar="N", help="Number of items.")
@click.option("--rank", type=int, required=True, metavar="R", help="Number of ways in which tastes differ.")
@click.option("--observations", type=int, required=True, metavar="T", help="Number of rows in the log.")
@click.option("--seed", default=0, show_default=True, metavar="S", help="Seed of the random draws.")
@click.option("--truth", type=click.Path(), metavar="MODEL", help="Write the true model here.")
@section(
    "The shop",
    click.option(
        "--assortment-size", type=int, metavar="K", help="Items on offer in each row.  [default: 10, or all]"
    ),
    click.option("--no-purchase-rate", default=0.0, metavar="P", help="Share of visits that buy nothing."),
    click.option("--prices", is_flag=True, help="Add prices, with discounts, that customers respond to."),
    _file_option("--revenues", "Write each item's revenue here."),
)
@section(
    "Attributes",
    _file_option("--item-attributes", "Write each item's brand, size and tags here."),
    _file_option("--type-attributes", "Write each type's region, age and interests here."),
    click.option(
        "--attribute-share",
        type=float,
        metavar="P",
        help="Share of the differences in taste and in appeal that attributes explain.  [default: 0.8]",
    ),
    click.option("--brands", default=8, show_default=True, metavar="N", help="Number of brands."),
    click.option("--new-types", default=0, metavar="M", help="Add types that are in no row of the log."),
    click.option("--new-items", default=0, metavar="N", help="Add items that are in no row of the log."),
    _file_option("--new-log", "Write a second log, of just the new types and items, here."),
)
@flags.output_options
def simulate(**arguments: Any) -> None:
    """Draw a log from a random low-rank model.

    \b
    Example:
      mmnl simulate --types 200 --items 100 --rank 2 --observations 50000 \\
        --truth truth.parquet -o log.parquet
    """
    with terminal.progress("Simulating"):
        mmnl_cli.simulate(**arguments)
