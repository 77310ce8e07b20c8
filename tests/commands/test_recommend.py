import io

import polars as pl
import pytest

from tests.decisions.shops import model_of

ITEMS = ["007", "7", "[red]", "a,b", "=1+1", "抹茶"]


@pytest.fixture(autouse=True)
def shop(tmp_path):
    model_of([[0, 1, 2, 0, 0, -1], [2, 0, -1, 0, 1, 1]], items=ITEMS).save(tmp_path / "model.parquet")
    revenues = pl.DataFrame(
        {"item": ITEMS, "revenue": [9, 8, 7, 6, 5, 4], "category": ["x=y"] * 2 + ["z"] * 4}
    )
    revenues.write_csv(tmp_path / "revenues.csv")


def test_every_rule_reaches_the_optimiser_and_ids_stay_exact(mmnl):
    rules = "--min-size", 4, "--max-size", 4, "--include", "抹茶", "--exclude", "=1+1", "--cap", "x=y=1"
    done = mmnl("recommend", "model.parquet", "--revenues", "revenues.csv", *rules)
    table = pl.read_csv(io.BytesIO(done.stdout), infer_schema=False)
    assert table.columns == ["type", "position", "item", "revenue", "probability", "expected_revenue"]
    assert table["item"].to_list() == ["7", "[red]", "a,b", "抹茶", "007", "[red]", "a,b", "抹茶"]
    assert done.stderr == ""


def test_a_piped_model_gives_nested_rows_and_a_summary_on_request(mmnl, tmp_path):
    model = (tmp_path / "model.parquet").read_bytes()
    done = mmnl("recommend", "-", "--max-size", 2, "--nested", "--format", "jsonl", "-v", input=model)
    assert pl.read_ndjson(done.stdout).row(0) == ("t0", ["[red]", "7"], None, pytest.approx(0.91, abs=1e-3))
    assert "Predicted chance of a purchase" in done.stderr


def test_groups_and_stock_are_read_from_files(mmnl, tmp_path):
    (tmp_path / "groups.csv").write_text("type,group\nt0,north\nt1,north\n")
    (tmp_path / "stock.csv").write_text("type,item\nt0,007\nt0,7\nt1,7\n")
    tables = "--revenues", "revenues.csv", "--groups", "groups.csv", "--stock", "stock.csv"
    mmnl("recommend", "model.parquet", *tables, "--exact", "-o", "plan.parquet")
    assert pl.read_parquet(tmp_path / "plan.parquet").select("group", "item", "gap").rows() == [
        ("north", "7", 0)
    ]


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["model.parquet"], 2, "Nothing to optimise"),
        (["model.parquet", "--cap", "z"], 2, "CATEGORY=K"),
        (["model.parquet", "--no-purchase-rate", "nan"], 2, "--no-purchase-rate"),
        (["-", "--revenues", "-"], 2, "named twice"),
        (["revenues.csv", "--max-size", 1], 1, "revenues.csv is not a model"),
    ],
)
def test_a_refusal_leaves_the_old_output(mmnl, tmp_path, arguments, status, message):
    (tmp_path / "plan.csv").write_text("old")
    assert message in mmnl("recommend", *arguments, "-o", "plan.csv", status=status).stderr
    assert (tmp_path / "plan.csv").read_text() == "old"


def test_a_real_survey_gives_recommendations(mmnl, real_data):
    logs = real_data / "logs"
    model = mmnl("fit", logs / "camera_brandprice.train.parquet").stdout
    revenues = logs / "camera_brandprice.revenues.csv"
    table = pl.read_csv(mmnl("recommend", "-", "--revenues", revenues, "--max-size", 3, input=model).stdout)
    assert table["type"].n_unique() == 332
    assert table.group_by("type").agg("item")["item"].n_unique() > 1


def test_spreadsheet_slips_in_the_revenues_are_never_silent(mmnl, tmp_path):
    (tmp_path / "log.csv").write_text("type,choice,assortment\n" + "a,x,x|y\na,y,x|y\na,,x|y\n" * 5)
    mmnl("fit", "log.csv", "-o", "model.parquet")

    def recommend(text, *flags, status=0):
        (tmp_path / "r.csv").write_text(text)
        return mmnl("recommend", "model.parquet", "--revenues", "r.csv", *flags, status=status)

    assert "double quotes" in recommend("item,revenue,\nx,3,50\ny,2,20\n", status=1).stderr
    assert "has no name" in recommend("item,revenue,\nx,3,new\ny,2,\n").stderr
    assert b"y,0.0," in recommend("item,revenue\nx, $3.50 \ny, $-   \n", "--min-size", 2).stdout
    assert "has 'x'" in recommend("item,revenue\nx,3\ny,2\n", "--exclude", "X", status=2).stderr
