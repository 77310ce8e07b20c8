"""mmnl simulate"""

from typing import Any

import click

import mmnl_cli
from mmnl_cli.commands import flags as options
from mmnl_cli.commands import terminal
from mmnl_cli.commands.flags import FiniteFloat, SectionedCommand, section

_COUNT = click.IntRange(1, 2**31 - 1)

_NOTES = """
The true utilities have variance 1, and types and assortments are drawn uniformly. With attributes, items also
have intercepts, of variance 1/4.
"""


@click.command(cls=SectionedCommand, epilog=_NOTES)
@click.option("--types", type=_COUNT, required=True, metavar="M", help="Number of customer types.")
@click.option("--items", type=_COUNT, required=True, metavar="N", help="Number of items.")
@click.option("--rank", type=click.IntRange(0, 1000), required=True, metavar="R", help="Factors of taste.")
@click.option("--observations", type=click.IntRange(1), required=True, metavar="T", help="Rows in the log.")
@click.option(
    "--seed", type=click.IntRange(0), default=0, show_default=True, metavar="S", help="Random seed."
)
@click.option("--truth", type=click.Path(), metavar="MODEL", help="Write the true model here.")
@section(
    "The shop",
    click.option(
        "--assortment-size",
        type=_COUNT,
        metavar="K",
        help="Items on offer in each row.  [default: 10, or all]",
    ),
    click.option(
        "--no-purchase-rate",
        type=FiniteFloat(0, 1, max_open=True),
        default=0.0,
        metavar="P",
        help="Share of visits that buy nothing.",
    ),
    click.option(
        "--prices", is_flag=True, help="Add a price column, with discounts and price sensitivities."
    ),
    click.option("--revenues", type=click.Path(), metavar="FILE", help="Write each item's revenue here."),
)
@section(
    "Attributes",
    click.option(
        "--item-attributes", type=click.Path(), metavar="FILE", help="Write what each item is here."
    ),
    click.option(
        "--type-attributes", type=click.Path(), metavar="FILE", help="Write what each type is here."
    ),
    click.option(
        "--attribute-share",
        type=FiniteFloat(0, 1),
        metavar="P",
        help="How much of the tastes and the items' appeal follows them; 0 makes them noise.  [default: 0.8]",
    ),
    click.option(
        "--brands", type=_COUNT, default=8, show_default=True, metavar="N", help="Levels of the items' brand."
    ),
    click.option(
        "--new-types", type=click.IntRange(0), default=0, metavar="M", help="More types, which the log lacks."
    ),
    click.option(
        "--new-items", type=click.IntRange(0), default=0, metavar="N", help="More items, which the log lacks."
    ),
    click.option(
        "--new-log", type=click.Path(), metavar="FILE", help="Write a second log, of just the new ones, here."
    ),
)
@options.output_options
def simulate(**flags: Any) -> None:
    """Draw a log from a random low-rank model.

    \b
    Example:
      mmnl simulate --types 200 --items 100 --rank 2 --observations 50000 \\
        --truth truth.parquet -o log.parquet
    """
    with terminal.progress("Simulating"):
        mmnl_cli.simulate(**flags)
