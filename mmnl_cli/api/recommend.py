"""`recommend`"""

import logging
from collections.abc import Mapping, Sequence
from typing import Unpack

import polars as pl

from mmnl_cli.api.calling import ModelOrPath
from mmnl_cli.api.files import check_files, deliver_to_the_end, loaded_with_new_ids
from mmnl_cli.api.keywords import (
    TableAndOutputKeywords,
    check_at_least,
    check_keywords,
    destination,
    names,
    table_options,
)
from mmnl_cli.compiled.threads import one_blas_thread
from mmnl_cli.decisions import recommend as planning
from mmnl_cli.decisions.rules import Rules
from mmnl_cli.tables.sources import TableInput

logger = logging.getLogger(__name__)


@one_blas_thread()
def recommend(
    model: ModelOrPath,
    revenues: TableInput | None = None,
    *,
    max_size: int | None = None,
    min_size: int = 0,
    total_size: int | None = None,
    include: Sequence[str] = (),
    exclude: Sequence[str] = (),
    caps: Mapping[str, int] | None = None,
    categories: Sequence[str] = (),
    skip_bought: bool = False,
    skip_doubtful: bool = False,
    types: Sequence[str] | None = None,
    stock: TableInput | None = None,
    groups: TableInput | None = None,
    one_for_all: bool = False,
    exact: bool | None = None,
    no_purchase_rate: float | None = None,
    nested: bool = False,
    details: bool = False,
    interval: float | None = None,
    explore: bool = False,
    seed: int = 0,
    threads: int | None = None,
    item_attributes: TableInput | None = None,
    type_attributes: TableInput | None = None,
    **keywords: Unpack[TableAndOutputKeywords],
) -> pl.DataFrame:
    """The assortment that earns most from each type: the plan that `mmnl recommend` writes.

    `caps` maps categories to the most items from each, and `categories` names those to plan.
    """
    check_keywords(keywords, TableAndOutputKeywords)
    check_at_least(1, threads=threads)
    check_at_least(0, seed=seed)
    output = destination(keywords)
    check_files(output, [model, revenues, stock, groups, item_attributes, type_attributes])
    rules = Rules(
        min_size=min_size,
        max_size=max_size,
        include=names(include),
        exclude=names(exclude),
        caps=caps or {},
        categories=names(categories),
        total_size=total_size,
        skip_bought=skip_bought,
        skip_doubtful=skip_doubtful,
    )
    options = table_options(keywords)
    [model] = loaded_with_new_ids([model], item_attributes, type_attributes, options)
    recommendations = planning.recommend(
        model,
        revenues,
        rules,
        no_purchase_rate=no_purchase_rate,
        types=None if types is None else names(types),
        stock=stock,
        groups=groups,
        one_for_all=one_for_all,
        exact=exact,
        nested=nested,
        details=details,
        interval=interval,
        explore=explore,
        seed=seed,
        threads=threads,
        options=options,
    )
    plan = deliver_to_the_end(recommendations, output)
    if logger.isEnabledFor(logging.INFO) and not (output and output.reader_left):
        logger.info("%s", recommendations.summary.text())
    return plan
