"""Hierarchical Bayes, on a simulated conjoint survey and on real ones."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import polars as pl
import pytest
from scipy.special import log_softmax, logsumexp

import mmnl_cli
from mmnl_cli.fitting import auto
from mmnl_cli.fitting.mcmc import Heterogeneity, Langevin, Momentum
from mmnl_cli.fitting.tuning import Tuning
from tests.truths import Truth

PEOPLE = 300
LEVELS = (4, 3, 3, 2)


@dataclass
class Survey:
    """Every profile of four attributes, and people whose part-worths are independent and normal."""

    table: pl.DataFrame
    dummies: np.ndarray  # (items, levels)
    means: np.ndarray  # (levels,)
    train: pl.DataFrame
    test: pl.DataFrame

    def best_possible_loss(self):
        """That of the posterior predictive under the true population, by importance sampling."""
        draws = (self.means + np.random.default_rng(0).normal(size=(6000, len(self.means)))) @ self.dummies.T

        def log_probabilities(rows):
            offers = np.array(rows["assortment"].to_list())
            chosen = (offers == rows["choice"].to_numpy()[:, None]).argmax(axis=1)
            return log_softmax(draws[:, offers], axis=2)[:, np.arange(len(rows)), chosen]

        losses = []
        for person, rows in self.train.group_by("type"):
            weights = log_softmax(log_probabilities(rows).sum(axis=1))
            losses += [
                *-logsumexp(weights[:, None] + log_probabilities(self.test.filter(type=person[0])), axis=0)
            ]
        return np.mean(losses)


@pytest.fixture(scope="module")
def survey():
    random = np.random.default_rng(0)
    profiles = np.array(list(product(*map(range, LEVELS))))
    table = pl.DataFrame(
        {name: np.array(list("wxyz"))[column] for name, column in zip("abcd", profiles.T, strict=True)}
    )
    dummies = table.to_dummies().to_numpy()
    means = random.normal(size=dummies.shape[1])
    truth = Truth((means + random.normal(size=(PEOPLE, len(means)))) @ dummies.T, random, size=3)
    return Survey(table.with_row_index("item"), dummies, means, truth.log(8), truth.log(8))


@pytest.fixture(scope="module")
def model(survey):
    return mmnl_cli.fit(survey.train, item_attributes=survey.table)


def loss(model, log):
    return mmnl_cli.evaluate(model, log)["log_loss"]


@pytest.mark.slow
def test_the_plain_formula_is_about_as_good_as_knowing_the_population(survey, model):
    assert model.info["settings"]["solver"] == "mcmc"
    assert loss(model, survey.test) < 1.015 * survey.best_possible_loss()


def test_its_probabilities_are_neither_too_sure_nor_too_shy(survey, model):
    choices = survey.test["choice"].cast(pl.String).gather(np.arange(len(survey.test)).repeat(3))
    offers = mmnl_cli.predict(model, survey.test).with_columns(chosen=pl.col("item") == choices)
    favourites = offers.filter(pl.col("probability") > 0.5)
    assert favourites["chosen"].mean() == pytest.approx(favourites["probability"].mean(), abs=0.025)


@pytest.mark.slow
def test_the_order_of_the_log_hardly_matters(survey, model):
    backwards = mmnl_cli.fit(survey.train.reverse(), item_attributes=survey.table.reverse())
    assert loss(backwards, survey.test) == pytest.approx(loss(model, survey.test), rel=2e-3)


@pytest.mark.slow
def test_a_warm_start_goes_straight_to_the_chain(survey, model):
    warm = mmnl_cli.fit(survey.train, init=model)
    assert warm.info["settings"]["solver"] == "mcmc"
    assert warm.info["convergence"]["passes"] < 0.7 * model.info["convergence"]["passes"]
    assert loss(warm, survey.test) == pytest.approx(loss(model, survey.test), rel=0.01)


def test_people_who_come_later_are_fitted_nearly_as_well_against_frozen_items(survey, model):
    newcomers = pl.col("type") + PEOPLE
    refitted = mmnl_cli.fit(survey.train.with_columns(newcomers), init=model, freeze_items=True)
    assert loss(refitted, survey.test.with_columns(newcomers)) < 1.01 * loss(model, survey.test)


@pytest.mark.slow
def test_people_who_never_waver_among_many_levels_do_not_break_the_chain(monkeypatch):
    monkeypatch.setattr(auto, "TUNING", Tuning(weak_signal=1))  # or their one clear factor needs no chain
    random = np.random.default_rng(0)
    table = pl.DataFrame(
        {"price": random.uniform(1, 9, 400), "shade": random.integers(60, size=400)}
    ).with_row_index("item")
    slopes = random.choice([-30, 30], size=100)
    truth = Truth(np.outer(slopes, table["price"]), random, size=2)
    model = mmnl_cli.fit(
        truth.log(10), item_attributes=table.with_columns(shade="no. " + pl.col("shade").cast(str))
    )
    assert model.info["settings"]["solver"] == "mcmc"
    assert loss(model, truth.log(10)) < 0.2


def test_the_dynamics_draw_from_a_normal_distribution_whatever_their_masses():
    random = np.random.default_rng(0)
    covariance = np.array([[2.0, 0.9], [0.9, 1.0]])
    axes, _ = np.linalg.qr(random.normal(size=(2, 2)))
    dynamics = Langevin(np.full((4000, 2), [1.0, 3.0]), 0.8, axes)
    momentum = Momentum(pl.Series(range(4000)), 2, random)
    points = np.zeros((4000, 2))
    for _ in range(80):
        points += dynamics.step(points @ np.linalg.inv(covariance), momentum)
    np.testing.assert_allclose(np.cov(points.T), covariance, rtol=0.08)


def test_the_population_of_known_part_worths_is_recovered():
    random = np.random.default_rng(0)
    covariance = np.array([[4.0, 1.0, 0.0], [1.0, 1.0, -0.2], [0.0, -0.2, 0.25]])
    tastes = random.multivariate_normal([1, 2, 3], covariance, size=5000)
    population = Heterogeneity.around(tastes, np.ones(5000), np.arange(3), None)
    for _ in range(10):
        population = population.next_draw(tastes, random)
    np.testing.assert_allclose(np.linalg.inv(population.precision), covariance, rtol=0.1, atol=0.05)
    np.testing.assert_allclose(population.mean, [1, 2, 3], atol=0.12)


# The held-out log loss of bayesm's rhierMnlRwMixture, which benchmarks/conjoint.py runs.
@pytest.mark.parametrize(
    ("name", "features", "bayesm"),
    [("camera", [], 0.7022), ("icecream", [], 1.5796), ("cars_us", ["price", "opCost", "accelTime"], 0.6666)],
)
def test_real_surveys_are_within_two_percent_of_bayesm(real_data, name, features, bayesm):
    stem = real_data / "conjoint" / name
    model = mmnl_cli.fit(f"{stem}.train.parquet", item_attributes=f"{stem}.items.csv", features=features)
    assert loss(model, f"{stem}.test.parquet") < 1.02 * bayesm
