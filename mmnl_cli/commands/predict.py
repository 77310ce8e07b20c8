"""mmnl predict"""

import click

from mmnl_cli.commands import model_options, options, terminal
from mmnl_cli.commands.model_options import FILE
from mmnl_cli.commands.output import Output
from mmnl_cli.logs.options import LogOptions


@click.command()
@model_options.model_argument
@click.argument("logs", metavar="LOG...", nargs=-1, required=True, type=FILE)
@click.option("--revenues", metavar="FILE", type=FILE, help="Add each assortment's expected revenue.")
@model_options.no_purchase_rate_option
@options.output_options
@options.log_options
@terminal.verbosity_options
def predict(
    model_path: str,
    logs: tuple[str, ...],
    revenues: str | None,
    no_purchase_rate: float | None,
    output: Output,
    log_options: LogOptions,
) -> None:
    """Give the choice probabilities of any assortments.

    LOG needs the columns type and assortment, and the model's features. The output has a row for each offer,
    and one with an empty item for no purchase.

    \b
    Example:
      mmnl predict model.parquet plans.csv --revenues revenues.csv
    """
    from mmnl_cli.evaluation.predict import predict as probabilities
    from mmnl_cli.model import Model

    inputs = model_path, *logs, revenues
    model_options.check_files(output, inputs, log_options.rejects)
    model = Model.load(model_path)
    batches = probabilities(model, logs, revenues, no_purchase_rate=no_purchase_rate, options=log_options)
    model_options.write_to_the_end(output, batches, must_finish=log_options.rejects is not None)
