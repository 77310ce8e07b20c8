"""mmnl review"""

from typing import Any

import click

import mmnl_cli
from mmnl_cli.commands import flags, terminal
from mmnl_cli.commands.flags import FILE, SectionedCommand, section
from mmnl_cli.commands.prepare import (
    category_option,
    exclusion_options,
    join_options,
    reading_options,
    stock_options,
    till_column_options,
)

_NOTES = """
It runs prepare, fit, delist, recommend, reprice and whatif, and lists those commands for a cron job. Prices
are suggested only if the data has costs.

\b
To review a model that you have fitted:
  mmnl review model.parquet --revenues revenues.csv -o review.xlsx
"""


@click.command(cls=SectionedCommand, epilog=_NOTES)
@click.argument("export", metavar="FILE...", nargs=-1, required=True, type=FILE)
@click.option(
    "-o", "--output", metavar="FILE", type=click.Path(), required=True, help="The .html or .xlsx to write."
)
@join_options
@click.option(
    "--revenues", metavar="FILE", type=FILE, help="What each item earns, if not as the export shows."
)
@click.option(
    "--keep-files", metavar="DIR", type=click.Path(), help="Keep the log, the model and the tables here."
)
@section(
    "Limits",
    click.option(
        "--max-changes", metavar="N", type=int, help="Drop at most N items.  [default: a tenth, rounded up]"
    ),
    click.option("--include", metavar="ITEM", multiple=True, help="Never drop this item. Repeatable."),
    click.option(
        "--max-change",
        metavar="SHARE",
        type=float,
        default=0.1,
        show_default=True,
        help="Move no price by more.",
    ),
    click.option(
        "--min-volume",
        metavar="SHARE",
        type=float,
        default=0.98,
        show_default=True,
        help="Of the units, that new prices must still sell.",
    ),
    click.option(
        "--ending",
        "endings",
        metavar="DIGITS",
        multiple=True,
        help="The last digits of a new price. Repeatable.  [default: same]",
    ),
)
@section("Forecast", flags.no_purchase_rate_option, flags.retention_option)
@section("What to leave out", category_option, exclusion_options)
@section("What was on offer", stock_options)
@section("Speed", flags.threads_option)
@section(flags.COLUMNS, flags.column_option("type", "The customer.", required=False))
@till_column_options
@reading_options("outliers")
@flags.message_options
def review(**arguments: Any) -> None:
    """From till lines or weekly sales to a range and price review.

    \b
    Example:
      mmnl review sales.csv -o review.html
    """
    with terminal.progress("Reading"):
        mmnl_cli.review(**arguments)
