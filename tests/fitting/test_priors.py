"""Fits with attributes, against simulated truths."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from mmnl_cli import DataError, Model, UsageError
from mmnl_cli.fitting.stores import planning
from tests.fitting.oracle import model_loss, utilities
from tests.truths import Truth


@dataclass
class Shop:
    """A simulated shop, with both tables, and with types and items that its log lacks."""

    folder: Path
    train: pl.DataFrame
    test: pl.DataFrame

    @classmethod
    def draw(cls, folder, share, rows=12_000, **options):
        log = mmnl_cli.simulate(
            **{"types": 400, "items": 300, "rank": 2, "new_types": 100, "new_items": 50} | options,
            observations=rows + 10_000,
            attribute_share=share,
            **{
                name: folder / f"{name}.parquet"
                for name in ("truth", "item_attributes", "type_attributes", "new_log")
            },
        )
        return cls(folder, log[:rows], log[rows:])

    def file(self, name):
        return self.folder / f"{name}.parquet"

    @property
    def tables(self):
        return {name: self.file(name) for name in ("item_attributes", "type_attributes")}

    def progress_with_strangers(self, model, **tables):
        """How far the model gets from equal chances to the truth, for new types among new items."""
        truth = loss(self.file("truth"), self.file("new_log"))
        return (np.log(10) - loss(model, self.file("new_log"), **tables)) / (np.log(10) - truth)


def loss(model, log, **tables):
    return mmnl_cli.evaluate(model, log, **tables)["log_loss"]


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    return Shop.draw(tmp_path_factory.mktemp("shop"), share=0.95)


@pytest.fixture(scope="module")
def model(shop):
    return mmnl_cli.fit(shop.train, **shop.tables)


def test_attributes_close_half_the_gap_to_the_truth(shop, model):
    truth = loss(shop.file("truth"), shop.test)
    assert loss(model, shop.test) - truth < (loss(mmnl_cli.fit(shop.train), shop.test) - truth) / 2
    assert model.rank == 2


def test_new_types_choose_among_new_items_nearly_as_the_truth_has_them(shop, model):
    assert shop.progress_with_strangers(model) > 0.8


@pytest.mark.slow
def test_ids_that_come_after_the_fit_get_the_rows_that_they_would_have_got_in_it(shop, model):
    logged = {"item": shop.train["assortment"].explode(empty_as_null=False), "type": shop.train["type"]}
    tables = {
        f"{kind}_attributes": pl.read_parquet(shop.file(f"{kind}_attributes")).filter(
            pl.col(kind).is_in(ids.implode())
        )
        for kind, ids in logged.items()
    }
    smaller = mmnl_cli.fit(shop.train, **tables)
    assert not smaller.cold_items.any()
    late = shop.progress_with_strangers(smaller, **shop.tables)
    assert late == pytest.approx(shop.progress_with_strangers(model), abs=1e-4)


@pytest.mark.parametrize("share", [0, 0.6])
@pytest.mark.slow
def test_the_share_that_attributes_explain_is_found(tmp_path, share):
    shop = Shop.draw(tmp_path, share, rows=25_000)
    model = mmnl_cli.fit(shop.train, **shop.tables)
    for own_share in model.info["state"]["own_shares"].values():
        assert own_share == pytest.approx(1 - share, abs=0.15)
    assert loss(model, shop.test) < 1.002 * loss(mmnl_cli.fit(shop.train), shop.test)


@pytest.mark.slow
def test_useless_attributes_leave_a_new_type_about_as_well_served_as_by_the_pooled_model(tmp_path):
    shop = Shop.draw(tmp_path, share=0, items=12, rank=6, new_items=0, no_purchase_rate=0.5)
    model = mmnl_cli.fit(shop.train, type_attributes=shop.file("type_attributes"))
    scores = mmnl_cli.evaluate(model, shop.file("new_log"))
    assert scores["log_loss"] < 1.005 * scores["log_loss_pooled"]


@pytest.mark.slow
def test_new_items_get_the_share_that_such_items_have_on_average():
    """Half of the items are new, and the attribute tells little. They sell as well as the others."""
    truth = Truth.of(0, 5, 600, size=12)
    table = pl.DataFrame({"item": np.arange(600), "colour": np.tile(["red", "green", "blue"], 200)})
    old = Truth(truth.utilities[:, :300], truth.random, size=12)
    model = mmnl_cli.fit(old.log(4000), item_attributes=table)
    shares = mmnl_cli.predict(model, truth.log(1000)).group_by(pl.col("item").cast(int) >= 300)
    new, known = shares.agg(pl.col("probability").mean()).sort("item", descending=True)["probability"]
    assert new == pytest.approx(known, rel=0.15)


@pytest.mark.parametrize("method", ["auto", "pooled"])
def test_a_dear_brand_gets_the_credit_for_its_appeal_and_the_price_its_true_coefficient(method):
    random = np.random.default_rng(0)
    is_premium = np.arange(80) % 2
    appeal = 3 * is_premium + random.normal(scale=0.2, size=80)
    prices = 2 + 3 * is_premium + random.uniform(0, 0.3, 80)
    truth = Truth(np.tile(appeal, (10, 1)), random, slopes=np.full(10, -1.0), list_prices=prices)
    table = pl.DataFrame({"item": np.arange(82), "premium": np.append(is_premium, [0, 1]).astype(bool)})
    model = mmnl_cli.fit(truth.log(2000), method=method, features=["price"], item_attributes=table)
    plain, premium = model.items.intercepts[model.items.find(pl.Series(["80", "81"]))]
    assert premium - plain == pytest.approx(3, abs=0.2)
    [error] = model.features.details["standard_error"]
    assert abs(model.features.intercepts[0] + 1) < 2.5 * error < 0.1


@pytest.mark.slow
def test_shrinking_the_brands_does_not_flatten_the_price_where_better_brands_cost_more():
    coefficients = []
    for seed in range(10):
        random = np.random.default_rng(seed)
        brands = random.integers(20, size=60)
        appeal = random.normal(scale=0.7, size=20)[brands] + random.normal(scale=0.3, size=60)
        prices = (3 + appeal + random.normal(scale=0.2, size=60)).clip(min=0.5)
        log = Truth(appeal[None], random, slopes=np.array([-1.0]), list_prices=prices).log(1500)
        table = pl.DataFrame({"item": np.arange(60), "brand": [chr(ord("a") + brand) for brand in brands]})
        coefficients += [
            *mmnl_cli.fit(log, method="pooled", features=["price"], item_attributes=table).features.intercepts
        ]
    assert np.mean(coefficients) == pytest.approx(-1, abs=0.07)


def test_the_saved_rows_have_the_likelihood_that_the_fit_reports(shop, model, tmp_path):
    model.save(tmp_path / "model.parquet")
    saved = Model.load(tmp_path / "model.parquet")
    assert saved.info["format_version"] == 1
    assert model_loss(saved, shop.train) == pytest.approx(
        -model.info["statistics"]["log_likelihood"], rel=1e-5
    )


@pytest.mark.slow
def test_a_warm_start_keeps_the_tables_and_is_quick(shop, model):
    log = pl.concat([shop.train, shop.test[:1000]])
    warm = mmnl_cli.fit(log, init=model)
    cold = mmnl_cli.fit(log, **shop.tables)
    assert warm.info["convergence"]["passes"] < cold.info["convergence"]["passes"] / 2
    assert loss(warm, shop.test[1000:]) == pytest.approx(loss(cold, shop.test[1000:]), rel=2e-3)
    assert shop.progress_with_strangers(warm) > 0.8


@pytest.mark.slow
def test_a_warm_start_can_add_tables(shop, model):
    warm = mmnl_cli.fit(shop.train, init=mmnl_cli.fit(shop.train), **shop.tables)
    assert loss(warm, shop.test) == pytest.approx(loss(model, shop.test), rel=2e-3)


def test_frozen_items_fit_a_new_type_from_its_attributes_and_its_first_rows(shop, model):
    strangers = pl.read_parquet(shop.file("new_log"))
    first, later = strangers[:1000], strangers[1000:]
    refitted = mmnl_cli.fit(first, init=model, freeze_items=True)
    assert loss(refitted, later) < loss(model, later)
    np.testing.assert_array_equal(refitted.items.factors, model.items.factors)
    assert not refitted.cold_types[refitted.types.find(first["type"])].any()


@pytest.mark.slow
def test_a_log_on_disk_gives_the_same_model(shop, monkeypatch):
    monkeypatch.setattr(planning, "SHARD_OFFERS", 20_000)
    in_memory, on_disk = (
        mmnl_cli.fit(shop.train, memory_limit=limit, rank=7, **shop.tables)
        for limit in (None, planning.BASELINE + 2e6)
    )
    np.testing.assert_array_equal(utilities(on_disk), utilities(in_memory))


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        ({"method": "nuclear"}, "cannot learn from --item-attributes"),
        ({"method": "mle"}, "cannot learn from --item-attributes"),
        ({"method": "pooled"}, "cannot learn from --type-attributes"),
        ({"method": "pooled", "type_attributes": None, "penalty": 0.1}, "Drop --lambda"),
    ],
)
def test_methods_that_cannot_use_a_table_refuse_it(shop, flags, advice):
    with pytest.raises(UsageError, match=advice):
        mmnl_cli.fit(shop.train, **shop.tables | flags)


def test_a_table_of_other_ids_is_refused(shop):
    table = pl.DataFrame({"item": ["A-1", "A-2", "A-3"], "brand": ["x", "x", "y"]})
    with pytest.raises(DataError, match=r"no item in common.*A-1"):
        mmnl_cli.fit(shop.train, item_attributes=table)
