"""`reprice`: from a model, a revenues table and a plan to the same table with the prices that earn most."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats, Integers
from mmnl_cli.compiled.threads import available_threads
from mmnl_cli.decisions.catalogue import DIGITS, Catalogue
from mmnl_cli.decisions.periods import total_traffic
from mmnl_cli.decisions.pricing.price_list import PriceLimits, PriceList
from mmnl_cli.decisions.pricing.price_search import best_prices, rounded, usual_decimals
from mmnl_cli.decisions.pricing.profit import ProfitFunction
from mmnl_cli.decisions.scenarios import Scenario, ScenarioOptions
from mmnl_cli.decisions.shop import Category, Shop, require_among
from mmnl_cli.decisions.table_checks import STRAY_PRICE, known_prices
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.messages import counted, listed
from mmnl_cli.model import Model
from mmnl_cli.model.prices import PriceCoefficients, PriceFeatures
from mmnl_cli.options import Names, Share
from mmnl_cli.report.blocks import Fact, Facts, Report, Text
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.sources import TableInput

logger = logging.getLogger(__name__)

# Types whose demand rises with price are said to drive a category if they put this share of its prices at
# their ceilings, or bring this share of its profit.
_DRIVING_SHARE = 0.25

# A table without costs is taken to hold takings if its revenues are this share of the prices. Coupons and
# the like leave them a little under.
_TAKINGS_SHARE = 0.85

_MOST_SEGMENTS = 2**17  # of all types together; beyond that, prices are set for a sample of the types
_LEAP = 0.25  # of the present price
_MANY_LEAPS = 0.25  # of the prices that are set

_WHY_DEMAND_RISES = (
    "That happens when prices followed demand, or hardly varied. Refit on a log in which they were varied "
    "on purpose, or add what moved them as a --feature."
)


@dataclass(frozen=True, kw_only=True)
class RepriceOptions(ScenarioOptions):
    """Which prices may move, and how far."""

    items: Names = ()  # by default, all that are on offer
    max_change: Share | None = None  # of the present price


class _CategoryPrices(NamedTuple):
    """The prices that were set in one category. The arrays are empty if none was."""

    items: Integers  # as the shop's catalogue numbers them
    best: Floats
    rounded: Floats
    driven: Flags  # whether types whose demand rises with price have pushed each up
    rising: Integers  # other items, which keep their prices since their own demand rises with them
    demand_rises: bool = False  # on the whole, so that the category is left as it is


_NO_ITEMS = np.zeros(0, np.int64)
_NO_PRICES = _CategoryPrices(_NO_ITEMS, np.zeros(0), np.zeros(0), np.zeros(0, np.bool_), _NO_ITEMS)


class Repricing:
    """New prices, which are set when it is made. Its arrays are in the order of the catalogue's items."""

    def __init__(self, model: Model, revenues: TableInput, options: RepriceOptions) -> None:
        self._threads = options.threads or available_threads()
        self._price = PriceFeatures.of(model, "reprice")
        self._price_list = PriceList.read(model, self._price, revenues, options)
        self._scenario = Scenario.read(model, self._price_list.catalogue, options)
        shop = self._scenario.shop

        self._present, dearest = _present_prices(model, self._price, shop.catalogue)
        wanted = _wanted(self._scenario, options.items) & ~np.isnan(self._present)
        _require_one_price(shop.catalogue, wanted & (self._present < dearest))
        self._limits = PriceLimits.of(
            model, self._price, self._price_list, self._present, wanted, options.max_change
        )
        self._decimals = usual_decimals(self._present)
        found = list(shop.in_each_category(self._solve, "Pricing", self._threads))
        _report_rising_demand(shop, found)

        self._best = np.full(len(self._present), np.nan)  # before rounding; NaN for a price that was not set
        self._new = self._present.copy()
        for prices in found:
            self._best[prices.items] = prices.best
            self._new[prices.items] = prices.rounded
        if np.isnan(self._best).all():
            _report_nothing_to_set(shop.catalogue.items.filter(self._limits.without_range))
        else:
            self._warn_of_takings()
            self._warn_of_stray_limits()
            if not any(prices.driven.any() for prices in found):  # which has its own warning
                self._warn_of_leaps()
            shop.warn_of_retention(
                one for one, prices in zip(shop.categories, found, strict=True) if len(prices.items)
            )

    def table(self) -> pl.DataFrame:
        """Return the revenues table with the new prices, as docs/decisions.md describes it."""
        table = self._price_list.with_prices(self._present, self._new, self._limits.binding(self._best))
        shop = self._scenario.shop
        if shop.period is None or not shop.period.was_asked:
            return table
        _, after = self._sales
        traffic = total_traffic(self._scenario.visitors.traffic)
        is_first = (
            table["item"].is_first_distinct().to_numpy()
        )  # the others are empty, so that sums are right
        money, units = np.where(
            is_first, traffic * after[:, shop.catalogue.find_items(table["item"])], np.nan
        )
        table = table.select(column for column in table if name_key(column.name) not in ("money", "units"))
        return table.with_columns(units=shop.period.column(units), money=shop.period.column(money))

    def report(self) -> Report:
        """Say what moved, what that is forecast to earn, and what held the prices back."""
        changes = (self._new - self._present)[~np.isnan(self._best)]
        opening = Text(
            f"Priced {counted(len(changes), 'item')}: {(changes > 0).sum():,} up, "
            f"{(changes < 0).sum():,} down and {(changes == 0).sum():,} unchanged."
        )
        return Report([opening, self._forecast(), *self._cautions()])

    def _solve(self, category: Category) -> _CategoryPrices:
        """Set the prices of the category's free items that somebody is offered."""
        limits = self._limits
        if not limits.free[category.items].any():
            return _NO_PRICES
        market = self._scenario.market(category)
        offered = np.unique(market.assortments.items)
        if not len(offered):
            return _NO_PRICES
        if market.segments > 1:
            market = market.sample(market.visitors.shares, _MOST_SEGMENTS // market.segments).by_segment()
        items = category.items[offered]
        present = self._present[items]
        coefficients = np.array(self._price.coefficients(market.vectors, market.type_rows))
        threads = max(self._threads // len(self._scenario.shop.categories), 1)
        own_slopes = market.own_price_slopes(self._price, offered)
        profit = ProfitFunction(market, offered, present, coefficients, threads, own_slopes=own_slopes)
        if profit.shares @ profit.slopes(present) >= 0:
            return _NO_PRICES._replace(demand_rises=True)

        free = limits.free[items] & (profit.at(present).sensitivity > 0)
        of_items = PriceCoefficients(*(own_slopes + (coefficients @ profit.shares)[:, None]))
        rising = free & (of_items.slopes(present) >= 0) & own_slopes.any(axis=0)
        free &= ~rising
        lower = np.where(free, limits.lower[items], present)
        upper = np.where(free, limits.upper[items], present)
        best = best_prices(profit, lower, upper)
        driven = _driven(profit, best, lower, upper)
        prices = rounded(profit, best, lower, upper, self._decimals)
        return _CategoryPrices(items[free], best[free], prices[free], driven[free], items[rising])

    def _warn_of_takings(self) -> None:
        catalogue = self._price_list.catalogue
        is_set = ~np.isnan(self._best) & (self._present > 0)
        _, items = catalogue.entries()
        entries = is_set[items] & ~np.isnan(catalogue.revenues)
        kept = catalogue.revenues[entries] / (catalogue.units * self._present)[items[entries]]
        if len(kept) and np.median(kept) > (0.999 if self._price_list.has_costs else _TAKINGS_SHARE):
            logger.warning(
                "%s has revenues of about the whole price, so these prices bring the largest takings, and "
                "may be below cost. For the largest profit, make each revenue a margin: price less cost.",
                catalogue.name,
            )

    def _warn_of_stray_limits(self) -> None:
        """Warn if a limit in the table takes a price to several times the logged ones, or to a fraction."""
        catalogue = self._price_list.catalogue
        known = known_prices(self._scenario.shop.model, catalogue.items)
        stray = known.beyond(self._new, STRAY_PRICE) & ~known.beyond(self._present, STRAY_PRICE)
        if stray.any():
            logger.warning(
                "The limits in %s let %s go far beyond the logged prices: %s. The first goes to %s. Check "
                "the unit and the decimal point of min_price and max_price.",
                *[catalogue.name, counted(stray.sum(), "item"), listed(catalogue.items.filter(stray))],
                known.example(self._new, int(stray.argmax())),
            )

    def _warn_of_leaps(self) -> None:
        """Warn if many prices go far, and are stopped by nothing but the end of what the log saw."""
        stopped = self._limits.binding(self._best).is_in(["logged_min", "logged_max"]).fill_null(False)
        leaps = stopped.to_numpy() & (np.abs(self._new - self._present) > _LEAP * self._present)
        if leaps.sum() >= _MANY_LEAPS * (~np.isnan(self._best)).sum():
            logger.warning(
                "The price of %s moves by over %s, to the very end of its logged range: %s. That is a "
                "direction and not a best price. Take a step with --max-change 0.1, and refit on what sells.",
                counted(leaps.sum(), "item"),
                f"{_LEAP:.0%}",
                listed(self._price_list.catalogue.items.filter(leaps)),
            )

    @cached_property
    def _sales(self) -> Floats:
        """(2, 2, items) before and after, the money and the units that each item brings in a visit."""
        shop = self._scenario.shop
        moved = np.where(self._new == self._present, np.nan, self._new)
        new_terms = shop.catalogue.repriced(shop.model, self._price, moved)

        def of_category(category: Category) -> Floats:
            before = self._scenario.market(category)
            after = replace(before, catalogue=new_terms.among(category.items))
            demands = before.demand(), after.demand()
            return np.array([[one.earnings, one.probabilities * before.catalogue.units] for one in demands])

        sales = np.full((2, 2, len(moved)), np.nan)
        found = shop.in_each_category(of_category, "Forecasting", self._threads)
        for category, of_items in zip(shop.categories, found, strict=True):
            sales[..., category.items] = category.weight * of_items
        return sales

    def _forecast(self) -> Facts:
        period, visits = self._scenario.shop.horizon(self._scenario.visitors.traffic)
        names = ["revenue", "items sold"] if period == "visit" else ["money", "units"]
        number_format = ",.4f" if period == "visit" else ",.2f"
        before, after = visits * np.nansum(self._sales, axis=2)
        facts = []
        for name, old, new in zip(names, before, after, strict=True):
            change = f", {new / old - 1:+z.1%}" if old > 0 else ""
            facts.append(Fact(name, new, number_format, f"from {old:{number_format}}{change}"))
        return Facts(facts, f"Predicted per {period} (a forecast, not a measurement):")

    def _cautions(self) -> Iterator[Text]:
        catalogue = self._scenario.shop.catalogue
        limits = self._limits
        if len(kept := catalogue.items.filter(limits.without_range)):
            yield Text(
                f"Kept the price of {counted(len(kept), 'item')} with no range of prices in the log: "
                f"{listed(kept)}. To let one move, give min_price and max_price."
            )
        moves = np.nan_to_num(np.abs(self._new - self._present) / self._present.clip(min=1e-9))
        if (leaps := moves > _LEAP).any():
            item = int(moves.argmax())
            yield Text(
                f"Moved by over {_LEAP:.0%}: {counted(leaps.sum(), 'price')}. The furthest is that of "
                f"'{catalogue.items[item]}', from {self._present[item]:g} to {self._new[item]:g}. "
                "--max-change 0.1 takes a smaller step."
            )
        is_set = ~np.isnan(self._best)
        at_lower = int((self._best == limits.lower).sum())
        at_upper = int(((self._best == limits.upper) & (self._best > limits.lower)).sum())
        if at_lower + at_upper:
            yield Text(
                f"At a limit: {at_upper:,} at the upper and {at_lower:,} at the lower; see binding_limit."
            )
        if 2 * (at_lower + at_upper) > is_set.sum():
            yield Text(
                "The limits set most of these prices, so the model gives a direction and not a best price. "
                "Try a step that way, and refit on what then sells."
            )


def _present_prices(model: Model, price: PriceFeatures, catalogue: Catalogue) -> tuple[Floats, Floats]:
    """Return the (items,) lowest and highest price at which each is for sale to some type."""
    values = np.array([catalogue.feature_values[name] for name in model.features.ids])
    prices = np.where(np.isnan(catalogue.revenues), np.nan, price.prices(values))
    prices = pl.Series(prices).round_sig_figs(DIGITS).to_numpy()
    _, items = catalogue.entries()
    lowest, highest = np.full((2, len(catalogue.items)), np.nan)
    np.fmin.at(lowest, items, prices)
    np.fmax.at(highest, items, prices)
    return lowest, highest


def _wanted(scenario: Scenario, named: Sequence[str]) -> Flags:
    """Tell which of the catalogue's items are on offer and, if any are named, among those."""
    shop = scenario.shop
    ids = shop.catalogue.items
    on_offer = shop.model.items.knows(ids) & shop.rules.in_categories(shop.catalogue)
    on_offer &= shop.catalogue.named(scenario.plan.items)
    if shop.model.by_category:
        on_offer &= shop.catalogue.categories.is_not_null().to_numpy()
    if not named:
        return on_offer
    require_among(named, ids, "--item", f"{shop.catalogue.name} does not list", "Spell ids exactly.")
    fix = "Name items that the model knows, within any --plan and --category."
    require_among(named, ids.filter(on_offer), "--item", "nobody is offered", fix)
    return shop.catalogue.named(named)


def _require_one_price(catalogue: Catalogue, has_several: Flags) -> None:
    if has_several.any():
        items = catalogue.items.filter(has_several)
        raise DataError(
            f"{catalogue.name} gives types different prices for {listed(items)}, and reprice sets one price "
            "for all. Give each item one price, or name other items by --item."
        )


def _driven(profit: ProfitFunction, best: Floats, lower: Floats, upper: Floats) -> Flags:
    """Mark the prices that the other types would have lower, if those with rising demand matter."""
    rising = profit.slopes(best) >= 0
    movable = lower < upper
    if not (rising.any() and movable.any()):
        return np.zeros(len(best), np.bool_)
    of_all = profit.at(best)
    of_rising = profit.among(np.flatnonzero(rising)).at(best)
    pushed_up = movable & (best > lower) & (of_all.gradient <= of_rising.gradient)
    fills_ceilings = (pushed_up & (best == upper)).sum() >= _DRIVING_SHARE * movable.sum()
    brings_profit = of_rising.total >= _DRIVING_SHARE * of_all.total > 0
    return pushed_up & (fills_ceilings or brings_profit)


def _report_rising_demand(shop: Shop, found: Sequence[_CategoryPrices]) -> None:
    """Refuse a model whose demand rises with price, and warn where that holds for only a part of it."""
    names = [one.name for one, prices in zip(shop.categories, found, strict=True) if prices.demand_rises]
    if names and not any(len(prices.items) for prices in found):
        where = f" in {listed(names)}" if shop.model.by_category else ""
        raise UsageError(
            f"The model's demand does not fall as prices rise{where}, so no price would be too high. "
            + _WHY_DEMAND_RISES
        )
    if names:
        logger.warning(
            "Kept the prices in %s where the model's demand does not fall as they rise: %s. %s",
            counted(len(names), "category"),
            listed(names),
            _WHY_DEMAND_RISES,
        )
    if len(rising := shop.catalogue.items.gather(np.concatenate([prices.rising for prices in found]))):
        logger.warning(
            "Kept the price of %s whose demand, in the model, does not fall as it rises: %s. %s",
            counted(len(rising), "item"),
            listed(rising),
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
