"""Side tables with other headings, unknown columns and stray numbers."""

import io

import numpy as np
import polars as pl
import pytest

import mmnl_cli
from mmnl_cli.errors import DataError
from tests.decisions.shops import model_of

PRICES = np.array([2.0, 3.0, 4.0, 5.0])
REVENUES = pl.DataFrame(
    {"item": ["tea", "jam", "ham", "gin"], "revenue": 0.4 * PRICES, "price": PRICES, "cost": 0.6 * PRICES}
)
MODEL = model_of(
    [[2, 3, 3, 5], [3, 2, 4, 4], [1, 3, 5, 4]],
    items=REVENUES["item"].to_list(),
    sensitivities=[-1, -1.2, -1.5],
    of_items={"lowest": 0.6 * PRICES[:, None], "highest": 1.4 * PRICES[:, None], "latest": PRICES[:, None]},
)


def table(text):
    return pl.read_csv(io.StringIO(text.replace("/", "\n")), infer_schema=False)


@pytest.mark.parametrize(
    "after",
    [
        "item,new_price/jam,3.5",
        "SKU,Name,Proposed price (EUR)/jam,Plum jam,3.5",
        "item,Old price,New Price/tea,2,/jam,3,3.5",
        "item,price,price_new/tea,2,2/jam,3,3.5",
        "item,revenue,price,new price/tea,.8,2,/jam,1.2,3,3.5/ham,1.6,4,/gin,2,5,",
        "item,margin,new price/tea,.8,2/jam,1.7,3.5/ham,1.6,4/gin,2,5",
    ],
)
def test_new_prices_under_their_usual_headings(after, caplog):
    change = mmnl_cli.whatif(MODEL, REVENUES, after=table(after))
    expected = mmnl_cli.whatif(MODEL, REVENUES, prices={"jam": 3.5})
    assert change["revenue_after"].to_list() == pytest.approx(expected["revenue_after"].to_list())
    assert not caplog.text


@pytest.mark.parametrize(
    "column", ["price_change", "Discount %", "Pack price update", "new cost", "cost", "new_margin"]
)
def test_other_terms_are_not_taken_for_a_plan(column):
    with pytest.raises(DataError, match=f"sets '{column}'"):
        mmnl_cli.whatif(MODEL, REVENUES, after=table(f"item,{column}/jam,10"))


@pytest.mark.parametrize(
    ("least", "most"),
    [("Minimum price", "Maximum price"), ("price_floor", "Ceiling"), ("Price min (€)", "MaxPrice")],
)
def test_limits_under_their_usual_headings(least, most, caplog):
    limits = pl.Series(least, PRICES - 0.1), pl.Series(most, [2.1, 3.1, 4.1, 5.1])
    prices = mmnl_cli.reprice(MODEL, REVENUES.with_columns(*limits))
    assert prices["price"].is_between(*limits).all()
    assert set(prices["binding_limit"].drop_nulls()) == {"min_price", "max_price"}
    assert not caplog.text


@pytest.mark.parametrize(
    ("flag", "text", "column"),
    [
        ("revenues", "item,revenue,price,Rebate/tea,1,2,.1/jam,1,3,0", "Rebate"),
        ("revenues", "item,revenue,price,new_price/tea,1,2,2.2/jam,1,3,3", "new_price"),
        ("plan", "item,keep/tea,yes/jam,yes/ham,no", "keep"),
        ("after", "item,action/tea,keep/jam,keep/ham,Delist", "action"),
        ("after", "item,price,cost/jam,3.2,2", "cost"),
        ("groups", "type,group,customers/t0,x,10/t1,x,20", "customers"),
    ],
)
def test_a_column_that_is_not_understood_is_named(flag, text, column, caplog):
    mmnl_cli.whatif(MODEL, drop=["tea"], **{"revenues": REVENUES, flag: table(text)})
    assert [f"'{column}' is not used" in message for message in caplog.messages] == [True]


def test_descriptions_and_our_own_tables_get_no_warning(caplog):
    described = REVENUES.with_columns(
        Brand=pl.lit("Acme"),
        EAN=5012345678900,
        pack_size=6,
        Notes=pl.lit("ask Jo"),
        Origin=pl.lit("Kent"),
        deal=0,
    )
    prices = mmnl_cli.reprice(MODEL, described, max_change=0.1)
    plan = mmnl_cli.recommend(MODEL, prices, one_for_all=True, details=True, max_size=2)
    mmnl_cli.whatif(MODEL, described, plan=plan, after=prices)
    mmnl_cli.whatif(MODEL, described, after=mmnl_cli.recommend(MODEL, described, nested=True, max_size=1))
    assert not caplog.text


@pytest.mark.parametrize(
    ("column", "factor"),
    [("price", 100), ("price", 0.1), ("revenue", 10), ("revenue", -1), ("revenue", 0), ("cost", 10)],
)
def test_a_stray_number_is_named_by_its_row(column, factor, caplog):
    stray = REVENUES.with_columns(pl.col(column) * pl.Series([1.0, 1, factor, 1]))
    mmnl_cli.recommend(MODEL, stray, one_for_all=True)
    [warning] = caplog.messages
    assert all(words in warning for words in ("row 3", "'ham'", f"'{column}'"))


@pytest.mark.parametrize(
    ("columns", "words"), [(["revenue", "price", "cost"], "unit and currency"), (["revenue"], "same money")]
)
def test_a_table_in_cents_gets_one_warning(columns, words, caplog):
    mmnl_cli.recommend(MODEL, REVENUES.with_columns(pl.col(columns) * 100), one_for_all=True)
    assert [words in message and "4 such rows" in message for message in caplog.messages] == [True]


@pytest.mark.parametrize(
    ("flag", "text", "words"),
    [
        ("groups", "type,group,weight/t0,x,10/t1,x,20000/t2,x,30", "row 2: 'weight' of 't1'"),
        ("stock", "item,stock/tea,1/jam,1/hamm,1/gin,1", "'hamm'"),
        ("revenues", "item,revenue/tea,1/jam,120/ham,2", "row 2: 'revenue' of 'jam'"),
    ],
)
def test_a_slip_in_another_table_is_named(flag, text, words, caplog):
    mmnl_cli.recommend(MODEL, **{"revenues": REVENUES, flag: table(text)})
    assert words in caplog.text


def test_a_plan_by_region_is_not_taken_for_everybodys():
    groups = table("type,group/t0,north/t1,south")
    plan = table("Region,item/north,tea/north,jam/south,tea")
    changes = [
        mmnl_cli.whatif(MODEL, REVENUES, plan=one, groups=groups, drop=["tea"])
        for one in (plan, plan.rename({"Region": "group"}))
    ]
    assert changes[0].equals(changes[1])
