"""How long whole fits take: start-up, each method, growth, out of core, attributes and warm starts."""

import os
import sys
from unittest.mock import patch

import polars as pl
from harness import ROOT, cases, main, mmnl, run, scratch, table
from synthetic import simulate, write_till_lines

import mmnl_cli


def passes(model):
    return model.info["convergence"]["passes"]


def fit(log, *flags, repeats=1):
    """Time `mmnl fit`. Returns the model, and the cells for seconds, gigabytes and passes."""
    path = log.with_name("model.parquet")
    done = mmnl("fit", log, *flags, "-q", "-o", path, repeats=repeats)
    model = mmnl_cli.Model.load(path)
    return model, (f"{done.seconds:.1f}", f"{done.gigabytes:.2f}", passes(model))


def startup():
    samples = ROOT / "sample_data"
    with scratch() as folder:
        model = folder / "model.parquet"
        commands = {
            "`fit`": ("fit", samples / "visits.csv", "-o", model),
            "`recommend`": ("recommend", model, "--revenues", samples / "revenues.csv", "--max-size", 3),
        }

        def seconds(repeats=1):
            return [f"{mmnl(*command, repeats=repeats).seconds:.2f}" for command in commands.values()]

        with patch.dict(os.environ, NUMBA_CACHE_DIR=str(folder / "empty")):
            first = seconds()
        with patch.dict(os.environ, NUMBA_CACHE_DIR=str(folder / "image")):
            mmnl("compile")
            rows = list(zip(commands, first, seconds(), seconds(repeats=15), strict=True))
    imports = run(sys.executable, "-c", "import polars, numba", repeats=15)
    rows.append(("`import polars, numba`", "", "", f"{imports.seconds:.2f}"))
    table("Start-up, in seconds", "command | first run | first after `mmnl compile` | later runs", rows)


def methods():
    with scratch() as folder:
        log = folder / "log.parquet"
        simulate(4000, 4000, 2, 10**6, output=log)
        lines = "--method auto", "--method nuclear", "--method nuclear --rank 4", "--method pooled"
        rows = ((f"`{flags}`", *fit(log, *flags.split(), repeats=3)[1]) for flags in lines)
        table("A million observations", "fit | seconds | GB | passes", rows)


def large():
    with scratch() as folder:
        small, big, truth = (folder / f"{name}.parquet" for name in ("small", "big", "truth"))
        simulate(50_000, 20_000, 8, 10**6, output=small)
        simulate(50_000, 20_000, 8, 10**7, output=big, truth=truth)

        def row(log, flags):
            model, costs = fit(log, *flags.split())
            statistics = model.info["statistics"]
            offers = f"{statistics['offers'] / 1e6:.0f} million"
            error = mmnl_cli.evaluate(model, truth=truth)["rmse"]
            return offers, f"`{flags}`", *costs, model.rank, f"{statistics['objective']:.7f}", f"{error:.3f}"

        nuclear = "--method nuclear --rank 8"
        fits = [(small, nuclear)]
        for method in nuclear, "--method auto":
            fits += [(big, method), (big, f"{method} --memory-limit 1GB")]
        header = "offers | fit | seconds | GB | passes | rank | objective | RMSE"
        table("50,000 types × 20,000 items", header, (row(*each) for each in fits))
        scored = mmnl("evaluate", folder / "model.parquet", big)
        print(f"\nEvaluating 100 million offers: {scored.seconds:.0f} s, {scored.gigabytes:.2f} GB")


def wide():
    with scratch() as folder:
        log, model, revenues = (folder / name for name in ("log.parquet", "model.parquet", "revenues.csv"))
        simulate(10**6, 10**5, 2, 10**7, no_purchase_rate=0.3, revenues=revenues, output=log)
        plan = "--revenues", revenues, "--max-size", 10, "-o", folder / "plan.parquet"
        runs = {
            "`fit`": mmnl("fit", log, "-o", model),
            "`recommend --max-size 10`": mmnl("recommend", model, *plan),
        }
        print(f"\n{mmnl_cli.Model.load(model).info['finding']}")
    rows = ((name, f"{done.seconds:.0f}", f"{done.gigabytes:.2f}") for name, done in runs.items())
    table("A million types × 100,000 items", "command | seconds | GB", rows)


def shop():
    def rows(export, log):
        for lines in cases([100_000, 1_000_000]):
            write_till_lines(export, lines)
            sampled = "--by-category", "--top", 20, "--no-purchase-sample", 4
            mmnl("prepare", "transactions", export, *sampled, "-q", "-o", log)
            observations = pl.scan_parquet(log).select(pl.len()).collect().item()
            for flags in "--history", "--history --by-category":
                yield f"{observations:,}", f"`{flags}`", *fit(log, *flags.split(), repeats=2)[1]

    with scratch() as folder:
        header = "observations | fit | seconds | GB | passes"
        table("A till log", header, rows(folder / "till.csv", folder / "log.parquet"))


def attributes():
    def rows(log, items):
        for observations in cases([300_000, 1_000_000, 3_000_000]):
            simulate(10_000, 100_000, 4, observations, item_attributes=items, brands=1000, output=log)
            for name, flags in ("without", ()), ("with", ("--item-attributes", items)):
                model, costs = fit(log, *flags)
                yield f"{observations:,}", name, *costs, model.rank

    with scratch() as folder:
        header = "observations | attributes | seconds | GB | passes | rank"
        table(
            "100,000 items and 1,000 brands", header, rows(folder / "log.parquet", folder / "items.parquet")
        )


def warm():
    log = simulate(4000, 4000, 2, 1_200_000)
    cut = len(log) * 5 // 6
    train, test = log[:cut], log[cut:]

    # Yesterday's log lacks a hundredth of the types and a thousandth of the items. Today's has 5% more rows.
    types, items = log["type"].unique().sort(), log["assortment"].explode(empty_as_null=False).unique().sort()
    yesterday = train[: cut * 97 // 100].filter(
        pl.col("type") >= types[len(types) // 100],
        pl.col("assortment").list.min() >= items[len(items) // 1000],
    )
    today = pl.concat([yesterday, train[-len(yesterday) // 20 :]])

    def row(method):
        afresh = mmnl_cli.fit(today, method=method)
        models = afresh, mmnl_cli.fit(today, init=mmnl_cli.fit(yesterday, method=method))
        losses = (f"{mmnl_cli.evaluate(model, test)['log_loss']:.4f}" for model in models)
        return f"`{method}`", *map(passes, models), *losses

    header = "method | passes, afresh | passes, warm | held-out loss, afresh | held-out loss, warm"
    table("A refit after 5% more rows", header, map(row, ("auto", "nuclear")))


if __name__ == "__main__":
    main(startup, methods, large, wide, shop, attributes, warm)
