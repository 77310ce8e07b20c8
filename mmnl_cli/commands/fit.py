"""mmnl fit"""

import re
from typing import Any

import click

import mmnl_cli
from mmnl_cli.commands import flags, terminal
from mmnl_cli.commands.flags import SectionedCommand, section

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
    click.option(
        "--history", is_flag=True, help="Learn from what each type bought before. The log needs times."
    ),
    click.option(
        "--by-category", is_flag=True, help="Let items compete only within their category, all in one model."
    ),
    click.option(
        "--category-col", metavar="COL", help="The column that has each row's category.  [default: category]"
    ),
)
@section(
    "Attributes of items and types",
    flags.attribute_options,
    click.option(
        "--attribute",
        "attributes",
        multiple=True,
        metavar="COL",
        help="Use only this column of the attribute tables. Repeatable.",
    ),
)
@section(
    "Estimator",
    click.option(
        "--method",
        type=click.Choice(["auto", "nuclear", "pooled", "mle"]),
        help="auto tunes itself; nuclear is the nuclear-norm estimator of Kallus and Udell; pooled is one "
        "logit for all types; mle is one logit for each type.  [default: that of --init, or auto]",
    ),
    click.option(
        "--plain",
        is_flag=True,
        help="Keep auto to a plain low-rank logit, in which no purchase competes like any item.",
    ),
    click.option(
        "--segments",
        type=int,
        metavar="K",
        help="The number of hidden segments within types, which decide where a dropped item's buyers go; 1 "
        "is none.  [default: auto finds it]",
    ),
    click.option(
        "--half-life",
        metavar="TIME",
        help="How quickly the items' appeal forgets old rows: such as 6h or 52w, a number if times are plain "
        "numbers, or never.  [default: auto finds it; never for the other methods and --plain]",
    ),
    click.option(
        "--rank",
        type=int,
        metavar="R",
        help="The number of taste factors. auto finds it, and takes R as a limit.  [default: 16 for nuclear]",
    ),
    click.option(
        "--lambda",
        "penalty",
        type=float,
        metavar="X",
        help="The weight of the L2 penalty, against the mean log loss; not for auto.  [default for nuclear: "
        "Kallus and Udell's formula]",
    ),
    click.option(
        "--solver",
        type=click.Choice(["lbfgs", "paper"]),
        default="lbfgs",
        show_default=True,
        help="The optimiser for nuclear. paper is Kallus and Udell's Algorithm 1, for small logs.",
    ),
    click.option(
        "--tol", type=float, metavar="X", help="Stop when an iteration improves the fit by less than X."
    ),
    click.option("--max-iter", type=int, metavar="N", help="Stop after this many iterations."),
    click.option("--purchases-only", is_flag=True, help="Leave out the rows with an empty choice."),
    click.option(
        "--freeze-items",
        is_flag=True,
        help="With --init: refit only this log's types, and keep the rest of the model.",
    ),
    click.option(
        "--seed",
        type=int,
        default=0,
        show_default=True,
        metavar="S",
        help="The random seed, for the starting values and the held-out rows.",
    ),
)
@section(
    "Long fits",
    flags.threads_option,
    click.option(
        "--memory-limit",
        callback=_size,
        metavar="SIZE",
        help="Stay within this, such as 4GB, by keeping the log on disk.  [default: 80% of memory]",
    ),
    click.option(
        "--scratch",
        type=click.Path(exists=True, file_okay=False, writable=True),
        metavar="DIR",
        help="Where to keep a log that memory cannot hold.  [default: the temporary folder]",
    ),
    click.option(
        "--checkpoint",
        type=click.Path(),
        metavar="FILE",
        help="Where to save the unfinished model, for --init to resume.  [default: OUTPUT.checkpoint]",
    ),
    click.option(
        "--checkpoint-every",
        type=float,
        default=120,
        show_default=True,
        metavar="SECONDS",
        help="How often to save a checkpoint.",
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster; `local` starts one."),
)
@flags.log_options
@flags.output_options
def fit(**arguments: Any) -> None:
    """Learn each type's utilities from a log.

    It needs no tuning. If the file is not a log yet, such as till lines or a survey, you get the `prepare`
    command that makes one.

    \b
    Example:
      mmnl fit visits.csv --feature price -o model.parquet
    """
    with terminal.progress("Reading"):
        mmnl_cli.fit(**arguments)
