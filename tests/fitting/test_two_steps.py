"""Whether, then which: shops in which a plain logit would draw the wrong conclusions."""

from dataclasses import dataclass
from datetime import datetime, timedelta

import duckdb
import numpy as np
import polars as pl
import pytest
from scipy.special import expit, logsumexp, softmax

import mmnl_cli
from mmnl_cli import Model

PRICES = np.array([2.0, 3.0, 3.5, 4.0, 5.0])
ITEMS = list("abcde")
SLOPE = -2.5
WEEKS = 30
START = datetime(2024, 1, 1)
REVENUES = pl.DataFrame({"item": ITEMS, "revenue": PRICES, "price": PRICES})


@dataclass
class Shop:
    """Visitors first decide whether they need the category, which its offers sway by `pull`."""

    pull: float
    seed: int = 0
    stores: tuple[float, ...] = (0.0,)  # each one's level; the busier ones are dearer
    season: float = 0.0  # the height of a swell, during which most promotions run
    tastes: float = 0.0
    visits: int = 600  # in a store and week
    name: str = ""

    def buying(self, utilities, level=0.0):
        return expit(level - 1.5 + self.pull * (logsumexp(utilities, axis=-1) - np.log(len(ITEMS))))

    def log(self):
        random = np.random.default_rng(self.seed)
        swell = np.sin(np.pi * np.arange(WEEKS) / WEEKS) ** 2
        chances = 0.05 + 0.5 * swell**2 if self.season else np.full(WEEKS, 0.25)
        cuts = np.where(random.random((WEEKS, 5)) < chances[:, None], 0.65, 1)
        week, store, _ = np.indices((WEEKS, len(self.stores), self.visits)).reshape(3, -1)
        customer = random.integers(40, size=len(week)) + 40 * store
        level = np.array(self.stores)[store]
        prices = (PRICES * cuts[week] * np.exp(level / 5)[:, None]).round(2)
        tastes = self.tastes * random.normal(size=(customer.max() + 1, 1)) * np.linspace(-1, 1, 5)
        utilities = SLOPE * np.log(prices / PRICES) + tastes[customer]
        buys = random.random(len(week)) < self.buying(utilities, level + self.season * swell[week])
        taken = (utilities + random.gumbel(size=utilities.shape)).argmax(axis=1)
        ids = pl.Series([self.name + item for item in ITEMS])
        log = pl.DataFrame({"type": customer, "store": store, "price": pl.Series(prices).arr.to_list()})
        return log.with_columns(
            choice=pl.when(pl.Series(buys)).then(ids.gather(taken)),
            assortment=ids.to_list(),
            time=pl.lit(START) + pl.duration(weeks=pl.Series(week)),
            category=pl.lit(self.name),
        )

    def lost(self):
        """The share of one item's buyers who leave if it is dropped."""
        return (self.buying(np.zeros(5)) - self.buying(np.zeros(4))) / (self.buying(np.zeros(5)) / 5)


def fitted(log, **settings):
    return mmnl_cli.fit(log, features=["log(price)"], **settings)


def lost(model, item="a", revenues=REVENUES):
    table = mmnl_cli.whatif(model, revenues, drop=[item])
    fall = table["share_before"] - table["share_after"]
    return fall.filter(table["item"].is_not_null()).sum() / table.filter(item=item)["share_before"].item()


@pytest.fixture(scope="module")
def chain():
    log = Shop(0.3, stores=(0, 0.8, -0.5), season=1.2, tastes=1.0, visits=300).log()
    return log, fitted(log)


@pytest.mark.parametrize("pull", [0.15, 0.55])
def test_buyers_who_switch_are_not_lost(pull):
    shop = Shop(pull, visits=2000)
    model = fitted(shop.log())
    assert lost(model) == pytest.approx(shop.lost(), abs=0.08)
    assert model.features.intercepts[0] == pytest.approx(SLOPE, rel=0.06)


def test_plain_gives_the_plain_logit(chain):
    model = fitted(chain[0], plain=True)
    assert model.incidence is None
    assert fitted(chain[0], init=model).incidence is None


def test_stores_and_seasons_are_not_taken_for_prices(chain):
    _, model = chain
    assert model.features.intercepts[0] == pytest.approx(SLOPE, rel=0.1)
    assert model.incidence.dissimilarities[0] == pytest.approx(0.3, abs=0.15)


def test_forecasts_follow_each_store_and_month(chain):
    log, model = chain
    leaving = mmnl_cli.predict(model, log).filter(pl.col("item").is_null())["probability"]
    totals = log.with_columns(forecast=1 - leaving).group_by("store", pl.col("time").dt.month())
    totals = totals.agg(pl.sum("forecast"), pl.count("choice"))
    assert (np.abs(totals["forecast"] - totals["choice"]) < 3.5 * totals["choice"].sqrt()).all()


def test_a_type_is_forecast_in_its_usual_store(chain):
    log, model = chain
    rows = log.unique("type").drop("time")
    assert mmnl_cli.predict(model, rows).equals(mmnl_cli.predict(model, rows.drop("store")))


def test_the_saved_model_has_the_likelihood_that_was_fitted(chain, tmp_path):
    log, model = chain
    model.save(tmp_path / "model.parquet")
    saved = Model.load(tmp_path / "model.parquet")
    assert saved.info["format_version"] == 3
    assert log_loss(saved, log) == pytest.approx(model.info["statistics"]["log_loss"], rel=1e-5)


