"""What decisions truly earn in simulated shops, and how often their intervals hold the truth."""

import logging
from dataclasses import dataclass

import numpy as np
import polars as pl
from harness import cases, main, save_figure, table
from matplotlib.figure import Figure
from scipy.optimize import minimize
from synthetic import draw_log

import mmnl_cli

LEVEL = 0.9

# The shop for assortments and exploration.
TYPES, ITEMS, RANK, SIZE = 200, 40, 3, 4
FIRST_ITEMS, VISITS, NIGHTS = 13, 10, 10
SEEDS = cases(range(4))


def earnings(utilities, revenues, offered=True):
    """Each type's true revenue per visit. `offered` holds flags that broadcast with the utilities."""
    weights = np.exp(utilities) * offered
    return weights @ revenues / (1 + weights.sum(axis=-1))


@dataclass
class Shop:
    """A shop without prices, whose revenues run from 2 to 10."""

    utilities: np.ndarray  # (types, items)
    revenues: np.ndarray  # (items,)
    random: np.random.Generator
    logged_size: int

    @classmethod
    def of(cls, seed, rank=RANK, appeal=0.0, logged_size=SIZE):
        """Tastes vary by 1. Items differ by `appeal`, and then dearer ones are also less liked."""
        random = np.random.default_rng(seed)
        variances = np.ones(rank) if rank == RANK else 1 / np.arange(1, rank + 1)
        types = random.normal(size=(TYPES, rank)) * np.sqrt(variances / variances.sum())
        tastes = types @ random.normal(size=(rank, ITEMS))
        revenues = random.uniform(2, 10, ITEMS)
        intercepts = -1 + appeal * (random.normal(size=ITEMS) - 0.3 * (revenues - 6))
        return cls(tastes + intercepts, revenues, random, logged_size)

    def random_offers(self, visits, items=ITEMS):
        """(visits, types, items) flags, for assortments that are drawn from the first items."""
        offered = np.zeros((visits, TYPES, ITEMS), bool)
        offered[..., :items] = self.random.random((visits, TYPES, items)).argsort() < self.logged_size
        return offered

    def log(self, offered):
        offered = offered.reshape(-1, ITEMS)
        types = np.arange(len(offered)) % TYPES
        every_item = np.tile(np.arange(ITEMS), (len(types), 1))
        log = draw_log(self.random, types, every_item, np.where(offered, self.utilities[types], -np.inf))
        return log.with_columns(assortment=pl.Series([np.flatnonzero(row).tolist() for row in offered]))

    def recommend(self, model, **options):
        revenues = pl.DataFrame({"item": np.arange(ITEMS), "revenue": self.revenues})
        return mmnl_cli.recommend(model, revenues, max_size=SIZE, **options)

    def earnings(self, offered):
        return earnings(self.utilities, self.revenues, offered)

    def best_earnings(self):
        """The mean over types of what the true optimum earns, by Dinkelbach's method."""
        levels = np.zeros(TYPES)
        for _ in range(20):
            scores = np.exp(self.utilities) * (self.revenues - levels[:, None])
            levels = self.earnings((scores > 0) & (scores >= np.sort(scores)[:, [-SIZE]]))
        return levels.mean()


def offered_in(plan):
    offered = np.zeros((TYPES, ITEMS), bool)
    offered[plan["type"].cast(int), plan["item"].cast(int)] = True
    return offered


def recommend_intervals():
    truths = {
        "rank 3": {},
        "rank 3, logged in tens": {"logged_size": 10},
        "rank 3, items differ": {"appeal": 0.5},
        "30 weak factors": {"rank": 30, "appeal": 0.5},
    }

    def coverage(shop, visits):
        model = mmnl_cli.fit(shop.log(shop.random_offers(visits)))
        plan = shop.recommend(model, interval=LEVEL)
        rows = plan.filter(position=1)
        true = shop.earnings(offered_in(plan))[rows["type"].cast(int)]
        low, high = rows["expected_revenue_low"].to_numpy(), rows["expected_revenue_high"].to_numpy()
        return np.mean((low <= true) & (true <= high)), np.mean(true < low), np.mean((high - low) / true)

    def row(name, visits):
        means = np.mean([coverage(Shop.of(seed, **truths[name]), visits) for seed in SEEDS], axis=0)
        return name, visits, *(f"{mean:.1%}" for mean in means)

    rows = (row(name, visits) for name in cases(truths) for visits in cases([20, 80]))
    table("recommend --interval", "true tastes | rows a type | covered | truth below | width", rows)


