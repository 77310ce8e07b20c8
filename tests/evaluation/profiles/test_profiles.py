import functools
import tracemalloc

import numpy as np
import polars as pl
import pytest

from mmnl_cli.decisions.recommend import recommend
from mmnl_cli.decisions.rules import Rules
from mmnl_cli.errors import UsageError
from mmnl_cli.evaluation.evaluate import evaluate
from mmnl_cli.evaluation.profiles import log_profile, model_profile, plots
from mmnl_cli.evaluation.profiles.log_profile import LogProfile
from mmnl_cli.logs.reading import LogReader
from tests.decisions.shops import dense, labels, model_of, random_model
from tests.evaluation.test_evaluate import log_of


def test_a_log_s_counts_are_weighted():
    log = log_of("a,x,x|y", "a,,x|y|z", "b,y,x|y").with_columns(weight=pl.Series([1, 2, 5]))
    figures = LogProfile.of(log).figures()
    counts = {"observations": 8, "offers": 18, "types": 2, "items": 3, "no_purchase_share": 0.25}
    assert {name: figures[name] for name in counts} == counts
    assert figures["never_chosen"] == ["z"]
    assert figures["offers_per_item"] == {"min": 2, "p10": 2, "median": 8, "p90": 8, "max": 8}
    assert figures["assortment_size"]["median"] == 2
    assert "too little data" in figures["findings"][0]


def test_items_never_offered_together_are_found_across_batches(monkeypatch):
    monkeypatch.setattr(log_profile, "LogReader", functools.partial(LogReader, batch_offers=2))
    apart = ["a,p,p|q", "a,r,r|s", "a,x,x|y", "a,s,s|q", "a,y,y|z"]
    figures = LogProfile.of(log_of(*apart)).figures()
    assert figures["disconnected_groups"] == 2
    assert "(those of 'p' and 'x'). Utilities cannot be compared" in figures["findings"][1]
    assert LogProfile.of(log_of(*apart, "a,z,z|r")).figures()["disconnected_groups"] == 1


@pytest.fixture
def model():
    return random_model(np.random.default_rng(0), 15, 12, 3)


def test_utilities_and_favourites_are_those_of_the_formula(model, monkeypatch):
    monkeypatch.setattr(model_profile, "_BLOCK_UTILITIES", 50)
    table = pl.concat(model_profile.utilities(model))
    assert table["utility"].to_numpy() == pytest.approx(dense(model).ravel())
    assert table.row(13)[:2] == ("t1", "i1")
    best = np.argsort(-dense(model)[4])[:3]
    favourites = model_profile.favourites(model, ["t4"], 3)
    assert favourites["item"].to_list() == [f"i{item}" for item in best]
    assert favourites["above_average"].to_numpy() == pytest.approx(
        (dense(model)[4] - dense(model).mean(0))[best]
    )
    with pytest.raises(UsageError, match="no type 'nobody'"):
        model_profile.favourites(model, ["nobody"])


@pytest.mark.parametrize("kind", ["type", "item"])
def test_similarity_is_the_correlation_of_centred_utilities(model, kind):
    rows = dense(model) if kind == "type" else dense(model).T
    rows = rows - rows.mean(axis=0) - rows.mean(axis=1, keepdims=True) + rows.mean()
    nearest = np.argsort(-np.corrcoef(rows)[2])[1:5]
    table = model_profile.similar(model, kind, f"{kind[0]}2", 4)
    assert table[kind].to_list() == [f"{kind[0]}{row}" for row in nearest]
    assert table["correlation"].to_numpy() == pytest.approx(np.corrcoef(rows)[2, nearest])
    assert table["distance"].to_numpy() == pytest.approx((rows[nearest] - rows[2]).std(axis=1))


def test_a_factor_has_a_strength_and_two_ends(model):
    factor = model_profile.describe_model(model, top=1)["factors"][1]
    loadings = model.items.factors[:, 1]
    assert (factor["high"], factor["low"]) == ([f"i{loadings.argmax()}"], [f"i{loadings.argmin()}"])
    assert factor["strength"] == pytest.approx(
        np.sqrt(np.mean(np.outer(model.types.factors[:, 1], loadings) ** 2))
    )


@pytest.mark.filterwarnings("error")
def test_a_plot_shows_ids_as_text(tmp_path):
    figure = plots.of_model(model_of([[1, 0, 2], [0, 1, 2]], items=[r"$\nonsense{$", "抹茶", "[red]"]))
    plots.save(figure, tmp_path / "map.svg")
    assert r"$\nonsense{$" in (tmp_path / "map.svg").read_text()


@pytest.mark.parametrize("rank", [0, 1])
def test_a_model_with_few_factors_can_be_drawn(tmp_path, rank):
    plots.save(plots.of_model(random_model(np.random.default_rng(0), 1, 4, rank)), tmp_path / "map.png")
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")


def test_nothing_of_size_types_by_items_is_held():
    random = np.random.default_rng(0)
    size = 100_000
    model = random_model(random, size, size, 2)
    log = log_of("t5,i9,i9|i99999")
    revenues = pl.DataFrame({"item": labels("i", size), "revenue": random.uniform(1, 10, size)})
    tracemalloc.start()
    try:
        found = recommend(model, revenues, Rules(max_size=2), threads=2)
        assert sum(batch["type"].n_unique() for batch in found) == size
        assert "everybody alike" in found.summary.text()
        assert evaluate(model, log, truth=model)["rmse"] < 1e-9
        assert len(next(model_profile.utilities(model))) < 10**6
        assert len(model_profile.similar(model, "item", "i0")) == 10
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 300e6
