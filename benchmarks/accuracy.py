"""How close the default fit comes to the truth on simulated logs, and how it predicts real ones."""

import numpy as np
import polars as pl
from harness import REAL_LOGS, real_data, sections, table

import mmnl_cli
from mmnl_cli.logs.simulate import Simulation

CASES = [
    (100, 2, 10**4),
    (1000, 2, 30_000),
    (1000, 2, 10**5),
    (4000, 2, 10**6),
    (500, 25, 10**5),
    (500, 25, 10**6),
]
SEEDS = range(3)


def draw(size, rank, observations, seed=0, **options):
    simulation = Simulation(size, size, rank, seed=seed, **options)
    return simulation, pl.concat(simulation.log(observations))


def limit(truth, log):
    """√(r (m + n − r) / Σ p (1 − p)): the error of an efficient unbiased estimator that knows the rank."""
    sample = log[:50_000]
    p = mmnl_cli.predict(truth, sample)["probability"].to_numpy()
    information = (p * (1 - p)).sum() * len(log) / len(sample)
    return np.sqrt(truth.rank * (len(truth.types) + len(truth.items) - truth.rank) / information)


def rmse(model, truth):
    return mmnl_cli.evaluate(model, truth=truth)["rmse"]


def simulated():
    def row(size, rank, observations):
        limits, paper, ours, ranks = [], [], [], []
        for seed in SEEDS:
            simulation, log = draw(size, rank, observations, seed)
            truth, model = simulation.truth(), mmnl_cli.fit(log)
            limits.append(limit(truth, log))
            paper.append(rmse(mmnl_cli.fit(log, method="nuclear", rank=2 * rank), truth) / limits[-1])
            ours.append(rmse(model, truth) / limits[-1])
            ranks.append(str(model.rank))
        ratios = (f"{x:.3f}×" for x in (np.mean(paper), np.mean(ours), max(ours)))
        return f"{size:,}", rank, f"{observations:,}", f"{np.mean(limits):.3f}", *ratios, ", ".join(ranks)

    header = (
        "types = items",
        "rank",
        "observations",
        "limit",
        "`nuclear`",
        "`auto`",
        "its worst seed",
        "ranks found",
    )
    table("RMSE as a multiple of the limit, over 3 seeds", header, (row(*case) for case in CASES))


def threshold():
    def row(size, rank, observations):
        errors = []
        for seed in SEEDS:
            simulation, log = draw(size, rank, observations, seed)
            fits = {"method": "pooled"}, {"method": "nuclear", "rank": 2 * rank}, {}
            errors.append([rmse(mmnl_cli.fit(log, **settings), simulation.truth()) for settings in fits])
        return f"{size:,}", rank, f"{observations:,}", *(f"{error:.2f}" for error in np.mean(errors, axis=0))

    header = "types = items", "rank", "observations", "`pooled`", "`nuclear`", "`auto`"
    cases = (4000, 2, 30_000), (100, 25, 10_000)
    table(f"RMSE near the threshold, over {len(SEEDS)} seeds", header, (row(*case) for case in cases))


def real():
    logs = real_data() / "logs"

    def row(name):
        train, test = logs / f"{name}.train.parquet", logs / f"{name}.test.parquet"
        model = mmnl_cli.fit(train)
        scores = mmnl_cli.evaluate(model, test)
        paper = mmnl_cli.evaluate(mmnl_cli.fit(train, method="nuclear"), test)
        losses = scores["log_loss_pooled"], paper["log_loss"], scores["log_loss"]
        return f"`{name}`", *(f"{x:.4f}" for x in losses), model.rank

    header = "log", "`pooled`", "`nuclear`", "`auto`", "rank"
    table("Held-out log loss on real logs", header, map(row, REAL_LOGS))


