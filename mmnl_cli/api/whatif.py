"""`whatif`"""

import logging
from collections.abc import Mapping, Sequence
from typing import Unpack

import polars as pl

from mmnl_cli.api.calling import ModelOrPath, Path
from mmnl_cli.api.files import check_files, check_plot, deliver, loaded_with_new_ids
from mmnl_cli.api.keywords import (
    TableAndOutputKeywords,
    check_at_least,
    check_keywords,
    destination,
    names,
    table_options,
)
from mmnl_cli.compiled.threads import available_threads, one_blas_thread
from mmnl_cli.decisions.whatif.change import Change
from mmnl_cli.decisions.whatif.comparison import Comparison
from mmnl_cli.decisions.whatif.outcome import Outcome
from mmnl_cli.model.posterior import draws_for, require_posterior
from mmnl_cli.tables.sources import TableInput

logger = logging.getLogger(__name__)


@one_blas_thread()
def whatif(
    model: ModelOrPath,
    revenues: TableInput,
    *,
    plan: TableInput | None = None,
    drop: Sequence[str] = (),
    add: Sequence[str] = (),
    prices: Mapping[str, float] | None = None,
    after: TableInput | None = None,
    types: Sequence[str] | None = None,
    groups: TableInput | None = None,
    categories: Sequence[str] = (),
    interval: float | None = None,
    no_purchase_rate: float | None = None,
    plot: Path | None = None,
    threads: int | None = None,
    item_attributes: TableInput | None = None,
    type_attributes: TableInput | None = None,
    **keywords: Unpack[TableAndOutputKeywords],
) -> pl.DataFrame:
    """Each item's share and revenue before and after a change: the table that `mmnl whatif` writes.

    `prices` maps items to their new prices.
    """
    check_keywords(keywords, TableAndOutputKeywords)
    check_at_least(1, threads=threads)
    check_plot(plot)
    new_prices = {str(item): float(price) for item, price in (prices or {}).items()}
    change = Change(names(drop), names(add), new_prices, after)
    output = destination(keywords)
    check_files(output, [model, revenues, plan, after, groups, item_attributes, type_attributes], [plot])
    options = table_options(keywords)
    [model] = loaded_with_new_ids([model], item_attributes, type_attributes, options)
    if interval is not None:
        draws_for(interval)  # which checks the level
        require_posterior(model, "--interval")

    comparison = Comparison.read(
        model,
        revenues,
        plan,
        change,
        types=None if types is None else names(types),
        groups=groups,
        categories=names(categories),
        no_purchase_rate=no_purchase_rate,
        options=options,
    )
    outcome = Outcome.of(comparison, interval, threads or available_threads())
    table = deliver([outcome.table()], output)
    logger.info("%s", outcome.text())
    if plot:
        from mmnl_cli.evaluation.decisions.change_plot import of_change
        from mmnl_cli.evaluation.profiles import plots  # only this needs Matplotlib

        plots.save(of_change(outcome), plot)
    return table
