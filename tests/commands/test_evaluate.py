import json

import pytest

from tests.decisions.shops import model_of


@pytest.fixture(autouse=True)
def models(tmp_path):
    model_of([[1, 0]], no_purchase=False).save(tmp_path / "good.parquet")
    model_of([[0, 1]], no_purchase=False).save(tmp_path / "bad.parquet")
    (tmp_path / "log.csv").write_text("type,choice,assortment,weight\nt0,i0,i0|i1,73\nt0,i1,i0|i1,27\n")


def test_only_a_worse_model_exits_3_and_it_still_reports(mmnl):
    better = mmnl("evaluate", "good.parquet", "log.csv", "--against", "bad.parquet", "--format", "table")
    assert b"significantly better" in better.stdout
    assert better.stderr == ""
    worse = mmnl(
        "evaluate", "bad.parquet", "log.csv", "--against", "good.parquet", "--format", "json", status=3
    )
    assert json.loads(worse.stdout)["against"]["difference"] == pytest.approx(0.73 - 0.27)
    assert "bad.parquet is significantly worse than good.parquet" in worse.stderr


def test_new_ids_are_scored_and_counted(mmnl):
    log = "type,choice,assortment\nt0,i0,i0|i1\nnew,w,i0|w\n"
    figures = json.loads(mmnl("evaluate", "good.parquet", "-", "--format", "json", input=log).stdout)
    assert [figures[name] for name in ("observations", "unseen_types", "unseen_items")] == [2, 1, 1]


def test_a_truth_gives_the_error_and_the_revenue_share(mmnl, tmp_path):
    (tmp_path / "revenues.csv").write_text("item,revenue\ni0,1\ni1,1\n")
    flags = "--revenues", "revenues.csv", "--max-size", 1, "--no-purchase-rate", 0.5, "--format", "json"
    figures = json.loads(mmnl("evaluate", "bad.parquet", "--truth", "good.parquet", *flags).stdout)
    assert figures["rmse"] == pytest.approx(1)
    assert figures["revenue_share"] == pytest.approx(0.2327 / 0.4519, abs=1e-3)


def test_a_plot_is_drawn_in_the_suffix_s_format(mmnl, tmp_path):
    mmnl("evaluate", "good.parquet", "log.csv", "--plot", "scores.svg")
    assert "Calibration" in (tmp_path / "scores.svg").read_text()
    assert ".png" in mmnl("evaluate", "good.parquet", "log.csv", "--plot", "scores.csv", status=2).stderr


def test_no_output_replaces_the_model(mmnl):
    done = mmnl("evaluate", "good.parquet", "log.csv", "--rejects", "good.parquet", status=2)
    assert "cannot be the output too" in done.stderr


def test_swissmetro_gives_the_published_log_likelihoods(mmnl, real_data):
    log = real_data / "logs" / "swissmetro.parquet"
    model = mmnl("fit", log, "--method", "pooled", "--lambda", 0).stdout
    figures = json.loads(mmnl("evaluate", "-", log, "--format", "json", input=model).stdout)
    assert round(figures["log_likelihood"], 3) == -5864.998
    assert round(figures["log_loss_uniform"] * figures["observations"], 3) == 6964.663
