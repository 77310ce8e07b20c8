"""Hidden segments, on people who take the first of their favourites that is on offer."""

import itertools
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import mmnl_cli
from mmnl_cli import Model, UsageError
from mmnl_cli.fitting import hidden_segments
from mmnl_cli.fitting.stores.planning import BASELINE
from tests.fitting.test_two_steps import Shop, log_loss
from tests.test_docs import blocks
from tests.truths import Truth, with_segments, with_two_steps

ITEMS = pl.DataFrame({"item": list("abcdef"), "genre": ["crime"] * 3 + ["travel"] * 3})
REVENUES = ITEMS.select("item", revenue=1.0)


def choices(random, offered, crime_share=0.5):
    """Each visitor loves one genre, and leaves if nothing is good enough. No logit is behind this."""
    loves_crime = random.random(len(offered)) < crime_share
    appeal = random.uniform(0, 1, offered.shape) + 0.9 * (loves_crime[:, None] == (np.arange(6) < 3))
    return np.column_stack([np.where(offered, appeal, 0), np.full(len(offered), 0.8)]).argmax(axis=1)


def readers(visits, seed=0, *, varied=True, crime_shares=(0.5,)):
    random = np.random.default_rng(seed)
    shelves = np.array([shelf for shelf in itertools.product([False, True], repeat=6) if sum(shelf) > 1])
    met = random.integers(len(shelves), size=visits) if varied else np.full(visits, len(shelves) - 1)
    types = random.integers(len(crime_shares), size=visits)
    taken = choices(random, shelves[met], np.array(crime_shares)[types])
    lists = pl.Series([ITEMS["item"].filter(shelf).to_list() for shelf in shelves])
    chosen = ITEMS["item"].extend_constant(None, 1).gather(taken)
    return pl.DataFrame({"type": types, "choice": chosen, "assortment": lists.gather(met)})


def to_same_genre(model, **settings):
    """The share of the first item's buyers who take another crime novel if it is dropped."""
    table = mmnl_cli.whatif(model, REVENUES, drop=["a"], **settings)
    gains = table.filter(pl.col("item").is_in(["b", "c"])).select(
        pl.col("share_after") - pl.col("share_before")
    )
    return gains.sum().item() / table.filter(item="a")["share_before"].item()


def truly_to_same_genre(crime_share=0.5):
    everything = np.ones((50_000, 6), bool)
    before = choices(np.random.default_rng(9), everything, crime_share)
    after = choices(np.random.default_rng(9), everything * (np.arange(6) > 0), crime_share)
    return np.isin(after[before == 0], [1, 2]).mean()


@pytest.fixture(scope="module")
def log():
    return readers(15_000)


@pytest.fixture(scope="module")
def model(log):
    return mmnl_cli.fit(log)


def test_varied_assortments_show_where_the_buyers_go(log, model):
    assert model.segments.basis == "choices"
    assert to_same_genre(model) == pytest.approx(truly_to_same_genre(), abs=0.07)
    assert to_same_genre(mmnl_cli.fit(log, plain=True)) < 0.45


def test_the_saved_model_has_the_likelihood_that_was_fitted(log, model, tmp_path):
    model.save(tmp_path / "model.parquet")
    saved = Model.load(tmp_path / "model.parquet")
    assert log_loss(saved, log) == pytest.approx(model.info["statistics"]["log_loss"], rel=1e-5)


def test_the_other_terms_stay_the_plain_logit(log, model):
    assert model.items.intercepts == pytest.approx(mmnl_cli.fit(log, plain=True).items.intercepts, abs=1e-4)


def test_purchases_alone_show_it_too_and_keep_a_given_rate(log):
    model = mmnl_cli.fit(log.drop_nulls("choice"))
    assert to_same_genre(model, no_purchase_rate=0.05) == pytest.approx(truly_to_same_genre(), abs=0.12)
    leaving = mmnl_cli.predict(model, log, no_purchase_rate=0.6).filter(pl.col("item").is_null())
    assert leaving["probability"].mean() == pytest.approx(0.6, abs=0.05)


def test_each_store_has_its_own_mix_and_a_warm_start_keeps_the_segments():
    shares = (0.1, 0.3, 0.6, 0.9)
    log = readers(20_000, crime_shares=shares)
    cold = mmnl_cli.fit(log)
    for model in cold, mmnl_cli.fit(log, init=cold):
        for store in 0, 3:
            found = to_same_genre(model, types=[str(store)])
            assert found == pytest.approx(truly_to_same_genre(shares[store]), abs=0.12)


def test_similar_items_compete_where_the_log_is_silent(caplog):
    log = readers(3000, varied=False)
    assert to_same_genre(mmnl_cli.fit(log), no_purchase_rate=0.01) == pytest.approx(0.4, abs=0.03)
    assert "--item-attributes" in caplog.text

    new = pl.concat([ITEMS, pl.DataFrame({"item": "g", "genre": "crime"})])
    model = mmnl_cli.fit(log, item_attributes=new)
    assert model.segments.basis == "attributes"
    assert to_same_genre(model, no_purchase_rate=0.01) > 0.5
    table = mmnl_cli.whatif(
        model, new.select("item", revenue=1.0), plan=ITEMS, add=["g"], no_purchase_rate=0.01
    ).drop_nulls("item")
    kept = dict(zip(table["item"], table["share_after"] / table["share_before"], strict=True))
    assert kept["a"] < kept["d"] - 0.05


