"""How long `recommend`, `whatif` and `reprice` take, on simulated models of 100,000 types."""

import time
from dataclasses import replace

import numpy as np
import polars as pl
from harness import cases, main, mmnl, scaled, scratch, table
from scipy import sparse
from scipy.optimize import linprog
from synthetic import DEMANDS, RANK, model_rows, plain_shop, write_shop

from mmnl_cli.model import Model, Rows
from mmnl_cli.model.segments import Segments

TYPES, ITEMS = scaled(100_000), scaled(1_000)
MAX_SIZE = 20
SEGMENTS = 16
PROGRAMS = 3  # types for which the linear program is solved


def time_numpy(u, v):
    """Seconds for exp(UVᵀ) in float32, at the best of several block sizes, with nothing kept."""
    u, v = u.astype(np.float32), v.T.astype(np.float32, order="C")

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


def recommend():
    def row(demand):
        with scratch() as folder:
            shop, plan = plain_shop(folder, 100_000, 10_000, demand), folder / "plan.parquet"
            done = mmnl("recommend", *shop, "--max-size", MAX_SIZE, "-o", plan, repeats=3)
            ours = pl.scan_parquet(plan).filter(position=1).head(PROGRAMS).collect()["expected_revenue"]
            types, items = pl.read_parquet(shop[0]).partition_by("kind")
            revenues = pl.read_csv(shop[-1])["revenue"].to_numpy()
        u, v = (rows["factors"].list.to_array(RANK).to_numpy() for rows in (types, items))
        weights = np.exp(u[:PROGRAMS] @ v.T + items["intercept"].to_numpy())
        start = time.perf_counter()
        optima = [linear_program(of_type, revenues) for of_type in weights]
        program_seconds = (time.perf_counter() - start) / PROGRAMS
        figures = done.seconds, done.cpu_seconds, done.gigabytes, time_numpy(u, v), program_seconds
        difference = np.abs(ours.to_numpy() / optima - 1).max()
        return demand, *(f"{figure:.2f}" for figure in figures), f"{difference:.0e}"

    header = (
        "market | seconds | CPU seconds | GB | NumPy, seconds | HiGHS, seconds a type | revenues differ by"
    )
    table("recommend --max-size 20, of 10,000 items", header, map(row, cases(DEMANDS)))


def timed(shop, line, *more):
    """Run a command line on the shop's files, and return it with its costs as a table's row."""
    command, *flags = line.split()
    done = mmnl(command, *shop, *flags, *more, "-o", shop[0].with_name("output.parquet"), repeats=2)
    return f"`{line}`", f"{done.seconds:.1f}", f"{done.cpu_seconds:.1f}", f"{done.gigabytes:.2f}"


def add_segments(path):
    """Give a model hidden segments, whose offsets vary by 2, and whose shares follow the types' factors."""
    random = np.random.default_rng(0)
    model = Model.load(path)
    ids = pl.Series(range(1, SEGMENTS + 1)).cast(pl.String)
    log_shares = Rows(ids, random.normal(0, 0.7, SEGMENTS), random.normal(0, 0.2, (SEGMENTS, RANK)))
    hidden = Segments(log_shares, np.zeros((1, SEGMENTS)), np.ones(1), np.ones(1), basis="choices")
    offsets = random.normal(-2, 2, (len(model.items), SEGMENTS))  # whose exponentials have a mean of 1
    items = replace(model.items, details=model.items.details | {"offsets": offsets})
    replace(model, segments=hidden, items=items).save(path)


def segments():
    def row(demand, flags):
        with scratch() as folder:
            shop, plan = plain_shop(folder, 100_000, 1_000, demand), folder / "plan.parquet"
            plain = mmnl("recommend", *shop, *flags.split(), "-o", plan, repeats=2)
            add_segments(shop[0])
            mixed = mmnl("recommend", *shop, *flags.split(), "-o", plan)
            gap = pl.scan_parquet(plan).filter(position=1).select(pl.mean("gap")).collect().item()
        figures = plain.seconds, mixed.seconds, mixed.seconds / plain.seconds, mixed.gigabytes
        return f"{demand} {flags}".strip(), *(f"{figure:.1f}" for figure in figures), f"{gap:.1%}"

    rows = (row(demand, flags) for flags in (f"--max-size {MAX_SIZE}", "") for demand in cases(DEMANDS))
    header = "market | plain, seconds | with segments | ratio | GB | mean gap"
    table(f"recommend with {SEGMENTS} hidden segments, of 1,000 items", header, rows)


