"""Time `mmnl recommend --max-size 20` beside NumPy's bare exp(UVᵀ), and beside the linear program in HiGHS.

The models are simulated. The command is timed whole, from start-up to the Parquet file on disk, on all
processors. NumPy's exp runs on one, so the command's processor time is given too.

The section `shop` times `--one-for-all` on a simulated supermarket, with categories and history.
"""

import time

import numpy as np
import polars as pl
from harness import mmnl, scratch, sections, table
from scipy import sparse
from scipy.optimize import linprog

from mmnl_cli.model import Model, Rows
from mmnl_cli.model.history import formulas
from mmnl_cli.model.history.ledger import Ledger
from mmnl_cli.model.shop.categories import Categories, Members
from mmnl_cli.model.shop.purchase_history import PurchaseHistory

MAX_SIZE = 20
PROGRAMS = 3  # types for which the linear program is solved

# The less that items attract, the more of them stay in the running, and the fewer can be skipped.
DEMANDS = {
    "strong demand": {"level": -1.5, "slope": 0.0},
    "weak demand": {"level": -7.0, "slope": 0.0},
    "dear is disliked": {"level": 0.0, "slope": -0.7},
}


def simulate(types, items, rank, level, slope):
    """Return a model whose utilities vary by 1 about `level + slope × revenue`, and the revenues."""
    random = np.random.default_rng(0)
    revenues = random.uniform(1, 10, items)

    def rows(count, intercepts, scale):
        return Rows(ids(count), np.zeros(count) + intercepts, random.normal(size=(count, rank)) * scale)

    model = Model(
        types=rows(types, intercepts=0, scale=1),
        items=rows(items, intercepts=level + slope * revenues, scale=rank**-0.5),
        features=rows(0, intercepts=0, scale=0),
        info={"method": "truth", "no_purchase": True},
    )
    return model, revenues


def time_numpy(model):
    """Seconds for exp(UVᵀ) in float32, at the best of several block sizes, with nothing kept."""
    u = model.types.factors.astype(np.float32)
    v = model.items.factors.T.astype(np.float32, order="C")

    def seconds(block, rows):
        weights = np.empty((block, v.shape[1]), np.float32)
        start = time.perf_counter()
        for first in range(0, rows, block):
            out = weights[: len(u[first : first + block])]
            np.exp(np.matmul(u[first : first + block], v, out=out), out=out)
        return time.perf_counter() - start

    fastest_block = min((8, 32, 128, 512), key=lambda block: seconds(block, rows=2048))
    return seconds(fastest_block, rows=len(u))


def linear_program(weights, revenues):
    """The best revenue, over x = P(item) / weight and y = P(no purchase), with x ≤ y and Σ x ≤ K·y."""
    count = len(weights)
    limits = sparse.block_array(
        [[sparse.eye_array(count), -np.ones((count, 1))], [np.ones((1, count)), np.full((1, 1), -MAX_SIZE)]]
    )
    objective = np.append(-revenues * weights, 0)
    total = [np.append(weights, 1)]
    return -linprog(objective, limits, np.zeros(count + 1), total, [1], method="highs").fun


def write_market(folder, model, revenues):
    """Write both files, and return the arguments that plan for them."""
    path, listed = folder / "market.parquet", folder / "revenues.csv"
    model.save(path)
    pl.DataFrame({"item": model.items.ids, "revenue": revenues}).write_csv(listed)
    return "recommend", path, "--revenues", listed, "--max-size", MAX_SIZE


def measure(model, revenues):
    """One column of the table."""
    with scratch() as folder:
        output = folder / "best.parquet"
        done = mmnl(*write_market(folder, model, revenues), "-o", output, repeats=3)
        best = pl.scan_parquet(output).filter(position=1).head(PROGRAMS).collect()
    numpy_seconds = time_numpy(model)
    start = time.perf_counter()
    weights = np.exp(model.types.factors[:PROGRAMS] @ model.items.factors.T + model.items.intercepts)
    optima = [linear_program(row, revenues) for row in weights]
    program = (time.perf_counter() - start) / PROGRAMS
    return {
        "command": f"{done.seconds:.2f} s",
        "processor time": f"{done.processor_seconds:.2f} s",
        "peak memory": f"{done.gigabytes:.2f} GB",
        "NumPy's exp(UVᵀ)": f"{numpy_seconds:.2f} s",
        "command / NumPy": f"{done.seconds / numpy_seconds:.2f}×",
        "HiGHS, each type": f"{program:.2f} s",
        "HiGHS / command": f"{program * len(model.types) / done.seconds:,.0f}×",
        "revenues differ by": f"{np.abs(best['expected_revenue'].to_numpy() / optima - 1).max():.0e}",
    }


