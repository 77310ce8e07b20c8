"""`reprice`: from a model, a revenues table and a plan to the same table with the prices that earn most."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated

import numpy as np
import polars as pl

from mmnl_cli.arrays import Flags, Floats
from mmnl_cli.compiled.threads import available_threads
from mmnl_cli.decisions.catalogue import DIGITS, Catalogue
from mmnl_cli.decisions.id_checks import require_among, warn_of
from mmnl_cli.decisions.periods import total_traffic
from mmnl_cli.decisions.pricing.price_list import PriceLimits, PriceList, RuleTable
from mmnl_cli.decisions.pricing.price_rules import Endings
from mmnl_cli.decisions.pricing.price_setting import PriceSetting
from mmnl_cli.decisions.scenarios import Scenario, ScenarioOptions
from mmnl_cli.decisions.shop import Category
from mmnl_cli.decisions.table_checks import STRAY_PRICE, TAKINGS_SHARE, known_prices
from mmnl_cli.errors import DataError, UsageError
from mmnl_cli.messages import counted, listed
from mmnl_cli.model import Model
from mmnl_cli.model.prices import PriceFeatures
from mmnl_cli.options import Names, Share
from mmnl_cli.report.blocks import Fact, Facts, Report, Text
from mmnl_cli.tables.header import name_key
from mmnl_cli.tables.sources import TableInput

logger = logging.getLogger(__name__)

_LEAP = 0.25  # of the present price
_MANY_LEAPS = 0.25  # of the prices that are set

_WHY_DEMAND_RISES = (
    "That happens when prices followed demand, or hardly varied. Refit on a log in which they were varied "
    "on purpose, or add what moved them as a --feature."
)


_HELD_BY = {  # the rules that `binding_limit` names beside the limits
    "min_ratio": "a min_ratio",
    "max_ratio": "a max_ratio",
    "min_volume": "--min-volume",
    "ending": "--ending",
}


def _volume_share(value: float) -> float:
    if not 0 < value <= 1:
        raise ValueError("above 0 and at most 1. For 98%, give 0.98")
    return value


@dataclass(frozen=True, kw_only=True)
class RepriceOptions(ScenarioOptions):
    """Which prices may move, how far, and by which rules."""

    items: Names = ()  # by default, all that are on offer
    max_change: Share | None = None  # of the present price
    endings: Endings = field(default=(), metadata={"flag": "--ending"})
    min_volume: Annotated[float, _volume_share] | None = None  # of each category's present units
    rules: TableInput | None = None


class RisingDemand(UsageError):
    """The model's demand does not fall as prices rise, so that it can set none."""


