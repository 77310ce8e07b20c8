"""mmnl beside its peers, in one run. `make bench` installs them."""

import itertools
import json
import os
import sys

import numpy as np
import polars as pl
from harness import REAL_LOGS, ROOT, cases, main, mmnl, real_data, real_log, run, scratch, table
from peers.logits import items_of, long_form
from peers.mixed_logit import mixed_logit_losses
from scipy import sparse
from synthetic import simulate

import mmnl_cli
from mmnl_cli import Model

PEERS = ROOT / "benchmarks" / "peers"
LIBRARIES = {"jax": "JAX + optax", "torch": "PyTorch"}
READ_AND_STOP = "import os, sys, numba, polars; polars.read_parquet(sys.argv[1]); os._exit(0)"


def autodiff_rows(folder, log, rank, peers):
    fit, path = ("fit", log, "--method", "nuclear", "--rank", rank), folder / "model.parquet"
    mmnl(*fit, "--tol", 1e-8, "-o", path)
    best = Model.load(path).info
    optimum, ours = best["statistics"]["objective"], mmnl(*fit, "-o", path, repeats=3)

    def figures(done):
        return f"{done.seconds:.1f}", f"{done.gigabytes:.2f}", f"{done.seconds / ours.seconds:.1f}×"

    gap = Model.load(path).info["statistics"]["objective"] / optimum - 1
    yield f"mmnl, which ended {gap:.0e} above", rank, *figures(ours)[:2], ""
    idle = run(sys.executable, "-c", READ_AND_STOP, log, repeats=3)
    yield "no fit: only the imports, and reading the log", "", *figures(idle)
    for library, form in peers:
        problem = log, rank, best["settings"]["lambda"], optimum * (1 + 1e-4), path
        peer = run(sys.executable, PEERS / "autodiff.py", f"{library}-{form}", *problem)
        yield f"{LIBRARIES[library]}, {form}", rank, *figures(peer)


def autodiff_table(size, observations, peers_by_rank):
    with scratch() as folder:
        log = folder / "log.parquet"
        simulate(size, size, 2, observations, output=log)
        header = f"{size:,} × {size:,}, to within 1e-4 of the optimum | rank | seconds | GB | against mmnl"
        rows = (autodiff_rows(folder, log, rank, peers) for rank, peers in peers_by_rank.items())
        table("Problem (10)", header, itertools.chain.from_iterable(rows))


def autodiff():
    dense = [("jax", "dense"), ("torch", "dense")]
    autodiff_table(4000, 10**6, {4: [("jax", "gather"), *dense], 50: dense})


def autodiff_large():
    autodiff_table(20_000, 10**7, {4: [("jax", "gather"), ("jax", "dense")], 50: [("jax", "dense")]})


def bemb():
    def row(name):
        train, test = real_log(name)
        with scratch() as folder:
            ours = mmnl("fit", train, "-o", folder / "model.parquet", repeats=2)
            loss = mmnl_cli.evaluate(Model.load(folder / "model.parquet"), test)["log_loss"]
        peer = json.loads(run(os.environ["BEMB_PYTHON"], PEERS / "bemb_fit.py", train, test).output)
        times = f"{ours.seconds:.1f}", f"{peer['tuning'] + peer['fitting']:.0f}", f"{peer['fitting']:.0f}"
        return f"`{name}`", f"{loss:.4f}", f"{peer['log_loss']:.4f}", *times

    header = "log | mmnl | BEMB | mmnl, seconds | BEMB, seconds | of which its last fit"
    table("Held-out log loss beside BEMB", header, map(row, cases(REAL_LOGS)))


def pooled():
    def rows(folder, items):
        log, path = folder / "log.parquet", folder / "model.parquet"
        simulate(1, items, 1, 100_000, assortment_size=5, output=log)
        ours = mmnl("fit", log, "--method", "pooled", "--lambda", 0, "-o", path, repeats=3)
        likelihood = mmnl_cli.evaluate(Model.load(path), log)["log_likelihood"]
        yield "mmnl", items, f"{likelihood:.2f}", f"{ours.seconds:.1f}", ""
        for name in "xlogit", "choix":
            peer = run(sys.executable, PEERS / "logits.py", name, log, repeats=2)
            yield (
                name,
                items,
                f"{float(peer.output):.2f}",
                f"{peer.seconds:.1f}",
                f"{peer.seconds / ours.seconds:.1f}×",
            )

    with scratch() as folder:
        header = "tool | items | log-likelihood | seconds | against mmnl"
        table("One logit, 100,000 observations", header, itertools.chain(rows(folder, 10), rows(folder, 40)))


