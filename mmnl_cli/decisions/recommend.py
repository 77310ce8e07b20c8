"""A plan: an assortment for each type, or for each group of types."""

import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import polars as pl

from mmnl_cli.arrays import Floats
from mmnl_cli.compiled.threads import available_threads
from mmnl_cli.decisions.categories import report_unlisted_sellers
from mmnl_cli.decisions.inputs.members import read_members
from mmnl_cli.decisions.inputs.revenues import read_catalogue
from mmnl_cli.decisions.offering import require_no_purchase
from mmnl_cli.decisions.plans.for_types import plan_for_types
from mmnl_cli.decisions.problem import Types
from mmnl_cli.decisions.report.choice_summary import ChoiceSummary
from mmnl_cli.decisions.report.details import item_details
from mmnl_cli.decisions.report.plan_tables import Layout
from mmnl_cli.decisions.report.range_summary import RangeSummary
from mmnl_cli.decisions.report.summary import Summary
from mmnl_cli.decisions.rules import NO_RULES, Rules
from mmnl_cli.decisions.shop import Shop
from mmnl_cli.errors import UsageError
from mmnl_cli.messages import quietly
from mmnl_cli.model import Model
from mmnl_cli.model.cold_start import report_unseen_types
from mmnl_cli.model.features import feature_columns
from mmnl_cli.model.posterior import require_posterior
from mmnl_cli.tables.reading import read_batches
from mmnl_cli.tables.roles import sure_columns, usual_names
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import TableOptions

if TYPE_CHECKING:
    from mmnl_cli.decisions.uncertainty.intervals import Intervals

logger = logging.getLogger(__name__)

_DEFAULT_OPTIONS = TableOptions()


@dataclass(frozen=True)
class Recommendations:
    """One table, in at least one batch. Iterate once; after that, `summary.text()` describes it."""

    batches: Iterator[pl.DataFrame]
    summary: Summary

    def __iter__(self) -> Iterator[pl.DataFrame]:
        return self.batches


def recommend(
    model: Model,
    revenues: TableInput | None = None,
    rules: Rules = NO_RULES,
    *,
    no_purchase_rate: float | None = None,
    types: Sequence[str] | None = None,
    stock: TableInput | None = None,
    groups: TableInput | None = None,
    one_for_all: bool = False,
    exact: bool | None = None,
    nested: bool = False,
    details: bool = False,
    interval: float | None = None,
    explore: bool = False,
    seed: int = 0,
    threads: int | None = None,
    options: TableOptions = _DEFAULT_OPTIONS,
) -> Recommendations:
    """Find the assortments that earn most within the rules.

    Without `revenues`, they make a purchase likeliest. `types` defaults to the model's and to any others
    that the tables name. With `groups` the types of a group share an assortment, and with `one_for_all` all
    do; `exact` then forces or forbids the exact search, which otherwise runs on small cases. `nested` gives
    a row for each assortment in place of one for each item, and `details` adds what is known of each item.
    `interval` is the level of one for each expected revenue, and `explore` optimises under a draw from the
    posterior. `seed` chooses the draws of both.
    """
    _check_audience(types is not None, groups is not None, one_for_all, exact, rules)
    if nested and details:
        raise UsageError(
            "--details describes each item, and --nested has no row for each. Drop one of the two."
        )
    intervals = None if interval is None else _intervals(model, revenues, interval, seed)
    exploration = None
    if explore:
        from mmnl_cli.decisions.uncertainty.exploration import Exploration

        require_posterior(model, "--explore")
        exploration = Exploration.of(model, seed)
        rules = replace(rules, explore=True)
    shop = Shop.of(model, read_catalogue(model, revenues, stock, options), rules, no_purchase_rate)
    if shop.by_category and not rules.categories:
        report_unlisted_sellers(model, shop.catalogue)
    if logger.isEnabledFor(logging.INFO):
        _report_unused_prices(model, revenues, options)
    threads = threads or available_threads()
    shared = one_for_all or groups is not None
    mark_unseen = shared or types is not None or len(shop.catalogue.types) > 0
    layout = Layout(shop, nested, mark_unseen, item_details(shop) if details else None)

    def start_summary(wanted: Types, visits: Floats) -> Summary:
        report_unseen_types(wanted.ids.filter(wanted.in_model == len(model.types)))
        if shop.by_category or one_for_all:
            return RangeSummary(shop, wanted, visits, intervals, threads)
        return ChoiceSummary(shop, wanted, visits, intervals)

    if shared:
        from mmnl_cli.decisions.plans.for_groups import Membership, plan_for_groups

        require_no_purchase(shop.knows_no_purchase)
        if groups is None:
            membership = Membership.of_everybody(shop)
        else:
            membership = Membership.of(shop, read_members(model, groups, options))
        summary = start_summary(membership.types, membership.visits)
        plan = plan_for_groups(
            shop, membership, layout, summary, exact, threads, exploration=exploration, intervals=intervals
        )
        return Recommendations(plan, summary)

    if types is None:
        ids = pl.concat([model.types.ids, shop.catalogue.types])
    else:
        ids = pl.Series(types, dtype=pl.String, strict=False)
    wanted = shop.find_types(ids.unique(maintain_order=True))
    summary = start_summary(wanted, shop.visits(wanted))
    plan = plan_for_types(
        shop, wanted, layout, summary, threads, exploration=exploration, intervals=intervals
    )
    return Recommendations(plan, summary)


def _intervals(model: Model, revenues: TableInput | None, level: float, seed: int) -> "Intervals":
    from mmnl_cli.decisions.uncertainty.intervals import Intervals
    from mmnl_cli.model.posterior import draws_for

    draws_for(level)  # for its check
    if revenues is None:
        raise UsageError("--interval is for the expected revenue, and there are no revenues. Add --revenues.")
    require_posterior(model, "--interval")
    if model.info["method"] == "pooled" and len(model.types) > 1:
        logger.info("A pooled model takes all types to be alike, so each interval is the average type's.")
    return Intervals(level, seed)


def _check_audience(types: bool, groups: bool, one_for_all: bool, exact: bool | None, rules: Rules) -> None:
    flags = {"--type": types, "--groups": groups, "--one-for-all": one_for_all}
    given = [flag for flag, is_given in flags.items() if is_given]
    if len(given) > 1:
        raise UsageError(f"{given[0]} and {given[1]} both say whom to recommend for. Drop one of the two.")
    if exact and not (groups or one_for_all):
        raise UsageError("--exact is for --groups. A single type's assortment is always exact, so drop it.")
    if one_for_all and rules.skip_bought:
        raise UsageError(
            "--skip-bought with --one-for-all would leave out all that anybody has bought. Drop one of them."
        )


def _report_unused_prices(model: Model, revenues: TableInput | None, options: TableOptions) -> None:
    """Say so if the revenues table has prices that the model cannot respond to."""
    if any(column.is_price for column in feature_columns(model)):
        return
    if not isinstance(revenues, str | os.PathLike | pl.DataFrame):  # other frames can be read only once
        return
    with quietly():
        table = next(read_batches(revenues, options, expect=usual_names("item", "revenue", "price")))
    if prices := sure_columns(table, "price", taken=model.features.ids.to_list()):
        logger.info(
            "The model has no price feature, so a higher '%s' in %s would seem to cost no sales. To allow "
            "for prices, fit with --feature price.",
            prices[0],
            table.name,
        )