def awkward_log(spectrum, *, power, popularity, seed, size=500, observations=150_000):
    """A log, and the log loss of the truth on its last third."""
    random = np.random.default_rng(seed)
    spectrum = np.asarray(spectrum) / max(np.linalg.norm(spectrum), 1e-9)
    tastes = random.normal(size=(size, len(spectrum))) * spectrum @ random.normal(size=(len(spectrum), size))
    frequencies = 1 / np.arange(1, size + 1) ** power
    types = random.choice(size, observations, p=frequencies / frequencies.sum())
    keys = random.exponential(size=(observations, size)) / frequencies
    items = keys.argpartition(10, axis=1)[:, :10]
    utilities = (tastes + popularity * random.normal(size=size))[types[:, None], items]
    chosen = np.arange(observations), (utilities + random.gumbel(size=items.shape)).argmax(axis=1)
    losses = np.log(np.exp(utilities).sum(axis=1)) - utilities[chosen]
    log = pl.DataFrame({"type": types, "choice": items[chosen], "assortment": pl.Series(items).arr.to_list()})
    return log, losses[observations * 2 // 3 :].mean()


def awkward():
    truths = {
        "rank 3, power-law types and items": {"spectrum": [1, 1, 1], "power": 1, "popularity": 0.5},
        "100 factors that fall as 1/k": {"spectrum": 1 / np.arange(1, 101), "power": 0, "popularity": 0.5},
        "100 that fall as 1/√k": {"spectrum": np.arange(1, 101) ** -0.5, "power": 0, "popularity": 0.5},
        "the same, with power laws": {"spectrum": np.arange(1, 101) ** -0.5, "power": 1, "popularity": 0.5},
        "no differences between types": {"spectrum": [0], "power": 0, "popularity": 1},
        "the same, with power laws ": {"spectrum": [0], "power": 1, "popularity": 1},
    }

    def row(name):
        log, floor = awkward_log(**truths[name], seed=0)
        train, test = log[:100_000], log[100_000:]
        models = [mmnl_cli.fit(train, method=method) for method in ("pooled", "nuclear", "auto")]
        losses = [mmnl_cli.evaluate(model, test)["log_loss"] for model in models]
        return name.strip(), *(f"{x:.4f}" for x in (*losses, floor)), models[-1].rank

    header = "truth", "`pooled`", "`nuclear`", "`auto`", "the truth itself", "rank found"
    table("Held-out log loss: 500 × 500, 100,000 simulated observations", header, map(row, truths))


def revenue():
    from mmnl_cli.decisions.rules import Rules
    from mmnl_cli.evaluation.evaluate import evaluate

    def row(observations):
        simulation, log = draw(200, 2, observations, no_purchase_rate=0.3)
        question = {
            "truth": simulation.truth(),
            "revenues": simulation.revenues(),
            "rules": Rules(max_size=5),
        }
        models = (mmnl_cli.fit(log, method=method) for method in ("pooled", "mle", "nuclear", "auto"))
        return f"{observations:,}", *(
            f"{evaluate(model, **question)['revenue_share']:.1%}" for model in models
        )

    header = "observations", "`pooled`", "`mle`", "`nuclear`", "`auto`"
    table(
        "Share of the best revenue: 200 × 200, rank 2, at most 5 items",
        header,
        map(row, (10**4, 10**5, 10**6)),
    )


def sensitivities():
    def row(observations):
        simulation, log = draw(500, 2, observations, prices=True, no_purchase_rate=0.3)
        true, fitted = (
            model.features.intercepts[0] + model.types.factors @ model.features.factors[0]
            for model in (simulation.truth(), mmnl_cli.fit(log, features=["price"]))
        )
        figures = true.std(), np.sqrt(np.mean((true - fitted) ** 2)), np.corrcoef(true, fitted)[0, 1]
        return f"{observations:,}", *(f"{x:.3f}" for x in figures)

    header = "observations", "spread of the truth", "RMSE", "correlation"
    table("Each type's price sensitivity: 500 × 500, rank 2", header, map(row, (30_000, 300_000)))


if __name__ == "__main__":
    sections(
        simulated=simulated,
        threshold=threshold,
        real=real,
        awkward=awkward,
        revenue=revenue,
        sensitivities=sensitivities,
    )
