"""Coefficients of features: against truths, dense Hessians and published fits."""

import logging

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from mmnl_cli import DataError
from tests.fitting.oracle import Dense, model_loss, ragged_log, sensitivities, simulated

WITH_FEATURES = pytest.mark.parametrize("method", ["auto", "nuclear", "pooled"])


def priced(**options):
    return simulated(20, 15, 2, 5000, prices=True, **options)[1]


@pytest.mark.slow
def test_each_types_sensitivity_is_recovered():
    truth, log = simulated(100, 40, 2, 60_000, prices=True, no_purchase_rate=0.2)
    true, fitted = sensitivities(truth), sensitivities(mmnl_cli.fit(log, features=["price"]))
    assert np.sqrt(np.mean((fitted - true) ** 2)) < 0.25 * true.std()


@WITH_FEATURES
@pytest.mark.parametrize("no_purchase_rate", [0, 0.3])
@pytest.mark.slow
def test_units_change_nothing_but_the_coefficient(method, no_purchase_rate):
    log = priced(no_purchase_rate=no_purchase_rate)
    other = log.with_columns(pl.col("price") * 1e4 + 1e9)
    model, rescaled = (mmnl_cli.fit(each, method=method, features=["price"]) for each in (log, other))
    assert -model.info["statistics"]["log_likelihood"] == pytest.approx(model_loss(model, log), rel=1e-6)
    assert model_loss(rescaled, other) == pytest.approx(model_loss(model, log), rel=1e-5)
    np.testing.assert_allclose(sensitivities(rescaled) * 1e4, sensitivities(model), atol=1e-3)


@pytest.mark.parametrize("no_purchase", [False, True])
def test_pooled_standard_errors_are_those_of_the_dense_hessian(no_purchase):
    log = ragged_log(0, no_purchase=no_purchase, features=("x", "y"), rows=400)
    model = mmnl_cli.fit(log, method="pooled", penalty=0, features=["x", "y"], weights="counts")
    dense = Dense(log, model.types.ids, model.items.ids, ("x", "y"))
    options = dense.offered.shape[1]
    table = np.tile(np.pad(model.items.intercepts, (0, int(no_purchase))), (len(model.types), 1))
    p = dense.evaluate(table, sensitivities(model))[1]
    design = np.concatenate([dense.values, np.tile(np.eye(options)[1:, None], (1, len(log), 1))])
    design -= (design * p).sum(axis=2, keepdims=True)
    hessian = np.einsum("t,tj,atj,btj->ab", dense.weights, p, design, design)
    expected = np.sqrt(np.diag(np.linalg.inv(hessian))[:2])
    np.testing.assert_allclose(model.features.details["standard_error"], expected, rtol=2e-3)


def test_the_latest_value_follows_time_and_not_the_order_of_rows():
    log = pl.DataFrame(
        {
            "type": "a",
            "choice": ["x", "y", "y"],
            "assortment": [["x", "y"], ["x", "y"], ["y", "z"]],
            "cost": [[1.0, 2.0], [4.0, 3.0], [5.0, 6.0]],
            "time": [2, 3, 1],
        }
    )
    for frame, expected in (log, [4, 3, 6]), (log.drop("time"), [4, 5, 6]):
        assert mmnl_cli.fit(frame, features=["cost"]).items.details["latest"][:, 0].tolist() == expected


def test_features_that_cannot_be_identified_are_explained(caplog):
    log = priced().with_columns(
        weather=pl.col("price") * 0 + pl.int_range(pl.len()) % 7,
        size=pl.col("assortment").list.eval(pl.element().str.slice(1).cast(pl.Float64)),
        again=pl.col("price") * 2,
    )
    with pytest.raises(DataError, match=r"'weather'.*never varies within an assortment"):
        mmnl_cli.fit(log, features=["weather"])
    with pytest.raises(DataError, match=r"'size'.*fixed for each item.*intercept"):
        mmnl_cli.fit(log, features=["size"])
    with caplog.at_level(logging.WARNING):
        model = mmnl_cli.fit(log, method="pooled", features=["price", "again"])
    assert np.isnan(model.features.details["standard_error"]).all()
    assert "move in step" in caplog.text


def test_a_positive_price_coefficient_is_warned_of(caplog):
    with caplog.at_level(logging.WARNING):
        mmnl_cli.fit(priced(), method="pooled", features=["price"])
        assert not caplog.text
        mmnl_cli.fit(priced().with_columns(pl.col("price") * -1), method="pooled", features=["price"])
    assert "'price' is positive" in caplog.text


def relative_to(model, base):
    intercepts = dict(zip(model.items.ids, model.items.intercepts, strict=True))
    return {item: value - intercepts[base] for item, value in intercepts.items() if item != base}


def test_yogurt_matches_logitrs_published_fit(real_data):
    brands = ["dannon", "hiland", "weight", "yoplait"]
    log = pl.read_csv(real_data / "exports" / "yogurt_wide.csv", infer_schema_length=None).select(
        "choice",
        type="id",
        assortment=pl.lit(brands),
        **{name: pl.concat_list(f"{name}.{brand}" for brand in brands) for name in ("price", "feat")},
    )
    model = mmnl_cli.fit(log, method="pooled", penalty=0, features=["price", "feat"])
    assert model.info["statistics"]["log_likelihood"] == pytest.approx(-2656.888, abs=0.01)
    assert model.features.intercepts == pytest.approx([-0.366555, 0.491439], abs=3e-4)
    expected = {"hiland": -3.715477, "weight": -0.641138, "yoplait": 0.734519}
    assert relative_to(model, "dannon") == pytest.approx(expected, abs=5e-4)


def test_swissmetro_matches_larchs_published_fit(real_data):
    trips = pl.read_csv(real_data / "exports" / "swissmetro.csv.gz")
    trips = trips.filter(pl.col("PURPOSE").is_in([1, 3]), pl.col("CHOICE") > 0).with_row_index()
    offers = pl.concat(
        trips.filter(pl.col(f"{mode}_AV") == 1).select(
            "index",
            choice=pl.col("CHOICE").replace_strict({1: "TRAIN", 2: "SM", 3: "CAR"}),
            assortment=pl.lit(mode),
            minutes=pl.col(f"{mode}_TT") / 100,
            cost=pl.col(f"{mode}_CO") / 100 * ((pl.col("GA") == 0) | (mode == "CAR")),
        )
        for mode in ("TRAIN", "SM", "CAR")
    )
    log = (
        offers.group_by("index", "choice", maintain_order=True).agg(pl.all()).with_columns(type=pl.lit("all"))
    )
    model = mmnl_cli.fit(log, method="pooled", penalty=0, features=["minutes", "cost"])
    assert model.info["statistics"]["log_likelihood"] == pytest.approx(-5331.252, abs=0.01)
    assert model.features.intercepts == pytest.approx([-1.2779, -1.0838], abs=3e-4)
    assert relative_to(model, "SM") == pytest.approx({"TRAIN": -0.7012, "CAR": -0.1546}, abs=3e-4)


@pytest.mark.parametrize("name", ["yogurt", "margarine", "camera"])
def test_price_helps_on_real_logs(real_data, name):
    train, test = (real_data / "logs" / f"{name}.{part}.parquet" for part in ("train", "test"))
    without, with_price = (mmnl_cli.evaluate(mmnl_cli.fit(train, features=f), test) for f in ([], ["price"]))
    assert with_price["log_loss"] < without["log_loss"]