def standard_errors():
    from xlogit import MultinomialLogit

    exports = real_data() / "exports"
    preparations = {
        "yogurt": (
            ("price", "feat"),
            "yogurt_wide.csv --type-col id --feature price.{item} --feature feat.{item}",
        ),
        "swissmetro": (
            ("minutes", "cost"),
            "swissmetro.csv.gz --choice-col CHOICE --code 1=TRAIN --code 2=SM --code 3=CAR --where PURPOSE=1 "
            "--where PURPOSE=3 --where CHOICE=1 --where CHOICE=2 --where CHOICE=3 --type-col GA "
            "--available-col {item}_AV --feature minutes={item}_TT --feature cost={item}_CO",
        ),
    }

    def rows(folder, name):
        features, (file, *flags) = preparations[name][0], preparations[name][1].split()
        mmnl("prepare", "wide", exports / file, *flags, "-o", folder / "log.parquet")
        log = pl.read_parquet(folder / "log.parquet")
        if name == "swissmetro":  # a season ticket makes the trains free
            paid = pl.col("assortment").list.eval((pl.element() == "CAR").cast(pl.Float64))
            paid = pl.when(type="1").then(paid).otherwise(paid * 0 + 1)
            log = log.with_columns(pl.col("minutes") / 100, pl.col("cost") * paid / 100)
        ours, peer = mmnl_cli.fit(log, method="pooled", penalty=0, features=features), MultinomialLogit()
        peer.fit(**long_form(log, items_of(log), features), verbose=0, num_hess=True)
        likelihood = f"{mmnl_cli.evaluate(ours, log)['log_likelihood']:.3f}"
        fitted = ours.to_frame().filter(kind="feature")
        for k, feature in enumerate(features):
            figures = fitted["intercept"][k], fitted["standard_error"][k], peer.stderr[k]
            yield f"{name}, `{feature}`", likelihood, *(f"{x:.5f}" for x in figures)

    with scratch() as folder:
        header = "data and feature | log-likelihood | coefficient | standard error | xlogit's"
        table(
            "The pooled logit with features", header, (r for name in preparations for r in rows(folder, name))
        )


def prices():
    def row(name):
        train, test = real_log(name)
        ours = [mmnl_cli.evaluate(mmnl_cli.fit(train, features=f), test)["log_loss"] for f in ([], ["price"])]
        peer = mixed_logit_losses(pl.read_parquet(train), pl.read_parquet(test))
        return f"`{name}`", *(f"{loss:.4f}" for loss in (*ours, *peer))

    header = "log | `auto` | `auto --feature price` | xlogit, population | xlogit, given each type's history"
    table("Held-out log loss with prices", header, map(row, cases(["yogurt", "margarine", "camera"])))


def implicit_ranking(train, test, **settings):
    """Accuracy and mean reciprocal rank of ALS on counts of choices, among the items that were on offer."""
    from implicit.als import AlternatingLeastSquares

    both = pl.concat([train, test])
    types, items = pl.Enum(both["type"].unique().sort()), pl.Enum(items_of(both))

    def codes(labels, vocabulary):
        return labels.cast(vocabulary).to_physical().to_numpy()

    cells = codes(train["type"], types), codes(train["choice"], items)
    counts = sparse.csr_matrix((np.ones(len(train)), cells), (len(types.categories), len(items.categories)))
    model = AlternatingLeastSquares(random_state=0, num_threads=1, **settings)
    model.fit(counts, show_progress=False)
    offers = test.with_row_index().explode("assortment")
    users, rows = (
        model.user_factors[codes(offers["type"], types)],
        model.item_factors[codes(offers["assortment"], items)],
    )
    offers = offers.with_columns(score=(users * rows).sum(axis=1))
    ranks = offers.with_columns(pl.col("score").rank("random", descending=True, seed=0).over("index"))
    ranks = ranks.filter(pl.col("assortment") == pl.col("choice"))["score"]
    return (1 / ranks).mean(), (ranks == 1).mean()


def implicit():
    grid = [
        {"factors": factors, "regularization": ridge, "alpha": alpha}
        for factors, ridge, alpha in itertools.product((2, 4, 8, 16), (0.1, 1, 10, 30), (1, 5))
    ]

    def row(name):
        train, test = (
            pl.read_parquet(path).select("type", "choice", "assortment") for path in real_log(name)
        )
        ours = mmnl_cli.evaluate(mmnl_cli.fit(train), test)
        if train["choice"].has_nulls():  # no purchase is one more item
            nothing = pl.col("choice").fill_null(""), pl.concat_list("assortment", pl.lit(""))
            train, test = train.with_columns(nothing), test.with_columns(nothing)
        shuffled, cut = train.sample(fraction=1, shuffle=True, seed=0), len(train) // 5
        best = max(grid, key=lambda settings: implicit_ranking(shuffled[cut:], shuffled[:cut], **settings))
        reciprocal, accuracy = implicit_ranking(train, test, **best)
        figures = ours["accuracy"], accuracy, ours["reciprocal_rank"], reciprocal
        return f"`{name}`", *(f"{x:.3f}" for x in figures)

    header = "log | accuracy, mmnl | implicit | reciprocal rank, mmnl | implicit"
    table("Ranking held-out choices", header, map(row, cases(REAL_LOGS)))


if __name__ == "__main__":
    main(autodiff, autodiff_large, bemb, pooled, standard_errors, prices, implicit)
