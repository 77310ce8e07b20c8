"""mmnl evaluate"""

from typing import Any

import click

from mmnl_cli.commands import model_options, options, terminal
from mmnl_cli.commands.model_options import FILE
from mmnl_cli.commands.output import Output
from mmnl_cli.errors import UsageError
from mmnl_cli.logs.options import LogOptions

QUALITY_CHECK_FAILED = 3


@click.command()
@model_options.model_argument
@click.argument("logs", metavar="[LOG...]", nargs=-1, type=FILE)
@click.option(
    "--against", metavar="MODEL", type=FILE, help="Compare with this one, and exit 3 if significantly worse."
)
@click.option(
    "--top-k", metavar="K", type=click.IntRange(min=1), default=3, show_default=True, help="For the hit rate."
)
@click.option("--purchases-only", is_flag=True, help="Score which item is bought, given that one is.")
@model_options.no_purchase_rate_option
@click.option("--truth", metavar="MODEL", type=FILE, help="The true model, as simulate writes it.")
@click.option(
    "--revenues", metavar="FILE", type=FILE, help="With --truth: give the share of the best revenue attained."
)
@model_options.max_size_option
@model_options.min_size_option
@model_options.plot_option
@options.output_options
@options.log_options
@terminal.verbosity_options
def evaluate(
    model_path: str,
    logs: tuple[str, ...],
    against: str | None,
    truth: str | None,
    min_size: int,
    max_size: int | None,
    plot: str | None,
    output: Output,
    log_options: LogOptions,
    **settings: Any,
) -> int:
    """Score a model on held-out choices, or against a known truth.

    Log loss is the mean of minus the log probability of the choice: lower is better. It stands beside that of
    one model for all types (pooled) and of equal chances (uniform).

    \b
    Examples:
      mmnl evaluate model.parquet test.parquet
      mmnl evaluate new.parquet test.parquet --against old.parquet
      mmnl evaluate model.parquet --truth truth.parquet
    """
    from mmnl_cli.assortment.rules import Rules
    from mmnl_cli.commands import reports
    from mmnl_cli.evaluation.evaluate import evaluate as measure
    from mmnl_cli.model import Model

    inputs = model_path, *logs, against, truth, settings["revenues"]
    if against:
        output.discard_if_closed()
    model_options.check_files(output, inputs, plot, log_options.rejects)
    if plot and not logs:
        raise UsageError("--plot draws the scores on a log. Name a LOG after the model.")
    rules, model = Rules(min_size, max_size), Model.load(model_path)
    settings |= {name: Model.load(path) for name, path in (("against", against), ("truth", truth)) if path}
    figures = measure(model, logs, rules=rules, options=log_options, **settings)
    if plot:
        from mmnl_cli.evaluation import plots

        plots.save(plots.of_evaluation(figures), plot)
    reports.write(output, figures, reports.of_evaluation)

    if faults := figures.get("against", {}).get("faults"):
        terminal.logger.warning(
            "%s is significantly worse than %s: %s.", model_path, against, "; ".join(faults)
        )
        return QUALITY_CHECK_FAILED
    return 0
