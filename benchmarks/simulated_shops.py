"""Simulated chains whose customers follow no logit, with the exports that their tills would write.

A household comes in need of coffee with a chance that follows its habit, its store and the season. It then
takes the coffee that it likes best on the day, unless even that falls short of its reservation utility.
Tastes and the day's whims are normal, coffees of one brand or one roast are liked together, and each
household has its own sensitivity to price.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property

import numpy as np
import polars as pl

ITEMS = 8
NAMES = pl.Series("item", [f"coffee {item}" for item in range(ITEMS)])
FIRST_MONDAY = date(2025, 1, 6)
COMPLICATIONS = (
    *("tastes", "sensitivities", "dearer store", "season", "good weeks"),
    *("displays", "coupons", "sell-outs", "units", "flavours"),
)
COUPON = 0.3  # of the price
TRUE_VISITS = 200_000  # over which the truth is averaged


@dataclass(frozen=True)
class Design:
    """What kind of chain to draw."""

    seed: int
    retention: float  # the share of a dropped coffee's buyers who take another, on average
    stores: int
    weeks: int
    households: int  # each of which comes about once a week
    without: Collection[str] = ()  # any of COMPLICATIONS

    def size(self, complication: str, usual: float) -> float:
        """How strong a complication is. It still takes its random numbers, so the rest stays as it was."""
        assert complication in COMPLICATIONS
        return 0.0 if complication in self.without else usual


@dataclass(frozen=True)
class Visits:
    """Visits with all their randomness drawn, so that they can be repeated at other prices."""

    surplus: np.ndarray  # (items, visits) utility above the reservation, before the price
    sensitivity: np.ndarray  # (visits,)
    need: np.ndarray  # (visits,) the chance of needing coffee
    takes_two: np.ndarray  # (visits,) whether the second best is bought too, if it is good enough

    def baskets(self, disutility: np.ndarray) -> np.ndarray:
        """(items, visits) what each would buy if in need. `disutility` is infinite for what is missing."""
        surplus = self.surplus - self.sensitivity * disutility.astype(np.float32)
        best = surplus.max(axis=0)
        second = np.where(surplus < best, surplus, -np.inf).max(axis=0)
        return (surplus >= np.where(self.takes_two, second, best)) & (surplus > 0)

    def head(self, count: int) -> "Visits":
        return Visits(*(values[..., :count] for values in vars(self).values()))


class Chain:
    """Stores, households and coffees, with a calendar of promotions."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self._random = np.random.default_rng(design.seed)
        self._draw_coffees()
        self._draw_households()
        self._draw_calendar()
        self._reservation = 0.0
        present = self._visits(self._some_households(TRUE_VISITS), self._season[-4:].mean())
        present = replace(present, surplus=present.surplus + self._shocks(present.surplus.shape))
        self._reservation = self._reservation_for(design.retention, present.head(20_000))
        self._present = replace(present, surplus=present.surplus - self._reservation)

    def _draw_coffees(self) -> None:
        random = self._random
        self.regular = random.uniform(3, 7, ITEMS).round(1) - 0.01
        self.costs = (self.regular * random.uniform(0.3, 0.75, ITEMS)).round(2)
        self.units = 1 + self.design.size("units", 1) * random.choice([0.1, 0.3, 2], ITEMS, p=[0.5, 0.3, 0.2])
        self.coupon_share = self.design.size("coupons", random.uniform(0.05, 0.2))
        self._is_linear = random.random() < 0.5  # whether utility falls with the price or its logarithm

    def _draw_households(self) -> None:
        random, design, count = self._random, self.design, self.design.households
        self._store = random.integers(design.stores, size=count)
        self._frequency = random.gamma(3, size=count)
        of_stores = random.uniform(0.7, 1.3, design.stores)
        self._habit = random.beta(3, 7, count) * of_stores[self._store]

        typical = random.uniform(1.5, 2.5)
        self._sensitivity = typical * np.exp(design.size("sensitivities", 0.35) * random.normal(size=count))
        of_brands = random.normal(size=(4, count))[np.arange(ITEMS) // 2]
        of_roasts = random.normal(size=(2, count))[np.arange(ITEMS) % 2]
        tastes = (of_brands + of_roasts + random.normal(size=(ITEMS, count))) / np.sqrt(3)
        quality = typical * self._disutility(self.regular) + random.normal(0, 0.25, ITEMS)
        self._tastes = quality[:, None] + design.size("tastes", random.uniform(0.4, 1.0)) * tastes

        # The first store is dearer, and its customers are richer by as much.
        self._markup = 1 + design.size("dearer store", 0.12) * (np.arange(design.stores) == 0)
        self._tastes += self._sensitivity * np.log(self._markup)[self._store]

    def _draw_calendar(self) -> None:
        """Draw (weeks, stores, items) prices and displays, and the weekday from which each shelf is empty."""
        random, design = self._random, self.design
        weeks = np.arange(design.weeks)
        wave = design.size("season", 1) * np.cos(2 * np.pi * (weeks / 52 - random.random()))
        self._season = np.exp(0.3 * wave)
        self._good_weeks = np.exp(design.size("good weeks", 0.04) * random.normal(size=design.weeks))
        self._fashion = self._shocks((design.weeks, ITEMS))

        of_chain, of_stores = (design.weeks, 1, ITEMS), (design.weeks, design.stores, ITEMS)
        promoted = random.random(of_chain) < 0.18 * (1 + 0.7 * wave)[:, None, None]
        promoted = promoted & (random.random(of_stores) < 0.85)
        discounts = promoted * random.choice([0.1, 0.2, 0.3], of_chain)
        self._prices = (self.regular * self._markup[:, None] * (1 - discounts)).round(2)
        self._displays = random.random(of_stores) < np.where(promoted, 0.6, 0.03)
        self._display_lift = design.size("displays", random.uniform(0.2, 0.6))
        sells_out = promoted & (random.random(of_stores) < design.size("sell-outs", 0.25))
        self._empty_from = np.where(sells_out, random.integers(3, 6, of_stores), 7)

    def _shocks(self, shape: tuple[int, ...]) -> np.ndarray:
        """Draw what a week adds to a coffee's utility, in all stores."""
        return self.design.size("good weeks", 0.06) * self._random.standard_normal(shape, np.float32)

    def _disutility(self, prices: np.ndarray) -> np.ndarray:
        relative = prices / self.regular.mean()
        return relative - 1 if self._is_linear else np.log(relative)

    def _some_households(self, visits: int) -> np.ndarray:
        return self._random.choice(len(self._frequency), visits, p=self._frequency / self._frequency.sum())

    def _visits(self, households: np.ndarray, season: np.ndarray | float) -> Visits:
        whims = self._random.normal(0, 0.8, (ITEMS, len(households)))
        reservations = self._reservation + self._random.normal(0, 0.5, len(households))
        return Visits(
            np.ascontiguousarray(self._tastes[:, households] + whims - reservations, np.float32),
            self._sensitivity[households].astype(np.float32),
            (self._habit[households] * season).clip(max=1).astype(np.float32),
            self._random.random(len(households)) < self.design.size("flavours", 0.15),
        )

    def _reservation_for(self, retention: float, visits: Visits) -> float:
        """Bisect: the more that people ask of a coffee, the fewer settle for their second choice."""
        low, high = -3.0, 5.0
        for _ in range(10):
            middle = (low + high) / 2
            too_loyal = self.retention(replace(visits, surplus=visits.surplus - middle)) > retention
            low, high = (middle, high) if too_loyal else (low, middle)
        return middle

    # The truth: a visit in the last four weeks, with one price in all stores and nothing on display.

    def purchases(self, prices: np.ndarray, visits: Visits | None = None) -> np.ndarray:
        """(items,) the chance that a visit buys each. An infinite price drops the item."""
        visits = visits or self._present
        return visits.baskets(self._disutility(prices)[:, None]) @ visits.need / len(visits.need)

    def retention(self, visits: Visits | None = None) -> float:
        """The purchases that other coffees gain when one is dropped, as a share of its own purchases."""
        before = self.purchases(self.regular, visits)
        drops = np.where(np.eye(ITEMS), np.inf, self.regular)
        lost = sum(before.sum() - self.purchases(prices, visits).sum() for prices in drops)
        return 1 - lost / before.sum()

    def elasticities(self, prices: np.ndarray) -> np.ndarray:
        """(items,) each coffee's elasticity to its own price, over 4% either way."""
        steps = np.exp(0.04 * np.eye(ITEMS))
        ratios = [self.purchases(prices * step) / self.purchases(prices / step) for step in steps]
        return np.log(np.diagonal(ratios)) / 0.08

    def profit(self, prices: np.ndarray, visits: Visits | None = None) -> float:
        """The margin that a visit brings, after coupons."""
        margins = np.nan_to_num(prices, posinf=0) * (1 - COUPON * self.coupon_share) - self.costs
        return float(self.purchases(prices, visits) @ (self.units * margins))

    def best_prices(self, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
        """Search one price at a time, by the top of a cubic through seven trials."""
        visits = self._present.head(50_000)
        prices = (lowest + highest) / 2
        for item in np.tile(np.arange(ITEMS), 3):
            trials = np.linspace(lowest[item], highest[item], 7)
            profits = [self.profit(np.where(np.arange(ITEMS) == item, one, prices), visits) for one in trials]
            curve = np.polynomial.Polynomial.fit(trials, profits, 3)
            finer, heights = curve.linspace(50)
            prices[item] = finer[heights.argmax()]
        return prices

    # The exports.

    @cached_property
    def _sales(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        """Every basket, and the lines of coffee."""
        random, design = self._random, self.design
        households = self._some_households(design.households * design.weeks)
        minutes = np.sort(random.integers(design.weeks * 7 * 720, size=len(households)))  # of opening hours
        days = minutes // 720
        weeks, stores = days // 7, self._store[households]
        visits = self._visits(households, (self._season * self._good_weeks)[weeks])
        lifts = self._display_lift * self._displays[weeks, stores] + self._fashion[weeks]
        on_shelf = (days % 7)[:, None] < self._empty_from[weeks, stores]
        disutility = np.where(on_shelf, self._disutility(self._prices[weeks, stores]), np.inf)
        bought = replace(visits, surplus=visits.surplus + lifts.T).baskets(disutility.T)
        items, buyers = np.nonzero(bought & (random.random(len(days)) < visits.need))

        baskets = pl.DataFrame({"day": days, "minute": minutes % 720, "store": stores, "card": households})
        baskets = baskets.with_row_index("basket").select(
            "basket",
            time=pl.lit(FIRST_MONDAY).cast(pl.Datetime) + pl.duration(days="day", hours=8, minutes="minute"),
            store=pl.format("store {}", "store"),
            customer=pl.format("card {}", "card"),
        )
        quantities = 1 + random.poisson(self.units[items] - 1)
        prices = self._prices[weeks[buyers], stores[buyers], items]
        paid = prices * (1 - COUPON * (random.random(len(items)) < self.coupon_share))
        coffee = baskets[buyers].with_columns(
            item=NAMES[items],
            category=pl.lit("Coffee"),
            quantity=quantities,
            amount=(quantities * paid).round(2),
            unit_cost=self.costs[items],
            price=prices,
        )
        return baskets, coffee

    def till_lines(self) -> pl.DataFrame:
        """The till's export. Each basket has bread or milk, so it shows the visits that bought no coffee."""
        baskets, coffee = self._sales
        staple = pl.Series(["bread", "milk"])[self._random.integers(2, size=len(baskets))]
        staples = baskets.with_columns(
            item=staple, category=staple.str.to_titlecase(), quantity=1, amount=1.2, unit_cost=0.9
        )
        return pl.concat([staples, coffee.drop("price")], how="vertical_relaxed").sort("basket", "item")

    def weekly_sales(self) -> pl.DataFrame:
        """Each store's units of each coffee in each week, with the shelf price and the takings."""
        weeks = self._sales[1].group_by("store", "item", week=pl.col("time").dt.date().dt.truncate("1w"))
        totals = weeks.agg(
            pl.col("amount").sum().round(2), pl.first("price", "unit_cost"), pl.sum("quantity")
        )
        return totals.rename({"quantity": "units"}).sort("week", "store", "item")

    def displays(self) -> pl.DataFrame:
        """The table of promotions: a row for each week in which a store had a coffee on display."""
        weeks, stores, items = self._displays.nonzero()
        return pl.DataFrame({"week": weeks, "store": stores, "item": NAMES[items]}).with_columns(
            week=pl.lit(FIRST_MONDAY) + pl.duration(weeks="week"),
            store=pl.format("store {}", "store"),
            display=1,
        )