def log_loss(model, log):
    rows = mmnl_cli.predict(model, log)
    chosen = rows.filter(pl.col("item").eq_missing(log["choice"].gather(rows["observation"] - 1)))
    return -chosen["probability"].log().mean()


def test_the_formula_of_format_1_gives_the_nearest_plain_logit(chain):
    log, model = chain
    table = model.to_frame()  # noqa: F841, as the query reads it
    utilities = duckdb.sql(
        """SELECT t.id, i.intercept + list_dot_product(t.factors, i.factors)
               + ln(i.usual[1]) * (f.intercept + list_dot_product(t.factors, f.factors)) AS utility
           FROM "table" t, "table" i, "table" f
           WHERE t.kind = 'type' AND i.kind = 'item' AND f.kind = 'feature'"""
    ).pl()
    attraction = utilities.group_by("id").agg(pl.col("utility").exp().sum())["utility"]
    latest = log.filter(pl.col("time") >= START + timedelta(weeks=WEEKS - 4))
    assert (attraction / (1 + attraction)).mean() == pytest.approx(
        latest["choice"].is_not_null().mean(), rel=0.2
    )


def test_a_warm_start_and_frozen_items_keep_the_two_steps(chain):
    log, model = chain
    for settings in {}, {"freeze_items": True}:
        again = fitted(log, init=model, **settings)
        assert again.incidence.dissimilarities == pytest.approx(model.incidence.dissimilarities, abs=0.03)
        assert log_loss(again, log) == pytest.approx(log_loss(model, log), rel=5e-4)


def test_a_steady_plain_shop_gets_a_plain_model():
    assert fitted(Shop(1.0).log()).incidence is None


@pytest.mark.parametrize(("pull", "expected"), [(0.2, 0.2), (1.0, 1.0)])
def test_a_log_without_times_leaves_the_plain_logit_only_on_evidence(pull, expected):
    model = fitted(Shop(pull, tastes=1.0).log().drop("time", "store"))
    found = model.incidence.dissimilarities[0] if model.incidence else 1.0
    assert found == pytest.approx(expected, abs=0.15 * (pull < 1))


def test_a_shelf_that_never_changes_cannot_tell(caplog):
    log = Shop(0.2, visits=100).log().drop("price")
    model = mmnl_cli.fit(log)
    mmnl_cli.whatif(model, REVENUES, drop=["a"])
    assert model.incidence is None
    assert "--retention" in caplog.text


def test_categories_have_their_own_retention_and_lend_it_to_a_thin_one():
    shops = [
        Shop(0.15, 1, name="x", visits=1000),
        Shop(0.7, 2, name="y", visits=1000),
        Shop(0.4, 3, name="z", visits=8),
    ]
    log = pl.concat(shop.log() for shop in shops)
    model = fitted(log, by_category=True, history=True)
    incidence = model.incidence
    assert incidence.dissimilarities[:2] == pytest.approx([0.15, 0.7], abs=0.15)
    assert incidence.errors[2] < incidence.own_errors[2] / 1.5


def weekly_sales(slopes, pull, seed=0, stores=8):
    """Units by store and week, in which each item has its own elasticity and good and bad weeks."""
    random = np.random.default_rng(seed)
    count = len(slopes)
    shape = 60, stores, count
    zones = np.linspace(0, 0.2, stores)[:, None]  # the dearer stores are the larger
    log_prices = zones + np.log(np.where(random.random((60, 1, count)) < 0.3, 0.7, 1))
    utilities = slopes * log_prices + random.normal(0, 0.05, (60, 1, count))
    totals = 200 * np.exp(8 * zones[:, 0] + pull * logsumexp(utilities, axis=2))
    units = random.poisson(totals[..., None] * softmax(utilities, axis=2))
    week, store, item = np.indices(shape).reshape(3, -1)
    table = pl.DataFrame({"store": store, "item": pl.Series(ITEMS).gather(item), "units": units.ravel()})
    return table.with_columns(
        week=pl.lit(START) + pl.duration(weeks=pl.Series(week)),
        price=(3 * np.exp(log_prices)).round(2).ravel(),
    )


def test_items_of_weekly_sales_get_their_own_slopes():
    slopes = np.array([-1.5, -2, -2.5, -3, -4])
    model = fitted(mmnl_cli.prepare("sales", weekly_sales(slopes, 0.4)))
    assert model.features.intercepts + model.item_slopes[:, 0] == pytest.approx(slopes, abs=0.3)
    assert model.incidence.dissimilarities[0] == pytest.approx(0.4, abs=0.06)


def test_one_product_has_its_elasticity_and_its_units():
    sales = weekly_sales(np.array([-2.0]), 1.0)
    model = fitted(mmnl_cli.prepare("sales", sales))
    shelves = sales.select(type="store", assortment=pl.concat_list("item"), price=pl.concat_list("price"))
    forecast = mmnl_cli.predict(model, shelves, per="week").drop_nulls("item")["units"]
    assert model.features.intercepts[0] == pytest.approx(-2, rel=0.07)
    assert (forecast - sales["units"]).abs().sum() < 0.09 * sales["units"].sum()
