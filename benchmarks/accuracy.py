"""How close a fit comes to the truth on simulated logs, and how well it predicts real ones."""

import functools

import numpy as np
import polars as pl
from harness import REAL_LOGS, cases, main, real_log, save_figure, scaled, scratch, table
from matplotlib.figure import Figure
from scipy.special import logsumexp
from synthetic import draw_log, simulate

import mmnl_cli

SEEDS = cases(range(3))
LARGEST_MLE = 500  # types and items
STYLES = {
    "mle": {"color": "#999999", "marker": "s", "label": "mle (a logit for each type)"},
    "nuclear": {"color": "#0072B2", "marker": "^", "label": "nuclear (the paper's estimator)"},
    "auto": {"color": "#D55E00", "marker": "o", "label": "auto"},
    "limit": {"color": "black", "linestyle": ":", "label": "limit for an unbiased estimator"},
}


def log_and_truth(size, rank, observations, **options):
    """Simulate a log with `size` types and as many items. Returns it and the true model."""
    with scratch() as folder:
        log = simulate(size, size, rank, observations, truth=folder / "truth.parquet", **options)
        return log, mmnl_cli.Model.load(folder / "truth.parquet")


def statistical_limit(log, truth):
    """√(r (m + n − r) / Σ p (1 − p)): the error of an efficient unbiased estimator that knows the rank."""
    sample = log[:50_000]
    p = mmnl_cli.predict(truth, sample)["probability"].to_numpy()
    information = (p * (1 - p)).sum() * len(log) / len(sample)
    return np.sqrt(truth.rank * (len(truth.to_frame()) - truth.rank) / information)


def recovery(size, rank, observations, methods, seed=0):
    """Each method's RMSE on one simulated log, with the `limit` and the `rank` that the last one found."""
    log, truth = log_and_truth(size, rank, observations, seed=seed)
    found = {}
    for method in methods:
        model = mmnl_cli.fit(log, method=method, rank=2 * rank if method == "nuclear" else None)
        found[method] = mmnl_cli.evaluate(model, truth=truth)["rmse"]
    return found | {"limit": statistical_limit(log, truth), "rank": model.rank}


def log_loss(model, log):
    return mmnl_cli.evaluate(model, log)["log_loss"]


def simulated():
    def row(size, rank, observations):
        runs = pl.DataFrame([recovery(size, rank, observations, ("nuclear", "auto"), seed) for seed in SEEDS])
        nuclear, auto = runs["nuclear"] / runs["limit"], runs["auto"] / runs["limit"]
        ratios = (f"{ratio:.3f}×" for ratio in (nuclear.mean(), auto.mean(), auto.max()))
        ranks = ", ".join(map(str, runs["rank"]))
        return f"{size:,}", rank, f"{observations:,}", f"{runs['limit'].mean():.3f}", *ratios, ranks

    problems = [
        (100, 2, 10**4),
        (1000, 2, 30_000),
        (1000, 2, 10**5),
        (4000, 2, 10**6),
        (500, 25, 10**5),
        (500, 25, 10**6),
    ]
    header = "types = items | rank | observations | limit | `nuclear` | `auto` | its worst seed | ranks found"
    table("RMSE as a multiple of the limit", header, (row(*problem) for problem in cases(problems)))


def threshold():
    methods = "pooled", "nuclear", "auto"

    def row(size, rank, observations):
        runs = pl.DataFrame([recovery(size, rank, observations, methods, seed) for seed in SEEDS])
        return f"{size:,}", rank, f"{observations:,}", *(f"{runs[method].mean():.2f}" for method in methods)

    problems = cases([(4000, 2, 30_000), (100, 25, 10_000)])
    header = "types = items | rank | observations | `pooled` | `nuclear` | `auto`"
    table("RMSE near the detection threshold", header, (row(*problem) for problem in problems))


@functools.cache
def plotted_errors(size, rank, observations):
    methods = ("mle", "nuclear", "auto") if size <= LARGEST_MLE else ("nuclear", "auto")
    errors = recovery(size, rank, observations, methods)
    return {name: errors[name] for name in (*methods, "limit")}


