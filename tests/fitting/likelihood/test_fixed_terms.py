"""The kernels under the nested rule, items' own slopes, weights for periods and hidden segments."""

import numpy as np
import polars as pl
import pytest
from scipy.special import expit, log_expit, logsumexp, softmax

from mmnl_cli.fitting.fit import open_likelihood
from mmnl_cli.fitting.likelihood.mixture_kernel import Mixture
from mmnl_cli.fitting.likelihood.passes import FixedTerms
from mmnl_cli.fitting.settings import Settings
from mmnl_cli.fitting.stores.local_store import LocalStore
from tests.fitting.likelihood.twin import (
    assert_close,
    assert_matches_finite_differences,
    laid_out,
    random_matrix,
    repeating_log,
    with_derived_features,
)

LAYOUTS = ["by type", "dense", "by choice set"]
STORE_LEVELS = {"north": 0.7, "south": -0.4, None: 0.1}


@pytest.fixture(scope="module")
def log():
    log = repeating_log(3, no_purchase=True, timed=True, types=6, rows=200)
    random = np.random.default_rng(0)
    stores = pl.Series(list(STORE_LEVELS)).gather(random.integers(3, size=len(log)))
    return log.with_columns(store=stores, sampling_offset=random.choice([0.5, 1.5], len(log)))


def likelihood_of(log, layout, dissimilarity):
    with (
        laid_out(layout),
        open_likelihood([log], Settings(features=["x", "y"], weights="counts")) as likelihood,
    ):
        summary = likelihood.summary
        stores = np.array([[STORE_LEVELS[store] for store in [*summary.store_ids, None]]])
        likelihood.fixed = FixedTerms(np.array([dissimilarity]), stores, np.sin(np.arange(7.0))[None])
        return likelihood


def nested_losses(log, summary, matrix, dissimilarity, slopes=None):
    """Each row's loss, as that of whether it buys and then of which item it takes."""
    losses = []
    for row in log.iter_rows(named=True):
        tastes = matrix[summary.type_ids.index_of(row["type"])]
        items = [summary.item_ids.index_of(item) for item in row["assortment"]]
        values = (np.array([row["x"], row["y"]]).T - summary.feature_means) / summary.feature_scales
        utilities = (matrix[summary.item_rows][items] + values @ matrix[summary.feature_rows]) @ tastes
        if slopes is not None:
            utilities += (values * slopes[items]).sum(axis=1)
        log_odds = dissimilarity * logsumexp(utilities) - matrix[summary.no_purchase_row] @ tastes
        log_odds += STORE_LEVELS[row["store"]] + np.sin(row["time"]) + row["sampling_offset"]
        if row["choice"] is None:
            losses.append(-log_expit(-log_odds))
        else:
            chosen = utilities[row["assortment"].index(row["choice"])]
            losses.append(logsumexp(utilities) - chosen - log_expit(log_odds))
    return log["weight"].to_numpy() * losses


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dissimilarity", [0.0, 0.3, 1.0])
def test_the_loss_is_that_of_two_steps_and_the_gradient_its_slope(log, layout, dissimilarity):
    likelihood = likelihood_of(log, layout, dissimilarity)
    matrix = random_matrix(likelihood.summary, 2, dtype=float)
    expected = nested_losses(log, likelihood.summary, matrix, dissimilarity).sum()
    assert likelihood.gradient(matrix).loss == pytest.approx(expected, rel=1e-6)
    assert likelihood.gradient(matrix.astype(np.float32)).loss == pytest.approx(expected, rel=1e-5)
    assert_matches_finite_differences(likelihood, matrix, 2)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_scores_give_the_log_odds_of_each_row(log, layout):
    def whether(shard, scores):
        log_odds = scores[0].log_odds[shard.choice_rows]
        losses = -log_expit(np.where(shard.is_purchase, log_odds, -log_odds))
        return pl.DataFrame({"loss": shard.choice_weights[0] * losses})

    likelihood = likelihood_of(log, layout, 0.3)
    matrix = random_matrix(likelihood.summary, 2)
    matrix[likelihood.summary.item_rows] = matrix[likelihood.summary.feature_rows] = 0
    which = log.drop_nulls("choice").select(pl.col("weight") * pl.col("assortment").list.len().log())
    expected = nested_losses(log, likelihood.summary, matrix, 0.3).sum() - which.sum().item()
    assert likelihood.tabulate([matrix], whether)["loss"].sum() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_periods_can_be_weighted(log, layout):
    likelihood = likelihood_of(log, layout, 0.3)
    weights = np.array([0, 0.1, 0.5, 1, 0, 2, 1])
    likelihood.fixed = likelihood.fixed._replace(period_weights=weights)
    matrix = random_matrix(likelihood.summary, 2)
    expected = nested_losses(log, likelihood.summary, matrix, 0.3) @ weights[log["time"]]
    assert likelihood.gradient(matrix).loss == pytest.approx(expected, rel=1e-5)


