"""mmnl simulate"""

import click

from mmnl_cli.commands.options import FiniteFloat, output_options
from mmnl_cli.commands.output import Output
from mmnl_cli.commands.terminal import progress, verbosity_options

_COUNT = click.IntRange(1, 2**31 - 1)


@click.command()
@click.option("--types", type=_COUNT, required=True, metavar="M", help="Number of customer types.")
@click.option("--items", type=_COUNT, required=True, metavar="N", help="Number of items.")
@click.option("--rank", type=click.IntRange(0, 1000), required=True, metavar="R", help="Factors of taste.")
@click.option("--observations", type=click.IntRange(1), required=True, metavar="T", help="Rows in the log.")
@click.option(
    "--assortment-size", type=_COUNT, metavar="K", help="Items on offer in each row.  [default: 10, or all]"
)
@click.option(
    "--no-purchase-rate",
    type=FiniteFloat(0, 1, max_open=True),
    default=0.0,
    metavar="P",
    help="Share of visits that buy nothing.",
)
@click.option("--prices", is_flag=True, help="Add a price column, with discounts and price sensitivities.")
@click.option(
    "--seed", type=click.IntRange(0), default=0, show_default=True, metavar="S", help="Random seed."
)
@click.option("--truth", type=click.Path(), metavar="MODEL", help="Write the true model here.")
@click.option("--revenues", type=click.Path(), metavar="FILE", help="Write each item's revenue here.")
@output_options
@verbosity_options
def simulate(
    types: int,
    items: int,
    rank: int,
    observations: int,
    assortment_size: int | None,
    no_purchase_rate: float,
    prices: bool,
    seed: int,
    truth: str | None,
    revenues: str | None,
    output: Output,
) -> None:
    """Draw a log from a random low-rank model.

    The true utilities have variance 1, and types and assortments are drawn uniformly.

    \b
    Example:
      mmnl simulate --types 200 --items 100 --rank 2 --observations 50000 \\
          --truth truth.parquet -o log.parquet
    """
    from pathlib import Path

    from mmnl_cli.logs.simulate import Simulation

    simulation = Simulation(
        types, items, rank, assortment_size or min(10, items), no_purchase_rate, prices, seed
    )
    extras = {
        name: Output(path) for name, path in (("truth", truth), ("revenues", revenues)) if path is not None
    }
    places = [Path(each.path).resolve() if each.path else None for each in (output, *extras.values())]
    if len(set(places)) < len(places):
        raise click.UsageError("The log, --truth and --revenues each need a place of their own.")
    for each in (output, *extras.values()):
        each.check(piped="parquet")
    with progress("Simulating"):
        # These come first, so that they exist by the time a pipeline has read the log.
        if truth:
            simulation.truth().save(truth)
        if revenues:
            extras["revenues"].write(simulation.revenues())
        if not output.on_terminal:
            output.write(simulation.log(observations), piped="parquet")
    if output.on_terminal:
        output.write(simulation.log(observations))