def error_by_observations(sizes, counts):
    """Figure 1 of Kallus and Udell."""
    figure = Figure(figsize=(11, 6), layout="constrained")
    axes = figure.subplots(2, len(sizes), sharex=True, sharey=True, squeeze=False)
    for row, rank in zip(axes, (2, 25), strict=True):
        for axis, size in zip(row, sizes, strict=True):
            for errors in pl.DataFrame([plotted_errors(size, rank, count) for count in counts]):
                axis.loglog(counts, errors, markersize=4, **STYLES[errors.name])
            axis.set(title=f"{size:,} × {size:,}, rank {rank}", ylim=(0.01, 20))
            axis.grid(alpha=0.3)
    figure.supxlabel("observations")
    figure.supylabel("RMSE of the utilities")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def error_by_observations_per_type(sizes, per_type):
    """Figure 2 of Kallus and Udell."""
    figure = Figure(figsize=(11, 4), layout="constrained")
    axes = figure.subplots(1, 3, sharex=True, sharey=True)
    for axis, method in zip(axes, ("mle", "nuclear", "auto"), strict=True):
        for size, marker in zip(sizes, "os^D", strict=False):
            errors = pl.DataFrame([plotted_errors(size, 2, size * count) for count in per_type])
            if method in errors:
                axis.loglog(per_type, errors[method], marker=marker, fillstyle="none", label=f"{size:,}")
        axis.loglog(per_type, errors["limit"], color="black", linestyle=":", label="limit")
        axis.set(title=f"{method}, rank 2", xlabel="observations for each type")
        axis.grid(alpha=0.3)
    axes[0].set_ylabel("RMSE of the utilities")
    axes[-1].legend(title="types = items")
    return figure


def figures():
    sizes = cases([100, 500, 1000, 4000])
    counts = cases([10**4, 30_000, 10**5, 300_000, 10**6])
    per_type = cases([10, 25, 100, 250])
    save_figure(error_by_observations(sizes, counts), "error_by_observations.png")
    save_figure(error_by_observations_per_type(sizes, per_type), "error_by_observations_per_type.png")


def real():
    def row(name):
        train, test = real_log(name)
        model = mmnl_cli.fit(train)
        scores = mmnl_cli.evaluate(model, test)
        nuclear = log_loss(mmnl_cli.fit(train, method="nuclear"), test)
        losses = scores["log_loss_pooled"], nuclear, scores["log_loss"]
        return f"`{name}`", *(f"{loss:.4f}" for loss in losses), model.rank

    header = "log | `pooled` | `nuclear` | `auto` | rank"
    table("Held-out log loss on real logs", header, map(row, cases(REAL_LOGS)))


def awkward_log(spectrum, power, popularity, size=500):
    """Simulate a log with each row's true `loss`.

    `spectrum` has the factors' relative strengths, and `popularity` is the spread of the items' intercepts.
    The kth type and the kth item occur in proportion to k to the minus `power`.
    """
    observations = scaled(150_000)
    random = np.random.default_rng(0)
    spectrum = np.asarray(spectrum) / max(np.linalg.norm(spectrum), 1e-9)
    tastes = random.normal(size=(size, len(spectrum))) * spectrum @ random.normal(size=(len(spectrum), size))
    frequencies = 1 / np.arange(1, size + 1) ** power
    types = random.choice(size, observations, p=frequencies / frequencies.sum())
    keys = random.exponential(size=(observations, size)) / frequencies
    offers = keys.argpartition(10, axis=1)[:, :10]
    truth = tastes + popularity * random.normal(size=size)
    utilities = truth[types[:, None], offers]
    log = draw_log(random, types, offers, utilities, no_purchase=False)
    return log.with_columns(loss=logsumexp(utilities, axis=1) - truth[types, log["choice"]])


def awkward():
    k = np.arange(1, 101)
    truths = [
        ("rank 3, power-law types and items", [1, 1, 1], 1, 0.5),
        ("100 factors that fall as 1/k", 1 / k, 0, 0.5),
        ("100 that fall as 1/√k", k**-0.5, 0, 0.5),
        ("the same, with power laws", k**-0.5, 1, 0.5),
        ("no differences between types", [0], 0, 1),
        ("the same, with power laws", [0], 1, 1),
    ]

    def row(name, *truth):
        log = awkward_log(*truth)
        cut = len(log) * 2 // 3
        train, test = log[:cut], log[cut:]
        models = [mmnl_cli.fit(train, method=method) for method in ("pooled", "nuclear", "auto")]
        losses = [*(log_loss(model, test) for model in models), test["loss"].mean()]
        return name, *(f"{loss:.4f}" for loss in losses), models[-1].rank

    header = "truth | `pooled` | `nuclear` | `auto` | the truth itself | rank found"
    table("Held-out log loss under awkward truths", header, (row(*truth) for truth in cases(truths)))


