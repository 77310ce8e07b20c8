import json

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from threadpoolctl import threadpool_info, threadpool_limits

import mmnl_cli
from mmnl_cli.fitting import fit as fitting

SHOP = {"types": 10, "items": 6, "rank": 1, "observations": 2000, "assortment_size": 3}


@pytest.fixture(scope="module")
def log():
    return mmnl_cli.simulate(**SHOP)


def test_simulate_split_and_inspect_give_what_their_commands_write(mmnl, log, tmp_path):
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in SHOP.items()]
    mmnl("simulate", *flags, "-o", "log.parquet")
    mmnl("split", "log.parquet", "--train", "train.parquet", "--test", "test.parquet")
    train, test = mmnl_cli.split(log)
    assert train.rows() == pl.read_parquet(tmp_path / "train.parquet").rows()
    assert test.rows() == pl.read_parquet(tmp_path / "test.parquet").rows()
    assert mmnl_cli.inspect(test) == json.loads(mmnl("inspect", "test.parquet", "--format", "json").stdout)


def test_prepare_returns_the_log():
    offers = pl.DataFrame({"task": [1, 1, 2, 2], "item": list("abab"), "chosen": [0, 1, 0, 0]})
    log = mmnl_cli.prepare("long", offers, case_col="task")
    assert log.rows() == [("all", "b", ["a", "b"]), ("all", None, ["a", "b"])]


def test_columns_may_have_other_names(log):
    renamed = log.rename({"type": "who", "choice": "what", "assortment": "among"})
    model = mmnl_cli.fit(renamed, type_col="who", choice_col="what", assortment_col="among")
    assert_frame_equal(model.to_frame(), mmnl_cli.fit(log).to_frame())


def test_a_result_can_go_to_a_file_and_a_model_come_from_one(log, tmp_path):
    model = mmnl_cli.fit(log, output=tmp_path / "model.parquet")
    mmnl_cli.predict(tmp_path / "model.parquet", log, output=tmp_path / "forecast.parquet")
    assert pl.read_parquet(tmp_path / "forecast.parquet").rows() == mmnl_cli.predict(model, log).rows()


def test_blas_has_one_thread_during_a_fit_and_its_own_number_after(log, monkeypatch):
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def watched_fit(*arguments):
        during.update(blas_threads())
        return plain_fit(*arguments)

    during = set()
    plain_fit = fitting.open_likelihood
    monkeypatch.setattr(fitting, "open_likelihood", watched_fit)
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    with threadpool_limits(2, user_api="blas"):
        before = blas_threads()
        if max(before, default=1) == 1:
            pytest.skip("this BLAS has only one thread anyway")
        mmnl_cli.fit(log, method="pooled")
        assert (during, max(blas_threads())) == ({1}, 2)


def test_a_plan_with_a_row_for_each_item_is_told_from_a_log(log):
    model = mmnl_cli.fit(log, method="pooled")
    with pytest.raises(mmnl_cli.DataError, match="Add --nested"):
        mmnl_cli.predict(model, mmnl_cli.recommend(model, max_size=2))


@pytest.mark.parametrize("words", [["Not selected", "Selected"], ["Unchecked", "Checked"]])
def test_a_survey_tool_s_words_for_a_tick_are_understood(words):
    offers = pl.DataFrame({"case": 1, "item": ["a", "b"], "chosen": words})
    assert mmnl_cli.prepare("long", offers)["choice"].to_list() == ["b"]
