"""The default estimator, against simulated truths and real logs."""

import json

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from mmnl_cli.fitting import auto, variational
from mmnl_cli.fitting.variational import damped
from tests.fitting.oracle import rows_log, simulated, utilities
from tests.truths import Truth


def rmse(model, truth):
    return np.sqrt(np.mean((utilities(model) - utilities(truth)) ** 2))


@pytest.mark.parametrize(
    ("size", "rank", "observations"),
    [(100, 2, 10_000), pytest.param(150, 10, 60_000, marks=pytest.mark.slow)],
)
def test_it_finds_the_rank_and_beats_the_papers_estimator(size, rank, observations):
    truth, log = simulated(size, size, rank, observations, seed=11)
    model = mmnl_cli.fit(log)
    assert model.rank == rank
    assert rmse(model, truth) < 0.9 * rmse(mmnl_cli.fit(log, method="nuclear", rank=2 * rank), truth)
    assert f"{rank} factors" in model.info["finding"]


@pytest.mark.slow
def test_error_falls_as_the_root_of_the_observations():
    errors = []
    for observations in 20_000, 320_000:
        truth, log = simulated(80, 80, 2, observations)
        errors.append(rmse(mmnl_cli.fit(log), truth))
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.2)


@pytest.mark.slow
def test_the_reported_gain_is_what_new_rows_show():
    log = simulated(60, 40, 2, 40_000)[1]
    model = mmnl_cli.fit(log[:10_000])
    scores, statistics = mmnl_cli.evaluate(model, log[10_000:]), model.info["statistics"]
    assert 0 < statistics["validation_gain_se"] < statistics["validation_gain"] / 10
    assert statistics["validation_gain"] == pytest.approx(
        scores["log_loss_pooled"] - scores["log_loss"], abs=3 * statistics["validation_gain_se"]
    )


@pytest.mark.parametrize(
    "seed", [0, pytest.param(1, marks=pytest.mark.slow), pytest.param(2, marks=pytest.mark.slow)]
)
def test_types_that_do_not_differ_get_the_pooled_model(seed):
    log = simulated(1, 30, 1, 8000, seed=seed)[1].with_columns(type=pl.int_range(pl.len()) % 200)
    model = mmnl_cli.fit(log)
    assert model.rank == 0
    assert "pooled model" in model.info["finding"]
    np.testing.assert_allclose(utilities(model), utilities(mmnl_cli.fit(log, method="pooled")), atol=1e-4)


@pytest.mark.slow
def test_power_law_frequencies_leave_no_idle_factors():
    truth, random = simulated(150, 150, 3, 1)[0], np.random.default_rng(0)
    frequencies = 1 / np.arange(1, 151)
    types = random.choice(150, 30_000, p=frequencies / frequencies.sum())
    items = (random.exponential(size=(30_000, 150)) / frequencies).argpartition(8, axis=1)[:, :8]
    best = (utilities(truth)[types[:, None], items] + random.gumbel(size=items.shape)).argmax(axis=1)
    log = pl.DataFrame(
        {"type": types, "choice": items[np.arange(30_000), best], "assortment": items.tolist()}
    )
    assert mmnl_cli.fit(log).rank == 3


def test_a_tiny_log_with_plain_differences_is_personalised():
    table = utilities(mmnl_cli.fit(rows_log("a,x,x|y|z b,y,x|y|z " * 15)))
    assert table.argmax(axis=1).tolist() == [0, 1]


def test_rank_is_an_upper_bound():
    assert mmnl_cli.fit(simulated(40, 40, 5, 20_000)[1], rank=3).rank == 3


@pytest.mark.parametrize(
    "name", ["camera", "camera_brandprice", "grocery", "margarine", "maxdiff", "spire", "yogurt"]
)
def test_real_logs_are_within_two_percent_of_the_best_reference(real_data, name):
    logs = real_data / "logs"
    references = json.loads((logs / "references.json").read_text())[name]
    best = min(references[method] for method in ("pooled", "paper", "tuned", "empirical_bayes"))
    scores = mmnl_cli.evaluate(mmnl_cli.fit(logs / f"{name}.train.parquet"), logs / f"{name}.test.parquet")
    assert scores["log_loss"] < 1.02 * best
    assert scores["log_loss"] < scores["log_loss_pooled"]


@pytest.mark.parametrize(("rank", "rows"), [(2, 150), (20, 25)])
@pytest.mark.slow
def test_the_posterior_and_the_omitted_variance_together_account_for_the_error(rank, rows):
    truth = Truth.of(0, 200, 30, tastes=1.0, rank=rank, level=-1, size=6, no_purchase=True)
    model = mmnl_cli.fit(truth.log(rows))
    types, items = model.types, model.items
    error = utilities(model) - truth.utilities[types.ids.cast(int)][:, items.ids.cast(int)]
    variance = model.info["statistics"]["unseen_variance"]
    if model.rank:
        variance += (
            types.details["variance"] @ (items.factors**2).T + types.factors**2 @ items.details["variance"].T
        )
    assert np.mean(variance) == pytest.approx(np.mean(error**2), rel=0.4)


def test_an_items_step_moves_its_utilities_by_a_bounded_amount(monkeypatch):
    """A quarter of the types buy one item almost always, which a fit's first iterations do not expect."""
    truth = Truth.of(0, 40, 60, size=30)
    truth.utilities[np.arange(10), np.arange(10)] += 8
    largest = {"plain": 0, "damped": 0}

    def watched(posterior, steps, gradient):
        summary = posterior.summary
        shortened = damped(posterior, steps, gradient)
        for name, own in ("plain", steps), ("damped", shortened):
            moves = (own * gradient)[summary.item_rows] @ posterior.means[summary.type_rows].T
            squares = np.average(moves**2, axis=1, weights=summary.information[summary.type_rows])
            largest[name] = max(largest[name], np.sqrt(squares.max()))
        return shortened

    monkeypatch.setattr(variational, "damped", watched)
    mmnl_cli.fit(truth.log([150] * 10 + [10] * 30))
    assert largest["damped"] < 1 < largest["plain"]


@pytest.mark.slow
def test_a_hopeless_shrinkage_is_given_up_early(monkeypatch):
    log = Truth.of(0, 500, 500, tastes=1, size=10).log(200)
    model = mmnl_cli.fit(log)
    monkeypatch.setattr(auto, "ITERATIONS_BETWEEN_SCORES", auto.TRIAL_ITERATIONS)
    patient = mmnl_cli.fit(log)
    assert model.to_frame().equals(patient.to_frame())
    assert model.info["convergence"]["passes"] < patient.info["convergence"]["passes"]
