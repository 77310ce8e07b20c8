"""`reprice`"""

import logging
from collections.abc import Sequence
from typing import Unpack

import polars as pl

from mmnl_cli.api.calling import ModelOrPath
from mmnl_cli.api.files import check_files, deliver, loaded_with_new_ids
from mmnl_cli.api.keywords import (
    TableAndOutputKeywords,
    check_at_least,
    check_keywords,
    destination,
    names,
    table_options,
)
from mmnl_cli.compiled.threads import one_blas_thread
from mmnl_cli.decisions.pricing import reprice as pricing
from mmnl_cli.tables.sources import TableInput

logger = logging.getLogger(__name__)


@one_blas_thread()
def reprice(
    model: ModelOrPath,
    revenues: TableInput,
    *,
    plan: TableInput | None = None,
    items: Sequence[str] = (),
    max_change: float | None = None,
    categories: Sequence[str] = (),
    types: Sequence[str] | None = None,
    groups: TableInput | None = None,
    no_purchase_rate: float | None = None,
    threads: int | None = None,
    item_attributes: TableInput | None = None,
    type_attributes: TableInput | None = None,
    **keywords: Unpack[TableAndOutputKeywords],
) -> pl.DataFrame:
    """The prices that earn most within their limits: the revenues table that `mmnl reprice` writes."""
    check_keywords(keywords, TableAndOutputKeywords)
    check_at_least(1, threads=threads)
    output = destination(keywords)
    check_files(output, [model, revenues, plan, groups, item_attributes, type_attributes])
    options = table_options(keywords)
    [model] = loaded_with_new_ids([model], item_attributes, type_attributes, options)
    repricing = pricing.reprice(
        model,
        revenues,
        plan=plan,
        items=names(items),
        max_change=max_change,
        types=None if types is None else names(types),
        groups=groups,
        categories=names(categories),
        no_purchase_rate=no_purchase_rate,
        threads=threads,
        options=options,
    )
    table = deliver([repricing.table], output)
    if logger.isEnabledFor(logging.INFO) and not (output and output.reader_left):
        logger.info("%s", repricing.summary.text())
    return table