@pytest.mark.parametrize("no_purchase", [False, True])
def test_a_plain_logit_gets_none_even_with_attributes(no_purchase):
    attributes = pl.DataFrame({"item": range(12), "brand": list("xyz") * 4})
    for seed in range(3):
        log = Truth.of(seed, 10, 12, tastes=1, no_purchase=no_purchase, level=-1).log(1500)
        assert mmnl_cli.fit(log, item_attributes=attributes if seed else None).segments is None


def test_their_number_can_be_given(log):
    assert len(mmnl_cli.fit(log.head(500), segments=3).segments) == 3
    assert mmnl_cli.fit(log, segments=1).segments is None
    with pytest.raises(UsageError, match="--plain"):
        mmnl_cli.fit(log, segments=3, plain=True)
    with pytest.raises(UsageError, match="never vary"):
        mmnl_cli.fit(readers(100, varied=False), segments=3)
    with pytest.raises(UsageError, match="sampled alternatives"):
        offsets = pl.col("assortment").list.eval(pl.int_range(pl.len()) / 10)
        mmnl_cli.fit(log.with_columns(sampling_offset=offsets), segments=3)


@pytest.fixture(scope="module")
def shop():
    shops = [
        Shop(0.3, seed, stores=(0, 0.8), tastes=1.0, visits=60, name=name) for seed, name in enumerate("xy")
    ]
    log = pl.concat(shop.log() for shop in shops)
    return log, mmnl_cli.fit(log, features=["log(price)"], by_category=True, history=True, segments=3)


def test_segments_that_would_pass_the_memory_limit_are_not_fitted(monkeypatch, caplog):
    monkeypatch.setattr(hidden_segments, "_FEW_OFFSETS", 0)
    log, tight = readers(5000), BASELINE + 1e4
    assert mmnl_cli.fit(log).segments
    assert "memory" not in caplog.text
    assert mmnl_cli.fit(log, memory_limit=tight).segments is None
    assert "Hidden segments for 6 items need more memory" in caplog.text
    with pytest.raises(UsageError, match="Raise --memory-limit, or lower --segments"):
        mmnl_cli.fit(log, memory_limit=tight, segments=16)


@pytest.mark.parametrize(
    "where",
    [{"memory_limit": BASELINE + 1e5}, pytest.param({"scheduler": "local"}, marks=pytest.mark.slow)],
    ids=["on disk", "on a cluster"],
)
def test_two_steps_and_segments_do_not_depend_on_where_the_log_is_kept(where, tmp_path):
    log = tmp_path / "log.parquet"
    Shop(0.3, stores=(0, 0.8), tastes=1.0, visits=150).log().write_parquet(log)
    here, there = (mmnl_cli.fit(log, features=["log(price)"], segments=3, **flags) for flags in ({}, where))
    assert len(there.segments) == 3 and there.incidence.dissimilarities[0] < 0.6
    expected, found = (mmnl_cli.predict(model, log)["probability"].to_numpy() for model in (here, there))
    assert np.abs(found - expected).mean() < 0.001


def test_they_go_with_categories_history_and_two_steps(shop):
    log, model = shop
    without = mmnl_cli.fit(log, features=["log(price)"], by_category=True, history=True, segments=1)
    assert model.incidence and len(model.segments) == 3
    assert log_loss(model, log) == pytest.approx(log_loss(without, log), rel=0.03)


def test_the_documented_query_gives_what_predict_does(shop, tmp_path, monkeypatch):
    log, fitted = shop
    monkeypatch.chdir(tmp_path)
    log.drop("time", "store").cast({"type": str}).gather_every(40).write_parquet("log.parquet")
    [query] = blocks("docs/model.md", "sql")
    for model in fitted, with_segments(with_two_steps(fitted, [0.2, 0.7], slopes=0.5), 5):
        model.save("model.parquet")
        expected = mmnl_cli.predict(model, "log.parquet").drop_nulls("item").sort("observation", "item")
        assert_frame_equal(duckdb.connect().sql(query).pl(), expected, rel_tol=1e-9, check_dtypes=False)


def test_the_query_for_format_2_still_runs_and_is_about_as_good_as_a_plain_fit(shop, tmp_path, monkeypatch):
    log, model = shop
    query = (Path(__file__).parents[1] / "released" / "query_v2.sql").read_text()
    monkeypatch.chdir(tmp_path)
    log.write_parquet("log.parquet")
    losses = []
    for one in model, mmnl_cli.fit(log, features=["log(price)"], by_category=True, history=True, plain=True):
        one.save("model.parquet")
        rows = duckdb.connect().sql(query).pl()
        rows = rows.with_columns(choice=log["choice"].gather(rows["observation"] - 1))
        taken = pl.col("probability").filter(pl.col("item") == pl.col("choice")).first()
        chances = rows.group_by("observation").agg(chance=taken.fill_null(1 - pl.sum("probability")))
        losses.append(-chances["chance"].log().mean())
    assert losses[0] < 1.02 * losses[1]
