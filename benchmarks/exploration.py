"""Whether intervals hold, what exploring earns, and how long both take. All the shops are simulated.

The shop has 200 types, 40 items and revenues from 2 to 10, and offers a type at most 4 items. In the closed
loop, its first log has 10 rows a type and knows 13 of the items. Each night a policy makes a plan from all
the rows so far, and 10 visits a type are logged under it.
"""

import logging
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl
from harness import ROOT, mmnl, scratch, sections, table
from matplotlib.figure import Figure

import mmnl_cli
from mmnl_cli.model import Model, Rows

TYPES, ITEMS, RANK, SIZE = 200, 40, 3, 4
FIRST_ITEMS, VISITS, NIGHTS = 13, 10, 10
LEVEL = 0.9
SEEDS = range(4)
CONSTANTS = 0.01, 0.025, 0.05, 0.1
TRUTHS = {
    "rank 3": {},
    "rank 3, logged in tens": {"logged_size": 10},
    "rank 3, items differ": {"appeal": 0.5},
    "30 weak factors": {"rank": 30, "appeal": 0.5},
}


@dataclass
class Shop:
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
        options = np.c_[np.where(offered, self.utilities[types], -np.inf), np.zeros(len(types))]
        choices = (options + self.random.gumbel(size=options.shape)).argmax(axis=1)
        assortments = [np.flatnonzero(row).tolist() for row in offered]
        return pl.DataFrame(
            {"type": types, "assortment": assortments, "choice": pl.Series(choices).replace(ITEMS, None)}
        )

    def recommend(self, model, **flags):
        revenues = pl.DataFrame({"item": np.arange(ITEMS), "revenue": self.revenues})
        return mmnl_cli.recommend(model, revenues, max_size=SIZE, **flags)

    def earnings(self, offered):
        """The true revenue of a visit, for each row of flags."""
        weights = np.exp(self.utilities) * offered
        return weights @ self.revenues / (1 + weights.sum(axis=-1))

    def best(self):
        """The mean over types of what the true optimum earns, by Dinkelbach's method."""
        levels = np.zeros(TYPES)
        for _ in range(20):
            scores = np.exp(self.utilities) * (self.revenues - levels[:, None])
            levels = self.earnings((scores > 0) & (scores >= np.sort(scores)[:, [-SIZE]]))
        return levels.mean()


def flags_of(plan):
    offered = np.zeros((TYPES, ITEMS), bool)
    offered[plan["type"].cast(int), plan["item"].cast(int)] = True
    return offered


def coverage():
    def figures(truth, visits, seed):
        shop = Shop.of(seed, **truth)
        model = mmnl_cli.fit(shop.log(shop.random_offers(visits)))
        plan = shop.recommend(model, interval=LEVEL)
        rows = plan.filter(position=1)
        true = shop.earnings(flags_of(plan))[rows["type"].cast(int)]
        low, high = rows["expected_revenue_low"].to_numpy(), rows["expected_revenue_high"].to_numpy()
        return np.mean((low <= true) & (true <= high)), np.mean(true < low), np.mean((high - low) / true)

    def row(name, visits):
        means = np.mean([figures(TRUTHS[name], visits, seed) for seed in SEEDS], axis=0)
        return name, visits, *(f"{mean:.1%}" for mean in means)

    header = "true tastes", "rows a type", "covered", "truth below", "width"
    table(f"{LEVEL:.0%} intervals", header, (row(name, visits) for name in TRUTHS for visits in (20, 80)))


def closed_loop(seed, *, explore=False, warm=False, constant=0.0):
    """The share of the best revenue that is earned on each night.

    With a constant C, this is the rule of Kallus and Udell (2020): visit t gets a random assortment unless
    there have been C r (m + n) log t of them. It is told the true rank, and is fitted like the others.
    """
    shop = Shop.of(seed)
    log = shop.log(shop.random_offers(VISITS, FIRST_ITEMS))
    model = None
    random_visits = 0
    earned = []
    for night in range(NIGHTS):
        model = mmnl_cli.fit(log, init=model if warm else None)
        offered = np.tile(flags_of(shop.recommend(model, explore=explore)), (VISITS, 1, 1))
        times = night * VISITS * TYPES + np.arange(1, VISITS * TYPES + 1)
        due = np.ceil(constant * RANK * (TYPES + ITEMS) * np.log(times[-1]))
        is_random = (times - times[0] < due - random_visits).reshape(VISITS, TYPES)
        offered[is_random] = shop.random_offers(VISITS)[is_random]
        random_visits += is_random.sum()
        earned.append(shop.earnings(offered).mean())
        log = pl.concat([log, shop.log(offered)])
    return np.array(earned) / shop.best()


