"""mmnl predict"""

from typing import Any

import click

import mmnl_cli
from mmnl_cli.commands import flags as options
from mmnl_cli.commands.flags import FILE, SectionedCommand


@click.command(cls=SectionedCommand)
@options.model_argument
@click.argument("log", metavar="LOG...", nargs=-1, required=True, type=FILE)
@click.option("--revenues", metavar="FILE", type=FILE, help="Add each assortment's expected revenue.")
@options.no_purchase_rate_option
@options.new_id_options
@options.log_options
@options.output_options
def predict(**flags: Any) -> None:
    """Give the choice probabilities of any assortments.

    LOG needs the columns type and assortment, and the model's features. The output has a row for each offer,
    and one with an empty item for no purchase.

    \b
    Example:
      mmnl predict model.parquet plans.csv --revenues revenues.csv
    """
    mmnl_cli.predict(**flags)