def changes_covered(seed, visits, changes=5, size=8):
    """Fit a shop with prices. For each change of each kind, tell whether the interval holds the truth."""
    random = np.random.default_rng(seed)
    prices = random.uniform(4, 12, ITEMS)
    margins = prices * random.uniform(0.4, 0.9, ITEMS)
    slopes = -random.lognormal(np.log(0.4), 0.2, (TYPES, 1))
    tastes = random.normal(size=(TYPES, RANK)) @ random.normal(size=(RANK, ITEMS)) / np.sqrt(RANK)
    appeal = random.normal(-1.5, 0.7, ITEMS) + tastes - slopes * prices

    types = np.arange(TYPES).repeat(visits)
    offers = random.random((len(types), ITEMS)).argsort(axis=1)[:, :size]
    paid = prices[offers] * random.uniform(0.7, 1.2, offers.shape)
    log = draw_log(random, types, offers, appeal[types[:, None], offers] + slopes[types] * paid, prices=paid)
    model = mmnl_cli.fit(log, features=["price"])
    revenues = pl.DataFrame({"item": np.arange(ITEMS), "revenue": margins, "price": prices})

    def earned(items, rise=0.0):
        offered = np.isin(np.arange(ITEMS), items)
        return earnings(appeal + slopes * (prices + rise), margins + rise, offered).mean()

    def holds(before, earned_after, **change):
        found = mmnl_cli.whatif(
            model, revenues, plan=revenues[before].select("item"), interval=LEVEL, **change
        )
        return found["change_low"][0] <= earned_after - earned(before) <= found["change_high"][0]

    results = []
    for _ in range(changes):
        new, *before = random.permutation(ITEMS)[: size + 1].tolist()
        first = before[0]
        rise = 0.15 * prices * (np.arange(ITEMS) == first)
        dropping = holds(before, earned(before[1:]), drop=[first])
        adding = holds(before, earned([*before, new]), add=[new])
        raising = holds(before, earned(before, rise), prices={first: (prices + rise)[first]})
        results.append((dropping, adding, raising))
    return results


def whatif_intervals():
    def row(visits):
        shares = np.mean([changes_covered(seed, visits) for seed in cases(range(10))], axis=(0, 1))
        return visits, *(f"{share:.0%}" for share in [*shares, shares.mean()])

    table(
        "whatif --interval", "rows for each type | --drop | --add | --price | all", map(row, cases([20, 80]))
    )


def closed_loop(seed, *, explore=False, warm=False, constant=0.0):
    """The share of the best revenue that a policy earns each night, refitting on what it has logged.

    With a constant C, this is the rule of Kallus and Udell (2020): visit t gets a random assortment unless
    there have been C r (m + n) log t of them. It is told the true rank, and is fitted like the others.
    """
    shop = Shop.of(seed)
    log = shop.log(shop.random_offers(VISITS, FIRST_ITEMS))
    model = None
    random_visits = 0
    earned = []
    for night in cases(range(NIGHTS)):
        model = mmnl_cli.fit(log, init=model if warm else None)
        offered = np.tile(offered_in(shop.recommend(model, explore=explore)), (VISITS, 1, 1))
        times = night * VISITS * TYPES + np.arange(1, VISITS * TYPES + 1)
        due = np.ceil(constant * RANK * (TYPES + ITEMS) * np.log(times[-1]))
        is_random = (times - times[0] < due - random_visits).reshape(VISITS, TYPES)
        offered[is_random] = shop.random_offers(VISITS)[is_random]
        random_visits += is_random.sum()
        earned.append(shop.earnings(offered).mean())
        log = pl.concat([log, shop.log(offered)])
    return np.array(earned) / shop.best_earnings()


