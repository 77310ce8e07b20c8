"""mmnl fit"""

import re
from typing import Any

import click

import mmnl_cli
from mmnl_cli.commands import options
from mmnl_cli.commands.console import terminal
from mmnl_cli.commands.help import SectionedCommand, section
from mmnl_cli.commands.options import FiniteFloat

_SIZE = re.compile(r"(?P<number>\d+\.?\d*|\.\d+) ?(?P<prefix>[KMGT])(?P<binary>I?)B?")


def _size(_context: click.Context, _option: click.Parameter, text: str | None) -> float | None:
    if text is None:
        return None
    size = _SIZE.fullmatch(text.strip().upper())
    if size is None:
        raise click.BadParameter("give a size with its unit, such as 4GB or 1.5GiB.")
    base = 1024 if size["binary"] else 1000
    power = "KMGT".index(size["prefix"]) + 1
    return float(float(size["number"]) * base**power)


_NOTES = """
\b
More examples:
  mmnl fit log.parquet --feature 'log(price)' --history --by-category \\
    -o shop.parquet
  mmnl fit logs/ --init yesterday.parquet -o today.parquet
"""


@click.command(cls=SectionedCommand, epilog=_NOTES)
@click.argument("log", nargs=-1, required=True, type=click.Path(), metavar="LOG...")
@click.option(
    "--feature",
    "features",
    multiple=True,
    metavar="COL",
    help="Learn the effect of this column, which has a value for each item on offer: price, display or "
    "'log(price)'. Repeatable.",
)
@click.option("--init", type=click.Path(), metavar="MODEL", help="Start from this model or checkpoint.")
@section(
    "A shop's till lines",
    click.option("--history", is_flag=True, help="Learn from what each type bought before. It needs times."),
    click.option("--by-category", is_flag=True, help="Make each category a choice of its own, in one model."),
    click.option("--category-col", metavar="COL", help="Each row's category.  [default: category]"),
)
@section(
    "What items and types are",
    options.attribute_options,
    click.option(
        "--attribute",
        "attributes",
        multiple=True,
        metavar="COL",
        help="Use only these columns of its table. Repeatable.",
    ),
)
@section(
    "Estimator",
    click.option(
        "--method",
        type=click.Choice(["auto", "nuclear", "pooled", "mle"]),
        help="auto tunes itself; nuclear is the paper's estimator; pooled is one logit for all types; "
        "mle is one for each.  [default: that of --init, or auto]",
    ),
    click.option(
        "--rank",
        type=click.IntRange(1),
        metavar="R",
        help="Factors to fit: the most for auto, which finds it; 16 by default for nuclear.",
    ),
    click.option(
        "--lambda",
        "penalty",
        type=FiniteFloat(0),
        metavar="X",
        help="The penalty on the mean loss; not for auto. The default for nuclear is the paper's.",
    ),
    click.option(
        "--solver",
        type=click.Choice(["lbfgs", "paper"]),
        default="lbfgs",
        show_default=True,
        help="For nuclear. paper is the paper's Algorithm 1, for small problems.",
    ),
    click.option("--tol", type=FiniteFloat(0), metavar="X", help="Stop when progress falls below this."),
    click.option("--max-iter", type=click.IntRange(1), metavar="N", help="Stop after this many iterations."),
    click.option("--purchases-only", is_flag=True, help="Leave out the rows with an empty choice."),
    click.option(
        "--freeze-items", is_flag=True, help="With --init: fit just this log's types, and keep the rest."
    ),
    click.option(
        "--seed",
        type=click.IntRange(0),
        default=0,
        show_default=True,
        metavar="S",
        help="For the start and the held-out rows.",
    ),
)
@section(
    "Long fits",
    options.threads_option,
    click.option(
        "--memory-limit",
        callback=_size,
        metavar="SIZE",
        help="Spill the log to disk to stay within this, such as 4GB.  [default: 80% of memory]",
    ),
    click.option(
        "--scratch",
        type=click.Path(exists=True, file_okay=False, writable=True),
        metavar="DIR",
        help="Where to spill.  [default: the temporary folder]",
    ),
    click.option(
        "--checkpoint",
        type=click.Path(),
        metavar="FILE",
        help="Where a long fit saves.  [default: OUTPUT.checkpoint]",
    ),
    click.option(
        "--checkpoint-every",
        type=FiniteFloat(0),
        default=120,
        show_default=True,
        metavar="SECONDS",
        help="How often it saves.",
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster; `local` starts one."),
)
@options.log_options
@options.output_options
def fit(**flags: Any) -> None:
    """Learn each type's utilities from a log.

    It needs no tuning. If the file is not a log yet, such as till lines or a survey, you get the `prepare`
    command that makes one.

    \b
    Example:
      mmnl fit visits.csv --feature price -o model.parquet
    """
    with terminal.progress("Reading"):
        mmnl_cli.fit(**flags)