def test_items_have_slopes_of_their_own(log):
    likelihood = likelihood_of(log, "by choice set", 0.3)
    summary = likelihood.summary
    matrix = random_matrix(summary, 2, dtype=float)
    slopes = np.random.default_rng(1).normal(0, 0.3, (len(summary.item_ids), 2))
    likelihood.fixed = likelihood.fixed._replace(slopes=slopes)
    sums = likelihood.slope_gradient(matrix)
    assert sums.loss == pytest.approx(nested_losses(log, summary, matrix, 0.3, slopes).sum(), rel=1e-6)

    step = np.random.default_rng(2).normal(0, 1e-5, slopes.shape)
    above, below = (nested_losses(log, summary, matrix, 0.3, slopes + way).sum() for way in (step, -step))
    assert (sums.rows[:, 1:] * step).sum() == pytest.approx((above - below) / 2, rel=1e-4)


def mixture_loss(log, summary, matrix, offsets, log_shares, levels, scales):
    """The loss of a sample of visits, each by a random segment, from the probabilities of all its options."""
    scale, dissimilarity, outside_scale = scales[0]
    loss = 0.0
    for row in log.iter_rows(named=True):
        tastes = matrix[summary.type_ids.index_of(row["type"])]
        items = [summary.item_ids.index_of(item) for item in row["assortment"]]
        values = (np.array([row["x"], row["y"]]).T - summary.feature_means) / summary.feature_scales
        utilities = (matrix[summary.item_rows][items] + values @ matrix[summary.feature_rows]) @ tastes
        utilities = scale * utilities[:, None] + offsets[items]
        buying = np.ones(offsets.shape[1])
        if summary.no_purchase:
            outside = (
                matrix[summary.no_purchase_row] @ tastes - STORE_LEVELS[row["store"]] - np.sin(row["time"])
            )
            buying = expit(dissimilarity * logsumexp(utilities, axis=0) - outside_scale * outside + levels[0])
        chances = np.vstack(
            [softmax(utilities, axis=0) * buying, (1 - buying) / np.exp(row["sampling_offset"])]
        )
        chances = chances @ softmax(np.append(1, tastes[:2]) @ log_shares)
        loss -= row["weight"] * np.log(
            chances[[*row["assortment"], None].index(row["choice"])] / chances.sum()
        )
    return loss


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("no_purchase", [True, False])
def test_the_loss_of_segments_is_that_of_their_mixture_and_the_gradient_its_slope(log, layout, no_purchase):
    log = log if no_purchase else log.drop_nulls("choice")
    likelihood = likelihood_of(log, layout, 0.3)
    if not no_purchase:
        likelihood.fixed = FixedTerms()
    summary = likelihood.summary
    matrix = random_matrix(summary, 2)
    random = np.random.default_rng(0)
    terms = [random.normal(size=(rows, 16)) for rows in (len(summary.item_ids), 3, 1)] + [
        np.array([[1.3, 0.6, 1.2]])
    ]
    singles = [values.astype(np.float32) for values in (np.exp(terms[0]), *terms[1:3])]
    loss, *gradients, _ = likelihood.mix(matrix, Mixture(*singles, terms[3], 1))
    assert loss == pytest.approx(mixture_loss(log, summary, matrix, *terms), rel=1e-5)

    for which, gradient in enumerate(gradients):
        step = random.normal(0, 1e-5, gradient.shape)
        above, below = (
            mixture_loss(log, summary, matrix, *terms[:which], terms[which] + way, *terms[which + 1 :])
            for way in (step, -step)
        )
        assert (gradient * step).sum() == pytest.approx((above - below) / 2, rel=2e-3, abs=1e-9)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_sample_for_segments_stands_for_every_type(layout):
    """Each of three types takes an item of its own, so a sample that skipped one would show it."""
    random = np.random.default_rng(0)
    types = np.arange(9000) % 3
    values = pl.Series(random.normal(size=(len(types), 3))).arr.to_list()
    log = pl.DataFrame({"type": types, "choice": types, "x": values}).with_columns(assortment=[0, 1, 2])
    with laid_out(layout), open_likelihood([log], Settings(features=["x"])) as likelihood:
        matrix = 0 * random_matrix(likelihood.summary, 2)
        matrix[likelihood.summary.type_rows, 2] = 1
        terms = np.ones((3, 8), np.float32), np.zeros((1, 8), np.float32), np.zeros((1, 8), np.float32)
        sums = likelihood.mix(matrix, Mixture(*terms, np.ones((1, 3)), stride=4))
    rows = sums.loss / np.log(3)
    assert rows == pytest.approx(len(log) / 4, rel=0.1)
    assert rows / 3 - sums.offsets.sum(axis=1) == pytest.approx(len(log) / 12, rel=0.2)


@pytest.mark.parametrize("dissimilarity", [0.0, 0.3])
def test_a_pooled_pass_over_rows_with_a_history_follows_every_fixed_term(log, dissimilarity):
    with with_derived_features(LocalStore):
        likelihood = likelihood_of(log, "by choice set", dissimilarity)
    summary = likelihood.summary
    slopes = np.random.default_rng(1).normal(0, 0.3, (len(summary.item_ids), 2))
    likelihood.fixed = likelihood.fixed._replace(
        slopes=slopes, period_weights=np.array([0, 0.1, 0.5, 1, 0, 2, 1])
    )
    matrix = random_matrix(summary, 2)
    matrix[summary.type_rows] = matrix[0]
    expected, sums = (likelihood.gradient(matrix, pooled=pooled) for pooled in (False, True))
    assert sums.loss == pytest.approx(expected.loss, rel=1e-6)
    assert_close(sums.rows[summary.v_rows], expected.rows[summary.v_rows], 1e-5)