def plot_policies(shares):
    figure = Figure(figsize=(8, 4.6), layout="constrained")
    axes = figure.subplots()
    for name, share in shares.items():
        nights = np.arange(share.shape[1]) + 1
        label = f"{name}: {share.mean():.1%} in all"
        [line] = axes.plot(nights, 100 * share.mean(axis=0), marker="o", markersize=4, label=label)
        ends = 100 * share.min(axis=0), 100 * share.max(axis=0)
        axes.fill_between(nights, *ends, color=line.get_color(), alpha=0.12, linewidth=0)
    axes.set(xlabel="night", xticks=nights, ylabel="true revenue, % of the best possible", ylim=(None, 100))
    axes.set_title(f"A simulated shop: the mean and range of {len(SEEDS)} seeds")
    axes.legend(loc="lower right")
    return figure


def exploration():
    """The rule of Kallus and Udell gets the constant that does best on these same seeds."""

    def over_seeds(**policy):
        return np.array([closed_loop(seed, **policy) for seed in SEEDS])

    by_constant = {constant: over_seeds(constant=constant) for constant in cases([0.01, 0.025, 0.05, 0.1])}
    best = max(by_constant, key=lambda constant: by_constant[constant].mean())
    shares = {
        "--explore": over_seeds(explore=True),
        "--explore, refitted by --init": over_seeds(explore=True, warm=True),
        f"Kallus and Udell, C = {best}": by_constant[best],
        "plain optimum": over_seeds(),
    }

    def row(name, share):
        means = share.mean(axis=1)
        return name, *(f"{x:.1%}" for x in (means.mean(), means.min(), means.max(), share[:, -1].mean()))

    header = "policy | ten nights | worst seed | best seed | tenth night"
    table("Share of the best revenue", header, map(row, shares, shares.values()))
    save_figure(plot_policies(shares), "exploration.png")


def true_profits(seed, rows, types=300, items=12, spread=0.4):
    """The profit per visit at today's prices, at those of `reprice`, and at the best.

    Every item is always on offer, and costs half of today's price. Logged prices lie within `spread` of that.
    """
    random = np.random.default_rng(seed)
    today = random.uniform(2, 6, items).round(2)
    slopes = -random.lognormal(-0.2, 0.35, (types, 1))
    tastes = random.normal(0, 0.8, (types, 2)) @ random.normal(0, 0.8, (2, items))
    appeal = tastes + random.normal(-3, 0.5, items) + 0.8 * today

    def profit(prices):
        return earnings(appeal + slopes * prices, prices - today / 2).mean()

    bounds = np.outer(today, [1 - spread, 1 + spread])
    starts = random.uniform(*bounds.T, (20, items))
    best = max(-minimize(lambda prices: -profit(prices), start, bounds=bounds).fun for start in starts)

    visitors = random.integers(types, size=rows)
    paid = (today * random.uniform(1 - spread, 1 + spread, (rows, items))).round(2)
    offers = np.tile(np.arange(items), (rows, 1))
    log = draw_log(random, visitors, offers, appeal[visitors] + slopes[visitors] * paid, prices=paid)
    revenues = pl.DataFrame({"item": np.arange(items), "revenue": today / 2, "price": today})
    repriced = mmnl_cli.reprice(mmnl_cli.fit(log, features=["price"]), revenues)
    return profit(today), profit(repriced["price"].to_numpy()), best


def prices():
    def row(rows):
        today, repriced, best = np.transpose([true_profits(seed, rows) for seed in cases(range(5))])
        means = (f"{profits.mean():.4f}" for profits in (today, repriced, best))
        return f"{rows:,}", *means, f"{(repriced / best).mean():.1%}", f"{(repriced / best).min():.1%}"

    header = "rows in the log | today's prices | reprice | true best | share of the best | in the worst shop"
    table("True profit per visit", header, map(row, cases([1_000, 4_000, 16_000, 64_000])))


if __name__ == "__main__":
    logging.getLogger("mmnl_cli").setLevel(logging.ERROR)  # the plain optimum warns of unseen items
    main(recommend_intervals, whatif_intervals, exploration, prices)
