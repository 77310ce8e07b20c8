import json

import polars as pl
import pytest

from mmnl_cli import UsageError, evaluate, fit
from tests.decisions.shops import model_of


@pytest.fixture(autouse=True)
def models(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model_of([[1, 0]], no_purchase=False).save("good.parquet")
    model_of([[0, 1]], no_purchase=False).save("bad.parquet")
    (tmp_path / "log.csv").write_text("type,choice,assortment,weight\nt0,i0,i0|i1,73\nt0,i1,i0|i1,27\n")


def test_only_a_worse_model_exits_3_and_it_still_reports(mmnl, tmp_path):
    model = (tmp_path / "good.parquet").read_bytes()
    better = mmnl("evaluate", "-", "log.csv", "--against", "bad.parquet", "--format", "table", input=model)
    assert b"significantly better" in better.stdout
    assert better.stderr == ""
    log = (tmp_path / "log.csv").read_text()
    flags = "--against", "good.parquet", "--format", "json"
    worse = mmnl("evaluate", "bad.parquet", "-", *flags, input=log, status=3)
    assert json.loads(worse.stdout)["against"]["difference"] == pytest.approx(0.73 - 0.27)
    assert "bad.parquet is significantly worse than good.parquet" in worse.stderr


def test_a_model_that_loses_to_equal_chances_is_warned_of_unless_that_may_be_luck(caplog):
    evaluate("good.parquet", "log.csv")
    evaluate("bad.parquet", pl.read_csv("log.csv").with_columns(weight=pl.Series([1, 1])))
    assert not caplog.text
    evaluate("bad.parquet", "log.csv")
    assert "worse than equal chances do: a log loss of 1.0433 against 0.6931" in caplog.text


def test_new_ids_are_scored_and_counted():
    log = pl.DataFrame({"type": ["t0", "new"], "choice": ["i0", "w"], "assortment": ["i0|i1", "i0|w"]})
    figures = evaluate("good.parquet", log)
    assert [figures[name] for name in ("observations", "unseen_types", "unseen_items")] == [2, 1, 1]


def test_a_truth_gives_the_error_and_the_revenue_share():
    revenues = pl.DataFrame({"item": ["i0", "i1"], "revenue": 1})
    figures = evaluate(
        "bad.parquet", truth="good.parquet", revenues=revenues, max_size=1, no_purchase_rate=0.5
    )
    assert figures["rmse"] == pytest.approx(1)
    assert figures["revenue_share"] == pytest.approx(0.2327 / 0.4519, abs=1e-3)


def test_a_plot_is_drawn_in_the_suffix_s_format(tmp_path):
    evaluate("good.parquet", "log.csv", plot="scores.svg")
    assert "Calibration" in (tmp_path / "scores.svg").read_text()
    with pytest.raises(UsageError, match=r"\.png"):
        evaluate("good.parquet", "log.csv", plot="scores.csv")


def test_no_output_replaces_the_model():
    with pytest.raises(UsageError, match="cannot be the output too"):
        evaluate("good.parquet", "log.csv", rejects="good.parquet")


def test_swissmetro_gives_the_published_log_likelihoods(real_data):
    log = real_data / "logs" / "swissmetro.parquet"
    figures = evaluate(fit(log, method="pooled", penalty=0), log)
    assert round(figures["log_likelihood"], 3) == -5864.998
    assert round(figures["log_loss_uniform"] * figures["observations"], 3) == 6964.663
