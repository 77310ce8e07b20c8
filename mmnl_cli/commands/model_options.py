"""What the commands that use a model share."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Sequence
from importlib.util import find_spec
from pathlib import PurePath
from typing import TYPE_CHECKING

import click

from mmnl_cli.commands.options import FiniteFloat
from mmnl_cli.errors import UsageError

if TYPE_CHECKING:
    import polars as pl

    from mmnl_cli.commands.output import Output

# For shell completion alone: the readers give their own errors, and know folders and globs.
FILE = click.Path(allow_dash=True, readable=False)

model_argument = click.argument("model_path", metavar="MODEL", type=FILE)

max_size_option = click.option(
    "--max-size", metavar="K", type=click.IntRange(min=1), help="The most items in an assortment."
)
min_size_option = click.option(
    "--min-size",
    metavar="K",
    type=click.IntRange(min=0),
    default=0,
    help="The fewest items in an assortment.",
)
no_purchase_rate_option = click.option(
    "--no-purchase-rate",
    metavar="P",
    type=FiniteFloat(0, 1, min_open=True, max_open=True),
    help="For a model fitted on purchases only: the share of visits that bought nothing.",
)


def _limit_pools(_context: click.Context, _option: click.Parameter, threads: int | None) -> int | None:
    """Runs while the flags are parsed, which is before any library is imported."""
    if threads is not None:
        from mmnl_cli.compiled.threads import limit_library_pools

        limit_library_pools(threads)
    return threads


threads_option = click.option(
    "--threads",
    metavar="N",
    type=click.IntRange(1, 1024),
    callback=_limit_pools,
    help="[default: all processors]",
)


def _check_plot(_context: click.Context, _option: click.Parameter, path: str | None) -> str | None:
    if path is not None and PurePath(path).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise click.BadParameter("give a file name that ends in .png, .svg or .pdf.")
    if path is not None and find_spec("matplotlib") is None:
        raise UsageError("--plot needs Matplotlib. In mmnl's folder, run: pip install '.[plot]'")
    return path


plot_option = click.option(
    "--plot", metavar="FILE", type=FILE, callback=_check_plot, help="Draw a picture too (.png, .svg or .pdf)."
)


def check_files(output: Output, inputs: Sequence[str | None], *other_outputs: str | None) -> None:
    """Fail now, before any work, if the files cannot all be read and written."""
    from mmnl_cli.tables.output.atomic import check_output

    if inputs.count("-") > 1:
        raise UsageError(
            "Standard input (-) is named twice, and can hold one file. Name the other by its path."
        )
    output.check(inputs)
    for path in filter(None, other_outputs):
        check_output(path, inputs)


def write_to_the_end(output: Output, batches: Iterable[pl.DataFrame], *, must_finish: bool = False) -> None:
    """Write a table. Where a terminal shows only its start, still hear the rest's warnings and errors.

    If the table's reader leaves, the command ends there, unless it `must_finish` the batches for the sake of
    another output.
    """
    rest = iter(batches)
    output.write(rest)
    if output.reader_left and not must_finish:
        raise click.exceptions.Exit(0)
    deque(rest, maxlen=0)
