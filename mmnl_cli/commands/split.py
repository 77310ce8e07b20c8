"""mmnl split"""

import os
from typing import Literal

import click

from mmnl_cli.commands.options import FiniteFloat, log_column_options
from mmnl_cli.commands.terminal import progress, verbosity_options
from mmnl_cli.errors import UsageError
from mmnl_cli.logs.options import LogOptions


@click.command(short_help="Divide a log into rows to fit on and rows to test on.")
@click.argument("logs", metavar="LOG...", nargs=-1, required=True)
@click.option("--train", metavar="FILE", required=True, help="Where to write the rows to fit on.")
@click.option("--test", metavar="FILE", required=True, help="Where to write the rows to test on.")
@click.option(
    "--test-share",
    type=FiniteFloat(min=0, max=1, min_open=True, max_open=True),
    default=0.2,
    show_default=True,
    help="The share of rows to test on.",
)
@click.option(
    "--by",
    type=click.Choice(["random", "time"]),
    default="random",
    show_default=True,
    help="Test on rows drawn at random, or on the latest.",
)
@click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True, help="Seed of the draw.")
@log_column_options
@verbosity_options
def split(
    logs: tuple[str, ...],
    train: str,
    test: str,
    test_share: float,
    by: Literal["random", "time"],
    seed: int,
    log_options: LogOptions,
) -> None:
    """Divide a log into rows to fit on and rows to test on.

    Rows keep their columns and their order. Each file's suffix chooses its format; Parquet is the default.

    \b
    Example:
      mmnl split log.parquet --train train.parquet --test test.parquet --by time
    """
    from mmnl_cli.commands.output import Output
    from mmnl_cli.logs.split import split_log
    from mmnl_cli.tables.output.writing import saved_with

    if os.path.realpath(train) == os.path.realpath(test):
        raise UsageError("--train and --test name the same file. Give each its own.")
    outputs = Output(train), Output(test)
    for output in outputs:
        output.check(logs, piped="parquet")
    with progress("Splitting"):
        parts = split_log(logs, log_options, test_share=test_share, by=by, seed=seed)
    with saved_with([parts[1]], test, outputs[1].format or "parquet"):
        outputs[0].write(parts[0], piped="parquet")
