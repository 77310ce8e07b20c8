import numpy as np
import polars as pl
import pytest
from scipy.special import expit

import mmnl_cli
from mmnl_cli.errors import DataError, UsageError
from tests.decisions.shops import items_of, labels, model_of, report_of

UTILITIES = [[1, 0, -1], [-1, 0, 1]]
MODEL = model_of(UTILITIES, of_items={"pooled": [-2, 2, -2]})
REVENUES = pl.DataFrame({"item": labels("i", 3), "revenue": [4.0, 4.5, 5.0], "category": list("aab")})


def test_a_limit_above_the_catalogue_gives_what_there_is():
    assert mmnl_cli.recommend(MODEL, REVENUES, max_size=5).group_by("type").len()["len"].to_list() == [3, 3]


@pytest.mark.parametrize("nested", [False, True])
def test_a_type_with_nothing_worth_offering_is_reported_and_the_rest_go_on(caplog, nested):
    losses = pl.DataFrame({"item": labels("i", 3), "revenue": -1.0, "type": "t0"})
    table = mmnl_cli.recommend(MODEL, pl.concat([REVENUES, losses], how="diagonal"), nested=nested, threads=2)
    assert set(table["type"]) == {"t1"}
    assert "nothing is both available and worth offering: 't0'" in caplog.text


def test_a_type_whose_stock_cannot_meet_the_rules_is_reported(caplog):
    stock = pl.DataFrame(
        {"type": ["t0", "t0", "t1", "t1"], "item": ["i0", "i1"] * 2, "quantity": [3, 0, 1, 9]}
    )
    assert set(mmnl_cli.recommend(MODEL, REVENUES, min_size=2, stock=stock)["type"]) == {"t1"}
    assert "no assortment meets the rules with what is in stock and for sale: 't0'" in caplog.text


def test_stock_without_types_holds_for_everybody():
    stock = pl.DataFrame({"item": labels("i", 3), "in_stock": ["no", "yes", "no"]})
    assert mmnl_cli.recommend(MODEL, REVENUES, stock=stock).select("type", "item").rows() == [
        ("t0", "i1"),
        ("t1", "i1"),
    ]


def test_an_item_with_a_revenue_for_one_type_is_for_sale_to_it_alone():
    revenues = pl.DataFrame({"item": ["i0", "i2"], "revenue": [1.0, 50.0], "type": [None, "t0"]})
    assert mmnl_cli.recommend(MODEL, revenues).select("type", "item").rows() == [("t0", "i2"), ("t1", "i0")]


def test_an_unseen_type_gets_the_population_s_assortment_and_a_mark():
    table = mmnl_cli.recommend(MODEL, REVENUES, max_size=1, types=["new", "t1"])
    assert table.select("type", "item", "unseen").rows() == [("new", "i1", True), ("t1", "i2", False)]
    assert table["probability"][0] == pytest.approx(expit(2))


def test_an_unseen_item_is_left_out_unless_included(caplog):
    revenues = pl.concat([REVENUES, pl.DataFrame({"item": "new", "revenue": 99.0})], how="diagonal")
    assert "new" not in mmnl_cli.recommend(MODEL, revenues)["item"]
    assert "Left out 1 item of the data frame that the model has not seen: 'new'" in caplog.text
    assert (
        mmnl_cli.recommend(MODEL, revenues, max_size=1, include=["new"])["probability"].to_list() == [0.5] * 2
    )


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"include": ["i0", "i1"], "exclude": ["i1"]}, "both name 'i1'"),
        ({"include": ["i0", "i1"], "max_size": 1}, r"2 items \('i0' and 'i1'\), and --max-size is 1"),
        ({"min_size": 3, "max_size": 2}, "--min-size 3 is above --max-size 2"),
        ({"include": ["i0", "i1"], "caps": {"a": 1}}, "'i0' and 'i1' from 'a'"),
        ({"min_size": 3, "caps": {"a": 1}}, "2 items at most, given what is for sale and --cap"),
        ({"exclude": labels("i", 3)}, "0 items at most, given what is for sale and --exclude"),
        ({"include": ["i9"]}, "'i9', not for sale"),
        ({"caps": {"A": 1}}, "has only 'a' and 'b'"),
    ],
)
def test_contradictions_are_named(rules, message):
    with pytest.raises(UsageError, match=message):
        mmnl_cli.recommend(MODEL, REVENUES, **rules)


