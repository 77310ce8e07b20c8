"""From a model, a revenues table and a plan to the same table with the prices that earn most."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats
from mmnl_cli.compiled.threads import available_threads
from mmnl_cli.decisions.catalogue import Catalogue
from mmnl_cli.decisions.categories import counted_categories
from mmnl_cli.decisions.pricing.category_prices import CategoryPrices, PriceProblem
from mmnl_cli.decisions.pricing.limits import PriceLimits
from mmnl_cli.decisions.pricing.price_list import DIGITS, PriceList
from mmnl_cli.decisions.pricing.rounding import usual_decimals
from mmnl_cli.decisions.pricing.summary import Summary
from mmnl_cli.decisions.whatif.names import require_among
from mmnl_cli.decisions.whatif.scenario import Scenario
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.messages import counted, listed
from mmnl_cli.model import Model
from mmnl_cli.model.prices import PriceFeatures
from mmnl_cli.tables.sources import TableInput
from mmnl_cli.tables.table import TableOptions

logger = logging.getLogger(__name__)

_WHY_DEMAND_RISES = (
    "That happens when prices followed demand, or hardly varied. Refit on a log in which they were varied "
    "on purpose, or add what moved them as a --feature."
)


@dataclass(frozen=True)
class Repricing:
    """The table that docs/pricing.md describes, and what to say of it."""

    table: pl.DataFrame
    summary: Summary


def reprice(
    model: Model,
    revenues: TableInput,
    *,
    plan: TableInput | None,
    items: Sequence[str],
    max_change: float | None,
    types: Sequence[str] | None,
    groups: TableInput | None,
    categories: Sequence[str],
    no_purchase_rate: float | None,
    threads: int | None,
    options: TableOptions,
) -> Repricing:
    """Set the prices of the `items`, or of all that are on offer. The keywords are the command's flags."""
    if max_change is not None and not 0 < max_change < 1:
        raise UsageError(f"--max-change is {max_change:g}, and must lie between 0 and 1. For 10%, give 0.1.")
    price = PriceFeatures.of(model, "reprice")
    price_list = PriceList.read(model, price, revenues, options)
    scenario = Scenario.read(
        model,
        price_list.catalogue,
        plan,
        types=types,
        groups=groups,
        categories=categories,
        no_purchase_rate=no_purchase_rate,
        options=options,
    )
    shop = scenario.shop
    ids = shop.catalogue.items
    present, dearest = _present_prices(model, price, shop.catalogue)
    wanted = _wanted(scenario, items, has_plan=plan is not None) & ~np.isnan(present)
    _require_one_price(shop.catalogue, wanted & (present < dearest))
    limits = PriceLimits.of(model, price, price_list, present, wanted, max_change)

    threads = threads or available_threads()
    threads_in_category = max(threads // len(shop.categories), 1)
    problem = PriceProblem(scenario, price, present, limits, usual_decimals(present), threads_in_category)
    found = list(shop.in_each_category(problem.solve, "Pricing", threads))
    _report_rising_demand(scenario, found)

    best = np.full(len(ids), np.nan)
    after = present.copy()
    for prices in found:
        best[prices.items] = prices.best
        after[prices.items] = prices.rounded
    if np.isnan(best).all():
        _report_nothing_to_set(ids.filter(limits.without_range))
    table = price_list.with_prices(present, after, limits.binding(best))
    return Repricing(table, Summary(problem, best, after, threads))


def _present_prices(model: Model, price: PriceFeatures, catalogue: Catalogue) -> tuple[Floats, Floats]:
    """The (items,) lowest and highest price at which each is for sale to some type."""
    count = len(catalogue.items)
    values = np.array([catalogue.feature_values[name] for name in model.features.ids])
    prices = np.where(np.isnan(catalogue.revenues), np.nan, price.prices(values))
    prices = pl.Series(prices).round_sig_figs(DIGITS).to_numpy()
    lowest = prices[:count].copy()
    highest = prices[:count].copy()
    np.fmin.at(lowest, catalogue.own_keys % count, prices[count:])
    np.fmax.at(highest, catalogue.own_keys % count, prices[count:])
    return lowest, highest


def _wanted(scenario: Scenario, named: Sequence[str], has_plan: bool) -> Flags:
    """Tell which of the catalogue's items are on offer and, if any are named, among those."""
    shop = scenario.shop
    ids = shop.catalogue.items
    on_offer = shop.model.items.knows(ids) & shop.rules.wanted(shop.catalogue)
    if has_plan:
        on_offer &= ids.is_in(scenario.plan.items.implode()).to_numpy()
    if shop.by_category:
        on_offer &= shop.catalogue.categories.is_not_null().to_numpy()
    if not named:
        return on_offer
    require_among(named, ids, "--item", f"{shop.catalogue.name} does not list", "Spell ids exactly.")
    fix = "Name items that the model knows, within any --plan and --category."
    require_among(named, ids.filter(on_offer), "--item", "nobody is offered", fix)
    return ids.is_in(list(named)).to_numpy()


def _require_one_price(catalogue: Catalogue, has_several: Flags) -> None:
    if has_several.any():
        items = catalogue.items.filter(has_several)
        raise DataError(
            f"{catalogue.name} gives types different prices for {listed(items)}, and reprice sets one price "
            "for all. Give each item one price, or name other items by --item."
        )


def _report_rising_demand(scenario: Scenario, found: Sequence[CategoryPrices]) -> None:
    """Refuse a model whose demand rises with price, and warn where that holds for only a part of it."""
    shop = scenario.shop
    names = [one.name for one, prices in zip(shop.categories, found, strict=True) if prices.demand_rises]
    if names and not any(len(prices.items) for prices in found):
        where = f" in {listed(names)}" if shop.by_category else ""
        raise UsageError(
            f"The model's demand does not fall as prices rise{where}, so no price would be too high. "
            + _WHY_DEMAND_RISES
        )
    if names:
        logger.warning(
            "Kept the prices in %s where the model's demand does not fall as they rise: %s. %s",
            counted_categories(len(names)),
            listed(names),
            _WHY_DEMAND_RISES,
        )
    driven = shop.catalogue.items.gather(np.concatenate([prices.items[prices.driven] for prices in found]))
    if len(driven):
        logger.warning(
            "The model has types that buy no less as prices rise, and they push up the price of %s: %s. "
            "Limit the step by --max-change, or price for the other types by --type.",
            counted(len(driven), "item"),
            listed(driven),
        )


def _report_nothing_to_set(without_range: pl.Series) -> None:
    if len(without_range):
        logger.warning(
            "No price can move, since the log has no range of prices for %s. Give the revenues table a "
            "min_price and a max_price.",
            listed(without_range),
        )
