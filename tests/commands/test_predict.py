import polars as pl
import pytest

from tests.decisions.shops import model_of


@pytest.mark.slow
def test_nested_recommendations_pipe_in_and_earn_what_was_promised(mmnl, tmp_path):
    model_of([[3, 1, 2], [2, 4, 1]], no_purchase=False, sensitivities=[-0.5, -0.2]).save(
        tmp_path / "model.parquet"
    )
    (tmp_path / "revenues.csv").write_text("item,revenue,price\ni0,2,4.5\ni1,3,6\ni2,2.5,5\n")
    shared = "--revenues", "revenues.csv", "--no-purchase-rate", 0.4
    plan = mmnl("recommend", "model.parquet", *shared, "--max-size", 2, "--nested").stdout
    done = mmnl("predict", "model.parquet", "-", *shared, input=plan)
    nothing, promised = pl.read_csv(done.stdout).filter(pl.col("item").is_null()), pl.read_csv(plan)
    assert nothing["expected_revenue"].to_list() == pytest.approx(promised["expected_revenue"].to_list())
    assert nothing["probability"].to_list() == pytest.approx((1 - promised["probability"]).to_list())
    assert done.stderr == ""


def test_new_ids_get_a_prediction_and_a_warning(mmnl, tmp_path):
    model_of([[1, -1]]).save(tmp_path / "model.parquet")
    done = mmnl("predict", "model.parquet", "-", input="type,assortment\nstranger,novelty\n")
    assert done.stdout == b"observation,type,item,probability\n1,stranger,novelty,0.5\n1,stranger,,0.5\n"
    assert "'stranger'" in done.stderr
    assert "'novelty'" in done.stderr