def ids(count):
    return pl.int_range(count, eager=True).cast(pl.String)


def simulate_ledger(random, types, of_items, shares, purchases):
    """A hundred days of purchases, in which both the types' visits and the items' sales are very uneven."""
    activity = random.lognormal(0, 1, types)
    bought = pl.DataFrame(
        {
            "type": ids(types).gather(random.choice(types, purchases, p=activity / activity.sum())),
            "item": ids(len(shares)).gather(random.choice(len(shares), purchases, p=shares)),
            "time": 10.0 * random.integers(0, 10, purchases),
            "count": 1.0,
        }
    ).unique(maintain_order=True)
    expected = bought.group_by("item", "time").agg(pl.col("count").sum())
    visits = bought.select("type", "time").unique()
    none = visits.with_columns(count=0.0).clear()
    items = pl.DataFrame({"item": ids(len(shares)), "category": of_items.astype(str), "time": 0.0})
    return Ledger(1.0, bought, expected, visits, none, none, items)


def simulate_shop(types, items, categories, purchases, rank=4):
    """Return a model by category with history, whose categories are of very uneven sizes, and revenues."""
    random = np.random.default_rng(0)
    sizes = random.lognormal(0, 1.2, categories)
    of_items = np.append(
        np.arange(categories), random.choice(categories, items - categories, p=sizes / sizes.sum())
    )
    shares = random.lognormal(0, 1.5, items)
    shares /= shares.sum()
    prices = random.lognormal(0, 0.5, items)
    ledger = simulate_ledger(random, types, of_items, shares, purchases)

    def factors(count):
        return random.normal(0, 0.3, (count, rank))

    def rows(names, intercepts, **details):
        return Rows(pl.Series(names), np.zeros(len(names)) + intercepts, factors(len(names)), details)

    derived = rows(formulas.DENSE + formulas.PERSONAL + formulas.ROW_WIDE, np.array([0.5, 1, 0.5, 0.5, -0.2]))
    history = PurchaseHistory.of(derived, ledger, ids(types), ids(items), ids(categories))
    buyers, bought_in = history.state.habit_types.astype(int), history.state.habit_categories.astype(int)
    members = Members.in_order(bought_in, buyers, factors(len(buyers)))
    counts = {"observations": np.ones(categories), "purchases": np.ones(categories)}
    features = 1 + len(derived)
    model = Model(
        types=rows(ids(types), 0, observations=history.state.visits),
        items=rows(ids(items), np.log(5 * shares) + prices),
        features=rows(["price"], -1),
        info={"method": "truth", "no_purchase": True},
        categories=Categories(
            ids(categories),
            of_items,
            factors(items),
            factors(features),
            np.zeros((categories, features)),
            members,
            counts,
        ),
        history=history,
    )
    return model, pl.DataFrame(
        {"item": ids(items), "revenue": prices * random.uniform(0, 0.4, items), "price": prices}
    )


def shop():
    model, revenues = simulate_shop(types=32_000, items=23_000, categories=2_000, purchases=800_000)
    with scratch() as folder:
        model.save(folder / "model.parquet")
        revenues.write_csv(folder / "revenues.csv")
        output = folder / "plan.parquet"
        command = "recommend", folder / "model.parquet", "--revenues", folder / "revenues.csv", "-o", output

        def row(flags):
            done = mmnl(*command, *flags.split())
            times = f"{done.seconds:.0f} s", f"{done.processor_seconds:.0f} s"
            return (
                f"`{flags}`",
                *times,
                f"{done.gigabytes:.2f} GB",
                f"{pl.read_parquet(output)['gap'].max():.2%}",
            )

        header = "", "command", "processor time", "peak memory", "largest gap"
        rows = map(row, ["--one-for-all", "--one-for-all --total-size 10000"])
        table("recommend: 32,000 types × 23,000 items in 2,000 categories", header, rows)


def each_type():
    columns = [measure(*simulate(100_000, 10_000, 8, **demand)) for demand in DEMANDS.values()]
    rows = ((name, *(column[name] for column in columns)) for name in columns[0])
    table("recommend: 100,000 types × 10,000 items, rank 8", ("", *DEMANDS), rows)


if __name__ == "__main__":
    sections(types=each_type, shop=shop)
