"""Store tests with a known lift, on a real chain and on simulated ones: their error, coverage and power."""

import logging
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np
import polars as pl
from harness import QUICK, ROOT, cases, main, mmnl, real_data, run, scaled, scratch, table

from mmnl_cli.experiments.design import Design, DesignOptions, assign
from mmnl_cli.experiments.estimator import Adjustment
from mmnl_cli.experiments.result import Result, ResultOptions
from mmnl_cli.experiments.trade import YEAR, Panel, Trade, TradeOptions

WEEKS = 8
LIFT = 0.03
TESTS = scaled(300)
TODAY = 86  # the week in which a design is made
HISTORY = 120  # weeks of a simulated chain


def juice() -> Trade:
    return Trade.read([real_data() / "weekly" / "juice.*.parquet"], TradeOptions())


def as_trade(takings: np.ndarray, noun: str) -> Trade:
    units, weeks = np.nonzero(takings)
    sold = takings[units, weeks].astype(float)
    rows = pl.DataFrame({"unit": units.astype(np.uint32), "day": 7 * weeks, "takings": sold})
    rows = rows.with_columns(activity="takings", units="takings")
    return Trade(noun, pl.Series(np.arange(len(takings))).cast(pl.String), rows, noun, True, 7, 7)


def chain(random: np.random.Generator, stores: int, size: float = 2000) -> Trade:
    """Stores of very unequal size, each with its own season, trend, drift and heavy-tailed noise."""
    weeks = np.arange(HISTORY)
    drift = random.normal(0, 0.015, (stores, HISTORY)) @ np.triu(0.95 ** np.abs(weeks - weeks[:, None]))
    season = random.normal(0.1, 0.1, (stores, 1)) * np.sin(2 * np.pi * weeks / YEAR)
    trend = random.normal(0, 0.001, (stores, 1)) * weeks
    noise = random.lognormal(np.log(0.03), 0.3, (stores, 1)) * random.standard_t(5, (stores, HISTORY))
    sizes = random.lognormal(np.log(size), 0.8, (stores, 1))
    return as_trade(random.poisson(sizes * np.exp(drift + season + trend + noise)), "store")


def web_shop(random: np.random.Generator, customers: int) -> Trade:
    """Customers who order now and then, for very unequal amounts, until they leave."""
    stays = np.arange(HISTORY) < random.exponential(300, (customers, 1))
    orders = random.poisson(random.gamma(0.7, 0.2, (customers, 1)) * stays)
    amounts = random.lognormal(3, 0.6, (customers, 1)) * random.lognormal(0, 0.6, orders.shape)
    return as_trade(orders * amounts, "customer")


