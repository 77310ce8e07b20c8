"""Whole commands at scale: start-up, the cost of `auto`, growth, out of core, and warm refits."""

import os
import sys

import numpy as np
import polars as pl
from harness import ROOT, mmnl, quickest, run, scratch, sections, simulate, table
from kernel import loaded, random_matrix
from prepare import write_till_lines

import mmnl_cli
from mmnl_cli import Model


def passes(path):
    return Model.load(path).info["convergence"]["passes"]


def startup():
    samples = ROOT / "sample_data"
    with scratch() as folder:
        model = folder / "model.parquet"
        commands = {
            "`fit`": ("fit", samples / "visits.csv", "-o", model),
            "`recommend`": ("recommend", model, "--revenues", samples / "revenues.csv", "--max-size", 3),
        }
        os.environ["NUMBA_CACHE_DIR"] = str(folder / "cache")
        firsts = [mmnl(*command).seconds for command in commands.values()]

        os.environ["NUMBA_CACHE_DIR"] = str(folder / "image")
        compiling = mmnl("compile").seconds
        compiled = [mmnl(*command).seconds for command in commands.values()]
        times = np.full(3, np.inf)
        for _ in range(15):
            runs = [run(sys.executable, "-c", "import polars, numba"), *(mmnl(*c) for c in commands.values())]
            times = np.minimum(times, [each.seconds for each in runs])
        del os.environ["NUMBA_CACHE_DIR"]
    rows = [("`import polars, numba`", "", "", f"{times[0]:.2f}", "")] + [
        (name, f"{first:.1f}", f"{after:.2f}", f"{later:.2f}", f"{later / times[0]:.2f}×")
        for name, first, after, later in zip(commands, firsts, compiled, times[1:], strict=True)
    ]
    header = "command", "first run", "first after `mmnl compile`", "later runs", "against the import"
    table("Start-up on the sample, in seconds", header, rows)
    print(f"\n`mmnl compile` took {compiling:.0f} s.")


def methods():
    with scratch() as folder:
        log, model, rows = folder / "log.parquet", folder / "model.parquet", []
        simulate(log, 4000, 4000, 2, 10**6)
        for flags in "--method nuclear", "--method nuclear --rank 4", "--method auto", "--method pooled":
            fit = mmnl("fit", log, *flags.split(), "-o", model, repeats=3)
            rows.append((f"`{flags}`", f"{fit.seconds:.1f}", f"{fit.gigabytes:.2f}", passes(model)))
    table("4,000 × 4,000, rank 2, a million observations", ("fit", "seconds", "GB", "passes"), rows)


def large():
    with scratch() as folder:
        small, big, truth = (folder / name for name in ("small.parquet", "big.parquet", "truth.parquet"))
        simulate(small, 50_000, 20_000, 8, 10**6)
        drawn = mmnl("simulate", "--types", 50_000, "--items", 20_000, "--rank", 8, "--observations", 10**7,
                     "--truth", truth, "-o", big)  # fmt: skip
        print(f"\nSimulating 10 million observations: {drawn.seconds:.1f} s, {drawn.gigabytes:.2f} GB")

        def row(log, flags):
            model = folder / "model.parquet"
            fit, fitted = mmnl("fit", log, *flags.split(), "-o", model), Model.load(model)
            error = mmnl_cli.evaluate(fitted, truth=Model.load(truth))["rmse"]
            figures = f"{fit.seconds:.0f}", f"{fit.gigabytes:.2f}", passes(model), fitted.rank
            statistics = fitted.info["statistics"]
            offers = f"{statistics['offers'] / 1e6:.0f} million"
            return offers, f"`{flags}`", *figures, f"{statistics['objective']:.7f}", f"{error:.3f}"

        nuclear, limited = "--method nuclear --rank 8", " --memory-limit 1GB"
        fits = [
            (small, nuclear),
            *((big, m + extra) for m in (nuclear, "--method auto") for extra in ("", limited)),
        ]
        header = "offers", "fit", "seconds", "GB", "passes", "rank", "objective", "RMSE"
        table("50,000 types × 20,000 items, rank 8", header, (row(*fit) for fit in fits))

        with loaded(small) as few, loaded(big) as many:
            matrices = random_matrix(few, 8), random_matrix(many, 8)
            times = quickest(lambda: few.gradient(matrices[0]), lambda: many.gradient(matrices[1]), repeats=5)
        print(
            f"\nA pass: {times[0] * 1e3:.0f} and {times[1] * 1e3:.0f} ms, {times[1] / times[0]:.1f}× as long"
        )
        scored = mmnl("evaluate", folder / "model.parquet", big)
        print(f"Evaluating 100 million offers: {scored.seconds:.0f} s, {scored.gigabytes:.2f} GB")


