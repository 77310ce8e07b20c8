"""mmnl predict"""

from typing import Any

import click

import mmnl_cli
from mmnl_cli.commands import flags
from mmnl_cli.commands.flags import FILE, SectionedCommand


@click.command(cls=SectionedCommand)
@flags.model_argument
@click.argument("log", metavar="LOG...", nargs=-1, required=True, type=FILE)
@click.option("--revenues", metavar="FILE", type=FILE, help="Add each assortment's expected revenue.")
@flags.no_purchase_rate_option
@flags.forecast_options
@flags.new_id_options
@flags.log_options
@flags.output_options
def predict(**arguments: Any) -> None:
    """Give the choice probabilities of any assortments.

    LOG needs the columns type and assortment, and the model's features. The output has a row for each offer,
    and one with an empty item for no purchase.

    \b
    Example:
      mmnl predict model.parquet plans.csv --revenues revenues.csv
    """
    mmnl_cli.predict(**arguments)