def loop():
    """The rule of Kallus and Udell gets the constant that does best on these same seeds."""

    def over_seeds(**policy):
        return np.array([closed_loop(seed, **policy) for seed in SEEDS])

    by_constant = {constant: over_seeds(constant=constant) for constant in CONSTANTS}
    constant = max(by_constant, key=lambda constant: by_constant[constant].mean())
    print("\nBy constant:", ", ".join(f"{each}: {share.mean():.1%}" for each, share in by_constant.items()))
    shares = {
        "--explore": over_seeds(explore=True),
        "--explore, refitted by --init": over_seeds(explore=True, warm=True),
        f"Kallus and Udell, C = {constant}": by_constant[constant],
        "plain optimum": over_seeds(),
    }

    def row(name, share):
        means = share.mean(axis=1)
        return name, *(f"{x:.1%}" for x in (means.mean(), means.min(), means.max(), share[:, -1].mean()))

    header = "policy", "ten nights", "worst seed", "best seed", "tenth night"
    table("Share of the best revenue", header, map(row, shares, shares.values()))
    plot(shares).savefig(ROOT / "docs" / "figures" / "exploration.png", dpi=90)


def plot(shares):
    figure = Figure(figsize=(8, 4.6), layout="constrained")
    axes = figure.subplots()
    nights = np.arange(1, NIGHTS + 1)
    for name, share in shares.items():
        label = f"{name}: {share.mean():.1%} in all"
        [line] = axes.plot(nights, 100 * share.mean(axis=0), marker="o", markersize=4, label=label)
        ends = 100 * share.min(axis=0), 100 * share.max(axis=0)
        axes.fill_between(nights, *ends, color=line.get_color(), alpha=0.12, linewidth=0)
    axes.set(xlabel="night", xticks=nights, ylabel="true revenue, % of the best possible", ylim=(None, 100))
    axes.set_title(f"A simulated shop: the mean and range of {len(SEEDS)} seeds")
    axes.legend(loc="lower right")
    return figure


def large_model(types, items, rank):
    random = np.random.default_rng(0)

    def rows(count, level, scale, **details):
        ids = pl.int_range(count, eager=True).cast(pl.String)
        columns = {name: np.full(count, value) for name, value in details.items()}
        variance = {"variance": np.full((count, rank), 0.2 * scale**2)}
        return Rows(ids, np.full(count, level), random.normal(0, scale, (count, rank)), columns | variance)

    return Model(
        types=rows(types, 0.0, 1, observations=20.0),
        items=rows(items, -3.0, rank**-0.5, offered=2e4, chosen=1e3),
        features=rows(0, 0.0, 0),
        info={"method": "auto", "no_purchase": True, "statistics": {"unseen_variance": 0.2}},
    )


def speed():
    model = large_model(100_000, 1_000, rank=8)
    revenues = pl.DataFrame({"item": model.items.ids, "revenue": np.linspace(1, 10, len(model.items))})
    with scratch() as folder:
        model.save(folder / "model.parquet")
        revenues.write_csv(folder / "revenues.csv")
        files = folder / "model.parquet", "--revenues", folder / "revenues.csv", "-o", folder / "plan.parquet"
        recommend = partial(mmnl, "recommend", *files, repeats=2)

        def rows():
            for rules in "--max-size 5", "--max-size 20":
                runs = {
                    flag: recommend(*f"{rules} {flag}".split())
                    for flag in ("", "--explore", "--interval 0.9")
                }
                for flag, done in runs.items():
                    times = f"{done.seconds:.1f} s", f"{done.seconds / runs[''].seconds:.1f}×"
                    yield (
                        f"`{rules} {flag}".strip() + "`",
                        *times,
                        f"{done.processor_seconds:.1f} s",
                        f"{done.gigabytes:.2f} GB",
                    )

        header = "`recommend`", "command", "ratio", "processor time", "peak memory"
        table("recommend: 100,000 types × 1,000 items, rank 8", header, rows())


if __name__ == "__main__":
    logging.getLogger("mmnl_cli").setLevel(logging.ERROR)  # the plain optimum warns of unseen items
    sections(coverage=coverage, loop=loop, speed=speed)