def revenue():
    def row(observations):
        with scratch() as folder:
            revenues = folder / "revenues.parquet"
            log, truth = log_and_truth(200, 2, observations, no_purchase_rate=0.3, revenues=revenues)
            models = (mmnl_cli.fit(log, method=method) for method in ("pooled", "mle", "nuclear", "auto"))
            scores = [
                mmnl_cli.evaluate(model, truth=truth, revenues=revenues, max_size=5) for model in models
            ]
        return f"{observations:,}", *(f"{score['revenue_share']:.1%}" for score in scores)

    header = "observations | `pooled` | `mle` | `nuclear` | `auto`"
    table("Share of the best revenue", header, map(row, cases([10**4, 10**5, 10**6])))


def price_coefficients(model):
    """Each type's coefficient of the model's one feature, in the order of their ids."""
    rows = model.to_frame().sort("id")
    feature = rows.filter(kind="feature").row(0, named=True)
    return feature["intercept"] + np.array(rows.filter(kind="type")["factors"].to_list()) @ feature["factors"]


def sensitivities():
    def row(observations):
        log, truth = log_and_truth(500, 2, observations, prices=True, no_purchase_rate=0.3)
        true, fitted = price_coefficients(truth), price_coefficients(mmnl_cli.fit(log, features=["price"]))
        results = true.std(), np.sqrt(np.mean((true - fitted) ** 2)), np.corrcoef(true, fitted)[0, 1]
        return f"{observations:,}", *(f"{result:.3f}" for result in results)

    header = "observations | spread of the truth | RMSE | correlation"
    table("Each type's price coefficient", header, map(row, cases([30_000, 300_000])))


def attribute_losses(share, seed):
    """Held-out losses without attributes, with them and of the truth, and the score of a cold start."""
    with scratch() as folder:
        tables = {name: folder / f"{name}.parquet" for name in ("item_attributes", "type_attributes")}
        truth, new = folder / "truth.parquet", folder / "new.parquet"
        options = {"new_types": 500, "new_items": 200, "new_log": new, "truth": truth}
        log = simulate(2000, 1000, 3, 120_000, attribute_share=share, seed=seed, **options, **tables)
        train, test = log[: len(log) // 2], log[len(log) // 2 :]
        model = mmnl_cli.fit(train, **tables)
        uniform = np.log(10)
        cold_start = (uniform - log_loss(model, new)) / (uniform - log_loss(truth, new))
        return log_loss(mmnl_cli.fit(train), test), log_loss(model, test), log_loss(truth, test), cold_start


def attributes():
    def row(share):
        *losses, cold_start = np.mean([attribute_losses(share, seed) for seed in SEEDS], axis=0)
        return f"{share:.0%}", *(f"{loss:.4f}" for loss in losses), f"{cold_start:.0%}"

    header = "share that follows attributes | ids alone | with attributes | the truth | new among new"
    table("Held-out log loss with attributes", header, map(row, cases([0, 0.5, 0.8, 0.9, 0.95, 1])))


def random_attributes(kind, ids, random):
    ids = ids.unique().sort()
    columns = {
        "colour": random.choice(["red", "green", "blue", "grey"], len(ids)),
        "size": random.normal(size=len(ids)),
        "flag": random.random(len(ids)) < 0.5,
    }
    return pl.DataFrame({kind: ids} | columns)


def noise():
    def row(name):
        train, test = map(pl.read_parquet, real_log(name))
        plain = log_loss(mmnl_cli.fit(train), test)
        changes = []
        for random in map(np.random.default_rng, SEEDS):
            items = random_attributes("item", train["assortment"].explode(empty_as_null=False), random)
            types = random_attributes("type", train["type"], random)
            model = mmnl_cli.fit(train, item_attributes=items, type_attributes=types)
            changes.append(log_loss(model, test) / plain - 1)
        return f"`{name}`", f"{np.mean(changes):+.2%}", f"{max(changes):+.2%}"

    header = "log | with noise | its worst seed"
    table("Real logs with random attributes", header, map(row, cases(REAL_LOGS)))


if __name__ == "__main__":
    main(simulated, threshold, figures, real, awkward, revenue, sensitivities, attributes, noise)