def wide():
    with scratch() as folder:
        log, model, revenues = (folder / name for name in ("log.parquet", "model.parquet", "revenues.csv"))
        simulate(log, 10**6, 10**5, 2, 10**7, "--no-purchase-rate", 0.3, "--revenues", revenues)
        runs = {
            "`fit`": mmnl("fit", log, "-o", model),
            "`recommend --max-size 10`": mmnl(
                "recommend", model, "--revenues", revenues, "--max-size", 10, "-o", folder / "out.parquet"
            ),
        }
        print(f"\n{Model.load(model).info['finding']}")
    rows = ((name, f"{each.seconds:.0f}", f"{each.gigabytes:.2f}") for name, each in runs.items())
    table("A million types × 100,000 items, 10 million observations", ("command", "seconds", "GB"), rows)


def shop():
    def rows(folder):
        export, log, model = folder / "till.csv", folder / "log.parquet", folder / "model.parquet"
        first = {}
        for lines in 100_000, 1_000_000:
            write_till_lines(export, lines)
            sampled = "--by-category", "--top", 20, "--no-purchase-sample", 4
            mmnl("prepare", "transactions", export, *sampled, "-q", "-o", log)
            observations = pl.scan_parquet(log).select(pl.len()).collect().item()
            for flags in "--history", "--history --by-category":
                arguments = "fit", log, *flags.split(), "-q", "-o", model
                fit = mmnl(*arguments, repeats=2)
                ratio = fit.seconds / first.setdefault(flags, fit.seconds)
                figures = f"{fit.seconds:.1f}", f"{ratio:.1f}×", f"{fit.gigabytes:.2f}", passes(model)
                yield f"{observations:,}", f"`{flags}`", *figures

    with scratch() as folder:
        header = "observations", "fit", "seconds", "against the first", "GB", "passes"
        table("Ten times the rows of a till log", header, rows(folder))


def warm():
    with scratch() as folder:
        log = pl.read_parquet(simulate(folder / "log.parquet", 4000, 4000, 2, 1_200_000))
    today, test = log[:1_000_000], log[1_000_000:]
    # The last twentieth brings 40 new types and 4 new items.
    known = (pl.col("type") > "t0040") & (pl.col("assortment").list.min() > "i0004")
    yesterday = today[:970_000].filter(known)
    today = pl.concat([yesterday, today[-len(yesterday) // 20 :]])

    def row(method):
        cold = mmnl_cli.fit(today, method=method)
        fits = cold, mmnl_cli.fit(today, init=mmnl_cli.fit(yesterday, method=method))
        losses = (f"{mmnl_cli.evaluate(model, test)['log_loss']:.4f}" for model in fits)
        return f"`{method}`", *(model.info["convergence"]["passes"] for model in fits), *losses

    header = "method", "passes, afresh", "passes, warm", "held-out loss, afresh", "held-out loss, warm"
    table("A refit after 5% more rows: 4,000 × 4,000", header, map(row, ("auto", "nuclear")))


if __name__ == "__main__":
    sections(startup=startup, methods=methods, large=large, wide=wide, shop=shop, warm=warm)