class Repricing:
    """New prices, which are set when it is made. Its arrays are in the order of the catalogue's items."""

    def __init__(self, model: Model, revenues: TableInput, options: RepriceOptions) -> None:
        self._threads = options.threads or available_threads()
        self._price = PriceFeatures.of(model, "reprice")
        self._price_list = PriceList.read(model, self._price, revenues, options)
        self._scenario = Scenario.read(model, self._price_list.catalogue, options)
        shop = self._scenario.shop

        self._present, dearest = _present_prices(model, self._price, shop.catalogue)
        self._has_one_price = self._present == dearest
        wanted = _wanted(self._scenario, options.items) & ~np.isnan(self._present)
        _require_one_price(shop.catalogue, wanted & ~self._has_one_price)
        self._limits = PriceLimits.of(
            model, self._price, self._price_list, self._present, wanted, options.max_change, options.endings
        )
        rules = None
        if options.rules is not None:
            rules = RuleTable.read(model, shop.catalogue, self._has_one_price, options.rules, options)
        self._setting = PriceSetting(
            self._scenario, self._price, self._limits, rules, options.min_volume, self._threads
        )
        self._new, self._is_set = self._setting.prices, self._setting.is_set

        self._report_rising_demand()
        if not self._is_set.any():
            warn_of(
                shop.catalogue.items.filter(self._limits.without_range),
                "No price can move, since the log has no range of prices for {ids}. Give the revenues table "
                "a min_price and a max_price.",
            )
        else:
            self._warn_of_takings()
            self._warn_of_stray_limits()
            self._warn_of_unreachable_endings()
            if not self._setting.driven.any():  # which has its own warning
                self._warn_of_leaps()
            shop.warn_of_retention(one for one in shop.categories if self._is_set[one.items].any())

    def table(self) -> pl.DataFrame:
        """Return the revenues table with the new prices, as docs/decisions.md describes it."""
        binding = pl.Series(self._setting.binding.tolist(), dtype=pl.String).replace("", None)
        prices = np.where(self._is_set, self._new, np.nan)
        table = self._price_list.with_prices(self._present, prices, binding, self._limits.decimals)
        shop = self._scenario.shop
        period = shop.asked_period
        if period is None:
            return table
        _, after = self._sales
        traffic = total_traffic(self._scenario.visitors.traffic)
        daily = traffic * after[:, shop.catalogue.find_items(table["item"])]
        is_first = table["item"].is_first_distinct().to_numpy()
        money, units = np.where(is_first, daily, np.nan)  # an item's other rows are empty, so that sums hold
        table = table.select(column for column in table if name_key(column.name) not in ("money", "units"))
        return table.with_columns(units=period.column(units), money=period.column(money))

    def report(self) -> Report:
        """Say what moved, what that is forecast to earn, and what held the prices back."""
        changes = (self._new - self._limits.ladders.kept)[self._is_set]
        opening = Text(
            f"Priced {counted(len(changes), 'item')}: {(changes > 0).sum():,} up, "
            f"{(changes < 0).sum():,} down and {(changes == 0).sum():,} unchanged."
        )
        return Report([opening, self._forecast(), *self._cautions()])

    def _report_rising_demand(self) -> None:
        """Refuse a model whose demand rises with price, and warn where that holds for only a part of it."""
        shop = self._scenario.shop
        names = [one.name for one in shop.categories if self._setting.rising_categories[one.number]]
        if names and not self._is_set.any():
            where = f" in {listed(names)}" if shop.model.by_category else ""
            raise RisingDemand(
                f"The model's demand does not fall as prices rise{where}, so no price would be too high. "
                + _WHY_DEMAND_RISES
            )
        message = "Kept the prices in {count} where the model's demand does not fall as they rise: {ids}. "
        warn_of(names, message + _WHY_DEMAND_RISES, "category")
        message = "Kept the price of {count} whose demand, in the model, does not fall as it rises: {ids}. "
        warn_of(shop.catalogue.items.filter(self._setting.rising), message + _WHY_DEMAND_RISES)
        warn_of(
            shop.catalogue.items.filter(self._setting.driven),
            "The model has types that buy no less as prices rise, and they push up the price of {count}: "
            "{ids}. Limit the step by --max-change, or price for the other types by --type.",
        )

    def _warn_of_takings(self) -> None:
        catalogue = self._price_list.catalogue
        is_set = self._is_set & (self._present > 0)
        _, items = catalogue.entries()
        entries = is_set[items] & ~np.isnan(catalogue.revenues)
        kept = catalogue.revenues[entries] / (catalogue.units * self._present)[items[entries]]
        if len(kept) and np.median(kept) > (0.999 if self._price_list.has_costs else TAKINGS_SHARE):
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
            warn_of(
                catalogue.items.filter(stray),
                "The limits in {table} let {count} go far beyond the logged prices: {ids}. The first goes to "
                "{example}. Check the unit and the decimal point of min_price and max_price.",
                table=catalogue.name,
                example=known.example(self._new, int(stray.argmax())),
            )

    def _warn_of_unreachable_endings(self) -> None:
        limits = self._limits
        ladders = limits.ladders
        is_stuck = (ladders.lower == ladders.kept) & (ladders.upper == ladders.kept)
        if limits.endings and is_stuck[limits.free].all():
            endings = " or ".join(limits.endings)
            fix = (
                "Allow another." if limits.decimals else "The table's prices are whole: for cents, write .99."
            )
            logger.warning(
                "No price can move, since none within the limits has an --ending of %s. %s", endings, fix
            )

    def _warn_of_leaps(self) -> None:
        """Warn if many prices go far, and are stopped by nothing but the end of what the log saw."""
        stopped = np.isin(self._setting.binding, ["logged_min", "logged_max"])
        leaps = stopped & (np.abs(self._new - self._present) > _LEAP * self._present)
        if leaps.sum() >= _MANY_LEAPS * self._is_set.sum():
            warn_of(
                self._price_list.catalogue.items.filter(leaps),
                "The price of {count} moves by over {leap:.0%}, to the very end of its logged range: {ids}. "
                "That is a direction and not a best price. Take a step with --max-change 0.1, and refit on "
                "what sells.",
                leap=_LEAP,
            )

    @cached_property
    def _sales(self) -> Floats:
        """The money and the units that each item brings in a visit, before and after: (2, 2, items)."""
        shop = self._scenario.shop
        moved = np.where(self._has_one_price & (self._new != self._present), self._new, np.nan)
        new_terms = shop.catalogue.repriced(shop.model, self._price, moved)

        def of_category(category: Category) -> Floats:
            before = self._scenario.market(category)
            demands = [before.demand()] * 2
            if not np.isnan(moved[category.items]).all():
                demands[1] = replace(before, catalogue=new_terms.among(category.items)).demand()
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
        if len(averages := catalogue.items.filter((self._new == limits.ladders.kept) & (moves > 1e-7))):
            yield Text(f"Only rounded, so that it can be charged: the price of {listed(averages)}.")
        held = Counter(self._setting.binding.tolist())
        if rules := [f"{held[name]:,} by {rule}" for name, rule in _HELD_BY.items() if held[name]]:
            yield Text(f"Held by a rule: {', '.join(rules)}; see binding_limit.")
        at_limit = np.isin(self._setting.binding, ["", *_HELD_BY], invert=True)
        at_upper = int((at_limit & self._setting.would_rise).sum())
        at_lower = int(at_limit.sum()) - at_upper
        if at_lower + at_upper:
            yield Text(
                f"At a limit: {at_upper:,} at the upper and {at_lower:,} at the lower; see binding_limit."
            )
        if 2 * (at_lower + at_upper) > self._is_set.sum():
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
        on_offer &= shop.catalogue.has_category
    if not named:
        return on_offer
    named = shop.catalogue.ids_for(named)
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
