"""mmnl evaluate"""

from typing import Any

import click

import mmnl_cli
from mmnl_cli.commands import flags, terminal
from mmnl_cli.commands.flags import FILE, SectionedCommand, section

QUALITY_CHECK_FAILED = 3

_NOTES = """
Log loss is the mean of minus the log probability of the choice. `mmnl split` sets rows aside to test on.

\b
More examples:
  mmnl evaluate new.parquet test.parquet --against old.parquet
  mmnl evaluate model.parquet later.parquet --responses --plot responses.png
  mmnl evaluate model.parquet --truth truth.parquet
"""


@click.command(cls=SectionedCommand, epilog=_NOTES)
@flags.model_argument
@click.argument("log", metavar="[LOG...]", nargs=-1, type=FILE)
@click.option(
    "--against",
    metavar="MODEL",
    type=FILE,
    help="Compare with an older model, and exit 3 if significantly worse than it.",
)
@click.option(
    "--responses",
    is_flag=True,
    help="List the log's price changes, removals and launches instead, with forecast and actual effects.",
)
@flags.plot_option
@section(
    "Scoring",
    click.option(
        "--top-k",
        metavar="K",
        type=int,
        default=3,
        show_default=True,
        help="The hit rate is how often the choice is among the K likeliest options.",
    ),
    click.option("--purchases-only", is_flag=True, help="Score which item is bought, given that one is."),
    flags.no_purchase_rate_option,
    click.option("--by-category", is_flag=True, help="Give a table instead, with a row for each category."),
)
@section(
    "Against a known truth",
    click.option("--truth", metavar="MODEL", type=FILE, help="The true model, as simulate writes it."),
    click.option(
        "--revenues",
        metavar="FILE",
        type=FILE,
        help="With --truth: give the share of the best possible revenue that the model earns.",
    ),
    flags.max_size_option,
    flags.min_size_option,
)
@flags.new_id_options
@flags.log_options
@flags.output_options
def evaluate(**arguments: Any) -> int:
    """Score a model on held-out choices, or against a known truth.

    Look at the log loss: lower is better. It stands beside that of one model for all types (pooled) and of
    equal chances (uniform).

    \b
    Example:
      mmnl evaluate model.parquet test.parquet
    """
    if arguments["against"]:
        arguments["output"].discard_if_closed()
    faults = mmnl_cli.evaluate(**arguments).get("against", {}).get("faults")
    if not faults:
        return 0
    terminal.logger.warning(
        "%s is significantly worse than %s: %s.", arguments["model"], arguments["against"], "; ".join(faults)
    )
    return QUALITY_CHECK_FAILED
