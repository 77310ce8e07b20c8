"""An unseen item is the average one at its price. The shops are simulated."""

import numpy as np
import polars as pl
import pytest
from scipy.special import softmax

import mmnl_cli
from mmnl_cli.errors import UsageError
from mmnl_cli.fitting.fit import open_likelihood
from mmnl_cli.fitting.settings import Settings
from mmnl_cli.fitting.warm_start import from_model

ITEMS = 42  # of which the last two are in no log
SLOPE = -3.0
NEW_PRICES = [2.0, 12.0]


def shop(quality_per_log_price, rows=6000, size=6):
    """A log, and each item's usual price and true intercept. Even and odd items never meet."""
    random = np.random.default_rng(0)
    usual = np.append(random.uniform(2, 12, ITEMS - 2), NEW_PRICES)
    own_parts = np.append(random.normal(0, 0.3, ITEMS - 2), [0, 0])
    intercepts = quality_per_log_price * np.log(usual / 6) + own_parts + 3.5
    parity = random.integers(2, size=rows)
    offers = 2 * random.random((rows, ITEMS // 2 - 1)).argsort(axis=1)[:, :size] + parity[:, None]
    prices = usual[offers] * random.lognormal(0, 0.15, offers.shape)
    utilities = np.pad(intercepts[offers] + SLOPE * np.log(prices), ((0, 0), (0, 1)))
    picks = (utilities + random.gumbel(size=utilities.shape)).argmax(axis=1)
    choices = np.pad(offers, ((0, 0), (0, 1)), constant_values=-1)[np.arange(rows), picks]
    columns = {
        "type": random.integers(20, size=rows),
        "category": parity,
        "choice": pl.Series(choices).replace(-1, None),
        "assortment": pl.Series(offers).arr.to_list(),
        "price": pl.Series(prices).arr.to_list(),
    }
    return pl.DataFrame(columns), usual, intercepts


@pytest.fixture(scope="module", params=[False, True], ids=["plain", "by category"])
def fitted(request, tmp_path_factory):
    log, usual, intercepts = shop(quality_per_log_price=2.5)
    path = tmp_path_factory.mktemp("trend") / "model.parquet"
    mmnl_cli.fit(log, features=["log(price)"], by_category=request.param).save(path)
    return mmnl_cli.Model.load(path), usual, intercepts


def chances(model, items, prices, type="0"):
    row = {"type": type, "assortment": list(items), "price": list(prices)}
    return mmnl_cli.predict(model, pl.DataFrame([row]))["probability"].to_numpy()[: len(items)]


def revenues_of(items, usual):
    return pl.DataFrame({"item": items, "revenue": usual[items], "price": usual[items], "category": "0"})


@pytest.mark.parametrize("type", ["0", "a stranger"])
def test_a_cheap_and_a_dear_newcomer_get_about_their_true_shares(fitted, type):
    model, usual, intercepts = fitted
    items = [0, 2, 4, 6, 40, 41]
    truth = softmax(np.append(intercepts[items] + SLOPE * np.log(usual[items]), 0))[:-1]
    assert np.log(chances(model, items, usual[items], type) / truth)[-2:] == pytest.approx([0, 0], abs=0.45)


def test_the_file_gives_an_unseen_items_utility(fitted):
    model = fitted[0]
    rows = model.to_frame()
    items, feature = rows.filter(kind="item"), rows.filter(kind="feature")
    coefficient = feature["pooled"].item()
    if model.by_category:
        items = items.filter(category="0")
        coefficient += model.categories.deviations[0, 0]
    intercept = (items["pooled"] - items["pooled_trend"]).mean()
    utility = intercept + np.log(3) * (coefficient + feature["pooled_trend"].item())
    known, unseen = chances(model, ["0", "new"], [5.0, 3.0], "a stranger")
    assert np.log(unseen / (1 - known - unseen)) == pytest.approx(utility)


def test_plans_and_what_ifs_value_it_as_predict_does(fitted):
    model, usual, _ = fitted
    items = [0, 2, 40]
    revenues = revenues_of(items, usual)
    plan = mmnl_cli.recommend(model, revenues, types=["0"], include=items).sort(pl.col("item").cast(int))
    assert plan["probability"].to_numpy() == pytest.approx(chances(model, items, usual[items]))
    change = mmnl_cli.whatif(model, revenues, types=["0"], plan=revenues[:2].select("item"), add=["40"])
    assert change.filter(item="40")["share_after"].item() == pytest.approx(plan["probability"][-1])


def test_its_price_cannot_be_both_its_quality_and_a_lever(fitted):
    model, usual, _ = fitted
    revenues = revenues_of([0, 2, 40], usual)
    with pytest.raises(UsageError, match="'40', which the model has not seen"):
        mmnl_cli.whatif(model, revenues, plan=revenues.select("item"), prices={"40": 2.5})


def test_there_is_no_trend_where_price_says_nothing_of_quality():
    log, _, _ = shop(quality_per_log_price=0)
    assert "trend" not in mmnl_cli.fit(log, features=["log(price)"]).to_frame().columns


def test_a_refit_of_the_types_values_it_as_predict_does():
    log, usual, _ = shop(quality_per_log_price=2.5)
    model = mmnl_cli.fit(log, features=["log(price)"])
    prices = usual[[0, 41]].tolist()
    visit = pl.DataFrame([{"type": "0", "choice": "41", "assortment": ["0", "41"], "price": prices}])
    with open_likelihood([visit], Settings(freeze_items=True), model) as likelihood:
        loss = likelihood.gradient(from_model(likelihood.summary, model).matrix).loss
    assert np.exp(-loss) == pytest.approx(chances(model, [0, 41], prices)[1], rel=1e-4)