def uncertain_rows(random, kind, count, intercepts, scale, uncertainty, **columns):
    """Rows whose factors have the spread `scale`, and that share of its square as a posterior variance."""
    factors = random.normal(0, scale, (count, RANK))
    variance = np.full_like(factors, uncertainty * scale**2)
    return model_rows(kind, intercepts, factors, variance=variance, **columns)


def uncertainty():
    random = np.random.default_rng(0)
    rows = [
        uncertain_rows(random, "type", TYPES, 0.0, 1, 0.2, observations=20.0),
        uncertain_rows(random, "item", ITEMS, -3.0, RANK**-0.5, 0.2, offered=2e4, chosen=1e3),
    ]
    lines = [
        f"recommend --max-size {size}{flag}"
        for size in (5, 20)
        for flag in ("", " --explore", " --interval 0.9")
    ]
    with scratch() as folder:
        shop = write_shop(folder, rows, {"revenue": np.linspace(1, 10, ITEMS)}, unseen_variance=0.2)
        header = "without features | seconds | CPU seconds | GB"
        table("Exploring and intervals", header, (timed(shop, line) for line in lines))


def whatif():
    random = np.random.default_rng(0)
    prices = random.uniform(2, 10, ITEMS)
    visits = random.integers(1, 100, TYPES).astype(float)
    logged = {"lowest": 0.7 * prices[:, None], "latest": prices[:, None], "highest": 1.3 * prices[:, None]}
    rows = [
        uncertain_rows(random, "type", TYPES, 0.0, 1, 0.1, observations=visits),
        uncertain_rows(
            random, "item", ITEMS, 0.5 * prices - 4, RANK**-0.5, 0.1, offered=1e5, chosen=2e3, **logged
        ),
        uncertain_rows(random, "feature", 1, -0.7, 0.02, 0.1, standard_error=0.01),
    ]

    def results(folder):
        shop = write_shop(folder, rows, {"revenue": 0.6 * prices, "price": prices}, unseen_variance=0.02)
        yield timed(shop, f"recommend --max-size {MAX_SIZE}")
        plan = (folder / "output.parquet").rename(folder / "plan.parquet")
        drop = "--drop", pl.read_parquet(plan)["item"].mode().min()
        for line in "whatif", "whatif --interval 0.9":
            yield timed(shop, line, *drop)
            yield timed(shop, f"{line} --plan", plan, *drop)

    with scratch() as folder:
        table("Dropping an item", "with a price | seconds | CPU seconds | GB", results(folder))


def price_sensitive_shop(folder, rich_share):
    """Write a shop whose last factor is the price coefficient. The rich hardly mind the price."""
    random = np.random.default_rng(0)
    prices = random.uniform(2, 6, ITEMS).round(2)
    is_rich = random.random(TYPES) < rich_share
    slopes = -random.lognormal(0, 0.3, TYPES) * np.where(is_rich, 0.15, 1.5)
    logged = {"lowest": prices[:, None] / 2, "latest": prices[:, None], "highest": prices[:, None] * 4}
    item_factors = np.c_[random.normal(0, (RANK - 1) ** -0.5, (ITEMS, RANK - 1)), -prices]
    rows = [
        model_rows("type", 0.0, np.c_[random.normal(size=(TYPES, RANK - 1)), slopes]),
        model_rows("item", random.normal(-8, 0.5, ITEMS), item_factors, **logged),
        model_rows("feature", 0.0, np.eye(RANK)[-1:]),
    ]
    return write_shop(folder, rows, {"revenue": prices / 2, "price": prices})


def reprice():
    def results(folder):
        for name, rich_share in ("all thrifty", 0), ("a tenth rich", 0.1):
            shop = price_sensitive_shop(folder, rich_share)
            for line in "reprice", "reprice -v":
                yield name, *timed(shop, line)

    with scratch() as folder:
        table("Setting prices", "types | command | seconds | CPU seconds | GB", results(folder))


if __name__ == "__main__":
    main(recommend, segments, uncertainty, whatif, reprice)
