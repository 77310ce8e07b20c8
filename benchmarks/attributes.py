"""What attributes gain, what they cost when they are noise, and what they cost at scale."""

import numpy as np
import polars as pl
from harness import REAL_LOGS, mmnl, real_data, scratch, sections, simulate, table

import mmnl_cli

SEEDS = range(3)
SHOP = {"types": 2000, "items": 1000, "rank": 3, "new_types": 500, "new_items": 200}
ROWS = 60_000
EQUAL_CHANCES = np.log(10)


def loss(model, log):
    return mmnl_cli.evaluate(model, log)["log_loss"]


def simulated():
    def figures(share, seed):
        with scratch() as folder:
            tables = {name: folder / f"{name}.parquet" for name in ("item_attributes", "type_attributes")}
            truth, new = folder / "truth.parquet", folder / "new.parquet"
            log = mmnl_cli.simulate(
                **SHOP,
                **tables,
                observations=2 * ROWS,
                attribute_share=share,
                truth=truth,
                new_log=new,
                seed=seed,
            )
            train, test = log[:ROWS], log[ROWS:]
            model = mmnl_cli.fit(train, **tables)
            way = (EQUAL_CHANCES - loss(model, new)) / (EQUAL_CHANCES - loss(truth, new))
            return loss(mmnl_cli.fit(train), test), loss(model, test), loss(truth, test), way

    def row(share):
        *losses, way = np.mean([figures(share, seed) for seed in SEEDS], axis=0)
        return f"{share:.0%}", *(f"{each:.4f}" for each in losses), f"{way:.0%}"

    header = "share that follows attributes", "ids alone", "with attributes", "the truth", "new among new"
    table("Held-out log loss in a simulated shop", header, map(row, (0, 0.5, 0.8, 0.9, 0.95, 1)))


def noise():
    def random_table(kind, ids, random):
        ids = ids.unique().sort()
        columns = {
            "colour": random.choice(["red", "green", "blue", "grey"], len(ids)),
            "size": random.normal(size=len(ids)),
            "flag": random.random(len(ids)) < 0.5,
        }
        return pl.DataFrame({kind: ids} | columns)

    def row(name):
        train, test = (
            pl.read_parquet(real_data() / "logs" / f"{name}.{part}.parquet") for part in ("train", "test")
        )
        plain = loss(mmnl_cli.fit(train), test)
        changes = []
        for seed in SEEDS:
            random = np.random.default_rng(seed)
            items = random_table("item", train["assortment"].explode(empty_as_null=False), random)
            types = random_table("type", train["type"], random)
            changes.append(
                loss(mmnl_cli.fit(train, item_attributes=items, type_attributes=types), test) / plain - 1
            )
        return f"`{name}`", f"{plain:.4f}", f"{np.mean(changes):+.2%}", f"{max(changes):+.2%}"

    header = "log", "ids alone", "with noise", "its worst seed"
    table("Real logs with attributes drawn at random", header, map(row, REAL_LOGS))


def scale():
    def rows(observations):
        with scratch() as folder:
            log, items, model = (folder / f"{name}.parquet" for name in ("log", "items", "model"))
            simulate(log, 10_000, 100_000, 4, observations, "--item-attributes", items, "--brands", 1000)
            mmnl("fit", log, "--method", "pooled", "-o", model)  # in case it has to compile
            runs = []
            for flags in (), ("--item-attributes", items):
                runs.append(mmnl("fit", log, *flags, "-o", model))
                fitted = mmnl_cli.Model.load(model)
                yield (
                    f"{observations:,}",
                    "with" if flags else "without",
                    fitted.rank,
                    fitted.info["convergence"]["passes"],
                    f"{runs[-1].seconds:.1f} ({runs[-1].seconds / runs[0].seconds:.2f}×)",
                    f"{runs[-1].gigabytes:.2f} ({runs[-1].gigabytes / runs[0].gigabytes:.2f}×)",
                )

    header = "observations", "attributes", "rank", "passes", "seconds", "GB"
    all_rows = (row for observations in (300_000, 1_000_000, 3_000_000) for row in rows(observations))
    table("10,000 types, 100,000 items and 1,000 brands", header, all_rows)


if __name__ == "__main__":
    sections(simulated=simulated, noise=noise, scale=scale)