@pytest.mark.parametrize(
    "text", ['item,revenue\ni0,"$1,299.00"\ni1,$2.50\n', "Item;Revenue\ni0;1.299,00\ni1;2,50\ni1;2,50\n"]
)
def test_revenues_are_read_as_people_write_them(tmp_path, text):
    (tmp_path / "revenues.csv").write_text(text)
    table = mmnl_cli.recommend(MODEL, tmp_path / "revenues.csv", min_size=2, types=["t0"])
    assert table["revenue"].to_list() == [1299, 2.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("item,revenue\ni0,1\ni1,2\ni0,3\n", "row 3.*item 'i0' is listed twice, with revenue 1.0 and 3.0"),
        ("item,revenue,category\ni0,1,a\ni0,1,b\n", "listed twice, with category a and b"),
        ("item,revenue\nsku-0,1\n", "no item in common: the first has 'sku-0', the second 'i0'"),
        ("item,revenue\ni0,1\ni1,\n", "row 2.*'revenue' has no value"),
        ("item,price\ni0,1\n", "no column 'revenue'"),
    ],
)
def test_a_bad_revenues_table_is_refused(tmp_path, text, message):
    (tmp_path / "revenues.csv").write_text(text)
    with pytest.raises(DataError, match=message):
        mmnl_cli.recommend(MODEL, tmp_path / "revenues.csv")


def test_feature_values_come_from_the_type_then_the_table_then_the_log(caplog):
    model = model_of(UTILITIES, sensitivities=[-1, -0.5], of_items={"latest": [[1], [2], [3]]})
    revenues = pl.DataFrame(
        {
            "item": ["i0", "i1", "i0", "i0"],
            "revenue": 1.0,
            "price": [4, None, 6, None],
            "type": [None, None, "t0", "t1"],
        }
    )
    table = mmnl_cli.recommend(model, revenues).sort("type", "item")
    weights = np.exp([[1 - 6, 0 - 2], [-1 - 0.5 * 4, 0 - 0.5 * 2]])
    assert table["probability"].to_numpy() == pytest.approx(
        (weights / (1 + weights.sum(1, keepdims=True))).ravel()
    )
    assert "Using the latest logged 'price' for 1 item" in caplog.text
    assert mmnl_cli.recommend(model, revenues, nested=True)["price"].to_list() == [[2, 6], [2, 4]]


def test_changing_a_price_changes_the_assortment():
    model = model_of(UTILITIES, sensitivities=[-1, -1])
    assert items_of(mmnl_cli.recommend(model, REVENUES.with_columns(price=0), max_size=1), type="t0") == (0,)
    assert items_of(
        mmnl_cli.recommend(model, REVENUES.with_columns(price=pl.Series([5, 0, 0])), max_size=1), type="t0"
    ) == (1,)
    with pytest.raises(DataError, match="column 'price'"):
        mmnl_cli.recommend(model, REVENUES)


def test_a_model_of_purchases_needs_a_rate_for_revenues_only():
    model = model_of(UTILITIES, no_purchase=False)
    with pytest.raises(UsageError, match=r"everybody buys.*--no-purchase-rate"):
        mmnl_cli.recommend(model, REVENUES)
    assert mmnl_cli.recommend(model, max_size=1).rows() == [
        ("t0", 1, "i0", None, None, None),
        ("t1", 1, "i2", None, None, None),
    ]
    # Without a record of the log, its assortments count as three average items.
    assert mmnl_cli.recommend(model, REVENUES, max_size=1, no_purchase_rate=0.25)["probability"][
        0
    ] == pytest.approx(expit(1))


def test_a_learned_rate_wins_over_a_given_one(caplog):
    assert mmnl_cli.recommend(MODEL, REVENUES, no_purchase_rate=0.9).equals(
        mmnl_cli.recommend(MODEL, REVENUES)
    )
    assert "--no-purchase-rate is unused" in caplog.text


def test_the_summary_compares_and_cautions(caplog):
    model = model_of(
        [[3, -3, 0], [-3, 3, 0]],
        of_types={"observations": [30, 10]},
        of_items={"offered": [40, 5, 40], "chosen": [10, 2, 8]},
        statistics={"max_assortment_size": 1},
    )

    text = report_of(caplog, model, REVENUES, max_size=1)
    assert f"these assortments {expit(3) * (0.75 * 4 + 0.25 * 4.5):.4f}" in text
    assert f"for everybody alike {4 * (0.75 * expit(3) + 0.25 * expit(-3)):.4f}" in text
    assert "27% of the prediction rests on 1 item that the log offered under 30 times" in caplog.text
    assert "no logged one" not in text
    assert "up to 3 items, and no logged one had more than 1" in report_of(
        caplog, model, REVENUES, min_size=3
    )