@dataclass(frozen=True)
class Test:
    """A test in which the treated units' takings were raised by a known lift."""

    trade: Trade
    start: int
    treated: np.ndarray  # by unit

    @classmethod
    def draw(cls, trade: Trade, count: int, lift: float, random: np.random.Generator) -> "Test":
        first, last = trade.span()
        start = first + 7 * random.integers(YEAR, (last + 1 - first) // 7 - WEEKS + 1)
        treated = random.permutation(len(trade.ids)) < count
        is_lifted = pl.lit(pl.Series(treated)).gather("unit") & (pl.col("day") >= start)
        rows = trade.rows.with_columns(pl.col("activity", "takings", "units") * (1 + lift * is_lifted))
        return cls(replace(trade, rows=rows), start, treated)

    def read(self) -> tuple[float, float, float]:
        """The lift in takings, and the ends of its interval."""
        arms = pl.DataFrame({"store": self.trade.ids, "arm": self.treated})
        start, end = (self.trade.time(self.start + days) for days in (0, 7 * WEEKS - 1))
        result = Result(self.trade, ResultOptions(assignment=arms, start=start, end=end))
        return result.table.select("lift", "low", "high").row(0)

    def means(self) -> pl.DataFrame:
        """Each unit's `arm`, and its mean takings in the weeks with sales, in and before the test."""
        week, takings = (pl.col("day") - self.start) // 7, pl.col("takings")
        # Without the chain's own level of each week, a store's missing week would be noise.
        usual = takings.mean().over("unit")
        rows = self.trade.rows.with_columns(takings / (takings.sum().over("day") / usual.sum().over("day")))
        spans = {"during": (0, WEEKS - 1)} | {f"last_{count}": (-count, -1) for count in (4, 8, 13, 52)}
        means = {name: takings.filter(week.is_between(*span)).mean() for name, span in spans.items()}
        is_treated = pl.lit(pl.Series(self.treated)).gather("unit")
        arm = pl.when(is_treated).then(pl.lit("treated")).otherwise(pl.lit("control"))
        return rows.group_by("unit").agg(**means).drop_nulls().with_columns(arm=arm)


def scores(results: np.ndarray, lift: float) -> list[str]:
    """Bias, root mean square error, coverage, and how often the result is a gain."""
    estimates, lows, highs = np.array(results, float).T
    errors = estimates - lift
    bias = f"{errors.mean():+z.2%}".replace("-", "−")
    covered = (lows <= lift) & (lift <= highs)
    shares = ["", ""] if np.isnan(lows).all() else [f"{covered.mean():.0%}", f"{(lows > 0).mean():.0%}"]
    return [bias, f"{np.sqrt(np.mean(errors**2)):.2%}", *shares]


def difference_in_differences(means: pl.DataFrame, before: str) -> tuple[float, None, None]:
    growth = dict(means.group_by("arm").agg(pl.sum("during") / pl.sum(before)).rows())
    return growth["treated"] / growth["control"] - 1, None, None


def compared(tests: list[Test]) -> Iterator[list[str]]:
    yield ["`experiment read`", *scores([test.read() for test in tests], LIFT)]
    means = [test.means() for test in tests]
    for weeks in 8, 52:
        results = [difference_in_differences(each, f"last_{weeks}") for each in means]
        yield [f"difference in differences, on {weeks} weeks before", *scores(results, LIFT)]
    with scratch() as folder:
        rows = pl.concat(each.with_columns(test=number) for number, each in enumerate(means))
        rows.with_columns(pl.col(pl.Float64).log()).write_csv(folder / "tests.csv")
        peer = ROOT / "benchmarks" / "peers" / "cluster_tests.py"
        run(os.environ["CLUSTER_EXPERIMENTS_PYTHON"], peer, folder / "tests.csv", folder / "results.csv")
        for (name,), rows in pl.read_csv(folder / "results.csv").group_by("method", maintain_order=True):
            yield [f"cluster-experiments, {name}", *scores(rows.drop("method").to_numpy(), LIFT)]


def peers() -> None:
    random, real = np.random.default_rng(0), juice()
    for name, trade in cases([("juice", lambda: real), ("a simulated chain", lambda: chain(random, 80))]):
        tests = [Test.draw(trade(), 12, LIFT, random) for _ in range(TESTS)]
        header = f"on {name} | bias | error | coverage | called a gain"
        table(f"A lift of 3% in 12 stores of {name}", header, compared(tests))


def estimates(
    trade: Trade,
    count: int,
    lift: float,
    random: np.random.Generator,
    *,
    balanced: bool,
    earliest: int = YEAR,
) -> Iterator[tuple[float, float, float]]:
    """Yield the lift and the interval of ten tests. They skip the reading of tables, which takes longest."""
    first, last = trade.span()
    panel = Panel(trade, trade.rows["unit"].unique().sort(), first, first, last)
    takings = panel.values("takings")
    for start in random.integers(earliest, len(panel.starts) - WEEKS + 1, 10):
        before, during = slice(start - YEAR, start), slice(start, start + WEEKS)
        is_used = panel.comparable(takings, before, during)
        adjustment = Adjustment(panel.filled(takings, is_used, before), WEEKS)
        treated = assign(adjustment, count, random) if balanced else random.permutation(is_used.sum()) < count
        outcome = panel.filled(takings, is_used, during).mean(axis=1) * (1 + lift * treated)
        estimate = adjustment.estimate(outcome, treated)
        yield estimate.lift, *estimate.interval(0.9)


def placebos() -> None:
    random, real = np.random.default_rng(1), juice()
    shops = [
        ("juice, 12 of 83 stores", lambda: real, 12),
        ("3 of 6 stores", lambda: chain(random, 6), 3),
        ("2 of 30 stores", lambda: chain(random, 30), 2),
        ("20 of 40 stores", lambda: chain(random, 40), 20),
        ("10 of 40 stores that sell 3 units a week", lambda: chain(random, 40, size=3), 10),
        ("200 of 2,000 customers", lambda: web_shop(random, 2000), 200),
    ]

    def coverage(shop, count: int, balanced: bool) -> str:
        tests = [estimates(shop(), count, 0, random, balanced=balanced) for _ in range(scaled(100))]
        return scores([test for ten in tests for test in ten], 0)[2]

    rows = (
        [name, *(coverage(shop, count, way) for way in (True, False))] for name, shop, count in cases(shops)
    )
    table("How often a placebo's 90% interval holds 0", "treated | balanced | at random", rows)


def power() -> None:
    """The power that `design` states from the weeks so far, and the rate in tests of the later ones."""
    random, real = np.random.default_rng(2), juice()
    shops = [
        ("juice, 12 of 83 stores", lambda: real, 12, 0.03),
        ("juice, 12 of 83 stores", lambda: real, 12, 0.06),
        ("juice, 41 of 83 stores", lambda: real, 41, 0.03),
        ("4 of 8 stores", lambda: chain(random, 8), 4, 0.1),
        ("20 of 40 stores", lambda: chain(random, 40), 20, 0.03),
        ("1,000 of 2,000 customers", lambda: web_shop(random, 2000), 1000, 0.15),
    ]

    def row(name: str, shop, count: int, lift: float) -> list[str]:
        stated, gains = [], []
        for _ in range(TESTS // 10):
            trade = shop()
            past = replace(trade, rows=trade.rows.filter(pl.col("day") < trade.span()[0] + 7 * TODAY))
            stated.append(Design(past, DesignOptions(weeks=WEEKS)).power(lift, WEEKS, count))
            tests = estimates(trade, count, lift, random, balanced=True, earliest=TODAY)
            gains += [low > 0 for _, low, _ in tests]
        return [name, f"{lift:.0%}", f"{np.mean(stated):.0%}", f"{np.mean(gains):.0%}"]

    table("Stated power", "treated | lift | stated power | detected", (row(*shop) for shop in cases(shops)))


def scale() -> None:
    stores, items, monday = scaled(1000), 5 if QUICK else 1000, date(2023, 1, 2)
    random = np.random.default_rng(3)
    rates = np.outer(random.lognormal(0, 0.5, stores), random.lognormal(2, 1, items)).ravel()
    shelf = pl.DataFrame({"store": np.arange(stores)}).join(
        pl.DataFrame({"item": np.arange(items), "price": random.uniform(1, 5, items).round(2)}), how="cross"
    )
    with scratch() as folder:
        (sales := folder / "sales").mkdir()
        for week in range(156):
            rows = shelf.with_columns(week=monday + timedelta(weeks=week), units=random.poisson(rates))
            rows.write_parquet(sales / f"{week:03}.parquet")
        arms, start = folder / "arms.csv", monday + timedelta(weeks=156 - WEEKS)
        reading = (
            "from mmnl_cli.experiments.trade import *; import sys; Trade.read(sys.argv[1:], TradeOptions())"
        )
        runs = {
            "reading alone": lambda: run(sys.executable, "-c", reading, sales),
            "`design`": lambda: mmnl("experiment", "design", sales, "--weeks", 8, "--lift", 0.01, "-o", arms),
            "`read`": lambda: mmnl("experiment", "read", sales, "--assignment", arms, "--start", start),
        }
        done = ((name, command()) for name, command in runs.items())
        rows = (
            [name, f"{one.seconds:.0f}", f"{one.cpu_seconds:.0f}", f"{one.gigabytes:.1f}"]
            for name, one in done
        )
        table(f"{stores:,} stores, three years and {items:,} items", "a test's step | s | CPU s | GB", rows)


if __name__ == "__main__":
    logging.getLogger("mmnl_cli").setLevel(logging.ERROR)
    main(peers, placebos, power, scale)
