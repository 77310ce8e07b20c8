"""mmnl fit"""

from __future__ import annotations

import logging
import math
import re
from typing import TYPE_CHECKING, Any

import click

from mmnl_cli.commands.model_options import threads_option
from mmnl_cli.commands.options import FiniteFloat, log_options, output_options
from mmnl_cli.commands.output import Output
from mmnl_cli.commands.terminal import progress, verbosity_options
from mmnl_cli.logs.options import LogOptions
from mmnl_cli.tables.output.streams import is_stream

if TYPE_CHECKING:
    from mmnl_cli.model import Model

logger = logging.getLogger(__name__)


def _size(_context: click.Context, _option: click.Parameter, text: str | None) -> float | None:
    if text is None:
        return None
    if not (match := re.fullmatch(r"(\d+\.?\d*|\.\d+) ?([KMGT])(I?)B?", text.strip().upper())):
        raise click.BadParameter("give a size with its unit, such as 4GB or 1.5GiB.")
    return float(float(match[1]) * (1024 if match[3] else 1000) ** ("KMGT".index(match[2]) + 1))


@click.command()
@click.argument("logs", nargs=-1, required=True, type=click.Path(), metavar="LOG...")
@click.option(
    "--method",
    type=click.Choice(["auto", "nuclear", "pooled", "mle"]),
    help="auto tunes itself; nuclear is the paper's estimator; pooled is one logit for all types; mle is one "
    "for each.  [default: that of --init, or auto]",
)
@click.option(
    "--rank",
    type=click.IntRange(1),
    metavar="R",
    help="Factors to fit: the most for auto, which finds it; 16 by default for nuclear.",
)
@click.option(
    "--lambda",
    "penalty",
    type=FiniteFloat(0),
    metavar="X",
    help="The penalty on the mean loss; not for auto. The default for nuclear is the paper's.",
)
@click.option(
    "--feature",
    "features",
    multiple=True,
    metavar="COL",
    help="A list column that runs parallel to the assortment, such as price. Repeatable.",
)
@click.option("--purchases-only", is_flag=True, help="Leave out the rows with an empty choice.")
@click.option(
    "--solver",
    type=click.Choice(["lbfgs", "paper"]),
    default="lbfgs",
    show_default=True,
    help="For nuclear. paper is the paper's Algorithm 1, for small problems.",
)
@click.option(
    "--tol", type=FiniteFloat(0), metavar="X", help="Stop when an iteration gains less than this share."
)
@click.option("--max-iter", type=click.IntRange(1), metavar="N", help="Stop after this many iterations.")
@click.option("--init", type=click.Path(), metavar="MODEL", help="Start from this model or checkpoint.")
@click.option(
    "--freeze-items", is_flag=True, help="With --init: fit just this log's types, and keep the rest."
)
@click.option(
    "--checkpoint",
    type=click.Path(),
    metavar="FILE",
    help="Where a long fit saves.  [default: OUTPUT.checkpoint]",
)
@click.option(
    "--checkpoint-every",
    type=FiniteFloat(0),
    default=120,
    show_default=True,
    metavar="SECONDS",
    help="How often it saves.",
)
@click.option(
    "--memory-limit",
    callback=_size,
    metavar="SIZE",
    help="Spill the log to disk to stay within this, such as 4GB.  [default: 80% of memory]",
)
@click.option(
    "--scratch",
    type=click.Path(exists=True, file_okay=False, writable=True),
    metavar="DIR",
    help="Where to spill.  [default: the temporary folder]",
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster; `local` starts one.")
@threads_option
@click.option(
    "--seed",
    type=click.IntRange(0),
    default=0,
    show_default=True,
    metavar="S",
    help="For the start and the held-out rows.",
)
@output_options
@log_options
@verbosity_options
def fit(
    logs: tuple[str, ...],
    init: str | None,
    checkpoint: str | None,
    checkpoint_every: float,
    output: Output,
    log_options: LogOptions,
    **flags: Any,
) -> None:
    """Learn each type's utilities from a log.

    \b
    Examples:
      mmnl fit visits.csv -o model.parquet
      mmnl fit logs/ --feature price --init yesterday.parquet -o today.parquet
    """
    from mmnl_cli.fitting.checkpoints import Checkpoints
    from mmnl_cli.fitting.fit import fit
    from mmnl_cli.fitting.settings import Request
    from mmnl_cli.model import Model

    if init == "-" and "-" in logs:
        raise click.UsageError("Standard input can be the log or the --init model, but not both.")
    output.check([*logs, init], piped="parquet")
    if checkpoint:
        Output(checkpoint).check(logs)
    elif output.path and not is_stream(output.path):
        checkpoint = f"{output.path}.checkpoint"
    checkpoints = Checkpoints(checkpoint, checkpoint_every) if checkpoint else None
    with progress("Reading") as report:
        request = Request.of(Model.load(init) if init else None, report, **flags)
        model = fit(logs, log_options, request, checkpoints)
    _write(model, output)
    if checkpoints:
        checkpoints.discard(keep=output.path)
    if logger.isEnabledFor(logging.INFO):
        logger.info("%s", _summary(model, frozen=request.settings.freeze_items))


def _write(model: Model, output: Output) -> None:
    if output.resolve("parquet") == "parquet":
        with output.open() as file:
            file.write(model.to_bytes())
        return
    output.write(model.to_frame().select("kind", "id", "intercept", "factors"))
    if not output.format or output.path:
        logger.warning("This is a table to look at. For a model that mmnl can use, add -o model.parquet.")


def _summary(model: Model, *, frozen: bool) -> str:
    from mmnl_cli.wording import counted

    statistics, convergence = model.info["statistics"], model.info["convergence"]
    sizes = {"type": len(model.types), "item": len(model.items), "observation": statistics["observations"]}
    outcome = "Converged" if convergence["converged"] else "Stopped"
    lines = [
        ", ".join(counted(count, noun) for noun, count in sizes.items()) + ".",
        model.info["finding"],
        f"{outcome} after {convergence['passes']:,} passes over the log.",
    ]
    if frozen:  # the sizes and coefficients are the earlier fit's
        return "\n".join(lines[1:])
    lines[-1] += f" Log-likelihood {statistics['log_likelihood']:.3f}."
    features = model.features
    for name, value, error in zip(
        features.ids, features.intercepts, features.details["standard_error"], strict=True
    ):
        precision = f"standard error {error:.3g}" if math.isfinite(error) else "no standard error"
        lines.append(f"  {name}: {value:.4g} ({precision})")
    return "\n".join(lines)
