"""mmnl split"""

from typing import Any

import click

import mmnl_cli
from mmnl_cli.commands import flags, terminal
from mmnl_cli.commands.flags import READING, SectionedCommand, section


@click.command(cls=SectionedCommand, short_help="Divide a log into rows to fit on and rows to test on.")
@click.argument("log", metavar="LOG...", nargs=-1, required=True)
@click.option("--train", metavar="FILE", required=True, help="Where to write the rows to fit on.")
@click.option("--test", metavar="FILE", required=True, help="Where to write the rows to test on.")
@click.option(
    "--test-share", metavar="P", default=0.2, show_default=True, help="The share of rows to test on."
)
@click.option(
    "--by",
    type=click.Choice(["random", "time"]),
    default="random",
    show_default=True,
    help="Test on rows drawn at random, or on the latest.",
)
@click.option("--seed", metavar="S", default=0, show_default=True, help="Seed of the random draw.")
@flags.message_options
@flags.log_column_options
@section(READING, flags.where_option, flags.columns_option, flags.keep_option("overlap"))
@flags.table_options
def split(train: str, test: str, **arguments: Any) -> None:
    """Divide a log into rows to fit on and rows to test on.

    Rows keep their columns and their order. Each file's suffix chooses its format; Parquet is the default.

    \b
    Example:
      mmnl split log.parquet --train train.parquet --test test.parquet --by time
    """
    from mmnl_cli.commands.console_output import Output

    with terminal.progress("Splitting"):
        mmnl_cli.split(train=Output(train), test=Output(test), **arguments)
